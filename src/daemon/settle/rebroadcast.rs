//! Gets what is stored signed and into the mempool. Sending the same bytes again cannot pay twice.

use std::collections::HashSet;

use anyhow::Result;
use bitcoin::{OutPoint, Transaction};
use tracing::info;

use crate::daemon::Daemon;
use crate::daemon::explain::Outcomes;
use crate::daemon::observe::Observation;
use crate::ledger::{Course, Entry, Ledger};
use crate::node::{Fault, Node, Refusal};
use crate::plan::transaction::spends;

impl<N: Node> Daemon<N> {
    pub(in crate::daemon) async fn rebroadcast(
        &mut self,
        seen: &Observation,
        ledger: &mut Ledger,
        outcomes: &mut Outcomes,
    ) -> Result<()> {
        if self.collect_signatures(seen, ledger, outcomes).await? {
            self.reconcile_again(seen, ledger).await?;
        }
        let mut has_moved = false;
        for outside in ledger.absent_outside_carriers() {
            has_moved |= self.send_with_sources(ledger, outside).await?.is_none();
        }
        // In order of creation, so a parent goes before its child.
        for batch in ledger.batches.values() {
            let Some(course) = ledger.course(batch) else { continue };
            let (is_sent, refusal) = self.send_newest(ledger, &course).await?;
            has_moved |= is_sent;
            outcomes.deliveries.entry(batch.id).or_default().refusal = refusal;
        }
        if has_moved {
            self.reconcile_again(seen, ledger).await?;
        }
        Ok(())
    }

    /// Sends the newest version that the node will take. Returns whether one went, and why a newer
    /// one did not.
    async fn send_newest(
        &self,
        ledger: &Ledger,
        course: &Course<'_>,
    ) -> Result<(bool, Option<Refusal>)> {
        if !course.is_exposed
            && course.in_mempool.is_some_and(|version| carries_other_payments(ledger, version))
        {
            return Ok((false, None));
        }
        let mut first_refusal = None;
        for version in course.sendable.iter().filter(|version| version.txid.is_some()) {
            if ledger.graph.in_mempool(version) {
                break;
            }
            match self.send_with_sources(ledger, version).await? {
                None => return Ok((true, first_refusal)),
                Some(refusal) => _ = first_refusal.get_or_insert(refusal),
            }
        }
        Ok((false, first_refusal))
    }

    /// After a reorg, what a transaction rests on may have dropped out of the mempool too.
    async fn send_with_sources(&self, ledger: &Ledger, entry: &Entry) -> Result<Option<Refusal>> {
        let mut refusal = self.broadcast(&entry.transaction).await?;
        if refusal.as_ref().is_some_and(Refusal::is_of_a_missing_input) {
            let sources = self.unmined_sources(ledger, entry).await?;
            for source in sources.iter().rev() {
                self.broadcast(source).await?;
            }
            if !sources.is_empty() {
                refusal = self.broadcast(&entry.transaction).await?;
            }
        }
        if refusal.is_none() {
            info!(
                batch = entry.batch.map(|id| id.0),
                txid = entry.txid.map(tracing::field::display),
                "broadcast"
            );
        }
        Ok(refusal)
    }

    /// Children first. Our own versions are left to their batches, which know whether they may go.
    async fn unmined_sources(&self, ledger: &Ledger, entry: &Entry) -> Result<Vec<Transaction>> {
        let mut coins: Vec<OutPoint> = entry.inputs().collect();
        let (mut asked, mut unmined) = (HashSet::new(), Vec::new());
        while let Some(coin) = coins.pop() {
            if asked.insert(coin.txid)
                && ledger.graph.named(coin.txid).is_none_or(|parent| parent.batch.is_none())
                && self.cache.confirmations.get(&coin.txid).is_none_or(|&depth| depth == Some(0))
                && let Some(source) = self.node.transaction(coin.txid).await?
                && source.confirmations == 0
            {
                coins.extend(spends(&source.transaction));
                unmined.push(source.transaction);
            }
        }
        Ok(unmined)
    }

    /// A call that failed counts as a refusal. Neither proves that the transaction did not get out.
    pub(in crate::daemon) async fn broadcast(
        &self,
        signed: &Transaction,
    ) -> Result<Option<Refusal>> {
        let answer = self.isolate(self.node.broadcast(signed).await).await?;
        Ok(answer.unwrap_or_else(|reason| Some(Refusal { fault: Fault::Contents, reason })))
    }
}

/// Whether replacing this version would undo a payment that descends from it.
fn carries_other_payments(ledger: &Ledger, version: &Entry) -> bool {
    let Some(txid) = version.txid else { return false };
    let children = version
        .other_outputs()
        .flat_map(|(vout, _)| ledger.graph.spenders(OutPoint::new(txid, vout)));
    let mut children = children.filter(|child| ledger.graph.in_mempool(child));
    children.any(|child| {
        child.batch.is_none() || !child.payments.is_empty() || carries_other_payments(ledger, child)
    })
}

//! Gets what is stored signed and into the mempool. Sending the same bytes again cannot pay twice.

use std::collections::HashSet;

use anyhow::Result;
use bitcoin::{OutPoint, Transaction, Txid};
use tracing::info;

use crate::daemon::Daemon;
use crate::daemon::cycle::Cycle;
use crate::ledger::{Ledger, PendingBatch, Prospect, TxRecord};
use crate::model::FeeRate;
use crate::node::{Fault, Node, Refusal};
use crate::plan::transaction::spends;

/// With more deposits than this to ask about, it is quicker to ask about their spender.
const FEW_DEPOSITS: usize = 4;

/// One pass over all that is out of the mempool.
struct Round<'a> {
    ledger: &'a Ledger,
    mempool_min_fee: FeeRate,
    sent: HashSet<Txid>,
}

impl Round<'_> {
    /// The refusal that the node is sure to give.
    fn obstacle(&self, entry: &TxRecord) -> Option<Refusal> {
        let graph = &self.ledger.graph;
        let is_out = |txid: Txid| {
            let parent = graph.named(txid).filter(|parent| !parent.is_outside());
            parent.is_some_and(|parent| !parent.is_mined() && !graph.in_mempool(parent))
                && !self.sent.contains(&txid)
        };
        if entry.inputs().any(|coin| is_out(coin.txid)) {
            return Some(Refusal::for_absent_parent());
        }
        // The wallet cannot tell the fee of an outside transaction that has other people's inputs.
        let rate = entry.rate();
        (!entry.is_outside() && rate < self.mempool_min_fee).then(|| Refusal {
            fault: Fault::Fee,
            reason: format!("mempool min fee not met, as it pays {rate}"),
        })
    }
}

/// Whether `older` differs only by its lower fee, and so can fare no better.
fn is_bumped_by(older: &TxRecord, newer: &TxRecord) -> bool {
    let coins = |entry: &TxRecord| entry.inputs().collect::<HashSet<_>>();
    let payouts = |entry: &TxRecord| entry.payouts().collect::<HashSet<_>>();
    older.fee <= newer.fee && coins(older) == coins(newer) && payouts(older) == payouts(newer)
}

impl<N: Node> Cycle<'_, N> {
    pub(in crate::daemon) async fn rebroadcast(&mut self) -> Result<()> {
        if self.collect_signatures().await? {
            self.reconcile().await?;
        }
        let mut round = Round {
            ledger: &self.ledger,
            mempool_min_fee: self.seen.market.mempool_min_fee,
            sent: HashSet::new(),
        };
        for outside in self.ledger.absent_outside_carriers() {
            self.offer(&mut round, outside).await?;
        }
        // In order of creation, so a parent goes before its child.
        for batch in self.ledger.batches.values() {
            let Some(pending_batch) = self.ledger.pending_batch(batch) else { continue };
            // Its next version needs the deposits that did not vanish.
            if self.ledger.graph.prospect(pending_batch.newest) == Prospect::MissingInputs {
                self.send_sources(pending_batch.newest).await?;
            }
            let refusal = self.send_newest(&mut round, &pending_batch).await?;
            self.outcomes.deliveries.entry(batch.id).or_default().refusal = refusal;
        }
        if !round.sent.is_empty() {
            self.reconcile().await?;
        }
        Ok(())
    }

    /// Sends the newest version that the node will take. Returns why a newer one did not go.
    async fn send_newest(
        &self,
        round: &mut Round<'_>,
        pending_batch: &PendingBatch<'_>,
    ) -> Result<Option<Refusal>> {
        if round.ledger.withheld_for(pending_batch).is_some() {
            return Ok(None);
        }
        let (mut first_refusal, mut last_refused) = (None, None);
        let signed = pending_batch.sendable.iter().filter(|version| version.is_signed());
        for &version in signed.take_while(|version| !self.ledger.graph.in_mempool(version)) {
            if last_refused.is_some_and(|newer| is_bumped_by(version, newer)) {
                continue;
            }
            let Some(refusal) = self.offer(round, version).await? else { break };
            // A miner's variant of a version may be refused for its form, where the original is not.
            last_refused = matches!(refusal.fault, Fault::Fee | Fault::Coins).then_some(version);
            first_refusal.get_or_insert(refusal);
        }
        Ok(first_refusal)
    }

    /// Sends it if it has a chance.
    async fn offer(&self, round: &mut Round<'_>, entry: &TxRecord) -> Result<Option<Refusal>> {
        let refusal = match round.obstacle(entry) {
            None => self.send_with_sources(entry).await?,
            obstacle => obstacle,
        };
        round.sent.extend(entry.txid().filter(|_| refusal.is_none()));
        Ok(refusal)
    }

    /// After a reorg, what a transaction rests on may have dropped out of the mempool too.
    async fn send_with_sources(&self, entry: &TxRecord) -> Result<Option<Refusal>> {
        let mut refusal = self.broadcast(&entry.transaction).await?;
        if refusal.as_ref().is_some_and(Refusal::is_of_a_missing_input)
            && self.send_sources(entry).await?
        {
            refusal = self.broadcast(&entry.transaction).await?;
        }
        if refusal.is_none() {
            info!(
                batch = entry.batch().map(|id| id.0),
                txid = entry.txid().map(tracing::field::display),
                "broadcast"
            );
        }
        Ok(refusal)
    }

    /// Returns whether any is unmined. Our own versions are left to their batches, which know whether they may go.
    async fn send_sources(&self, entry: &TxRecord) -> Result<bool> {
        let mut coins: Vec<OutPoint> = entry.inputs().collect();
        let (mut asked, mut unmined) = (HashSet::new(), Vec::new());
        while let Some(coin) = coins.pop() {
            if asked.insert(coin.txid)
                && self.ledger.graph.named(coin.txid).is_none_or(|parent| parent.is_outside())
                && self
                    .daemon
                    .cache
                    .confirmations
                    .get(&coin.txid)
                    .is_none_or(|&depth| depth == Some(0))
                && let Some(source) = self.daemon.node.transaction(coin.txid).await?
                && source.confirmations == 0
                && self
                    .ledger
                    .graph
                    .named(coin.txid)
                    .is_none_or(|it| !self.ledger.freezes.is_spent_by(it))
            {
                coins.extend(spends(&source.transaction));
                unmined.push(source.transaction);
            }
        }
        for source in unmined.iter().rev() {
            self.broadcast(source).await?;
        }
        Ok(!unmined.is_empty())
    }

    /// A call that failed counts as a refusal. Neither proves that the transaction did not get out.
    pub(in crate::daemon) async fn broadcast(
        &self,
        signed: &Transaction,
    ) -> Result<Option<Refusal>> {
        let answer = self.daemon.isolate(self.daemon.node.broadcast(signed).await).await?;
        Ok(answer.unwrap_or_else(|reason| Some(Refusal { fault: Fault::Contents, reason })))
    }
}

impl<N: Node> Daemon<N> {
    /// Whether one call shows that none of these deposits, which `spender` spends, was undone.
    pub(super) async fn vouches_for(&self, spender: &TxRecord, deposits: &[Txid]) -> Result<bool> {
        let unknown = deposits.iter().filter(|txid| !self.cache.confirmations.contains_key(*txid));
        Ok(unknown.count() > FEW_DEPOSITS && self.finds_inputs_of(spender).await?)
    }

    /// The node looks for a transaction's inputs before it weighs its fee or its signatures.
    pub(in crate::daemon) async fn finds_inputs_of(&self, spender: &TxRecord) -> Result<bool> {
        Ok(match self.isolate(self.node.test(&spender.transaction).await).await? {
            Ok(Some(refusal)) => matches!(refusal.fault, Fault::Fee | Fault::Signature),
            Ok(None) => true,
            Err(_) => false,
        })
    }
}

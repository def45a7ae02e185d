//! Asks the node about what is signed and in no block, for the ledger to describe it.

use std::collections::{HashMap, HashSet};

use anyhow::Result;
use bitcoin::OutPoint;
use futures_util::{StreamExt, stream};

use crate::daemon::PARALLEL;
use crate::daemon::cycle::Cycle;
use crate::ledger::outlook::{CoinIndex, Describer, KnownCoins, Rejection};
use crate::ledger::{PayoutRecord, TxRecord};
use crate::node::{Fault, Node};
use crate::plan::outlook::{LeftOut, Unconfirmed};

/// The coins that the planner is told of.
#[derive(Default)]
pub(in crate::daemon) struct Numbering {
    /// Those that no new transaction may spend.
    pub taken: HashSet<OutPoint>,
    pub index: CoinIndex,
}

impl<N: Node> Cycle<'_, N> {
    pub(super) fn describe<T>(
        &self,
        numbering: &mut Numbering,
        part: impl FnOnce(&mut Describer) -> T,
    ) -> T {
        let request = &|payout: &PayoutRecord| self.request_in_flight(payout);
        part(&mut Describer {
            ledger: &self.ledger,
            tip: self.seen.tip,
            is_paused: self.seen.wallet.paused,
            request,
            index: &mut numbering.index,
        })
    }

    /// Whether nothing on record has changed around it, and only the market can call for a next version.
    fn is_undisturbed(&self, version: &TxRecord) -> bool {
        let batch = version.batch().and_then(|id| self.ledger.batches.get(&id));
        let pending =
            batch.filter(|it| it.bump.is_none()).and_then(|it| self.ledger.pending_batch(it));
        pending.is_some_and(|it| it.task.is_met && it.newest.key == version.key)
            && self.ledger.graph.children(version).next().is_none()
    }

    /// With `is_hurried`, a version that stood alone earlier at this tip is taken to do so still. Asking
    /// about hundreds would hold up a `high` payout, and the mempool refuses a step that this misleads.
    pub(in crate::daemon) async fn unconfirmed(
        &mut self,
        is_hurried: bool,
        numbering: &mut Numbering,
    ) -> Result<Vec<Unconfirmed>> {
        let (mut relatives, mut change) = (HashMap::new(), KnownCoins::new());
        let versions = self.ledger.graph.entries().filter(|entry| !entry.is_outside());
        let versions = versions.filter(|version| self.ledger.graph.in_mempool(version));
        let ask = async |(version, txid)| match self.daemon.cache.alone.get(&txid) {
            Some(known) if is_hurried && self.is_undisturbed(version) => {
                (version, txid, Ok(Some(known.clone())))
            }
            _ => (version, txid, self.daemon.node.relatives(txid).await),
        };
        let mut answers = stream::iter(versions.filter_map(|it| Some((it, it.txid()?))))
            .map(ask)
            .buffered(PARALLEL);
        while let Some((version, txid, answer)) = answers.next().await {
            let Ok(Some(mut found)) = self.daemon.isolate(answer).await? else { continue };
            // Without peers nothing is fetched at any rate, and that has a warning of its own.
            found.is_unbroadcast &= self.seen.node.peers > 0;
            relatives.insert(txid, found);
            let free = self
                .ledger
                .free_change(version)
                .filter(|(coin, _)| !numbering.taken.contains(coin));
            for (outpoint, output) in free {
                let coin =
                    self.daemon.isolate(self.daemon.as_change(outpoint, output).await).await?;
                change.extend(coin.unwrap_or_default().map(|coin| (outpoint, coin)));
            }
        }
        drop(answers);
        let alone = relatives.iter().filter(|(_, it)| {
            it.ancestors.count == 0 && it.descendants.is_empty() && !it.is_unbroadcast
        });
        self.daemon.cache.alone = alone.map(|(&txid, it)| (txid, it.clone())).collect();
        let rejection_of = |batch| {
            let refusal = self.outcomes.deliveries.get(&batch)?.refusal.as_ref()?;
            // A new version has the new tip's locktime, so it fixes that as a higher fee would.
            Some(match refusal.fault {
                _ if refusal.is_premature() => Rejection::Fee,
                Fault::Fee => Rejection::Fee,
                Fault::Signature => Rejection::Signature,
                Fault::Coins | Fault::Contents => Rejection::Other,
            })
        };
        Ok(self.describe(numbering, |it| it.unconfirmed(&relatives, &change, rejection_of)))
    }

    pub(in crate::daemon) async fn left_out(
        &mut self,
        numbering: &mut Numbering,
    ) -> Result<Vec<LeftOut>> {
        let groups = self.ledger.left_out();
        let coins = groups.iter().flat_map(|group| group.spare.iter().chain(&group.spend));
        let spendable =
            self.daemon.spendable(&self.seen.node.mark, coins.copied().collect()).await?;
        Ok(self.describe(numbering, |it| it.left_out(groups, &spendable)))
    }
}

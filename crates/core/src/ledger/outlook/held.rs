//! The held second transactions, if their coins are still as planned.

use bitcoin::{OutPoint, TxOut};

use super::{Describer, KnownCoins};
use crate::ledger::{BatchRecord, Ledger, Prospect, TxRecord};
use crate::model::{BatchId, BatchState, Dissolved, Timestamp};
use crate::plan::outlook::Held;

/// The change that a held batch waits for.
pub struct AwaitedChange<'a> {
    pub parent: &'a TxRecord,
    pub outpoint: OutPoint,
    pub output: &'a TxOut,
}

impl Ledger {
    pub fn held_batches(&self) -> impl Iterator<Item = &BatchRecord> {
        self.batches.values().filter(|batch| batch.status.state == BatchState::Held)
    }

    /// `None` once its parent was replaced, conflicted or built on.
    pub fn awaited_change(&self, held: &BatchRecord) -> Option<AwaitedChange<'_>> {
        let graph = &self.graph;
        let [parent] = self.versions(held.parent?).collect::<Vec<_>>()[..] else { return None };
        let (vout, output) = parent.other_outputs().next()?;
        // An unsigned parent's change has no outpoint yet. Any will do that is its own, as it is not spent so.
        let txid = parent.txid().unwrap_or_else(|| parent.transaction.compute_txid());
        let outpoint = OutPoint::new(txid, vout);
        let is_intact = graph.prospect(parent) <= Prospect::Minable
            && graph.opponent(parent).is_none()
            && graph.spenders(outpoint).next().is_none();
        is_intact.then_some(AwaitedChange { parent, outpoint, output })
    }
}

impl Describer<'_> {
    /// The sound ones, and the others with what became of them. `change` has the awaited change, and
    /// `spendable` the coins of those whose parent is mined. `since` dates a hold by its creation.
    pub fn held(
        &mut self,
        change: &KnownCoins,
        spendable: &KnownCoins,
        since: impl Fn(Timestamp) -> Option<Timestamp>,
    ) -> (Vec<Held>, Vec<(BatchId, Dissolved)>) {
        let (mut sound, mut broken) = (Vec::new(), Vec::new());
        for batch in self.ledger.held_batches() {
            match self.hold(batch, change, spendable, since(batch.created_at)) {
                Ok(held) => sound.push(held),
                Err(reason) => broken.push((batch.id, reason)),
            }
        }
        (sound, broken)
    }

    fn hold(
        &mut self,
        batch: &BatchRecord,
        change: &KnownCoins,
        spendable: &KnownCoins,
        since: Option<Timestamp>,
    ) -> Result<Held, Dissolved> {
        let (ledger, graph) = (self.ledger, &self.ledger.graph);
        let (parent, awaited) =
            batch.parent.zip(ledger.awaited_change(batch)).ok_or(Dissolved::ParentChanged)?;
        let change = change.get(&awaited.outpoint).ok_or(Dissolved::ParentChanged)?;
        let coins = std::iter::once(change).chain(&batch.coins);
        let is_parent_confirmed = awaited.parent.is_mined();
        let is_gone = |coin: OutPoint| {
            ledger.freezes.is_frozen(coin)
                || graph.spenders(coin).any(|spender| graph.is_live(spender))
                || is_parent_confirmed && !spendable.contains_key(&coin)
        };
        if coins.clone().any(|coin| is_gone(coin.outpoint)) {
            return Err(Dissolved::CoinGone);
        }
        let payouts: Vec<_> =
            ledger.members(batch.id).filter(|it| it.held_by == Some(batch.id)).collect();
        if payouts.iter().any(|payout| ledger.is_signed(payout.payee.key)) {
            return Err(Dissolved::OlderCarrier);
        }
        Ok(Held {
            id: batch.id,
            parent,
            payouts: payouts.into_iter().map(self.request).collect(),
            inputs: coins.map(|&coin| self.index.set_aside(coin)).collect(),
            fee: batch.status.fee_sat,
            since,
            is_parent_confirmed,
        })
    }
}

//! Payouts whose every carrier has lost to a mined version of ours. By rule 1 they need not wait for
//! finality, if their next transaction spends a coin that rules all those carriers out.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use bitcoin::OutPoint;

use super::graph::Prospect;
use super::records::{PayoutRecord, TxKey, TxRecord};
use super::{BlockReason, Ledger, Purpose, Task};
use crate::model::{BatchId, PayoutKey, WalletCoin};

impl Ledger {
    /// Each spends the winner's change, or else a coin that all its payouts' carriers spend and the
    /// winner does not. Their other unspent coins are spare.
    pub fn left_out(&self) -> Vec<Task<'_>> {
        let mut by_carriers: BTreeMap<Vec<TxKey>, Vec<&PayoutRecord>> = BTreeMap::new();
        // A batch that can still be mined takes its payouts up again in its own next version.
        let mut taken_up = BTreeMap::new();
        for payout in self.payouts.values().filter(|payout| self.is_left_out(payout)) {
            let batch = payout.last_batch;
            let theirs = taken_up.entry(batch).or_insert_with(|| self.next_payouts_of(batch));
            if theirs.contains(&payout.payee.key) {
                continue;
            }
            let carriers = self.live_carriers(payout.payee.key).map(|(entry, _)| entry.key);
            by_carriers.entry(carriers.collect()).or_default().push(payout);
        }
        // Those with the most carriers have the fewest coins to choose from, and the others can join them.
        let mut groups = Vec::from_iter(by_carriers);
        groups.sort_by_key(|(carriers, _)| Reverse(carriers.len()));
        let mut stranded: Vec<Task> = Vec::new();
        for (carriers, payouts) in groups {
            let carriers: Vec<&TxRecord> =
                carriers.iter().map(|&key| self.graph.entry(key)).collect();
            let unspent = self.unspent_coins_of(&carriers);
            let choices = self.coins_that_rule_out(&carriers, &unspent);
            let spare = unspent.iter().map(|coin| coin.outpoint);
            if let Some(known) = stranded.iter_mut().find(|it| choices.contains(&it.spend[0])) {
                known.pay.extend(payouts);
                known.spare.extend(spare);
            } else if let Some(&required) = choices.first() {
                let (spend, spare) = (vec![required], spare.collect());
                stranded.push(Task {
                    pay: payouts,
                    spend,
                    spare,
                    purpose: Purpose::Pay,
                    is_met: false,
                });
            }
        }
        let mut given: BTreeSet<OutPoint> = stranded.iter().map(|it| it.spend[0]).collect();
        for group in &mut stranded {
            group.spare.retain(|&coin| given.insert(coin));
            group.pay.sort_by_key(|payout| payout.payee.key);
        }
        stranded
    }

    fn next_payouts_of(&self, batch: Option<BatchId>) -> BTreeSet<PayoutKey> {
        let pending = batch.and_then(|id| self.pending_batch(self.batches.get(&id)?));
        pending.iter().flat_map(|it| &it.task.pay).map(|payout| payout.payee.key).collect()
    }

    fn is_left_out(&self, payout: &PayoutRecord) -> bool {
        payout.status.is_in_flight()
            && payout.status.txid().is_none()
            && !payout.is_automatic
            && !payout.blocks.has(BlockReason::Recalled)
            && self
                .live_carriers(payout.payee.key)
                .all(|(entry, _)| self.graph.prospect(entry) == Prospect::Conflicted)
    }

    /// Best first. There are none unless a version of ours has won: what beats a batch from outside
    /// may have been meant to stop it.
    fn coins_that_rule_out(&self, carriers: &[&TxRecord], unspent: &[WalletCoin]) -> Vec<OutPoint> {
        let graph = &self.graph;
        let mined = graph.entries().filter(|entry| !entry.is_outside() && entry.is_mined());
        let winners: Vec<&TxRecord> = mined
            .filter(|winner| carriers.iter().all(|carrier| graph.excludes(winner, carrier)))
            .collect();
        let change = winners.iter().flat_map(|winner| {
            winner.other_outputs().filter_map(|(vout, _)| Some(OutPoint::new(winner.txid()?, vout)))
        });
        let is_in_all = |coin: &OutPoint| {
            carriers.iter().all(|carrier| carrier.inputs().any(|input| input == *coin))
        };
        let added = unspent.iter().map(|coin| coin.outpoint).filter(is_in_all);
        let added = added.filter(|_| !winners.is_empty());
        change.filter(|&coin| self.is_unclaimed(coin)).chain(added).collect()
    }

    /// Largest first.
    fn unspent_coins_of(&self, carriers: &[&TxRecord]) -> Vec<WalletCoin> {
        let spent: BTreeSet<OutPoint> = carriers.iter().flat_map(|it| it.inputs()).collect();
        let batches = carriers.iter().filter_map(|carrier| self.batches.get(&carrier.batch()?));
        let mut coins: Vec<WalletCoin> = batches
            .flat_map(|batch| batch.coins.iter().copied())
            .filter(|coin| spent.contains(&coin.outpoint) && self.is_unclaimed(coin.outpoint))
            .collect();
        coins.sort_by_key(|coin| (Reverse(coin.value), coin.outpoint));
        coins.dedup();
        coins
    }

    /// Whether it exists, and neither a transaction that can still be mined nor a held batch wants it.
    fn is_unclaimed(&self, coin: OutPoint) -> bool {
        let graph = &self.graph;
        let mut held = self.held_batches();
        graph.prospect_of_spending(coin) == Prospect::Minable
            && !self.freezes.is_frozen(coin)
            && graph.spenders(coin).all(|spender| graph.has_lost(spender))
            && !held.any(|batch| batch.coins.iter().any(|own| own.outpoint == coin))
    }
}

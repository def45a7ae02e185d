//! The transactions of a recording that count, and the trace that they make.

use std::collections::HashSet;

use bitcoin::{OutPoint, Txid};

use super::compare::Terms;
use super::market::estimates;
use super::recording::{Movement, Payment, Place, Recording, Utxo};
use crate::model::{Height, Priority, output_weight};
use crate::select::Output;
use crate::sim::Arrivals;

/// A transaction that counts.
pub(super) struct Counted<'a> {
    pub txid: Txid,
    /// The next block, if it is unconfirmed.
    pub block: Height,
    pub movement: &'a Movement,
}

impl Recording {
    /// In order of their blocks: all that is mined, the spends in the mempool, and any unconfirmed
    /// deposits that those spend.
    pub(super) fn counted(&self) -> Vec<Counted<'_>> {
        let waiting = self.transactions.values().filter(|it| it.place == Place::Mempool);
        let parents: HashSet<Txid> = waiting.flat_map(Movement::inputs).map(|it| it.txid).collect();
        let mut counted = Vec::new();
        for (&txid, movement) in &self.transactions {
            let block = match movement.place {
                Place::Mined(height) => height.clamp(self.first_block(), self.next_block()),
                Place::Nowhere if !parents.contains(&txid) => continue,
                Place::Mempool | Place::Nowhere => self.next_block(),
            };
            counted.push(Counted { txid, block, movement });
        }
        counted.sort_by_key(|counted| counted.block);
        counted
    }

    /// One entry for each block of the period, and one for the next.
    pub(super) fn trace(&self, terms: &Terms) -> Vec<Arrivals> {
        let (first, next, counted) = (self.first_block(), self.next_block(), self.counted());
        let empty = |(block, rate)| Arrivals { block, rate, ..Arrivals::default() };
        let mut trace: Vec<Arrivals> = (first..).zip(estimates(self)).map(empty).collect();
        let place = |block: Height| (block.clamp(first, next) - first) as usize;
        let deposit = |utxo: &Utxo| (utxo.value, utxo.kind);
        trace[0].deposits.extend(self.opening.values().map(deposit));
        for one in &counted {
            if one.movement.spend.is_none() {
                let spendable = one.block.saturating_add(terms.deposit_confirmations);
                trace[place(spendable)].deposits.extend(one.movement.kept.values().map(deposit));
            }
            for payment in one.movement.payments() {
                let arrivals = &mut trace[place(one.arrival(payment))];
                let Payment { script, amount, .. } = payment;
                let output = Output { amount: *amount, weight: output_weight(script) };
                match terms.is_payout(payment) {
                    true => arrivals.withdrawals.push((output, Priority::Normal)),
                    false => arrivals.transferred += output.amount,
                }
            }
        }
        trace
    }
}

impl Counted<'_> {
    /// A reorg can move a transaction to an earlier block than the one that it was seen before.
    pub fn arrival(&self, payment: &Payment) -> Height {
        payment.arrival.min(self.block)
    }

    pub fn outputs(&self) -> impl Iterator<Item = (OutPoint, Utxo)> {
        self.movement.kept.iter().map(|(&vout, &utxo)| (OutPoint::new(self.txid, vout), utxo))
    }
}

impl Movement {
    pub fn inputs(&self) -> &[OutPoint] {
        self.spend.as_ref().map_or(&[], |spend| &spend.inputs)
    }

    pub fn payments(&self) -> &[Payment] {
        self.spend.as_ref().map_or(&[], |spend| &spend.payments)
    }
}

//! opt(J), and the solution that always works if anything does: the largest coins.

use super::{Funding, Output, Selector};
use crate::model::Sat;

impl Selector<'_> {
    /// opt(J): how few of the largest coins pay the batch and its fee.
    pub fn opt(&self, batch: &[Output]) -> Option<usize> {
        let cost = self.terms.total_cost(batch);
        let mut effective_value = Sat::ZERO;
        self.pool.descending(&self.terms).zip(1..).find_map(|(coin, inputs)| {
            effective_value += self.terms.effective_value(&coin);
            (effective_value >= cost + self.terms.frame_fee(inputs, batch.len())).then_some(inputs)
        })
    }

    /// The opt(J) largest coins, and change. If the change would be dust, the next coin is added;
    /// if that does not help either, the remainder goes to the miner.
    pub fn fallback(&self, batch: &[Output]) -> Option<Funding> {
        let opt = self.opt(batch)?;
        let largest = |count| self.pool.descending(&self.terms).take(count).collect::<Vec<_>>();
        let bare = self.terms.without_change(largest(opt), batch);
        if !self.terms.fits(&bare.inputs, batch) {
            return None;
        }
        if bare.overpayment <= self.terms.make_change {
            return Some(bare);
        }
        let with_change = (opt..=opt + 1)
            .filter_map(|count| self.terms.with_change(largest(count), batch))
            .find(|funding| self.terms.fits(&funding.inputs, batch));
        with_change.or(Some(bare))
    }
}

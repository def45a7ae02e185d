//! The one question that knapsack, leverage and regrouping all ask, and its independent check.

use super::{Coin, Terms, UtxoPool};
use crate::model::Sat;

/// Choose exactly `inputs` coins and exactly `picks` of the `costs`, to minimise
///
/// ```text
/// r = worth of the coins − base − the picked costs,   0 ≤ r ≤ window
/// ```
pub(super) struct Problem<'a> {
    pub pool: &'a UtxoPool,
    pub terms: &'a Terms,
    pub inputs: usize,
    /// For leverage: what the coins of the first transaction must be worth by themselves.
    pub first: Option<Share>,
    pub base: Sat,
    /// Most urgent first.
    pub costs: &'a [Sat],
    pub picks: usize,
    /// The least that the picked costs may add up to.
    pub min_picked: Sat,
    pub window: Sat,
}

/// The largest `inputs` of the chosen coins must be worth `min_effective_value`.
#[derive(Clone, Copy)]
pub(super) struct Share {
    pub inputs: usize,
    pub min_effective_value: Sat,
}

#[derive(Clone, Debug)]
pub(super) struct Answer {
    /// From the most worth down.
    pub coins: Vec<Coin>,
    /// Places in `costs`, ascending.
    pub picked: Vec<usize>,
}

impl<'a> Problem<'a> {
    /// A problem with nothing to pick and the paper's window, h.
    pub fn new(pool: &'a UtxoPool, terms: &'a Terms, inputs: usize, base: Sat) -> Self {
        let (costs, min_picked, window) = (&[], Sat::ZERO, terms.make_change);
        Self { pool, terms, inputs, first: None, base, costs, picks: 0, min_picked, window }
    }

    pub fn overpayment(&self, answer: &Answer) -> Sat {
        self.terms.total_effective_value(&answer.coins) - self.base - self.picked_cost(answer)
    }

    /// Checks an answer in integers.
    pub fn accepts(&self, answer: &Answer) -> bool {
        let first_is_paid = |first: Share| {
            self.terms.total_effective_value(&answer.coins[..first.inputs])
                >= first.min_effective_value
        };
        answer.coins.len() == self.inputs
            && answer.picked.len() == self.picks
            && self.first.is_none_or(first_is_paid)
            && self.picked_cost(answer) >= self.min_picked
            && (Sat::ZERO..=self.window).contains(&self.overpayment(answer))
    }

    /// `sums[n]` is the worth of the `n` best coins, for as many as the problem has inputs.
    pub fn top_sums(&self) -> Vec<Sat> {
        let best = self.pool.descending(self.terms).take(self.inputs);
        running_sums(best.map(|coin| self.terms.effective_value(&coin)))
    }

    fn picked_cost(&self, answer: &Answer) -> Sat {
        answer.picked.iter().map(|&place| self.costs[place]).sum()
    }
}

/// Zero, then the sum of each prefix.
pub(super) fn running_sums(amounts: impl Iterator<Item = Sat>) -> Vec<Sat> {
    let sums = amounts.scan(Sat::ZERO, |sum, amount| {
        *sum += amount;
        Some(*sum)
    });
    std::iter::once(Sat::ZERO).chain(sums).collect()
}

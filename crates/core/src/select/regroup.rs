//! Choosing the payouts to suit the coins.

use std::ops::RangeInclusive;

use super::problem::Problem;
use super::{Coin, Funding, Output, Selector, Solver, Terms, UtxoPool, pick};
use crate::model::Sat;

impl Selector<'_> {
    /// Knapsack over batches: all of `fixed`, and whichever `picks` of the candidates need no
    /// change. Returns the funding and the places of those candidates.
    pub fn regroup(
        &self,
        fixed: &[Output],
        candidates: &[Output],
        picks: usize,
    ) -> Option<(Funding, Vec<usize>)> {
        let terms = &self.terms;
        let costs: Vec<Sat> = candidates.iter().map(|output| terms.cost(output)).collect();
        // Never more inputs than the most urgent batch would take.
        let inputs = self.opt(&[fixed, candidates.get(..picks)?].concat())?;
        let base = terms.total_cost(fixed) + terms.frame_fee(inputs, fixed.len() + picks);
        let problem = Problem::new(self.pool, terms, inputs, base);
        let one_fewer = *problem.top_sums().get(inputs - 1)?;
        let min_picked = one_fewer + Sat(1) - base;
        let answer = Problem { costs: &costs, picks, min_picked, ..problem }.solve(self.solver)?;
        let batch = [fixed, &pick(candidates, &answer.picked)].concat();
        let funding = terms.without_change(answer.coins, &batch);
        terms.fits(&funding.inputs, &batch).then_some((funding, answer.picked))
    }
}

/// The largest group of candidates that spends exactly these coins with no change.
pub fn refit(
    coins: &[Coin],
    candidates: &[Output],
    sizes: RangeInclusive<usize>,
    terms: &Terms,
    solver: Solver,
) -> Option<(Funding, Vec<usize>)> {
    let pool: UtxoPool = coins.iter().copied().collect();
    let costs: Vec<Sat> = candidates.iter().map(|output| terms.cost(output)).collect();
    sizes.rev().find_map(|picks| {
        let problem = Problem::new(&pool, terms, coins.len(), terms.frame_fee(coins.len(), picks));
        let answer = Problem { costs: &costs, picks, ..problem }.solve(solver)?;
        let batch = pick(candidates, &answer.picked);
        let funding = terms.without_change(answer.coins, &batch);
        terms.fits(&funding.inputs, &batch).then_some((funding, answer.picked))
    })
}

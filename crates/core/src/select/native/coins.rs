//! Finds the set of coins whose worth is least while reaching a target.

use super::Progress;
use crate::model::Sat;
use crate::select::Coin;
use crate::select::pool::rank;
use crate::select::problem::Problem;

/// One target may use this many steps while others are waiting to be tried.
const STEPS_PER_TARGET: u32 = 500;

pub(super) struct CoinSearch<'a> {
    problem: &'a Problem<'a>,
    path: Vec<Coin>,
    /// The set that the last call to `at_least` found.
    pub found: Vec<Coin>,
    found_value: Option<Sat>,
    step_limit: u32,
}

impl<'a> CoinSearch<'a> {
    pub fn new(problem: &'a Problem<'a>) -> Self {
        Self { problem, path: Vec::new(), found: Vec::new(), found_value: None, step_limit: 0 }
    }

    /// The worth of the best set that is worth at least `target`.
    pub fn at_least(&mut self, target: Sat, progress: &mut Progress) -> Option<Sat> {
        let only_target = self.problem.picks == 0;
        self.step_limit = if only_target { u32::MAX } else { progress.steps + STEPS_PER_TARGET };
        self.found_value = None;
        self.extend(Sat::ZERO, target, progress);
        self.found_value
    }

    /// Adds coins in descending order, so that each set is met once. The last is a look-up.
    fn extend(&mut self, effective_value: Sat, target: Sat, progress: &mut Progress) {
        let Problem { pool, terms, inputs, first, .. } = *self.problem;
        // The next coin is the largest of those to come, so it must bring its share of what lacks.
        let share = |lacking: Sat, coins: usize| {
            Sat(lacking.0.max(0).saturating_add(coins as i64 - 1) / coins as i64)
        };
        let left = inputs - self.path.len();
        let mut least = share(target - effective_value, left);
        if let Some(first) = first.filter(|first| self.path.len() < first.inputs) {
            least = least.max(share(
                first.min_effective_value - effective_value,
                first.inputs - self.path.len(),
            ));
        }
        let previous = self.path.last().copied();
        if left == 1 {
            let follows =
                |coin: &Coin| previous.is_none_or(|p| rank(coin, terms) < rank(&p, terms));
            if let Some(coin) = pool.at_least(least, terms).filter(follows) {
                self.offer(coin, effective_value + terms.effective_value(&coin));
            }
            return;
        }
        let mut next = match previous {
            Some(previous) => pool.below(&previous, terms),
            None => pool.descending(terms).next(),
        };
        let mut tried = None;
        while let Some(coin) = next.filter(|coin| terms.effective_value(coin) >= least) {
            let coin_value = terms.effective_value(&coin);
            // The first set is always completed, so that finding none proves that there is none.
            let tired = !progress.step() || progress.steps > self.step_limit;
            if self.found_value.is_some_and(|found| tired || found == target) || progress.is_over()
            {
                return;
            }
            if tried.replace(coin_value) != Some(coin_value) {
                self.path.push(coin);
                self.extend(effective_value + coin_value, target, progress);
                self.path.pop();
            }
            next = pool.below(&coin, terms);
        }
    }

    fn offer(&mut self, last: Coin, effective_value: Sat) {
        if self.found_value.is_none_or(|found| effective_value < found) {
            self.found_value = Some(effective_value);
            self.found.clone_from(&self.path);
            self.found.push(last);
        }
    }
}

//! The native solver: a subset sum over payouts, against an index in which any coin may match.
//!
//! It is exact when it finishes within [`THOROUGH_STEPS`], as small problems do. After that, or from
//! the start when it picks a group from [`MANY_PAYOUTS`], it stops at an overpayment too small for
//! the effort, and at [`MAX_STEPS`] with the best that it has.

mod coins;
mod last_picks;
mod payouts;

use bitcoin::Weight;

use super::problem::{Answer, Problem};
use crate::model::{FeeRate, Sat};

const THOROUGH_STEPS: u32 = 1_000;
/// Groups from this many payouts are too many for the thorough steps, which are then skipped.
const MANY_PAYOUTS: usize = 64;
const MAX_STEPS: u32 = 30_000;
/// The longer the search, the larger the overpayment that it settles for: the fee of one weight unit
/// for each so many steps.
const STEPS_PER_WEIGHT_UNIT: usize = 500;

/// The best answer so far, and the effort spent on it.
struct Progress {
    best: Option<Answer>,
    /// The largest overpayment that would improve on `best`.
    window: Sat,
    rate: FeeRate,
    steps: u32,
    thorough_steps: u32,
}

impl Progress {
    /// Counts a step, and says whether the search goes on.
    fn step(&mut self) -> bool {
        self.steps = self.steps.saturating_add(1);
        !self.is_over()
    }

    fn is_over(&self) -> bool {
        let is_good_enough = self.best.is_some()
            && self.steps > self.thorough_steps
            && self.window * STEPS_PER_WEIGHT_UNIT
                < self.rate.fee(Weight::from_wu(self.steps.into()));
        self.window < Sat::ZERO || is_good_enough || self.steps > MAX_STEPS
    }

    fn improve(&mut self, answer: Answer, overpayment: Sat) {
        self.best = Some(answer);
        self.window = overpayment - Sat(1);
    }
}

pub(super) fn solve(problem: &Problem) -> Option<Answer> {
    let is_large = problem.picks > 1 && problem.costs.len() >= MANY_PAYOUTS;
    let thorough_steps = if is_large { 0 } else { THOROUGH_STEPS };
    let (window, rate) = (problem.window, problem.terms.rate);
    let mut progress = Progress { best: None, window, rate, steps: 0, thorough_steps };
    payouts::search(problem, coins::CoinSearch::new(problem), &mut progress);
    progress.best
}

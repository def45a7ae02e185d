//! The native solver: a subset sum over payouts, against an index in which any coin may match.
//!
//! It is exact when it finishes within [`THOROUGH_STEPS`], as small problems do. After that it stops
//! at an overpayment too small to matter, and at [`MAX_STEPS`] with the best that it has.

mod coins;
mod payouts;

use bitcoin::Weight;

use super::problem::{Answer, Problem};
use crate::model::Sat;

const THOROUGH_STEPS: u32 = 1_000;
const MAX_STEPS: u32 = 30_000;
/// An overpayment that would buy no more than this is not worth a longer search.
const NEGLIGIBLE: Weight = Weight::from_wu(2);

/// The best answer so far, and the effort spent on it.
struct Progress {
    best: Option<Answer>,
    /// The largest overpayment that would improve on `best`.
    window: Sat,
    negligible: Sat,
    steps: u32,
}

impl Progress {
    /// Counts a step, and says whether the search goes on.
    fn step(&mut self) -> bool {
        self.steps = self.steps.saturating_add(1);
        !self.is_over()
    }

    fn is_over(&self) -> bool {
        let good_enough = self.best.is_some() && self.window < self.negligible;
        self.window < Sat::ZERO || self.steps > if good_enough { THOROUGH_STEPS } else { MAX_STEPS }
    }

    fn improve(&mut self, answer: Answer, overpayment: Sat) {
        self.best = Some(answer);
        self.window = overpayment - Sat(1);
    }
}

pub(super) fn solve(problem: &Problem) -> Option<Answer> {
    let negligible = problem.terms.rate.fee(NEGLIGIBLE);
    let mut progress = Progress { best: None, window: problem.window, negligible, steps: 0 };
    payouts::search(problem, coins::CoinSearch::new(problem), &mut progress);
    progress.best
}

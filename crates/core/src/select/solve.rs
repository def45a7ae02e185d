//! Hands a problem to a solver, and checks its answer.

use super::problem::{Answer, Problem};
use super::{Solver, milp, native};

impl Problem<'_> {
    pub fn solve(&self, solver: Solver) -> Option<Answer> {
        if self.picks > self.costs.len() || self.inputs > self.pool.len() {
            return None;
        }
        let answer = match solver {
            Solver::Native => native::solve(self),
            Solver::Milp { time_limit } => milp::solve(self, time_limit),
        };
        answer.filter(|answer| self.accepts(answer))
    }
}

//! The knapsack solution: no change, and no more inputs than fallback would use.

use super::problem::Problem;
use super::{Funding, Output, Selector};

impl Selector<'_> {
    /// Exactly opt(J) coins that overpay least, and by at most h.
    pub fn knapsack(&self, batch: &[Output]) -> Option<Funding> {
        let inputs = self.opt(batch)?;
        let problem = Problem::new(self.pool, &self.terms, inputs, self.terms.need(batch, inputs));
        let coins = problem.solve(self.solver)?.coins;
        self.terms.fits(&coins, batch).then(|| self.terms.without_change(coins, batch))
    }
}

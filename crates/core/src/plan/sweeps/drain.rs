//! Empties the descriptors that the wallet has retired, so that their keys can be destroyed.

use super::standing::{SHARED_PERCENT, SMALL_PERCENT, within};
use crate::model::{FeeRate, Sat};
use crate::plan::builder::PlanBuilder;
use crate::plan::outlook::Unconfirmed;
use crate::plan::rounds::planner::RUNWAYS;
use crate::plan::total_value;
use crate::select::{Coin, Terms};

impl PlanBuilder<'_> {
    /// Smallest first, and without those that are not worth their inputs.
    pub fn retired_coins(&self, terms: &Terms) -> Vec<Coin> {
        let is_free = |coin: &&Coin| {
            self.policy.consolidation.drain_retired
                && self.planner.pool.contains(coin)
                && terms.effective_value(coin) > Sat::ZERO
        };
        let mut coins: Vec<Coin> = self.outlook.retired.iter().filter(is_free).copied().collect();
        coins.sort_unstable();
        coins
    }

    /// Bids as any sweep does, but whether or not that pays. One part goes at a time, so that the
    /// rest of the wallet can pay meanwhile.
    pub fn drain(&mut self) -> bool {
        let later = self.planner.long_term(RUNWAYS);
        let is_cheap = |&rate: &FeeRate| Some(rate) == later.bid || rate <= later.rate;
        let Some(rate) = self.sweep_rate(later).filter(is_cheap) else { return false };
        let terms = self.planner.terms(rate);
        let coins = self.retired_coins(&terms);
        // A sweep of small coins may wait for weeks.
        let is_large = |batch: &Unconfirmed| {
            total_value(&batch.inputs).0 > self.planner.balance().0 / 100 * SMALL_PERCENT
        };
        let must_wait = self.outlook.unconfirmed.iter().any(|it| it.is_sweep() && is_large(it));
        let part = within(&coins, Sat(self.planner.balance().0 / 100 * SHARED_PERCENT));
        let part = &coins[..part.len().max(1).min(coins.len())];
        !must_wait && !part.is_empty() && self.sweep_coins(part, &terms, |_| true)
    }
}

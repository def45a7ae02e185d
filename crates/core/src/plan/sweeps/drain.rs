//! Empties the descriptors that the wallet has retired, so that their keys can be destroyed.

use super::low_bids::{MIN_COINS, PENDING_PERCENT, within};
use crate::model::{FeeRate, Sat};
use crate::plan::builder::PlanBuilder;
use crate::plan::{BLOCKS_PER_DAY, total_value};
use crate::select::{Coin, Terms};

/// Coins that hold no more than this share of the balance can wait.
const SMALL_PERCENT: i64 = 3;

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
    /// rest of the wallet can pay meanwhile. A few small deposits wait up to a day for others.
    pub fn drain(&mut self) -> bool {
        let later = self.planner.usual_long_term();
        let is_cheap = |&rate: &FeeRate| Some(rate) == later.bid || rate <= later.rate;
        let Some(rate) = self.sweep_rate(later).filter(is_cheap) else { return false };
        let terms = self.planner.terms(rate);
        let coins = self.retired_coins(&terms);
        let share = |percent| Sat(self.planner.balance().0 / 100 * percent);
        let is_large = |coins: &[Coin]| total_value(coins) > share(SMALL_PERCENT);
        let is_time = is_large(&coins)
            || coins.len() >= MIN_COINS
            || self.outlook.recent.retired_for as usize >= BLOCKS_PER_DAY;
        // A sweep of small coins may wait for weeks.
        let must_wait = !is_time
            || self.outlook.unconfirmed.iter().any(|it| it.is_sweep() && is_large(&it.inputs));
        let part = within(&coins, share(PENDING_PERCENT));
        let part = &coins[..part.len().max(1).min(coins.len())];
        !must_wait && !part.is_empty() && self.sweep_coins(part, &terms, |_| true)
    }
}

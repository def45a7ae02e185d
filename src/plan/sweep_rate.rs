//! Whether the going rate is low enough to sweep at, where sweeps do not stand as bids.

use super::bids::percent;
use super::{BLOCKS_PER_DAY, PastRates, Planner, Policy, Situation, standing};
use crate::model::{FeeRate, Sat};

/// With less history than this, nothing is known to be cheap.
const MIN_HISTORY: usize = 6;
/// A market that has only ever had one rate must have had it this long.
const MIN_FLAT_HISTORY: usize = 36;

/// Below the long-term rate, one within this percentage of the day's lowest will not soon be beaten.
const NEAR_LOWEST: i64 = 125;
/// Above it, a rate must be down to this percentage of the last hours' median. One that only drifts
/// down is the lowest yet at every block, and will be lower still.
const DIP: i64 = 66;

/// Deposits refill a wallet, so its coins can wait this many times as long as its balance would last.
const PATIENCE_PER_RUNWAY: i64 = 10;
/// The largest coins go first, so a coin can wait another block for each time that it fits into
/// this fraction of a block's outflow.
const OUTFLOW_FRACTION: i64 = 3;
/// This fraction of the median rate is cheap for any wallet.
const BARGAIN_FRACTION: i64 = 5;

/// Whether some wallet could find this a moment to sweep.
pub(super) fn might_sweep(policy: &Policy, situation: &Situation) -> bool {
    let settings = &policy.consolidation;
    settings.enabled
        && situation.recent.sweep_fees < settings.daily_budget
        && match situation.bids.past() {
            Some(_) => {
                standing::lowest_rate(situation).is_some_and(|rate| rate <= settings.max_rate)
            }
            None => is_at_its_low(policy, situation) || is_a_dip(policy, situation),
        }
}

fn is_at_its_low(policy: &Policy, situation: &Situation) -> bool {
    let (settings, history, rate) =
        (&policy.consolidation, situation.history, situation.rates.normal);
    rate < settings.long_term_rate
        && rate <= settings.max_rate
        && history.blocks() >= MIN_FLAT_HISTORY
        && history.quantile(BLOCKS_PER_DAY, 0).is_some_and(|low| rate <= percent(low, NEAR_LOWEST))
}

fn is_a_dip(policy: &Policy, situation: &Situation) -> bool {
    let (settings, history, rate) =
        (&policy.consolidation, situation.history, situation.rates.normal);
    let is_sharp = |usual| rate <= settings.long_term_rate || rate <= percent(usual, DIP);
    rate <= settings.max_rate
        && history.blocks() >= MIN_HISTORY
        && history.quantile(PastRates::BLOCKS, 750).is_some_and(|dear| rate < dear)
        && history.quantile(MIN_FLAT_HISTORY, 500).is_some_and(is_sharp)
        && history.break_even_blocks(rate) > 1
}

impl Planner<'_> {
    /// The going rate of what is in no hurry.
    pub(super) fn patient_rate(&self) -> FeeRate {
        self.situation.rates.low.min(self.situation.rates.normal)
    }

    /// What spending a coin should cost one day.
    pub(super) fn long_term_rate(&self) -> FeeRate {
        match self.situation.bids.past() {
            Some(_) => self.patient_rate(),
            None => self.patient_rate().min(self.policy.consolidation.long_term_rate),
        }
    }

    /// A coin is swept if payouts would force it out before a better rate is likely to come. So a
    /// wallet that holds little sweeps sooner than a rich one, and its tiniest coins go last.
    pub(super) fn least_value_to_sweep(&self) -> Option<Sat> {
        if is_at_its_low(self.policy, &self.situation) {
            return Some(Sat::ZERO);
        } else if !is_a_dip(self.policy, &self.situation) {
            return None;
        }
        let terms = self.terms(self.situation.rates.normal);
        let Situation { history, recent, .. } = self.situation;
        let per_block = recent.outflow.0 / history.blocks().clamp(1, BLOCKS_PER_DAY) as i64;
        let runway = (self.total_worth(&terms) + recent.incoming).0 / per_block.max(1);
        // A rich wallet can wait for the long-term rate, unless its market is far above that.
        let bargain = FeeRate::per_kvb(
            history.quantile(PastRates::BLOCKS, 500)?.sat_per_kvb() / BARGAIN_FRACTION,
        );
        let low_enough = bargain.max(self.policy.consolidation.long_term_rate);
        if runway >= BLOCKS_PER_DAY as i64 && terms.rate > low_enough {
            return None;
        }
        let break_even = history.break_even_blocks(terms.rate);
        if break_even >= PastRates::BLOCKS as i64 {
            return Some(Sat::ZERO);
        }
        let spare_blocks = break_even - runway.saturating_mul(PATIENCE_PER_RUNWAY);
        (spare_blocks > 0).then(|| Sat(per_block / OUTFLOW_FRACTION / spare_blocks))
    }
}

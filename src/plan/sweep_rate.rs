//! At what rate coins are worth sweeping.

use super::bids::Need;
use super::{FeeHistory, PastRates, Planner, Policy, Situation};
use crate::model::{FeeRate, Priority, Sat};

pub(super) const BLOCKS_PER_DAY: usize = 144;
/// With less history than this, nothing is known to be cheap.
const MIN_HISTORY: usize = 6;
/// A market that has only ever had one rate must have had it this long.
const MIN_FLAT_HISTORY: usize = 36;

/// A standing bid is what the cheapest so many thousandths of the latest so many blocks took.
const STANDING_THOUSANDTHS: usize = 30;
const STANDING_BLOCKS: usize = 504;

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
        && (standing_rate(policy, situation).is_some() || is_cheap_now(policy, situation))
}

/// Under bidding, the rate at which a sweep should stand and wait.
fn standing_rate(policy: &Policy, situation: &Situation) -> Option<FeeRate> {
    let past = situation.bids.past().filter(|past| past.clearing.len() >= MIN_FLAT_HISTORY)?;
    let cheap = past.quantile(STANDING_BLOCKS, STANDING_THOUSANDTHS)?;
    let patient = Need { priority: Priority::Low, blocks_left: PastRates::BLOCKS as i64 };
    let rate = situation.bids.within_mempool(cheap, patient);
    (rate <= policy.consolidation.max_rate.min(policy.fees.max_rate)).then_some(rate)
}

/// Without bidding, whether the going rate is low by the estimates of past blocks.
fn is_cheap_now(policy: &Policy, situation: &Situation) -> bool {
    let (settings, history, rate) =
        (&policy.consolidation, situation.history, situation.rates.normal);
    let has_been_dearer = || history.quantile(750).is_some_and(|usual| rate < usual);
    let is_flat_and_low = history.blocks() >= MIN_FLAT_HISTORY && rate < settings.long_term_rate;
    situation.bids.past().is_none()
        && rate <= settings.max_rate
        && history.blocks() >= MIN_HISTORY
        && (is_flat_and_low || has_been_dearer())
        && history.break_even_blocks(rate) > 1
}

impl Planner<'_> {
    pub(super) fn standing_rate(&self) -> Option<FeeRate> {
        standing_rate(self.policy, &self.situation)
    }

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
        if !is_cheap_now(self.policy, &self.situation) {
            return None;
        }
        let terms = self.terms(self.situation.rates.normal);
        let Situation { history, recent, .. } = self.situation;
        let per_block = recent.outflow.0 / history.blocks().clamp(1, BLOCKS_PER_DAY) as i64;
        let runway = (self.total_worth(&terms) + recent.incoming).0 / per_block.max(1);
        // A rich wallet can wait for the long-term rate, unless its market is far above that.
        let bargain = FeeRate::per_kvb(history.quantile(500)?.sat_per_kvb() / BARGAIN_FRACTION);
        let low_enough = bargain.max(self.policy.consolidation.long_term_rate);
        if runway >= BLOCKS_PER_DAY as i64 && terms.rate > low_enough {
            return None;
        }
        let break_even = history.break_even_blocks(terms.rate);
        if break_even >= FeeHistory::BLOCKS as i64 {
            return Some(Sat::ZERO);
        }
        let spare_blocks = break_even - runway.saturating_mul(PATIENCE_PER_RUNWAY);
        (spare_blocks > 0).then(|| Sat(per_block / OUTFLOW_FRACTION / spare_blocks))
    }
}

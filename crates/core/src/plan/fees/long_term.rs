//! The long-term rate: what it will cost to spend a coin one day.
//!
//! A coin that is left alone is swept in a later quiet hour. The sooner payouts will need it, the
//! fewer blocks it has to find one in. `Planner::blocks_until_needed` says how long it can wait.

use super::PastRates;
use crate::model::FeeRate;
use crate::plan::BLOCKS_PER_DAY;

/// With fewer blocks than this, nothing is known to be cheap.
const MIN_BLOCKS: usize = 36;
/// The past that counts is this many times the wait, but from one day to this many.
const LOOKBACK: usize = 3;
/// A sweep bids what the cheapest so many thousandths of those blocks took...
const LEAST_THOUSANDTHS: i64 = 7;
/// ...and enough more that so many blocks within its wait should take it.
const TRIES: i64 = 6;
/// So many thousandths of blocks count as quiet. No quiet hour is promised, so a later sweep is expected
/// to pay the mean of those.
const QUIET_THOUSANDTHS: usize = 400;
/// At this wait an expensive market is expected to be half way back to `consolidation.long_term_rate`.
const REVERSION_BLOCKS: i64 = 2016;
/// At this wait a coin is as likely to be spent by a payout as by a sweep.
const FORCED_BLOCKS: i64 = 30;

#[derive(Clone, Copy, Debug)]
pub struct LongTerm {
    /// What a sweep of such coins bids, if anything is known to be cheap.
    pub bid: Option<FeeRate>,
    /// What they are expected to cost if they are left for later.
    pub rate: FeeRate,
}

impl LongTerm {
    /// `usual` is what an expensive market comes back to, and `going` what a payout expects to pay now.
    pub fn forecast(past: &PastRates, wait: u32, usual: FeeRate, going: FeeRate) -> Self {
        if past.blocks() < MIN_BLOCKS {
            return Self { bid: None, rate: usual.min(going) };
        }
        let wait = i64::from(wait.max(1));
        let lookback = (LOOKBACK * wait as usize).clamp(BLOCKS_PER_DAY, LOOKBACK * BLOCKS_PER_DAY);
        let share = (LEAST_THOUSANDTHS + TRIES * 1000 / wait) as usize;
        let share = share.min(QUIET_THOUSANDTHS);
        let bid = past.quantile(lookback, share).unwrap_or_default().min(going);

        let later = past.mean(lookback, share..share + QUIET_THOUSANDTHS).unwrap_or_default();
        let later = between(later, later.min(usual), wait, REVERSION_BLOCKS);
        let rate = between(later, going, FORCED_BLOCKS, wait);
        Self { bid: Some(bid), rate }
    }
}

/// From `start` towards `end`, at these odds.
fn between(start: FeeRate, end: FeeRate, of_end: i64, of_start: i64) -> FeeRate {
    let [start, end] = [start, end].map(|rate| rate.min(FeeRate::MAX).sat_per_kvb());
    FeeRate::per_kvb(start + (end - start) * of_end / (of_end + of_start))
}

//! The fee rates of past blocks, and what they say about this one.

use crate::model::FeeRate;

/// A forecast rests on at least this many similar moments.
const MIN_ANALOGUES: usize = 6;

/// The `normal` rate at each recent block, oldest first.
#[derive(Clone, Debug, Default)]
pub struct FeeHistory(Vec<FeeRate>);

pub(super) fn quantile(rates: &[FeeRate], latest: usize, thousandths: usize) -> Option<FeeRate> {
    let mut rates = rates[rates.len().saturating_sub(latest)..].to_vec();
    let place = rates.len().checked_sub(1)? * thousandths / 1000;
    Some(*rates.select_nth_unstable(place).1)
}

impl FeeHistory {
    pub const fn new(rates: Vec<FeeRate>) -> Self {
        Self(rates)
    }

    pub fn blocks(&self) -> usize {
        self.0.len()
    }

    /// The rate that this many thousandths of the latest `blocks` were at or below.
    pub(super) fn quantile(&self, blocks: usize, thousandths: usize) -> Option<FeeRate> {
        quantile(&self.0, blocks, thousandths)
    }

    /// For how many blocks one must be able to wait, to do better than paying `rate` now. Each block
    /// may bring a lower rate; when time runs out, an ordinary one must be paid.
    pub(super) fn break_even_blocks(&self, rate: FeeRate) -> i64 {
        let savings = self.0.iter().map(|past| rate.sat_per_kvb() - past.sat_per_kvb());
        let hoped: i64 = savings.clone().map(|saving| saving.max(0)).sum();
        (-savings.sum::<i64>()).checked_div(hoped).unwrap_or(i64::MAX)
    }

    /// The rate to expect by waiting up to `blocks` for a good one, going by what followed the past
    /// moments whose rate was most like `now`. So it learns whether rates jump about or linger.
    pub(super) fn after_waiting(&self, now: FeeRate, blocks: usize) -> Option<FeeRate> {
        let mut moments: Vec<&[FeeRate]> = self.0.windows(blocks + 1).collect();
        let count = moments.len() / 4;
        if blocks == 0 || count < MIN_ANALOGUES {
            return None;
        }
        let unlikeness =
            |then: FeeRate| then.max(now).sat_per_kvb() * 1000 / then.min(now).sat_per_kvb().max(1);
        moments.sort_by_cached_key(|moment| unlikeness(moment[0]));
        // Without hindsight one does better than the average block and worse than the best.
        let outcome = |moment: &&[FeeRate]| {
            let rates = moment[1..].iter().map(|rate| rate.sat_per_kvb());
            (2 * rates.clone().min().unwrap_or(0) + rates.sum::<i64>() / blocks as i64) / 3
        };
        Some(FeeRate::per_kvb(moments[..count].iter().map(outcome).sum::<i64>() / count as i64))
    }
}

//! The market of the latest blocks.

use std::cell::OnceCell;
use std::ops::Range;

use super::forecast::Forecast;
use super::mode::OLDER_RELAY_RATE;
use crate::model::FeeRate;
use crate::plan::BLOCKS_PER_DAY;

/// Oldest first, and the last is the tip. What is worked out from it is kept, so build it once a block.
#[derive(Debug, Default)]
pub struct PastRates {
    blocks: Vec<Option<FeeRate>>,
    /// Of those that took anything.
    clearing: Vec<FeeRate>,
    forecast: OnceCell<Option<Forecast>>,
}

impl PastRates {
    /// Two weeks, so that it holds a couple of cheap weekends.
    pub const BLOCKS: usize = 2016;

    /// A clearing rate is the tenth percentile by weight of what a block took, or `None` if it took
    /// nothing.
    pub fn new(blocks: Vec<Option<FeeRate>>) -> Self {
        let clearing = blocks.iter().flatten().copied().collect();
        Self { blocks, clearing, forecast: OnceCell::new() }
    }

    pub(super) fn forecast(&self) -> Option<&Forecast> {
        self.forecast.get_or_init(|| Forecast::new(&self.clearing)).as_ref()
    }

    /// What some miners ask of every transaction, however much room their blocks have. They are taken
    /// to be at work if one in ten of the last day's blocks took nothing below it.
    pub(super) fn strictest_floor(&self) -> FeeRate {
        let day = self.clearing.iter().rev().take(BLOCKS_PER_DAY);
        let strict = day.clone().filter(|&&rate| rate >= OLDER_RELAY_RATE).count();
        if strict * 10 > day.count() { OLDER_RELAY_RATE } else { FeeRate::default() }
    }

    /// How many took anything.
    pub(super) fn blocks(&self) -> usize {
        self.clearing.len()
    }

    /// Of the newest that took anything.
    pub(super) fn latest(&self) -> Option<FeeRate> {
        self.clearing.last().copied()
    }

    pub(in crate::plan) fn last(&self, blocks: usize) -> impl Iterator<Item = Option<FeeRate>> {
        self.blocks.iter().rev().take(blocks).copied()
    }

    /// The rate that this many thousandths of the latest `blocks` cleared at or below.
    pub(super) fn quantile(&self, blocks: usize, thousandths: usize) -> Option<FeeRate> {
        self.mean(blocks, thousandths..thousandths)
    }

    /// Of those that lie between two such quantiles, both included.
    pub(super) fn mean(&self, blocks: usize, thousandths: Range<usize>) -> Option<FeeRate> {
        let mut rates = self.clearing[self.clearing.len().saturating_sub(blocks)..].to_vec();
        let last = rates.len().checked_sub(1)?;
        let [low, high] = [thousandths.start, thousandths.end].map(|share| last * share / 1000);
        rates.select_nth_unstable(high);
        rates[..=high].select_nth_unstable(low);
        let sum: i128 = rates[low..=high].iter().map(|rate| i128::from(rate.sat_per_kvb())).sum();
        Some(FeeRate::per_kvb((sum / (high + 1 - low) as i128) as i64))
    }
}

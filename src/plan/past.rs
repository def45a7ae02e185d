//! The market of the latest blocks.

use std::sync::OnceLock;

use super::forecast::Forecast;
use super::history::{FeeHistory, quantile};
use crate::model::FeeRate;

/// Oldest first. What is fitted on it is kept, so build it once a block.
#[derive(Debug, Default)]
pub struct PastRates {
    /// Of the blocks that took anything.
    pub(super) clearing: Vec<FeeRate>,
    pub(super) estimates: FeeHistory,
    forecast: OnceLock<Option<Forecast>>,
}

impl PastRates {
    /// Two weeks, so that it holds a couple of cheap weekends.
    pub const BLOCKS: usize = 2016;

    /// A `clearing` rate is the tenth percentile by weight of what a block took, or `None` if it
    /// took nothing. The `estimates` are the
    /// `normal` rate by the node, or `fees.fixed_rate`, at each block that was seen.
    pub fn new(clearing: Vec<Option<FeeRate>>, estimates: Vec<FeeRate>) -> Self {
        Self {
            clearing: clearing.into_iter().flatten().collect(),
            estimates: FeeHistory::new(estimates),
            forecast: OnceLock::new(),
        }
    }

    pub(super) fn forecast(&self) -> Option<&Forecast> {
        self.forecast.get_or_init(|| Forecast::fit(&self.clearing)).as_ref()
    }

    pub(super) fn latest(&self) -> Option<FeeRate> {
        self.clearing.last().copied()
    }

    /// The rate that this many thousandths of the latest `blocks` cleared at or below.
    pub(super) fn quantile(&self, blocks: usize, thousandths: usize) -> Option<FeeRate> {
        quantile(&self.clearing, blocks, thousandths)
    }
}

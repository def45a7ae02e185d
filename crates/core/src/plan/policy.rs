//! The operator's choices, with their defaults.

use std::num::NonZeroU16;
use std::ops::RangeInclusive;
use std::time::Duration;

use serde::Deserialize;

use crate::model::{CoinType, FeeRate, PerPriority, Sat, frame_weight, parsed};
use crate::select::{Boost, Solver, Terms};

#[derive(Clone, Debug)]
pub struct Policy {
    pub strategy: Strategy,
    pub solver: Solver,
    /// M.
    pub batch_size: usize,
    /// M1 to M2.
    pub second_sizes: RangeInclusive<usize>,
    pub boost: Boost,
    /// d and h in virtual bytes, where they are not the paper's.
    pub dust_vbytes: Option<u16>,
    pub make_change_vbytes: Option<u16>,
    pub max_hold: Duration,
    /// Whether new payouts may join an unconfirmed batch.
    pub top_up: bool,
    pub change_kind: CoinType,
    pub urgency: PerPriority<Urgency>,
    pub fees: Fees,
    pub consolidation: Consolidation,
    pub daily_cap: Option<Sat>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Strategy {
    /// The largest coins and change, as a baseline.
    Fallback,
    /// Knapsack, then fallback.
    Knapsack,
    /// Knapsack, then leverage, then fallback.
    Leverage,
    /// As leverage, but knapsack may also choose the batch.
    Regroup,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Bidding {
    /// Start low, and bump so as to confirm by the deadline.
    Deadline,
    /// Pay the node's estimate, and bump only when late.
    Estimate,
}

#[derive(Clone, Copy, Debug)]
pub struct Urgency {
    pub max_wait: Duration,
    pub target_blocks: u16,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Fees {
    pub bidding: Bidding,
    pub fixed_rate: Option<FeeRate>,
    pub fallback_rate: Option<FeeRate>,
    pub min_rate: Option<FeeRate>,
    pub max_rate: FeeRate,
    #[serde(deserialize_with = "parsed")]
    pub max_batch_fee: Sat,
    /// Outbidding other people's children may cost this many times a batch's going fee.
    pub max_pin_multiple: NonZeroU16,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Consolidation {
    pub enabled: bool,
    pub max_rate: FeeRate,
    /// What an expensive market is expected to come back down to.
    pub long_term_rate: FeeRate,
    #[serde(deserialize_with = "parsed")]
    pub daily_budget: Sat,
    pub keep_coins: u16,
    pub min_coins: u16,
    /// Whether every coin of an inactive descriptor is swept.
    pub drain_retired: bool,
    /// No setting: the daemon lowers it where a sweep's PSBT would be too large for a signer.
    #[serde(skip)]
    pub max_inputs: usize,
}

impl Policy {
    /// The largest batch size that may be set. That many outputs of any type fit one transaction.
    pub const MAX_BATCH_SIZE: u16 = 2000;

    pub fn exceeds_daily_cap(&self, outflow: Sat) -> bool {
        self.daily_cap.is_some_and(|cap| outflow > cap)
    }

    /// What one more transaction weighs before it pays anyone: one input, and change.
    pub fn overhead(&self) -> bitcoin::Weight {
        let kind = self.change_kind;
        frame_weight(1, 2, kind.is_segwit()) + kind.input_weight() + kind.output_weight()
    }

    /// Sets M, and M1 and M2 with it.
    pub fn with_batch_size(self, size: usize) -> Self {
        Self { batch_size: size, second_sizes: size..=size, ..self }
    }

    pub fn terms(&self, rate: FeeRate, segwit_coins: bool) -> Terms {
        let paper = Terms::new(rate, self.change_kind, segwit_coins);
        let fee = |vbytes: u16| rate.fee(bitcoin::Weight::from_vb_unchecked(vbytes.into()));
        Terms {
            dust: self.dust_vbytes.map_or(paper.dust, fee).max(self.change_kind.dust_limit()),
            make_change: self.make_change_vbytes.map_or(paper.make_change, fee),
            ..paper
        }
    }
}

impl Fees {
    pub fn is_by_deadline(&self) -> bool {
        self.bidding == Bidding::Deadline && self.fixed_rate.is_none()
    }

    /// The lowest bid that is made while the mempool has this floor.
    pub fn least_rate(&self, mempool_min_fee: FeeRate) -> FeeRate {
        mempool_min_fee.max(self.min_rate.unwrap_or_default())
    }
}

impl Default for Policy {
    fn default() -> Self {
        let urgency = |minutes: u64, target_blocks| Urgency {
            max_wait: Duration::from_mins(minutes),
            target_blocks,
        };
        Self {
            strategy: Strategy::Leverage,
            solver: Solver::Native,
            batch_size: 50,
            second_sizes: 50..=50,
            boost: Boost::FULL,
            dust_vbytes: None,
            make_change_vbytes: None,
            max_hold: Duration::from_hours(1),
            top_up: true,
            change_kind: CoinType::P2PKH,
            urgency: PerPriority {
                high: urgency(0, 2),
                normal: urgency(10, 6),
                low: urgency(360, 36),
            },
            fees: Fees::default(),
            consolidation: Consolidation::default(),
            daily_cap: None,
        }
    }
}

impl Default for Fees {
    fn default() -> Self {
        Self {
            bidding: Bidding::Deadline,
            fixed_rate: None,
            fallback_rate: None,
            min_rate: None,
            max_rate: FeeRate::per_vb(1000),
            max_batch_fee: Sat(10_000_000),
            max_pin_multiple: const { NonZeroU16::new(10).unwrap() },
        }
    }
}

impl Default for Consolidation {
    fn default() -> Self {
        Self {
            enabled: true,
            max_rate: FeeRate::per_vb(50),
            long_term_rate: FeeRate::per_vb(10),
            daily_budget: Sat(10_000_000),
            keep_coins: 8,
            min_coins: 4,
            drain_retired: true,
            max_inputs: usize::MAX,
        }
    }
}

//! What a replay reports.

use serde::Serialize;

use super::Sent;
use crate::model::{FeeRate, Height, Method, PerPriority, Priority, Sat};
use crate::plan::Batch;
use crate::select::Coin;

#[derive(Debug, Default, Serialize)]
pub struct Replay {
    pub payouts_paid: usize,
    pub payouts_left: usize,
    /// Of the transactions that were mined.
    pub fee_sat: Sat,
    pub sweep_fee_sat: Sat,
    pub coins_left: usize,
    /// Those, and the ones that transfers used up.
    #[serde(skip)]
    pub coins: Vec<Coin>,
    /// What the coins that are left are costed at.
    pub closing_rate: FeeRate,
    /// The fees, plus the cost of spending the coins that are left.
    pub lifetime_cost_sat: Sat,
    /// How many payouts waited no block to be sent, one block, and so on.
    pub waited_blocks: Vec<usize>,
    pub pairs: Pairs,
    /// Of the transactions that were mined.
    pub methods: Vec<MethodTotal>,
    #[serde(flatten)]
    pub bidding: Option<Bidding>,
    pub timeline: Vec<Snapshot>,
    /// Those that were mined.
    pub transactions: Vec<Sent>,
}

#[derive(Debug, Serialize)]
pub struct MethodTotal {
    pub method: Method,
    pub count: usize,
    pub fee_sat: Sat,
    /// How much less than fallback they were expected to cost, later spending of coins included.
    pub saving_sat: Sat,
}

/// What only a replay on a market has.
#[derive(Debug, Default, Serialize)]
pub struct Bidding {
    pub on_time: PerPriority<Punctuality>,
    /// Of the transactions that pay someone.
    pub versions_sent: usize,
    pub versions_mined: usize,
    pub wait: Waits,
    /// Of the payouts that were mined, the share whose txid changed after it was first sent.
    pub changed_txid_share: f64,
    /// The share whose fee was within a factor of two of what `quote` said when they came.
    pub quote_accuracy: f64,
    pub broadcasts: Vec<Broadcast>,
    #[serde(skip)]
    payouts: Vec<MinedPayout>,
}

/// How many blocks payouts took from their arrival until they were mined. Their own block is the first.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Waits {
    pub median_blocks: Height,
    pub p99_blocks: Height,
}

#[derive(Debug)]
pub(super) struct MinedPayout {
    pub priority: Priority,
    pub is_on_time: bool,
    pub blocks: Height,
    pub has_changed_txid: bool,
    pub is_as_quoted: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Punctuality {
    pub mined: usize,
    pub on_time: usize,
}

#[derive(Debug, Serialize)]
pub struct Broadcast {
    #[serde(flatten)]
    pub sent: Sent,
    /// The places of the broadcasts that it pushed out.
    pub replaces: Vec<usize>,
    pub mined: Option<Height>,
}

/// What became of the second transactions of leverage pairs.
#[derive(Debug, Default, Serialize)]
pub struct Pairs {
    pub planned: usize,
    pub released: usize,
    pub refitted: usize,
}

/// The wallet after a block.
#[derive(Debug, Serialize)]
pub struct Snapshot {
    pub block: Height,
    pub fee_rate: FeeRate,
    pub coins: usize,
    pub fee_sat: Sat,
}

impl Replay {
    pub(super) fn note_mined(&mut self, &Batch { method, fee, saving, .. }: &Batch) {
        let place = self.methods.partition_point(|total| total.method < method);
        if self.methods.get(place).is_none_or(|total| total.method != method) {
            let none = MethodTotal { method, count: 0, fee_sat: Sat::ZERO, saving_sat: Sat::ZERO };
            self.methods.insert(place, none);
        }
        let total = &mut self.methods[place];
        total.count += 1;
        total.fee_sat += fee;
        total.saving_sat += saving;
    }
}

impl Waits {
    pub fn of(mut blocks: Vec<Height>) -> Self {
        blocks.sort_unstable();
        let at = |percent: usize| blocks.get(blocks.len() * percent / 100).copied().unwrap_or(0);
        Self { median_blocks: at(50), p99_blocks: at(99) }
    }
}

impl Bidding {
    pub(super) fn summed_up(self) -> Self {
        let share = |is_counted: fn(&&MinedPayout) -> bool| {
            (self.payouts.iter().filter(is_counted).count() * 1000 / self.payouts.len().max(1))
                as f64
                / 1000.0
        };
        Self {
            wait: Waits::of(self.payouts.iter().map(|it| it.blocks).collect()),
            changed_txid_share: share(|it| it.has_changed_txid),
            quote_accuracy: share(|it| it.is_as_quoted),
            ..self
        }
    }

    pub(super) fn note_mined(&mut self, payout: MinedPayout) {
        let share = match payout.priority {
            Priority::High => &mut self.on_time.high,
            Priority::Normal => &mut self.on_time.normal,
            Priority::Low => &mut self.on_time.low,
        };
        share.mined += 1;
        share.on_time += usize::from(payout.is_on_time);
        self.payouts.push(payout);
    }
}

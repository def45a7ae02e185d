//! What happens to a wallet, and to the fee market, block by block.

use crate::files::{MarketRow, TraceRow};
use crate::model::{CoinType, FeeRate, Height, Priority, Sat};
use crate::select::Output;

/// A mempool of the default size holds about this many blocks.
const MEMPOOL_BLOCKS: usize = 72;

/// One block's deposits and withdrawals.
#[derive(Clone, Debug, Default)]
pub struct Arrivals {
    pub block: Height,
    /// The node's estimate.
    pub rate: FeeRate,
    pub deposits: Vec<(Sat, CoinType)>,
    pub withdrawals: Vec<(Output, Priority)>,
}

/// The rows must be in order of their blocks. Every coin and output is of one kind.
pub fn arrivals(rows: &[TraceRow], kind: CoinType) -> Vec<Arrivals> {
    let of_block = |rows: &[TraceRow]| {
        let withdrawal = |row: &TraceRow| {
            (Output { amount: Sat::ZERO - row.amount, weight: kind.output_weight() }, row.priority)
        };
        let deposits = rows.iter().filter(|row| row.amount > Sat::ZERO);
        Arrivals {
            block: rows[0].block,
            rate: rows.iter().map(|row| row.rate).max().unwrap_or_default(),
            deposits: deposits.map(|row| (row.amount, kind)).collect(),
            withdrawals: rows.iter().filter(|row| row.amount < Sat::ZERO).map(withdrawal).collect(),
        }
    };
    rows.chunk_by(|a, b| a.block == b.block).map(of_block).collect()
}

/// An unbroken run of blocks, with the lowest rate that each took.
pub struct Blocks {
    first: Height,
    /// `None` for a block that took nothing.
    clearing: Vec<Option<FeeRate>>,
    /// What the mempool asked before each, where that is on record.
    asked: Vec<Option<FeeRate>>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the market has no block {0}; it needs every block from the trace's first to its last")]
pub struct MissingBlock(Height);

impl Blocks {
    pub fn new(first: Height, clearing: Vec<Option<FeeRate>>) -> Self {
        Self { first, clearing, asked: Vec::new() }
    }

    /// The run of rows that the trace lies in. Heights must rise.
    pub fn around(rows: &[MarketRow], trace: &[Arrivals]) -> Result<Self, MissingBlock> {
        let (Some(first), Some(last)) = (trace.first(), trace.last()) else {
            return Ok(Self::new(0, Vec::new()));
        };
        let mut runs = rows.chunk_by(|a, b| a.height + 1 == b.height);
        let end = |run: &[MarketRow]| run[run.len() - 1].height;
        match runs.find(|run| (run[0].height..=end(run)).contains(&first.block)) {
            None => Err(MissingBlock(first.block)),
            Some(run) if end(run) < last.block => Err(MissingBlock(end(run) + 1)),
            Some(run) => Ok(Self {
                asked: run.iter().map(|row| row.next_block_rate).collect(),
                ..Self::new(run[0].height, run.iter().map(|row| row.clearing_rate).collect())
            }),
        }
    }

    /// `None` past the end of the run.
    pub(super) fn get(&self, block: Height) -> Option<Option<FeeRate>> {
        self.clearing.get(block.checked_sub(self.first)? as usize).copied()
    }

    /// A model of the mempool before `block`: what a place in the next block takes, and the floor.
    /// It knows the future, since it is made from the blocks that follow.
    pub(super) fn mempool(&self, block: Height) -> (Option<FeeRate>, FeeRate) {
        let place = block.saturating_sub(self.first) as usize;
        let coming = || self.clearing.iter().skip(place).take(MEMPOOL_BLOCKS).flatten().copied();
        let next_block = self.asked.get(place).copied().flatten().or(coming().next());
        // Not all that those blocks take is waiting yet, so the floor is half of their lowest rate.
        let lowest = coming().chain(next_block).min().unwrap_or_default();
        (next_block, FeeRate::per_kvb(lowest.sat_per_kvb() / 2))
    }

    /// At most `count` blocks, the last of which comes just before `block`.
    pub(super) fn before(&self, block: Height, count: usize) -> &[Option<FeeRate>] {
        let end = (block.saturating_sub(self.first) as usize).min(self.clearing.len());
        &self.clearing[end.saturating_sub(count)..end]
    }

    /// Of the trace's blocks that took anything.
    pub(super) fn median(&self, trace: &[Arrivals]) -> Option<FeeRate> {
        let blocks = trace.first()?.block..=trace.last()?.block;
        let mut rates: Vec<FeeRate> = blocks.filter_map(|block| self.get(block)?).collect();
        rates.sort_unstable();
        let middle = [rates.len().checked_sub(1)? / 2, rates.len() / 2];
        Some(FeeRate::per_kvb(
            middle.map(|place| rates[place].sat_per_kvb()).iter().sum::<i64>() / 2,
        ))
    }
}

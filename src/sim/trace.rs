//! What happens to a wallet, and to the fee market, block by block.

use crate::files::{MarketRow, TraceRow};
use crate::model::{CoinType, FeeRate, Height, Priority, Sat};
use crate::select::Output;

/// A mempool of the default size holds about this many blocks.
const MEMPOOL_BLOCKS: usize = 72;
/// Many miners take nothing below this, even if their block has room.
const MINERS_LEAST_RATE: FeeRate = FeeRate::per_vb(1);

/// One block's deposits and withdrawals.
#[derive(Clone, Debug, Default)]
pub struct Arrivals {
    pub block: Height,
    /// The node's estimate.
    pub rate: FeeRate,
    pub deposits: Vec<(Sat, CoinType)>,
    pub withdrawals: Vec<(Output, Priority)>,
    /// What leaves the wallet without being a payout, and costs it nothing.
    pub transferred: Sat,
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
            transferred: Sat::ZERO,
        }
    };
    rows.chunk_by(|a, b| a.block == b.block).map(of_block).collect()
}

/// An unbroken run of blocks, with the lowest rate that each took.
pub struct Blocks {
    first: Height,
    /// `None` for a block that took nothing.
    clearing: Vec<Option<FeeRate>>,
    /// The mempool before each. `None` for a market that has no record of it.
    mempools: Option<Vec<Seen>>,
}

#[derive(Clone, Copy, Default)]
struct Seen {
    next_block: Option<FeeRate>,
    min_fee: Option<FeeRate>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the market has no block {0}; it needs every block from the trace's first to its last")]
pub struct MissingBlock(Height);

impl Blocks {
    /// A run of rows, of whose mempool nothing is known but what they say.
    pub fn recorded(run: &[MarketRow]) -> Self {
        let seen = |row: &MarketRow| Seen {
            next_block: row.next_block_rate,
            min_fee: row.mempool_min_fee,
        };
        Self {
            first: run.first().map_or(0, |row| row.height),
            clearing: run.iter().map(|row| row.clearing_rate).collect(),
            mempools: Some(run.iter().map(seen).collect()),
        }
    }

    /// The run of rows that the trace lies in. Heights must rise.
    pub fn around(rows: &[MarketRow], trace: &[Arrivals]) -> Result<Self, MissingBlock> {
        let (Some(first), Some(last)) = (trace.first(), trace.last()) else {
            return Ok(Self::recorded(&[]));
        };
        let mut runs = rows.chunk_by(|a, b| a.height + 1 == b.height);
        let end = |run: &[MarketRow]| run[run.len() - 1].height;
        match runs.find(|run| (run[0].height..=end(run)).contains(&first.block)) {
            None => Err(MissingBlock(first.block)),
            Some(run) if end(run) < last.block => Err(MissingBlock(end(run) + 1)),
            Some(run) if run.iter().any(|row| row.next_block_rate.is_some()) => {
                Ok(Self::recorded(run))
            }
            Some(run) => Ok(Self { mempools: None, ..Self::recorded(run) }),
        }
    }

    /// `None` past the end of the run.
    fn get(&self, block: Height) -> Option<Option<FeeRate>> {
        self.clearing.get(block.checked_sub(self.first)? as usize).copied()
    }

    fn seen(&self, block: Height) -> Option<Seen> {
        self.mempools.as_ref()?.get(block.checked_sub(self.first)? as usize).copied()
    }

    /// The least that gets a transaction into `block`: its clearing rate, unless it had room for the
    /// whole mempool.
    pub(super) fn takes(&self, block: Height) -> Option<Option<FeeRate>> {
        let Seen { next_block, min_fee } = self.seen(block).unwrap_or_default();
        let with_room = next_block.filter(|&rate| Some(rate) <= min_fee);
        let with_room = with_room.map(|rate| rate.max(MINERS_LEAST_RATE));
        Some(self.get(block)?.into_iter().chain(with_room).min())
    }

    /// The mempool before `block`: what a place in the next block takes, and its min fee. Without a
    /// record it is a model that knows the future, since it is made from the blocks that follow.
    /// A min fee falls only by halves in twelve hours, so it needs the `last` one.
    pub(super) fn mempool(&self, block: Height, last: FeeRate) -> (Option<FeeRate>, FeeRate) {
        if let Some(Seen { next_block, min_fee }) = self.seen(block) {
            return (next_block, min_fee.unwrap_or_default());
        }
        let place = block.saturating_sub(self.first) as usize;
        let coming = || self.clearing.iter().skip(place).take(MEMPOOL_BLOCKS).flatten().copied();
        // Not all that those blocks take is waiting yet, so the min fee is half of their lowest rate.
        let full = coming().min().unwrap_or_default().sat_per_kvb() / 2;
        let mempool_min_fee = FeeRate::per_kvb(full.max(last.sat_per_kvb() * 99 / 100));
        (coming().next().or(Some(mempool_min_fee)), mempool_min_fee)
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

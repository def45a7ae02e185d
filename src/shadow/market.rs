//! The fee market of a recording, with its gaps filled.

use std::collections::BTreeMap;

use super::recording::{Place, Recording};
use crate::files::MarketRow;
use crate::model::{FeeRate, Height};
use crate::plan::{BLOCKS_PER_DAY, PastRates};

/// The blocks to come are taken to be like so many of the latest.
const LATEST_BLOCKS: usize = 6;
/// A block's clearing rate is rounded up by as much as this.
const ROUNDING: i64 = 1000;
/// For a chain whose blocks have all been empty.
const QUIET_RATE: FeeRate = FeeRate::per_vb(1);

/// The lowest rate that the wallet paid in each block where it paid any.
fn rates_paid(recording: &Recording) -> BTreeMap<Height, FeeRate> {
    let mut rates = BTreeMap::new();
    for movement in recording.transactions.values() {
        if let (Place::Mined(height), Some(spend)) = (movement.place, &movement.spend)
            && spend.rate() > FeeRate::default()
        {
            let lowest = rates.entry(height).or_insert(spend.rate());
            *lowest = spend.rate().min(*lowest);
        }
    }
    rates
}

/// The node's estimate before each block of the period and before the next. Where none was seen,
/// the last that was or the rate that the wallet last paid stands for it.
pub(super) fn estimates(recording: &Recording) -> Vec<FeeRate> {
    let mut known = rates_paid(recording);
    let quotes = recording.quotes.iter();
    known.extend(quotes.filter_map(|(&at, quote)| Some((at, FeeRate::from(quote.estimate?)))));
    let first = known
        .values()
        .next()
        .copied()
        .or_else(|| recording.clearing.values().rev().find_map(|rate| rate.map(FeeRate::from)));
    let at = |block| known.range(..=block).next_back().map(|(_, &rate)| rate).or(first);
    let usable = |rate: FeeRate| rate.clamp(FeeRate::per_kvb(1), FeeRate::MAX);
    let blocks = recording.first_block()..=recording.next_block();
    blocks.map(|block| usable(at(block).unwrap_or(QUIET_RATE))).collect()
}

/// An unbroken run up to the tip. A block of the period that is pruned clears at the estimate.
pub(super) fn rows(recording: &Recording) -> Vec<MarketRow> {
    let (paid, estimates, first) =
        (rates_paid(recording), estimates(recording), recording.first_block());
    let past = (0..first).rev().take_while(|height| recording.clearing.contains_key(height));
    let row = |height: Height| {
        let clearing = match recording.clearing.get(&height) {
            Some(rate) => rate.map(FeeRate::from),
            None => Some(estimates[(height - first) as usize]),
        };
        // A rate that is further below may be that of a parent whose child paid for it.
        let is_near = |own: &FeeRate| {
            clearing.is_some_and(|rate| rate.sat_per_kvb() - own.sat_per_kvb() <= ROUNDING)
        };
        let own = paid.get(&height).copied().filter(is_near);
        quoted(recording, height, clearing.into_iter().chain(own).min())
    };
    (past.last().unwrap_or(first)..recording.next_block()).map(row).collect()
}

fn quoted(recording: &Recording, height: Height, clearing_rate: Option<FeeRate>) -> MarketRow {
    let quote = recording.quotes.get(&height);
    MarketRow {
        height,
        clearing_rate,
        estimate: quote.and_then(|quote| quote.estimate).map(Into::into),
        next_block_rate: quote.and_then(|quote| quote.next_block).map(Into::into),
        mempool_min_fee: quote.map(|quote| quote.mempool_min_fee.into()),
    }
}

/// Blocks for the payouts that still wait at the tip to confirm in.
pub(super) fn assumed(recording: &Recording, rows: &[MarketRow]) -> Vec<MarketRow> {
    let rate = quantile(rows, LATEST_BLOCKS, 2).unwrap_or(QUIET_RATE);
    // No payout may wait longer than a week.
    let heights = (recording.next_block()..).take(8 * BLOCKS_PER_DAY);
    heights.map(|height| quoted(recording, height, Some(rate))).collect()
}

/// What spending a UTXO later is costed at. A wallet can wait for a cheap hour to do that.
pub(super) fn later_rate(rows: &[MarketRow]) -> FeeRate {
    quantile(rows, PastRates::BLOCKS, 1).unwrap_or(QUIET_RATE)
}

/// Of the latest so many blocks that took anything.
fn quantile(rows: &[MarketRow], blocks: usize, quarters: usize) -> Option<FeeRate> {
    let mut rates: Vec<_> =
        rows.iter().rev().filter_map(|row| row.clearing_rate).take(blocks).collect();
    rates.sort_unstable();
    rates.get(rates.len() * quarters / 4).copied()
}

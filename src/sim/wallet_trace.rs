//! Makes a trace of a wallet's own history.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{Arrivals, Blocks};
use crate::model::{FeeRate, Height, Priority, Sat};
use crate::node::{Transfer, WalletHistory};
use crate::select::Output;

const BLOCKS_AFTER: usize = 144;

/// What a wallet really paid, by the measure of a replay.
#[derive(Debug, Serialize)]
pub struct Actual {
    pub fee_sat: Sat,
    pub coins_left: usize,
    pub lifetime_cost_sat: Sat,
}

impl Actual {
    pub fn of(history: &WalletHistory, closing_rate: FeeRate) -> Self {
        let fee_sat = history.transfers.iter().filter_map(|transfer| Some(transfer.paid?.0)).sum();
        let closing =
            closing_rate.fee(history.coins_left.iter().map(|c| c.kind.input_weight()).sum());
        Self { fee_sat, coins_left: history.coins_left.len(), lifetime_cost_sat: closing + fee_sat }
    }
}

/// The lowest rate that the wallet paid in each block where it paid any.
fn rates_paid(history: &WalletHistory) -> BTreeMap<Height, FeeRate> {
    let mut rates: BTreeMap<Height, FeeRate> = BTreeMap::new();
    for transfer in &history.transfers {
        if let Some((_, rate)) = transfer.paid.filter(|&(_, rate)| rate > FeeRate::default()) {
            rates.entry(transfer.block).and_modify(|low| *low = rate.min(*low)).or_insert(rate);
        }
    }
    rates
}

/// What the wallet last paid stands for the node's estimate. `None` if the wallet never paid.
pub fn wallet_trace(history: &WalletHistory) -> Option<Vec<Arrivals>> {
    let rates = rates_paid(history);
    let first = *rates.values().next()?;
    let of_block = |transfers: &[Transfer]| {
        let block = transfers[0].block;
        let sent = transfers.iter().flat_map(|transfer| &transfer.sent).filter(|o| o.0 > Sat::ZERO);
        Arrivals {
            block,
            rate: rates.range(..=block).next_back().map_or(first, |(_, &rate)| rate),
            deposits: transfers.iter().flat_map(|transfer| &transfer.received).copied().collect(),
            withdrawals: sent
                .map(|&(amount, weight)| (Output { amount, weight }, Priority::Normal))
                .collect(),
        }
    };
    Some(history.transfers.chunk_by(|a, b| a.block == b.block).map(of_block).collect())
}

/// The market of the wallet's life, from the clearing rates of its last block and back. `None` if
/// they do not reach its first.
pub fn wallet_market(
    history: &WalletHistory,
    newest_first: Vec<Option<FeeRate>>,
) -> Option<Blocks> {
    let (start, last) = (history.transfers.first()?.block, history.transfers.last()?.block);
    let first = (last + 1).checked_sub(newest_first.len() as Height).filter(|&at| at <= start)?;
    let paid = rates_paid(history);
    // A block that took one of the wallet's transactions took that rate.
    let lowered = |(rate, block): (Option<FeeRate>, Height)| {
        rate.into_iter().chain(paid.get(&block).copied()).min()
    };
    let mut rates: Vec<_> = newest_first.into_iter().rev().zip(first..).map(lowered).collect();
    // The last payouts need blocks to confirm in.
    let latest = rates.iter().rev().find_map(|&rate| rate);
    rates.extend([latest; BLOCKS_AFTER]);
    Some(Blocks::new(first, rates))
}

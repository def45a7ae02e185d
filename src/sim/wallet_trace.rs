//! Makes a trace of a wallet's own history.

use std::collections::BTreeMap;

use serde::Serialize;

use super::CLOSING_RATE;
use crate::files::TraceRow;
use crate::model::{FeeRate, Height, Sat};
use crate::node::WalletHistory;

/// What a wallet really paid, by the measure of a replay.
#[derive(Debug, Serialize)]
pub struct Actual {
    pub fee_sat: Sat,
    pub coins_left: usize,
    pub lifetime_cost_sat: Sat,
}

impl Actual {
    pub fn of(history: &WalletHistory) -> Self {
        let fee_sat = history.transfers.iter().filter_map(|transfer| Some(transfer.paid?.0)).sum();
        let closing: Sat =
            history.coins_left.iter().map(|coin| CLOSING_RATE.fee(coin.kind.input_weight())).sum();
        Self { fee_sat, coins_left: history.coins_left.len(), lifetime_cost_sat: closing + fee_sat }
    }
}

/// A block's rate is the lowest that the wallet paid in it, or failing that in the last block where
/// it paid any. So the replay is credited with no cheap moment that the wallet cannot vouch for.
/// `None` if the wallet never paid.
pub fn wallet_trace(history: &WalletHistory) -> Option<Vec<TraceRow>> {
    let mut rates: BTreeMap<Height, FeeRate> = BTreeMap::new();
    for transfer in &history.transfers {
        if let Some((_, rate)) = transfer.paid.filter(|&(_, rate)| rate > FeeRate::default()) {
            rates.entry(transfer.block).and_modify(|low| *low = rate.min(*low)).or_insert(rate);
        }
    }
    let first = *rates.values().next()?;
    let rows = history.transfers.iter().flat_map(|transfer| {
        let block = transfer.block;
        let rate = rates.range(..=block).next_back().map_or(first, |(_, &rate)| rate);
        let only_rate = transfer.amounts.is_empty().then(Default::default);
        transfer.amounts.iter().copied().chain(only_rate).map(move |amount| TraceRow {
            block,
            amount,
            rate,
            priority: crate::model::Priority::Normal,
        })
    });
    Some(rows.collect())
}

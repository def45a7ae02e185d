//! Describes the ledger to the planner. The caller asks the node what the ledger cannot know, and
//! passes the answers in.

mod coins;
mod held;
mod unconfirmed;
mod unpaired;

use std::collections::HashMap;

use bitcoin::OutPoint;
pub use coins::CoinIndex;
pub use unconfirmed::{Rejection, Relatives};

use super::{Ledger, PayoutRecord, Task};
use crate::model::{Height, WalletCoin};
use crate::plan::Request;
use crate::plan::outlook::LeftOut;

/// Coins as the wallet describes them.
pub type KnownCoins = HashMap<OutPoint, WalletCoin>;

/// Numbers each coin that it names in `index`, which keeps it out of the pool.
pub struct Describer<'a> {
    pub ledger: &'a Ledger,
    pub tip: Height,
    pub is_paused: bool,
    pub request: &'a dyn Fn(&PayoutRecord) -> Request,
    pub index: &'a mut CoinIndex,
}

impl Describer<'_> {
    /// `spendable` has those of the groups' coins that are confirmed and not locked.
    pub fn left_out(&mut self, groups: Vec<Task>, spendable: &KnownCoins) -> Vec<LeftOut> {
        let describe = |Task { pay: payouts, spend, spare, .. }| {
            let required_input = self.index.set_aside(*spendable.get(spend.first()?)?);
            let spare = spare.iter().filter_map(|coin| spendable.get(coin));
            let spare = spare.map(|&coin| self.index.set_aside(coin)).collect();
            Some(LeftOut {
                payouts: payouts.into_iter().map(self.request).collect(),
                required_input,
                spare,
            })
        };
        groups.into_iter().filter_map(describe).collect()
    }
}

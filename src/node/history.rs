//! Reads the wallet's whole past, and changes nothing.

use std::collections::{BTreeMap, HashSet};

use bitcoin::amount::serde::as_btc;
use bitcoin::{SignedAmount, Txid};
use serde::Deserialize;
use serde_json::json;

use super::{Bitcoind, Node, Result};
use crate::model::{FeeRate, Height, Sat};

/// The wallet's confirmed transactions, in order.
pub struct WalletHistory {
    pub transfers: Vec<Transfer>,
    pub coins_left: Vec<crate::model::WalletCoin>,
}

pub struct Transfer {
    pub block: Height,
    /// Each coin received, or as a negative amount each output paid to someone else.
    pub amounts: Vec<Sat>,
    /// What the wallet paid for it, and at what rate, unless it is a deposit.
    pub paid: Option<(Sat, FeeRate)>,
}

#[derive(Deserialize)]
struct Entry {
    txid: Txid,
    vout: u32,
    category: String,
    #[serde(with = "as_btc")]
    amount: SignedAmount,
    confirmations: i64,
    blockheight: Option<Height>,
    blockindex: Option<u32>,
}

#[derive(Deserialize)]
struct Listing {
    transactions: Vec<Entry>,
}

impl Bitcoind {
    /// Calls `progress` with the transactions read so far and their total.
    pub async fn history(&self, progress: impl Fn(usize, usize)) -> Result<WalletHistory> {
        let listing: Listing =
            self.call("listsinceblock", json!([null, 1, null, false, true])).await?;
        let mut by_place: BTreeMap<_, Vec<Entry>> = BTreeMap::new();
        for entry in listing.transactions.into_iter().filter(|entry| entry.confirmations > 0) {
            by_place
                .entry((entry.blockheight.unwrap_or(0), entry.blockindex, entry.txid))
                .or_default()
                .push(entry);
        }
        let mut transfers = Vec::new();
        for (&(block, _, txid), entries) in &by_place {
            progress(transfers.len(), by_place.len());
            let of = |categories: &'static [&str]| {
                entries.iter().filter(move |e| categories.contains(&&*e.category))
            };
            let amount = |entry: &Entry| Sat(entry.amount.to_sat());
            transfers.push(if of(&["send"]).next().is_none() {
                Transfer {
                    block,
                    amounts: of(&["receive", "generate"]).map(amount).collect(),
                    paid: None,
                }
            } else {
                let own: HashSet<u32> = of(&["receive"]).map(|entry| entry.vout).collect();
                let amounts =
                    of(&["send"]).filter(|entry| !own.contains(&entry.vout)).map(amount).collect();
                let found = self.transaction(txid).await?;
                let paid = found.map(|found| {
                    (found.fee, FeeRate::paid_by(found.fee, found.transaction.weight()))
                });
                Transfer { block, amounts, paid }
            });
        }
        Ok(WalletHistory {
            transfers,
            coins_left: self.holdings().await?.spendable.iter().map(|listed| listed.coin).collect(),
        })
    }
}

//! Reads the wallet's whole past, and changes nothing.

use std::collections::{BTreeMap, HashMap, HashSet};

use bitcoin::address::NetworkUnchecked;
use bitcoin::amount::serde::as_btc;
use bitcoin::{Address, ScriptBuf, SignedAmount, Txid, Weight};
use serde::Deserialize;
use serde_json::json;

use super::{Bitcoind, Node, NodeError, Result};
use crate::model::{CoinType, FeeRate, Height, Sat, WalletCoin, output_weight};

/// The wallet's confirmed transactions, in order.
pub struct WalletHistory {
    pub transfers: Vec<Transfer>,
    pub coins_left: Vec<WalletCoin>,
    pub change_kind: CoinType,
}

pub struct Transfer {
    pub block: Height,
    pub received: Vec<(Sat, CoinType)>,
    /// Each output that went to someone else, with its weight.
    pub sent: Vec<(Sat, Weight)>,
    /// What the wallet paid for it, and at what rate, unless it is a deposit.
    pub paid: Option<(Sat, FeeRate)>,
}

#[derive(Deserialize)]
struct Entry {
    txid: Txid,
    vout: u32,
    category: String,
    address: Option<Address<NetworkUnchecked>>,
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

impl Entry {
    fn value(&self) -> Sat {
        Sat(self.amount.to_sat().abs())
    }

    fn script(&self) -> ScriptBuf {
        let script = |to: &Address<NetworkUnchecked>| to.assume_checked_ref().script_pubkey();
        self.address.as_ref().map(script).unwrap_or_default()
    }
}

impl Bitcoind {
    /// The clearing rates from `last` back to `first`, as far as the node has not pruned them.
    pub async fn clearing_rates(
        &self,
        first: Height,
        last: Height,
        progress: impl Fn(Height),
    ) -> Result<Vec<Option<FeeRate>>> {
        let mut rates = Vec::new();
        for height in (first..=last).rev() {
            progress(height);
            match self.clearing_rate(height).await {
                Err(NodeError::Rpc { .. }) => break,
                rate => rates.push(rate?),
            }
        }
        Ok(rates)
    }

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
        let change_kind = self.change_type().await?;
        let (mut transfers, mut kinds) = (Vec::new(), HashMap::new());
        for (&(block, _, txid), entries) in &by_place {
            progress(transfers.len(), by_place.len());
            let of = |categories: &'static [&str]| {
                entries.iter().filter(move |e| categories.contains(&&*e.category))
            };
            let mut transfer =
                Transfer { block, received: Vec::new(), sent: Vec::new(), paid: None };
            if of(&["send"]).next().is_none() {
                for entry in of(&["receive", "generate"]) {
                    let script = entry.script();
                    if !kinds.contains_key(&script) {
                        kinds.insert(script.clone(), self.coin_type(&script).await?);
                    }
                    transfer.received.push((entry.value(), kinds[&script].unwrap_or(change_kind)));
                }
            } else {
                let own: HashSet<u32> = of(&["receive"]).map(|entry| entry.vout).collect();
                let others = of(&["send"]).filter(|entry| !own.contains(&entry.vout));
                transfer.sent = others.map(|e| (e.value(), output_weight(&e.script()))).collect();
                transfer.paid = self.transaction(txid).await?.map(|found| {
                    (found.fee, FeeRate::paid_by(found.fee, found.transaction.weight()))
                });
            }
            transfers.push(transfer);
        }
        Ok(WalletHistory {
            transfers,
            change_kind,
            coins_left: self.holdings().await?.spendable.iter().map(|listed| listed.coin).collect(),
        })
    }
}

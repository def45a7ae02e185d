//! Reads what the wallet has done, and changes nothing.

use std::collections::{HashMap, HashSet};

use bitcoin::address::NetworkUnchecked;
use bitcoin::amount::serde::as_btc;
use bitcoin::{Address, BlockHash, SignedAmount, TxOut, Txid, Weight};
use serde::Deserialize;
use serde_json::json;

use super::market::FULL_BLOCK;
use super::rpc::if_found;
use super::{Bitcoind, Node, Result};
use crate::model::{Height, Sat, Timestamp};

/// The wallet's transactions that are unconfirmed or came after some block.
pub struct Activity {
    /// In the order in which the wallet learnt of them. Those that lost to a mined one are left out.
    pub transactions: Vec<Listed>,
    pub tip: BlockHash,
}

pub struct Listed {
    pub txid: Txid,
    pub mined: Option<Height>,
    pub is_spend: bool,
    /// The outputs that pay the wallet, without immature mining rewards.
    pub received: Vec<(u32, TxOut)>,
}

#[derive(Clone, Copy, Deserialize)]
pub struct Header {
    pub height: Height,
    /// In seconds since 1970.
    pub time: u32,
    /// Negative for a stale block.
    confirmations: i64,
    previousblockhash: Option<BlockHash>,
}

#[derive(Deserialize)]
struct ListedOutput {
    txid: Txid,
    vout: u32,
    category: String,
    address: Option<Address<NetworkUnchecked>>,
    #[serde(with = "as_btc")]
    amount: SignedAmount,
    confirmations: i64,
    blockheight: Option<Height>,
    timereceived: u32,
}

impl ListedOutput {
    fn output(&self) -> TxOut {
        let script = |to: &Address<NetworkUnchecked>| to.assume_checked_ref().script_pubkey();
        let script_pubkey = self.address.as_ref().map(script).unwrap_or_default();
        TxOut { value: self.amount.unsigned_abs(), script_pubkey }
    }
}

impl Bitcoind {
    /// With no block, it is the wallet's whole past.
    pub async fn activity(&self, since: Option<BlockHash>) -> Result<Activity> {
        #[derive(Deserialize)]
        struct Listing {
            transactions: Vec<ListedOutput>,
            lastblock: BlockHash,
        }
        let mut listing: Listing =
            self.call("listsinceblock", json!([since, 1, null, false, true])).await?;
        listing.transactions.sort_by_key(|entry| entry.timereceived);
        let (mut transactions, mut places) = (Vec::new(), HashMap::new());
        for entry in listing.transactions.iter().filter(|entry| entry.confirmations >= 0) {
            let place = *places.entry(entry.txid).or_insert_with(|| {
                let (txid, mined) = (entry.txid, entry.blockheight);
                transactions.push(Listed { txid, mined, is_spend: false, received: Vec::new() });
                transactions.len() - 1
            });
            match &*entry.category {
                "send" => transactions[place].is_spend = true,
                "receive" | "generate" => {
                    transactions[place].received.push((entry.vout, entry.output()))
                }
                _ => {}
            }
        }
        Ok(Activity { transactions, tip: listing.lastblock })
    }

    /// The transactions that paid someone else since then, but for those that lost to a mined one.
    pub async fn payments_since(&self, since: Timestamp) -> Result<HashSet<Txid>> {
        let (mut payments, mut next) = (HashSet::new(), Some(0));
        while let Some(start) = next {
            let page = self.history_page(start).await?;
            let recent =
                page.sends.iter().filter(|it| it.seen_at >= since && it.confirmations >= 0);
            let to_others = recent.filter(|it| !it.is_own && it.amount > Sat::ZERO);
            payments.extend(to_others.map(|output| output.txid));
            let is_old = page.checkpoints.0.first().is_some_and(|newest| newest.mined_at < since);
            next = page.next.filter(|_| !is_old);
        }
        Ok(payments)
    }

    pub async fn header(&self, block: BlockHash) -> Result<Header> {
        self.call("getblockheader", json!([block])).await
    }

    pub async fn is_full(&self, height: Height) -> Result<bool> {
        #[derive(Deserialize)]
        struct Stats {
            total_weight: Weight,
        }
        let stats: Stats = self.call("getblockstats", json!([height, ["total_weight"]])).await?;
        Ok(stats.total_weight >= FULL_BLOCK)
    }

    /// The height of the block, or of its last ancestor in the chain. `None` if it is unknown.
    pub async fn fork_point(&self, block: BlockHash) -> Result<Option<Height>> {
        let mut next = Some(block);
        while let Some(block) = next {
            match if_found(self.header(block).await)? {
                Some(header) if header.confirmations > 0 => return Ok(Some(header.height)),
                stale => next = stale.and_then(|header| header.previousblockhash),
            }
        }
        Ok(None)
    }
}

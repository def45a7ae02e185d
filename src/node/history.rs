//! Reads what the wallet has done, and changes nothing.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use bitcoin::{BlockHash, TxOut, Txid, Weight};
use serde::Deserialize;
use serde_json::json;

use super::market::FULL_BLOCK;
use super::rpc::if_found;
use super::wallet::{Category, Header, header, list_since, timestamp};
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
    seen_at: Timestamp,
    pub is_spend: bool,
    /// What it takes from the wallet, without the fee.
    net_sent: Sat,
    /// The outputs that pay the wallet, without immature mining rewards.
    pub received: Vec<(u32, TxOut)>,
}

/// How far a block's time can be from the clock, and so from its neighbours'.
const BLOCK_TIME_DRIFT: Duration = Duration::from_hours(4);

impl Bitcoind {
    /// With no block, it is the wallet's whole past.
    pub async fn activity(&self, since: Option<BlockHash>) -> Result<Activity> {
        let mut listing = list_since(&self.0, since).await?;
        listing.transactions.sort_by_key(|entry| entry.timereceived);
        let (mut transactions, mut places) = (Vec::new(), HashMap::new());
        for entry in listing.transactions.iter().filter(|entry| entry.confirmations >= 0) {
            let place = *places.entry(entry.txid).or_insert_with(|| {
                transactions.push(Listed {
                    txid: entry.txid,
                    mined: entry.blockheight,
                    seen_at: timestamp(entry.time),
                    is_spend: false,
                    net_sent: Sat::ZERO,
                    received: Vec::new(),
                });
                transactions.len() - 1
            });
            let listed = &mut transactions[place];
            listed.net_sent -= Sat(entry.amount.to_sat());
            match entry.category {
                // The `fee` is positive by what other people put in.
                Category::Send if !listed.is_spend => {
                    listed.is_spend = true;
                    listed.net_sent -= Sat(entry.fee.to_sat().max(0));
                }
                Category::Receive | Category::Generate => {
                    listed.received.push((entry.vout, entry.output()))
                }
                Category::Send | Category::Immature => {}
            }
        }
        Ok(Activity { transactions, tip: listing.lastblock })
    }

    /// The transactions that paid someone else since then, but for those that lost to a mined one.
    pub async fn payments_since(&self, since: Timestamp) -> Result<HashSet<Txid>> {
        let listed = self.activity(Some(self.block_before(since).await?)).await?.transactions;
        let recent = listed.into_iter().filter(|it| it.seen_at >= since && it.net_sent > Sat::ZERO);
        Ok(recent.map(|it| it.txid).collect())
    }

    /// The transactions that pay one of the wallet's receiving addresses, unconfirmed ones included.
    pub async fn payments_to(&self, address: &bitcoin::Address) -> Result<Vec<Txid>> {
        #[derive(Deserialize)]
        struct Received {
            txids: Vec<Txid>,
        }
        let found: Vec<Received> =
            self.call("listreceivedbyaddress", json!([0, false, true, address, true])).await?;
        Ok(found.into_iter().flat_map(|it| it.txids).collect())
    }

    /// A block that is dated well before `time`, and is not much older than it need be.
    async fn block_before(&self, time: Timestamp) -> Result<BlockHash> {
        let (mut older, mut newer) = (0, self.block_count().await? + 1);
        while newer - older > 1 {
            let middle = older.midpoint(newer);
            let dated = timestamp(self.header(self.block_at(middle).await?).await?.time);
            *if dated + BLOCK_TIME_DRIFT < time { &mut older } else { &mut newer } = middle;
        }
        self.block_at(older).await
    }

    pub async fn header(&self, block: BlockHash) -> Result<Header> {
        header(&self.0, block).await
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

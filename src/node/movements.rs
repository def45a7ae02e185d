//! What each mined transaction did to the wallet's balance.

use std::collections::BTreeMap;

use bitcoin::amount::serde::as_btc;
use bitcoin::{BlockHash, SignedAmount, Txid};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;

use super::rpc::{Btc, call_streamed};
use super::wallet::{Category, timestamp};
use super::{Bitcoind, Result};
use crate::model::{Height, Sat, Timestamp};

pub struct Movements {
    /// In the order of the chain.
    pub mined: Vec<Movement>,
    pub height: Height,
    /// The node's balance less what is unconfirmed, where that can be told.
    pub mined_balance: Option<Sat>,
}

pub struct Movement {
    pub txid: Txid,
    pub height: Height,
    pub mined_at: Timestamp,
    pub outputs: Vec<MovedOutput>,
    /// Of a spend: its coins less all its outputs.
    pub fee: Option<Sat>,
}

pub struct MovedOutput {
    pub vout: u32,
    pub address: Option<String>,
    pub amount: Sat,
    pub flow: Flow,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    In,
    Out,
    /// From the wallet to itself, as change is.
    Within,
}

#[derive(Deserialize)]
struct ListedOutput {
    txid: Txid,
    vout: u32,
    category: Category,
    address: Option<String>,
    #[serde(with = "as_btc")]
    amount: SignedAmount,
    #[serde(default, with = "as_btc::opt")]
    fee: Option<SignedAmount>,
    confirmations: i64,
    blockheight: Option<Height>,
    blockindex: Option<u32>,
    blocktime: Option<u32>,
    /// It is unconfirmed, in the mempool, and made of the wallet's coins alone.
    #[serde(default)]
    trusted: bool,
    #[serde(default)]
    abandoned: bool,
    #[serde(default)]
    mempoolconflicts: Vec<IgnoredAny>,
}

#[derive(Deserialize)]
struct Listing {
    transactions: Vec<ListedOutput>,
    lastblock: BlockHash,
}

#[derive(PartialEq)]
struct Balance {
    amount: Sat,
    /// It then includes unconfirmed deposits to reused addresses.
    avoids_reuse: bool,
    tip: BlockHash,
    height: Height,
}

impl Movement {
    pub fn net(&self) -> Sat {
        let signed = |output: &MovedOutput| match output.flow {
            Flow::In => output.amount,
            Flow::Out => Sat::ZERO - output.amount,
            Flow::Within => Sat::ZERO,
        };
        self.outputs.iter().map(signed).sum::<Sat>() - self.fee.unwrap_or_default()
    }

    /// A spend lists every output as sent, and those that are the wallet's as received too.
    fn of(entries: &[ListedOutput], height: Height, mined_at: Timestamp) -> Self {
        let mut outputs = BTreeMap::new();
        for entry in entries {
            let flow = if entry.category == Category::Send { Flow::Out } else { Flow::In };
            let (vout, amount) = (entry.vout, Sat(entry.amount.to_sat().abs()));
            outputs
                .entry(vout)
                .and_modify(|output: &mut MovedOutput| output.flow = Flow::Within)
                .or_insert(MovedOutput { vout, address: entry.address.clone(), amount, flow });
        }
        let fee = entries.iter().find_map(|entry| entry.fee).map(|fee| Sat(-fee.to_sat()));
        let outputs = outputs.into_values().collect();
        Self { txid: entries[0].txid, height, mined_at, outputs, fee }
    }
}

impl ListedOutput {
    /// Whether it is unconfirmed, and moves the node's balance by an amount that is not listed. A spend
    /// outside the mempool takes away both its coins and its change.
    fn blurs(&self, balance: &Balance) -> bool {
        let is_given_up = self.abandoned || !self.mempoolconflicts.is_empty();
        let counts = self.category == Category::Send || balance.avoids_reuse;
        counts && self.confirmations == 0 && !self.trusted && !is_given_up
    }
}

impl Bitcoind {
    /// The wallet's whole history. Only this listing has the transactions that pay nothing but change.
    pub async fn movements(&self) -> Result<Movements> {
        let before = self.whole_balance().await?;
        let Listing { transactions: mut entries, lastblock } =
            call_streamed(&self.0, "listsinceblock", json!([null, 1, null, false, true])).await?;
        let is_steady = self.whole_balance().await? == before && lastblock == before.tip;

        entries.sort_by_key(|entry| (entry.blockheight, entry.blockindex, entry.txid));
        let (mut mined, mut pending) = (Vec::new(), Sat::ZERO);
        for entries in entries.chunk_by(|one, next| one.txid == next.txid) {
            let first = &entries[0];
            match first.blockheight.zip(first.blocktime).filter(|_| first.confirmations > 0) {
                Some((height, time)) => mined.push(Movement::of(entries, height, timestamp(time))),
                None if first.trusted => pending += Movement::of(entries, 0, Timestamp(0)).net(),
                None => {}
            }
        }
        let is_told = is_steady && !entries.iter().any(|entry| entry.blurs(&before));
        let mined_balance = is_told.then_some(before.amount - pending);
        Ok(Movements { mined, height: before.height, mined_balance })
    }

    async fn whole_balance(&self) -> Result<Balance> {
        #[derive(Deserialize)]
        struct Mine {
            trusted: Btc,
            immature: Btc,
            /// On reused addresses, in a wallet with `avoid_reuse`.
            used: Option<Btc>,
        }
        #[derive(Deserialize)]
        struct Tip {
            hash: BlockHash,
            height: Height,
        }
        #[derive(Deserialize)]
        struct Balances {
            mine: Mine,
            lastprocessedblock: Tip,
        }
        let Balances { mine, lastprocessedblock: Tip { hash, height } } =
            self.call("getbalances", json!([])).await?;
        let parts = [mine.trusted, mine.immature].into_iter().chain(mine.used);
        let amount = parts.map(|part| Sat::from(part.0)).sum();
        Ok(Balance { amount, avoids_reuse: mine.used.is_some(), tip: hash, height })
    }
}

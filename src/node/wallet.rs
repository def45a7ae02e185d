//! What the node's wallet says of its own transactions.

use std::collections::{BTreeMap, HashSet};

use bitcoin::amount::serde::as_btc;
use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{Address, BlockHash, SignedAmount, Transaction, TxOut, Txid};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;

use super::rpc::{INTERNAL_ERROR, NOT_FOUND, call, call_streamed, garbled, if_found};
use super::{
    Changes, Checkpoint, Checkpoints, Listing, NodeError, Result, Sighting, WalletTransaction,
};
use crate::model::{Height, Sat, Timestamp};
use crate::settings::NodeSettings;

#[derive(Clone, Copy, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Category {
    Send,
    Receive,
    /// A mining reward that can be spent.
    Generate,
    #[serde(other)]
    Immature,
}

/// One output in a listing, with its transaction's place.
#[derive(Deserialize)]
pub struct ListedOutput {
    pub txid: Txid,
    pub vout: u32,
    pub category: Category,
    pub address: Option<String>,
    /// Every deposit address that this node handed out has one, if only an empty one.
    pub label: Option<IgnoredAny>,
    #[serde(with = "as_btc")]
    pub amount: SignedAmount,
    #[serde(default, with = "as_btc")]
    pub fee: SignedAmount,
    pub confirmations: i64,
    pub blockhash: Option<BlockHash>,
    pub blockheight: Option<Height>,
    pub blocktime: Option<u32>,
    pub time: u32,
    pub timereceived: u32,
    walletconflicts: Vec<Txid>,
    pub blockindex: Option<u32>,
    /// It is unconfirmed, in the mempool, and made of the wallet's coins alone.
    #[serde(default)]
    pub trusted: bool,
    #[serde(default)]
    pub abandoned: bool,
    #[serde(default)]
    pub mempoolconflicts: Vec<IgnoredAny>,
}

pub fn timestamp(seconds: u32) -> Timestamp {
    Timestamp(i64::from(seconds) * 1000)
}

/// The wallet writes what it pays as negative.
pub fn paid(amount: SignedAmount) -> Sat {
    (Sat::ZERO - Sat(amount.to_sat())).max(Sat::ZERO)
}

impl ListedOutput {
    pub fn may_be_change(&self) -> bool {
        self.category == Category::Receive && self.label.is_none()
    }

    /// Its script is empty if it has no address.
    pub fn output(&self) -> TxOut {
        let address = self.address.as_ref().and_then(|it| it.parse::<Address<_>>().ok());
        let script_pubkey = address.map(|it| it.assume_checked().script_pubkey());
        TxOut {
            value: self.amount.unsigned_abs(),
            script_pubkey: script_pubkey.unwrap_or_default(),
        }
    }

    pub fn mined(&self) -> Option<(Height, Timestamp)> {
        self.blockheight.filter(|_| self.confirmations > 0).zip(self.blocktime.map(timestamp))
    }
}

pub fn checkpoints(entries: &[ListedOutput]) -> Checkpoints {
    let checkpoint = |entry: &ListedOutput| {
        let (height, mined_at) = entry.mined()?;
        Some(Checkpoint { txid: entry.txid, block: entry.blockhash?, height, mined_at })
    };
    entries.iter().rev().filter_map(checkpoint).collect()
}

#[derive(Clone, Copy, Deserialize)]
pub struct Header {
    pub height: Height,
    /// In seconds since 1970.
    pub time: u32,
    pub mediantime: u32,
    /// Negative for a stale block.
    pub confirmations: i64,
    pub previousblockhash: Option<BlockHash>,
}

pub async fn header(node: &NodeSettings, block: BlockHash) -> Result<Header> {
    call(node, "getblockheader", json!([block])).await
}

#[derive(Deserialize)]
pub struct Since {
    pub transactions: Vec<ListedOutput>,
    /// What was in blocks that are now stale.
    removed: Vec<ListedOutput>,
    pub lastblock: BlockHash,
}

/// With no block, it is the wallet's whole past. Change is included, so a payment from the wallet to
/// itself is listed too.
pub async fn list_since(node: &NodeSettings, block: Option<BlockHash>) -> Result<Since> {
    call_streamed(node, "listsinceblock", json!([block, 1, null, true, true])).await
}

pub async fn listing(node: &NodeSettings, since: BlockHash) -> Result<Listing> {
    #[derive(Deserialize)]
    struct Wallet {
        txcount: i64,
    }
    let before: Wallet = call(node, "getwalletinfo", json!([])).await?;
    let listing = match list_since(node, Some(since)).await {
        // The second is for a stale block that is pruned, or of which the node has only the header.
        Err(NodeError::Rpc { code: NOT_FOUND | INTERNAL_ERROR, .. }) => {
            return Err(NodeError::UnknownBlock);
        }
        listing => listing?,
    };
    let after: Wallet = call(node, "getwalletinfo", json!([])).await?;
    let header = header(node, listing.lastblock).await?;

    let txids = |entries: &[ListedOutput], is_taken: fn(&&ListedOutput) -> bool| {
        entries.iter().filter(is_taken).map(|entry| entry.txid).collect::<HashSet<_>>()
    };
    let listed = txids(&listing.transactions, |_| true);
    let unconfirmed = txids(&listing.transactions, |entry| entry.confirmations == 0);
    let mined = listing.transactions.iter().filter(|entry| entry.confirmations > 0);
    let beaten = mined.flat_map(|entry| entry.walletconflicts.iter().copied()).collect();
    // Entries under `removed` show their present state too, even if they were mined again.
    let sends = listing
        .removed
        .iter()
        .chain(&listing.transactions)
        .filter(|entry| entry.category == Category::Send || entry.may_be_change());
    let mut by_txid = BTreeMap::new();
    for entry in sends {
        let seen = Sighting { txid: entry.txid, fee: Sat::ZERO, mined: None };
        let (time, seen) = by_txid.entry(entry.txid).or_insert((entry.time, seen));
        (*time, seen.mined, seen.fee) = (entry.time, entry.mined(), seen.fee.max(paid(entry.fee)));
    }
    let mut sightings = Vec::from_iter(by_txid.into_values());
    sightings.sort_by_key(|&(time, _)| time);
    let count = listed.len() as i64;
    let changes = Changes {
        sightings: sightings.into_iter().map(|(_, sighting)| sighting).collect(),
        tip: listing.lastblock,
        height: header.height,
        unlisted: before.txcount - count..=after.txcount - count,
        removed: txids(&listing.removed, |_| true).len() as i64,
        settled: count - unconfirmed.len() as i64,
        checkpoints: checkpoints(&listing.transactions),
    };
    Ok(Listing { changes, listed, unconfirmed, beaten })
}

pub async fn transaction(node: &NodeSettings, txid: Txid) -> Result<Option<WalletTransaction>> {
    #[derive(Deserialize)]
    struct Detail {
        category: Category,
        vout: u32,
    }
    #[derive(Deserialize)]
    struct Found {
        hex: String,
        confirmations: i64,
        /// Only a spend has one.
        #[serde(default, with = "as_btc::opt")]
        fee: Option<SignedAmount>,
        blockheight: Option<Height>,
        blocktime: Option<u32>,
        time: u32,
        walletconflicts: Vec<Txid>,
        details: Vec<Detail>,
    }
    let Some(found) = if_found(call::<Found>(node, "gettransaction", json!([txid])).await)? else {
        return Ok(None);
    };
    let transaction: Transaction =
        deserialize_hex(&found.hex).map_err(|error| garbled("gettransaction", error))?;
    // Change has no details at all, and an output to a receiving address has both kinds.
    let details: HashSet<_> =
        found.details.iter().map(|detail| (detail.category, detail.vout)).collect();
    let is_own = |&vout: &u32| {
        !details.contains(&(Category::Send, vout)) || details.contains(&(Category::Receive, vout))
    };
    Ok(Some(WalletTransaction {
        own_vouts: found.fee.map(|_| (0..transaction.output.len() as u32).filter(is_own).collect()),
        transaction,
        fee: found.fee.map_or(Sat::ZERO, paid),
        confirmations: found.confirmations,
        mined: found
            .blockheight
            .filter(|_| found.confirmations > 0)
            .zip(found.blocktime.map(timestamp)),
        seen_at: timestamp(found.blocktime.map_or(found.time, |mined_at| mined_at.min(found.time))),
        conflicts: found.walletconflicts,
    }))
}

//! All talk with bitcoind, and with an outside signer.
//!
//! No call here lets the node choose coins or build a payment.

mod balance;
mod bitcoind;
mod checkpoint;
mod coins;
mod descriptors;
mod error;
mod funding;
mod history;
mod keeping;
mod market;
mod movements;
mod pages;
mod reach;
mod rpc;
pub mod signer;
mod wallet;

use std::collections::{HashMap, HashSet};

use bitcoin::{BlockHash, OutPoint, Psbt, Script, ScriptBuf, Transaction, Txid};
pub use bitcoind::Bitcoind;
pub use checkpoint::{Checkpoint, Checkpoints};
pub use coins::*;
pub use error::{Fault, NodeError, Refusal};
pub use funding::Funding;
pub use history::Listed;
pub use keeping::Label;
pub use movements::{Flow, MovedOutput, Movement};
pub use reach::{Descriptor, HandedOut};
pub use rpc::{READ_METHODS, RPC_METHODS};

pub use crate::ledger::outlook::Relatives;
use crate::model::{CoinType, Cold, FeeRate, Height, PerPriority, Sat, ScriptKind, Timestamp};
use crate::plan::Market;

pub type Result<T> = std::result::Result<T, NodeError>;

#[derive(Clone, Debug)]
pub struct NodeStatus {
    pub keys: Keys,
    pub mark: Mark,
    pub height: Height,
    /// The time in the tip's header.
    pub tip_time: Timestamp,
    pub peers: u32,
    /// Whether it takes transactions from its peers. With `-blocksonly` it does not.
    pub relays: bool,
}

impl NodeStatus {
    /// A node that hears of no transactions has an empty mempool, whatever the market does.
    pub fn hears_transactions(&self, network: bitcoin::Network) -> bool {
        self.relays && (self.peers > 0 || network == bitcoin::Network::Regtest)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keys {
    Ready,
    Locked,
    /// A watch-only wallet.
    Elsewhere,
}

/// While this stays the same, so do the wallet's transactions and coins.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mark {
    pub tip: BlockHash,
    pub transactions: u64,
    /// The last one listed, and when the wallet learnt of it. The count is not enough: a wallet that is
    /// rebuilt, or pruned, can lose one and gain another, and a rescan lists the mined ones last.
    pub newest: Option<(Txid, Timestamp)>,
    pub locked_coins: Vec<OutPoint>,
}

/// The wallet's transactions that are unconfirmed, or whose place in the chain has changed since
/// some block.
#[derive(Debug)]
pub struct Changes {
    /// Those that spend the wallet's coins, and any others that may pay its change addresses.
    pub sightings: Vec<Sighting>,
    pub tip: BlockHash,
    pub height: Height,
    /// How many of the wallet's transactions, deposits included, the listing left out as older. It
    /// is a range because some may arrive while they are counted.
    pub unlisted: std::ops::RangeInclusive<i64>,
    /// How many were in blocks that are now stale.
    pub removed: i64,
    /// How many of those listed are mined or conflicted.
    pub settled: i64,
    pub checkpoints: Checkpoints,
}

/// [`Changes`], with what it takes to account for the deposits that drop out of the wallet's listings.
#[derive(Debug)]
pub struct Listing {
    pub changes: Changes,
    /// All that is listed, deposits included.
    pub listed: HashSet<Txid>,
    pub unconfirmed: HashSet<Txid>,
    /// The rivals of those that are mined.
    pub beaten: HashSet<Txid>,
}

#[derive(Clone, Copy, Debug)]
pub struct Sighting {
    pub txid: Txid,
    /// Zero if the coins that the wallet knows do not cover the outputs.
    pub fee: Sat,
    pub mined: Option<(Height, Timestamp)>,
}

/// A part of the wallet's whole history.
#[derive(Debug)]
pub struct HistoryPage {
    /// The outputs of its spends, without change. Those of one transaction stand together.
    pub sends: Vec<SentOutput>,
    /// What the wallet calls deposits, though they may pay its change addresses.
    pub to_change: Vec<Sighting>,
    pub checkpoints: Checkpoints,
    /// Where the next older page starts, if there is one.
    pub next: Option<usize>,
}

#[derive(Clone, Debug)]
pub struct SentOutput {
    pub txid: Txid,
    pub vout: u32,
    /// Empty if it has no address.
    pub script: ScriptBuf,
    pub amount: Sat,
    /// Whether the wallet loses nothing by it: it goes to one of its receiving addresses, or other
    /// people's coins pay for it.
    pub is_own: bool,
    /// These are the whole transaction's.
    pub fee: Sat,
    pub confirmations: i64,
    pub mined: Option<(Height, Timestamp)>,
    pub seen_at: Timestamp,
}

#[derive(Clone, Debug)]
pub struct WalletTransaction {
    pub transaction: Transaction,
    /// Zero unless the coins that the wallet knows cover the outputs.
    pub fee: Sat,
    /// Negative if a conflicting transaction is that deep.
    pub confirmations: i64,
    pub mined: Option<(Height, Timestamp)>,
    /// When the wallet first saw it, or the time of its block if that is earlier.
    pub seen_at: Timestamp,
    /// Of a spend, the outputs that stay in the wallet. `None` for a deposit.
    pub own_vouts: Option<Vec<u32>>,
    /// The wallet's other transactions that spend one of its coins.
    pub conflicts: Vec<Txid>,
}

/// What the cycle needs of a node, so that a model can stand in for it.
pub trait Node {
    /// Fails while the node or its wallet is catching up.
    async fn status(&self) -> Result<NodeStatus>;
    /// Estimates only if `targets` are given, and leaves `next_block` out.
    async fn market(&self, targets: Option<PerPriority<u16>>) -> Result<Market>;
    /// What the next block will take, or `None` if the node cannot tell.
    async fn next_block_rate(&self) -> Result<Option<FeeRate>>;
    /// The tenth percentile by weight of what a block took, or `None` if it took nothing. It fails
    /// for a block that is pruned.
    async fn clearing_rate(&self, height: Height) -> Result<Option<FeeRate>>;
    /// The times of at most `most` blocks that end at `tip` and are dated after `since`, oldest first.
    /// A time that is not the miner's clock is `None`.
    async fn block_times(
        &self,
        tip: BlockHash,
        since: Timestamp,
        most: usize,
    ) -> Result<Vec<Option<Timestamp>>>;
    async fn is_in_chain(&self, block: BlockHash) -> Result<bool>;
    async fn block_at(&self, height: Height) -> Result<BlockHash>;

    async fn listing(&self, since: BlockHash) -> Result<Listing>;
    async fn changes(&self, since: BlockHash) -> Result<Changes> {
        Ok(self.listing(since).await?.changes)
    }
    /// From the newest back, starting at 0. A page may repeat some of the one before.
    async fn history_page(&self, start: usize) -> Result<HistoryPage>;
    async fn transaction(&self, txid: Txid) -> Result<Option<WalletTransaction>>;
    /// Whose coins each spends, or `None` if the node cannot find them all.
    async fn funding(&self, transactions: &[&WalletTransaction]) -> Result<Vec<Option<Funding>>>;
    /// By the chain, if the wallet does not know the coins. Zero if others put coins in too.
    async fn fee_paid(&self, txid: Txid) -> Result<Option<Sat>> {
        let Some(found) = self.transaction(txid).await? else { return Ok(None) };
        if found.fee > Sat::ZERO {
            return Ok(Some(found.fee));
        }
        let outputs: Sat = found.transaction.output.iter().map(|it| Sat::from(it.value)).sum();
        let funding = self.funding(&[&found]).await?.pop().flatten();
        Ok(funding.map(|it| if it.foreign > Sat::ZERO { Sat::ZERO } else { it.own - outputs }))
    }
    /// The transactions in the mempool that spend any of these coins.
    async fn mempool_spenders(&self, coins: &[OutPoint]) -> Result<HashSet<Txid>>;
    /// `None` if it is not in the mempool.
    async fn relatives(&self, txid: Txid) -> Result<Option<Relatives>>;

    async fn holdings(&self) -> Result<Holdings>;
    /// The scripts of these coins of the wallet.
    async fn scripts_of(&self, coins: &[OutPoint]) -> Result<HashMap<OutPoint, ScriptBuf>>;
    /// The confirmed coins and the wallet's own unconfirmed change.
    async fn balance(&self) -> Result<Sat>;
    /// `None` unless the wallet can spend from this script.
    async fn coin_type(&self, script: &Script) -> Result<Option<CoinType>>;
    async fn change_type(&self) -> Result<CoinType>;
    async fn change_script(&self, kind: ScriptKind) -> Result<ScriptBuf>;
    /// A new receiving address of the wallet, labelled as one for refills.
    async fn refill_script(&self, kind: ScriptKind) -> Result<ScriptBuf>;
    async fn owns(&self, script: &Script) -> Result<bool>;
    /// Whether it is of an internal descriptor. The wallet's deposit addresses are not.
    async fn is_change(&self, script: &Script) -> Result<bool> {
        self.owns(script).await
    }
    /// Whether a transfer may go to this script of cold storage: the node derives it too, and the
    /// wallet does not own it.
    async fn confirms_cold(&self, _cold: &Cold, script: &Script) -> Result<bool> {
        Ok(!self.owns(script).await?)
    }
    /// The ranged ones.
    async fn descriptors(&self) -> Result<Vec<Descriptor>> {
        Ok(Vec::new())
    }
    /// The change addresses that were handed out or paid since the wallet stood so.
    async fn change_since(&self, _before: &HandedOut) -> Result<Vec<ScriptBuf>> {
        Ok(Vec::new())
    }

    /// The lock outlasts a restart. It fails for all of them if one is spent, or is not locked.
    async fn set_locked(&self, coins: &[OutPoint], is_locked: bool) -> Result<()>;
    async fn label(&self, of: Label) -> Result<Option<String>>;
    async fn set_label(&self, of: Label, label: &str) -> Result<()>;

    /// `None` if the wallet cannot sign every input.
    async fn sign(&self, unsigned: &Transaction) -> Result<Option<Transaction>>;
    /// The unsigned transaction, with what an outside signer needs to know.
    async fn psbt(&self, unsigned: &Transaction) -> Result<Psbt>;
    /// `None` if signatures are missing.
    async fn finalize(&self, psbt: &Psbt) -> Result<Option<Transaction>>;
    /// Asks whether the mempool would take it, without letting it out.
    async fn test(&self, signed: &Transaction) -> Result<Option<Refusal>>;
    /// Neither a refusal nor an error proves that it did not get out.
    async fn broadcast(&self, signed: &Transaction) -> Result<Option<Refusal>>;
}

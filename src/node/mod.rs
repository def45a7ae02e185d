//! All talk with bitcoind, and with an outside signer.
//!
//! No call here lets the node choose coins or build a payment.

mod bitcoind;
mod coins;
mod descriptors;
mod error;
mod history;
pub mod regtest;
mod rpc;
pub mod signer;

use std::collections::HashSet;

use bitcoin::{BlockHash, OutPoint, Psbt, Script, ScriptBuf, Transaction, Txid};
pub use bitcoind::Bitcoind;
#[allow(unused_imports)]
pub use coins::*;
pub use error::{Fault, NodeError, Refusal};
pub use history::WalletHistory;

use crate::model::{Height, Moment, PerPriority, Sat, ScriptKind, WalletCoin};
use crate::plan::Market;

pub type Result<T> = std::result::Result<T, NodeError>;

#[derive(Clone, Debug)]
pub struct NodeStatus {
    pub keys: Keys,
    pub mark: Mark,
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
    pub locked_coins: Vec<OutPoint>,
}

/// The wallet's transactions that are unconfirmed, or whose place in the chain has changed.
#[derive(Debug)]
pub struct Changes {
    pub sightings: Vec<Sighting>,
    pub tip: BlockHash,
    pub height: Height,
}

#[derive(Clone, Copy, Debug)]
pub struct Sighting {
    pub txid: Txid,
    pub mined: Option<(Height, Moment)>,
}

#[derive(Clone, Debug)]
pub struct WalletTransaction {
    pub transaction: Transaction,
    pub fee: Sat,
    /// Negative if a conflicting transaction is that deep.
    pub confirmations: i64,
}

/// What the cycle needs of a node, so that a model can stand in for it.
pub trait Node {
    /// Fails while the node or its wallet is catching up.
    async fn status(&self) -> Result<NodeStatus>;
    /// Estimates only if `targets` are given.
    async fn market(&self, targets: Option<PerPriority<u16>>) -> Result<Market>;
    /// Covers the transactions that spend the wallet's coins.
    async fn changes(&self, since: Option<BlockHash>) -> Result<Changes>;
    async fn transaction(&self, txid: Txid) -> Result<Option<WalletTransaction>>;
    /// The transactions in the mempool that spend any of these coins.
    async fn mempool_spenders(&self, coins: &[OutPoint]) -> Result<HashSet<Txid>>;
    /// The fees of a transaction in the mempool and of all that descends from it.
    async fn fees_with_descendants(&self, txid: Txid) -> Result<Option<Sat>>;
    /// The confirmed, unspent coins of the kinds that can be sized.
    async fn coins(&self) -> Result<Vec<WalletCoin>>;
    /// The confirmed coins and the wallet's own unconfirmed change.
    async fn balance(&self) -> Result<Sat>;
    async fn change_script(&self, kind: ScriptKind) -> Result<ScriptBuf>;
    async fn owns(&self, script: &Script) -> Result<bool>;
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

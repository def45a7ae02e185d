//! What can go wrong at the node, each with its remedy.

use crate::model::printable;

#[derive(Debug, thiserror::Error)]
pub enum NodeError {
    #[error("the node is unreachable ({0}); check that bitcoind runs, and node.url")]
    Unreachable(String),
    #[error(
        "the node is not running, as there is no cookie at {0}; check that bitcoind runs, and node.cookie_file"
    )]
    Stopped(String),
    #[error("the node timed out; check its load, or raise node.timeout")]
    TimedOut,
    #[error("the node's credentials cannot be read ({0}); check the path and its permissions")]
    NoCredentials(String),
    #[error(
        "the node refused the credentials; check node.cookie_file, or node.user and node.password_file"
    )]
    Unauthorized,
    #[error("the node does not allow {0}; add it to rpcwhitelist, or check rpcallowip")]
    Forbidden(&'static str),
    #[error("the node's queue of calls is full; lighten its load, or raise its rpcworkqueue")]
    Busy,
    #[error("a call of {0} would pass the node's limit of 32 MiB")]
    TooLarge(&'static str),
    #[error("the node is warming up ({0}); wait for it")]
    WarmingUp(String),
    #[error("the node is syncing ({0}); wait for it")]
    Syncing(String),
    #[error(
        "the wallet is not loaded; run `bitcoin-cli loadwallet NAME true`, or correct node.wallet"
    )]
    WalletNotLoaded,
    #[error("the wallet is locked; unlock it with `bitcoin-cli walletpassphrase`")]
    WalletLocked,
    #[error(
        "the wallet cannot make a change address ({0}); set node.change_type to a type that it has"
    )]
    NoChangeAddress(String),
    #[error(
        "the node is on {node} but node.network is {settings}; correct node.url or node.network"
    )]
    WrongNetwork { node: bitcoin::Network, settings: bitcoin::Network },
    #[error("the node does not know the last block that payoutd saw")]
    UnknownBlock,
    #[error("the node answered {method} with error {code}: {message}")]
    Rpc { method: &'static str, code: i32, message: String },
    #[error(
        "the node's answer to {method} cannot be understood ({detail}); use Bitcoin Core 28 or later"
    )]
    Garbled { method: &'static str, detail: String },
}

impl NodeError {
    /// Whether it is what a node that is restarting or under load gives.
    pub fn may_pass(&self) -> bool {
        use NodeError::*;
        matches!(self, Unreachable(_) | Stopped(_) | TimedOut | Busy | WarmingUp(_) | Syncing(_))
    }

    /// Whether the node is well, and it was this one request that it could not serve.
    pub fn is_of_one_request(&self) -> bool {
        matches!(self, Self::Rpc { .. } | Self::Garbled { .. } | Self::TooLarge(_))
    }
}

/// The mempool's reason for not taking a transaction.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the node rejects it: {reason}")]
pub struct Refusal {
    pub fault: Fault,
    pub reason: String,
}

/// What a refusal points at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Fee,
    Coins,
    Signature,
    /// Its size, one of its outputs, or something unknown.
    Contents,
}

impl Refusal {
    /// What the node is sure to answer, so that it need not be asked.
    pub fn for_absent_parent() -> Self {
        Self::new("missing inputs, as its parent is not in the mempool")
    }

    pub fn new(reason: &str) -> Self {
        let says = |words: &[&str]| words.iter().any(|word| reason.contains(word));
        let fault = if says(&["fee not met", "mempool full"]) {
            Fault::Fee
        } else if says(&["script-verify", "bad-witness", "scriptcheck-missing"]) {
            Fault::Signature
        } else if says(&["missing", "conflict", "insufficient fee", "replacement", "premature"])
            || says(&["too-long-mempool-chain", "too-large-cluster"])
        {
            Fault::Coins
        } else {
            Fault::Contents
        };
        Self { fault, reason: printable(reason) }
    }

    /// Whether it would hold for the same transaction with its signatures.
    pub fn holds_when_signed(&self) -> bool {
        matches!(self.fault, Fault::Fee | Fault::Coins)
            || self.is_of_an_output()
            || self.is_premature()
    }

    pub fn is_of_a_missing_input(&self) -> bool {
        self.reason.contains("missing")
    }

    /// Its locktime is ahead of the chain, as after a reorg to a lower height.
    pub fn is_premature(&self) -> bool {
        self.reason.contains("non-final")
    }

    fn is_of_an_output(&self) -> bool {
        ["dust", "scriptpubkey"].iter().any(|word| self.reason.starts_with(word))
    }
}

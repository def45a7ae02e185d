//! The node's mempool: what it admits, and what it drops.

use std::collections::BTreeSet;

use bitcoin::{OutPoint, Transaction, TxOut, Txid};

use super::{Author, Owner, World, is_malleated};
use crate::model::FeeRate;
use crate::node::Refusal;
use crate::plan::transaction::spends;

pub const INCREMENT: FeeRate = FeeRate::per_kvb(100);

/// How many unconfirmed transactions may hang together.
#[derive(Clone, Copy, Debug)]
pub enum Limit {
    /// Up to Core 30: a transaction with its ancestors, and with its descendants.
    Chain(usize),
    /// From Core 31: all that are connected.
    Cluster(usize),
}

impl Default for Limit {
    fn default() -> Self {
        Self::Chain(25)
    }
}

impl World {
    pub fn mempool_spender(&self, coin: OutPoint) -> Option<Txid> {
        self.mempool.iter().copied().find(|&txid| self.inputs(txid).any(|spent| spent == coin))
    }

    /// These, and what descends from them in the mempool.
    pub fn with_descendants(&self, cluster: BTreeSet<Txid>) -> BTreeSet<Txid> {
        self.descendants_in(&self.mempool, cluster)
    }

    pub fn descendants_in(&self, pool: &[Txid], mut cluster: BTreeSet<Txid>) -> BTreeSet<Txid> {
        for &txid in pool {
            if self.inputs(txid).any(|coin| cluster.contains(&coin.txid)) {
                cluster.insert(txid);
            }
        }
        cluster
    }

    /// These, and what they rest on in the mempool.
    pub fn with_ancestors(&self, cluster: BTreeSet<Txid>) -> BTreeSet<Txid> {
        self.ancestors_in(&self.mempool, cluster)
    }

    pub fn ancestors_in(&self, pool: &[Txid], mut cluster: BTreeSet<Txid>) -> BTreeSet<Txid> {
        for &txid in pool.iter().rev() {
            if cluster.iter().any(|&child| self.inputs(child).any(|coin| coin.txid == txid)) {
                cluster.insert(txid);
            }
        }
        cluster
    }

    /// The node's reason, if the transaction would make its cluster too large.
    fn crowding(&self, transaction: &Transaction, displaced: &BTreeSet<Txid>) -> Option<&str> {
        let parents = spends(transaction).map(|coin| coin.txid);
        let parents = parents.filter(|parent| self.mempool.contains(parent)).collect();
        let below = |cluster| &self.with_descendants(cluster) - displaced;
        let mut cluster = self.with_ancestors(parents);
        match self.limit {
            Limit::Chain(most) => {
                let is_full = |&ancestor: &Txid| below([ancestor].into()).len() >= most;
                (cluster.len() >= most || cluster.iter().any(is_full))
                    .then_some("too-long-mempool-chain")
            }
            Limit::Cluster(most) => loop {
                let wider = self.with_ancestors(below(cluster.clone()));
                if wider == cluster {
                    return (cluster.len() >= most).then_some("too-large-cluster");
                }
                cluster = wider;
            },
        }
    }

    /// What it would push out of the mempool, or why it would not get in.
    pub fn admission(&self, transaction: &Transaction) -> Result<BTreeSet<Txid>, Refusal> {
        let rivals: BTreeSet<Txid> =
            spends(transaction).filter_map(|coin| self.mempool_spender(coin)).collect();
        let rate = self.rate(transaction);
        let is_outbid = rivals.iter().any(|rival| self.rate(&self.let_out[rival]) >= rate);
        let displaced = self.with_descendants(rivals);
        let least = self.total_fee(&displaced) + INCREMENT.whole_fee(transaction.weight());
        let is_odd = |output: &TxOut| {
            Owner::Shunned.owns(&output.script_pubkey)
                || output.value < output.script_pubkey.minimal_non_dust()
        };
        Err(Refusal::new(if transaction.output.iter().any(is_odd) {
            "scriptpubkey"
        } else if !spends(transaction).all(|coin| self.exists(coin, &self.mempool)) {
            "bad-txns-inputs-missingorspent"
        } else if rate < self.mempool_min_fee {
            "mempool min fee not met"
        } else if spends(transaction).any(|coin| displaced.contains(&coin.txid)) {
            "bad-txns-spends-conflicting-tx"
        } else if is_malleated(transaction) {
            "mempool-script-verify-flag-failed"
        } else if let Some(reason) = self.crowding(transaction, &displaced) {
            reason
        } else if is_outbid || self.fee(transaction) < least {
            "insufficient fee"
        } else {
            return Ok(displaced);
        }))
    }

    /// It is let out even if it is refused.
    pub fn broadcast(&mut self, transaction: &Transaction, author: Author) -> Option<Refusal> {
        let txid = self.release(transaction, author);
        let is_mined_and_unspent = (0..transaction.output.len() as u32)
            .any(|vout| self.exists(OutPoint::new(txid, vout), &[]));
        if is_mined_and_unspent || self.mempool.contains(&txid) {
            return None;
        }
        let displaced = match self.admission(transaction) {
            Ok(displaced) => displaced,
            Err(refusal) => return Some(refusal),
        };
        self.mempool.retain(|txid| !displaced.contains(txid));
        self.mempool.push(txid);
        self.entered_at.insert(txid, self.height());
        self.show_wallet(txid);
        self.network.unbroadcast.insert(txid);
        self.relay();
        None
    }

    /// Broadcasts it only if the mempool will take it.
    pub fn offer(&mut self, transaction: &Transaction, author: Author) -> Option<Txid> {
        self.admission(transaction).ok()?;
        self.broadcast(transaction, author);
        Some(transaction.compute_txid())
    }

    pub fn resend(&mut self, txid: Txid) {
        self.broadcast(&self.let_out[&txid].clone(), self.authors[&txid]);
    }

    pub fn resend_with_ancestors(&mut self, txid: Txid) {
        if self.let_out.contains_key(&txid) && !self.is_present(txid) {
            let coins: Vec<OutPoint> = self.inputs(txid).collect();
            coins.into_iter().for_each(|coin| self.resend_with_ancestors(coin.txid));
            self.resend(txid);
        }
    }

    /// The miners drop the same ones.
    pub fn evict(&mut self, mut is_victim: impl FnMut(&Self, Txid) -> bool) {
        let victims = self.mempool.iter().copied().filter(|&txid| is_victim(self, txid)).collect();
        let gone = self.with_descendants(victims);
        self.mempool.retain(|txid| !gone.contains(txid));
        let gone = self.descendants_in(&self.network.with_miners, gone);
        self.network.with_miners.retain(|txid| !gone.contains(txid));
    }
}

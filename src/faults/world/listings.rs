//! The wallet's answers, with the gaps that a real node's have.

use std::collections::BTreeSet;

use bitcoin::{BlockHash, TxOut, Txid};

use super::{Owner, World};
use crate::model::{Height, Timestamp};
use crate::node::{
    Changes, Checkpoint, Checkpoints, ConfirmedCoin, HistoryPage, Holdings, SentOutput, Sighting,
    WalletTransaction,
};

/// Small, so that a short history has several pages.
const PAGE_TRANSACTIONS: usize = 4;

impl World {
    fn placing(&self, txid: Txid) -> Option<(Height, Timestamp)> {
        self.heights.get(&txid).map(|&height| (height, self.block_at(height).time))
    }

    fn sighting(&self, txid: Txid) -> Sighting {
        Sighting { txid, fee: self.wallet_fee(txid), mined: self.placing(txid) }
    }

    fn checkpoints(&self, txids: &[Txid]) -> Checkpoints {
        let checkpoint = |&txid: &Txid| {
            let (height, mined_at) = self.placing(txid)?;
            Some(Checkpoint { txid, block: self.hash_at(height), height, mined_at })
        };
        txids.iter().rev().filter_map(checkpoint).collect()
    }

    /// A deposit that has lost a coin is in no listing.
    fn is_listed(&self, txid: Txid) -> bool {
        self.is_send(txid) || self.confirmations(txid) >= 0
    }

    /// `listsinceblock` goes by depth, so it misses what a rescan finds further down.
    pub fn changes(&self, since: BlockHash) -> Changes {
        let (fork, mut removed) = self.fork(since);
        removed.retain(|&txid| self.knows(txid));
        let removed = BTreeSet::from_iter(removed);
        let is_recent = |txid| self.confirmations(txid).abs() <= i64::from(self.height() - fork);
        let mut listed = self.wallet.clone();
        listed.retain(|&txid| is_recent(txid) && self.is_listed(txid));
        let sighted = self.wallet.iter().copied().filter(|&txid| {
            (self.is_send(txid) || self.has_change(txid))
                && (listed.contains(&txid) || removed.contains(&txid))
        });
        let unlisted = (self.wallet.len() - listed.len()) as i64;
        Changes {
            sightings: sighted.map(|txid| self.sighting(txid)).collect(),
            tip: self.tip(),
            height: self.height(),
            unlisted: unlisted..=unlisted,
            removed: removed.len() as i64,
            settled: listed.iter().filter(|&&txid| self.confirmations(txid) != 0).count() as i64,
            checkpoints: self.checkpoints(&listed),
        }
    }

    /// `listtransactions` leaves out change, and so a spend that has nothing else.
    pub fn history_page(&self, start: usize) -> HistoryPage {
        let mut page: Vec<Txid> = self.listed().skip(start).take(PAGE_TRANSACTIONS).collect();
        page.reverse();
        let sends = page.iter().filter(|&&txid| self.is_send(txid));
        let to_change = page.iter().filter(|&&txid| !self.is_send(txid) && self.has_change(txid));
        HistoryPage {
            to_change: to_change.map(|&txid| self.sighting(txid)).collect(),
            sends: sends.flat_map(|&txid| self.sent_outputs(txid)).collect(),
            checkpoints: self.checkpoints(&page),
            next: (page.len() == PAGE_TRANSACTIONS).then_some(start + PAGE_TRANSACTIONS),
        }
    }

    /// What `listtransactions` shows, newest first.
    pub fn listed(&self) -> impl Iterator<Item = Txid> {
        let has_entries = move |&txid: &Txid| match self.is_send(txid) {
            true => self.sent_outputs(txid).next().is_some(),
            false => self.is_listed(txid),
        };
        self.wallet.iter().rev().copied().filter(has_entries)
    }

    fn sent_outputs(&self, txid: Txid) -> impl Iterator<Item = SentOutput> {
        let sent = move |(vout, output): (u32, &TxOut)| SentOutput {
            txid,
            vout,
            script: output.script_pubkey.clone(),
            amount: output.value.into(),
            is_own: self.is_mine(&output.script_pubkey),
            fee: self.wallet_fee(txid),
            confirmations: self.confirmations(txid),
            mined: self.placing(txid),
            seen_at: self.seen_at[&txid],
        };
        let outputs = (0..).zip(&self.let_out[&txid].output);
        outputs.filter(|(_, output)| !Owner::Change.owns(&output.script_pubkey)).map(sent)
    }

    pub fn wallet_transaction(&self, txid: Txid) -> Option<WalletTransaction> {
        let own_vouts = || self.own_outputs(txid).map(|coin| coin.vout).collect();
        let is_rival = |&other: &Txid| other != txid && self.share_a_coin(txid, other);
        self.knows(txid).then(|| WalletTransaction {
            transaction: self.let_out[&txid].clone(),
            fee: self.wallet_fee(txid),
            confirmations: self.confirmations(txid),
            mined: self.placing(txid),
            seen_at: self.seen_at[&txid],
            own_vouts: self.is_send(txid).then(own_vouts),
            conflicts: self.wallet.iter().copied().filter(is_rival).collect(),
        })
    }

    pub fn holdings(&self) -> Holdings {
        let mut holdings = Holdings::default();
        for coin in self.listed_coins() {
            let (outpoint, value) = (coin.outpoint, coin.value);
            holdings.unconfirmed.extend((self.depth(outpoint.txid) == 0).then_some(outpoint));
            match self.depth(outpoint.txid) {
                1.. if self.locks.contains(&outpoint) => {
                    holdings.left_alone.push(crate::node::IdleCoin {
                        outpoint,
                        value,
                        why: crate::node::WhyIdle::Locked,
                    })
                }
                0 if self.is_trusted(coin.outpoint.txid) => {
                    holdings.returning.push((coin.outpoint.txid, coin.value))
                }
                0 => holdings.incoming.push(coin.value),
                confirmations => holdings.spendable.push(ConfirmedCoin {
                    coin,
                    confirmations,
                    is_retired: false,
                }),
            }
        }
        holdings
    }
}

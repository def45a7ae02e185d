//! The node's wallet, which knows only what it has seen.

use std::collections::BTreeSet;

use bitcoin::{OutPoint, Txid};

use super::World;
use crate::model::{CoinType, Sat, Timestamp, WalletCoin};

impl World {
    pub fn knows(&self, txid: Txid) -> bool {
        self.wallet.contains(&txid)
    }

    /// The transaction's outputs that the wallet recognises as its own.
    pub fn own_outputs(&self, txid: Txid) -> impl Iterator<Item = OutPoint> {
        let outputs = (0..).zip(&self.let_out[&txid].output);
        let own = outputs.filter(|(_, output)| self.is_mine(&output.script_pubkey));
        own.map(move |(vout, _)| OutPoint::new(txid, vout))
    }

    /// The transaction's inputs that the wallet recognises as its own.
    fn debits(&self, txid: Txid) -> impl Iterator<Item = OutPoint> {
        self.inputs(txid).filter(|&coin| {
            self.output(coin).is_some_and(|output| self.is_mine(&output.script_pubkey))
                && self.knows(coin.txid)
        })
    }

    pub fn is_send(&self, txid: Txid) -> bool {
        self.debits(txid).next().is_some()
    }

    /// Whether it is mined, or rests only on the wallet's own mined coins.
    pub(super) fn is_trusted(&self, txid: Txid) -> bool {
        self.depth(txid) > 0
            || self.debits(txid).filter(|coin| self.is_trusted(coin.txid)).count()
                == self.inputs(txid).count()
    }

    /// The fee as the wallet works it out, which is too low if it has forgotten an input.
    pub fn wallet_fee(&self, txid: Txid) -> Sat {
        let outputs = self.let_out[&txid].output.iter();
        let paid: Sat = outputs.map(|output| Sat::from(output.value)).sum();
        (self.debits(txid).map(|coin| self.value(coin)).sum::<Sat>() - paid).max(Sat::ZERO)
    }

    /// The wallet keeps the transaction if it pays the wallet or spends a coin that it knows.
    pub(super) fn show_wallet(&mut self, txid: Txid) {
        for output in self.let_out[&txid].output.clone() {
            self.note_paid(&output.script_pubkey);
        }
        let is_receipt = self.own_outputs(txid).next().is_some();
        if !self.knows(txid) && (is_receipt || self.is_send(txid)) {
            self.wallet.push(txid);
            let mined_at = self.heights.get(&txid).map(|&at| match at <= self.height() {
                true => self.block_at(at).time,
                false => Timestamp(self.now.0 + self.block_skew),
            });
            self.seen_at.insert(txid, mined_at.map_or(self.now, |at| at.min(self.now)));
            self.received_at.insert(txid, self.now);
        }
    }

    /// A new wallet from the same descriptors, which has read the mempool and no block.
    pub fn rebuild_wallet(&mut self) {
        (self.wallet, self.labels, self.locks) = Default::default();
        self.mempool.clone().into_iter().for_each(|txid| self.show_wallet(txid));
    }

    pub fn rescan(&mut self) {
        [self.mined(), self.mempool.clone()].concat().into_iter().for_each(|t| self.show_wallet(t));
    }

    /// As at start-up and about daily: all that is still valid, even if it was once replaced.
    pub fn resend_wallet(&mut self) {
        for txid in self.wallet.clone() {
            if self.confirmations(txid) == 0 {
                self.resend(txid);
            }
        }
    }

    /// Negative if it, or what it rests on, has lost a coin that deep. The wallet cannot see that
    /// through a transaction which it does not know, such as a deposit's parent.
    pub fn confirmations(&self, txid: Txid) -> i64 {
        let conflict = |coin: OutPoint| match self.spent_by.get(&coin) {
            Some(&winner) => -i64::from(self.depth(winner)),
            None if self.knows(coin.txid) => self.confirmations(coin.txid).min(0),
            None => 0,
        };
        match self.depth(txid) {
            0 => self.inputs(txid).map(conflict).min().unwrap_or(0),
            depth => depth.into(),
        }
    }

    fn has_rival_in_mempool(&self, txid: Txid) -> bool {
        let is_contested = |coin: OutPoint| {
            self.mempool_spender(coin).is_some_and(|spender| spender != txid)
                || self.knows(coin.txid) && self.has_rival_in_mempool(coin.txid)
        };
        self.depth(txid) == 0 && self.inputs(txid).any(is_contested)
    }

    /// What the wallet lists at any depth. An evicted transaction still hides its inputs.
    pub fn listed_coins(&self) -> Vec<WalletCoin> {
        let stands =
            |&txid: &Txid| self.confirmations(txid) >= 0 && !self.has_rival_in_mempool(txid);
        let present = self.wallet.iter().copied().filter(stands);
        let hidden: BTreeSet<OutPoint> = present.flat_map(|txid| self.inputs(txid)).collect();
        let present = self.wallet.iter().copied().filter(|&txid| self.is_present(txid));
        present
            .flat_map(|txid| self.own_outputs(txid))
            .filter(|coin| !hidden.contains(coin))
            .map(|coin| self.coin(coin))
            .collect()
    }

    pub fn coin(&self, outpoint: OutPoint) -> WalletCoin {
        WalletCoin { outpoint, value: self.value(outpoint), kind: CoinType::P2PKH }
    }

    /// The wallet's outputs in the chain that nothing in the chain spends.
    pub fn unspent(&self) -> Vec<OutPoint> {
        let outputs = self.wallet.iter().flat_map(|&txid| self.own_outputs(txid));
        outputs.filter(|&coin| self.exists(coin, &[])).collect()
    }
}

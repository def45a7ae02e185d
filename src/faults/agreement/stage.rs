//! What a script does to a node from outside: to the model, and to a real one.

use bitcoin::{Transaction, TxOut};
use serde_json::{Value, json};

use crate::faults::node::ModelNode;
use crate::faults::world::Author;
use crate::model::{Sat, Timestamp};
use payoutd_regtest::Regtest;

/// A restarted node would otherwise bring back what the script evicted.
pub const FORGETFUL: &[&str] = &["-persistmempool=0", "-walletbroadcast=0"];
/// A new wallet reads the blocks since the median time of the last eleven, and two hours more.
const BLOCKS_BEFORE_REBUILDING: usize = 12;

pub trait Stage {
    /// Returns the deposit, or its parent if it has one.
    fn deposit(&mut self, amounts: &[Sat], has_parent: bool) -> Transaction;
    /// `None` mines the mempool.
    fn mine(&mut self, transactions: Option<&[Transaction]>);
    /// Replaces the last blocks with empty ones.
    fn reorg(&mut self, depth: usize);
    /// The mempool is lost.
    fn restart(&mut self, wallet_resends: bool);
    fn rebuild_wallet(&mut self);
    fn rescan(&mut self);
}

impl Stage for ModelNode {
    fn deposit(&mut self, amounts: &[Sat], has_parent: bool) -> Transaction {
        let mut world = self.world.borrow_mut();
        let first = world.deposit(amounts, has_parent);
        world.let_out[&first].clone()
    }

    fn mine(&mut self, transactions: Option<&[Transaction]>) {
        let mut world = self.world.borrow_mut();
        let txids = match transactions {
            Some(these) => these.iter().map(|tx| world.release(tx, Author::Outsider)).collect(),
            None => world.mempool.clone(),
        };
        world.mine(&txids);
    }

    fn reorg(&mut self, depth: usize) {
        let mut world = self.world.borrow_mut();
        (0..depth).for_each(|_| world.undo_block());
        (0..depth).for_each(|_| world.mine(&[]));
    }

    fn restart(&mut self, wallet_resends: bool) {
        let mut world = self.world.borrow_mut();
        world.evict(|_, _| true);
        if wallet_resends {
            world.resend_wallet();
        }
    }

    fn rebuild_wallet(&mut self) {
        (0..BLOCKS_BEFORE_REBUILDING).for_each(|_| self.mine(Some(&[])));
        self.world.borrow_mut().rebuild_wallet();
    }

    fn rescan(&mut self) {
        self.world.borrow_mut().rescan();
    }
}

impl Stage for Regtest {
    fn deposit(&mut self, amounts: &[Sat], has_parent: bool) -> Transaction {
        let addresses = self.addresses("hot", "legacy", amounts.len()).unwrap();
        let outputs = amounts
            .iter()
            .zip(addresses)
            .map(|(&amount, to)| TxOut { value: amount.into(), script_pubkey: to.script_pubkey() });
        let mut block = Vec::from_iter(has_parent.then(|| self.spend_faucet(Vec::new()).unwrap()));
        block.push(self.spend_faucet(outputs.collect()).unwrap());
        self.mine_exactly(&block).unwrap();
        block.remove(0)
    }

    fn mine(&mut self, transactions: Option<&[Transaction]>) {
        transactions
            .map_or_else(|| Regtest::mine(self, 1), |these| self.mine_exactly(these))
            .unwrap();
    }

    fn reorg(&mut self, depth: usize) {
        Regtest::reorg(self, depth).unwrap();
    }

    fn restart(&mut self, wallet_resends: bool) {
        self.stop().unwrap();
        self.start_again(if wallet_resends { &["-walletbroadcast=1"] } else { &[] }).unwrap();
    }

    fn rebuild_wallet(&mut self) {
        self.call("", "setmocktime", json!([Timestamp::now().0 / 1000 + 6 * 3600])).unwrap();
        (0..BLOCKS_BEFORE_REBUILDING).for_each(|_| self.mine_exactly(&[]).unwrap());
        let listed = self.call("hot", "listdescriptors", json!([true])).unwrap();
        let request = |old: &Value| json!({"desc": old["desc"], "active": true, "internal": old["internal"], "range": old["range"], "timestamp": "now"});
        let requests: Vec<_> =
            listed["descriptors"].as_array().unwrap().iter().map(request).collect();
        self.call("hot", "unloadwallet", json!(["hot"])).unwrap();
        for folder in ["wallets/hot", "hot"] {
            _ = std::fs::remove_dir_all(self.cookie_file().with_file_name(folder));
        }
        self.call("", "createwallet", json!(["hot", false, true])).unwrap();
        self.call("hot", "importdescriptors", json!([requests])).unwrap();
    }

    fn rescan(&mut self) {
        self.call("hot", "rescanblockchain", json!([])).unwrap();
    }
}

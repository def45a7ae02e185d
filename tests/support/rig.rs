//! The binary with a node that has two wallets: `hot`, which pays, and `recipients`, which judges.

use std::ops::{Deref, DerefMut};

use bitcoin::Transaction;
use bitcoin::consensus::encode::deserialize_hex;
use serde_json::{Value, json};

use super::{App, Proxy, Regtest, btc, items, sat, text};

pub struct Rig {
    app: App,
    pub node: Regtest,
    /// What the recipients should end up with.
    pub owed: Vec<(String, i64)>,
}

impl Deref for Rig {
    type Target = App;

    fn deref(&self) -> &App {
        &self.app
    }
}

impl DerefMut for Rig {
    fn deref_mut(&mut self) -> &mut App {
        &mut self.app
    }
}

impl Rig {
    /// Pays a first transaction of 200,000 sat, whose change is just what 295,820 sat will need.
    pub const PAIR_COIN: u64 = 500_000;

    pub fn new(coins: &[u64]) -> Self {
        let node = Regtest::start(&[]).unwrap();
        node.create_wallet("hot").unwrap();
        node.create_wallet("recipients").unwrap();
        let mut rig = Self::on(node);
        rig.fund(coins);
        rig
    }

    /// The node must have the two wallets.
    pub fn on(node: Regtest) -> Self {
        let app = App::new(&node.url(), node.cookie_file().to_str().unwrap());
        Self { app, node, owed: Vec::new() }
    }

    pub fn fund(&mut self, coins: &[u64]) {
        self.node.fund("hot", "legacy", coins).unwrap();
    }

    /// Sends the daemon's calls through a proxy from now on.
    pub fn proxy(&mut self) -> Proxy {
        let proxy = Proxy::new(self.node.url());
        self.app.set("node.url", &proxy.url);
        proxy
    }

    #[track_caller]
    pub fn rpc(&self, method: &str, params: Value) -> Value {
        self.node.call("hot", method, params).unwrap()
    }

    pub fn mine(&self, blocks: usize) {
        self.node.mine(blocks).unwrap();
    }

    /// Blocks that leave the mempool as it is.
    pub fn mine_empty(&self, blocks: usize) {
        (0..blocks).for_each(|_| self.node.mine_exactly(&[]).unwrap());
    }

    pub fn restart_node(&mut self, options: &[&str]) {
        self.node.stop().unwrap();
        self.node.start_again(options).unwrap();
    }

    /// Empties the mempool, and keeps the wallets from refilling it.
    pub fn evict_all(&mut self) {
        self.restart_node(&["-persistmempool=0", "-walletbroadcast=0"]);
    }

    pub fn mempool(&self) -> Vec<Value> {
        items(&self.rpc("getrawmempool", json!([]))).to_vec()
    }

    /// The one transaction in the mempool.
    #[track_caller]
    pub fn pending(&self) -> Transaction {
        let mempool = self.mempool();
        assert_eq!(mempool.len(), 1, "{}", self.shows("status"));
        self.transaction(&mempool[0])
    }

    pub fn transaction(&self, txid: &Value) -> Transaction {
        deserialize_hex(text(&self.rpc("gettransaction", json!([txid]))["hex"])).unwrap()
    }

    pub fn fee(&self, txid: impl serde::Serialize) -> i64 {
        -sat(&self.rpc("gettransaction", json!([txid]))["fee"])
    }

    pub fn recipient(&self, kind: &str) -> String {
        self.node.addresses("recipients", kind, 1).unwrap()[0].to_string()
    }

    pub fn pay_to(&mut self, id: &str, address: &str, sat: i64) {
        self.json(&format!("pay --id {id} {address} {sat}sat"));
        self.owed.push((address.to_owned(), sat));
    }

    /// Queues a payout to a new address, and returns that.
    pub fn pay(&mut self, id: &str, sat: i64) -> String {
        let address = self.recipient("legacy");
        self.pay_to(id, &address, sat);
        address
    }

    /// Imports payouts whose ids are the prefix and a number from 0.
    pub fn import(&mut self, prefix: &str, amounts: &[i64]) {
        let addresses = self.node.addresses("recipients", "legacy", amounts.len()).unwrap();
        let mut csv = "id,address,amount_sat\n".to_owned();
        for (number, (address, &amount)) in addresses.iter().zip(amounts).enumerate() {
            csv += &format!("{prefix}{number},{address},{amount}\n");
            self.owed.push((address.to_string(), amount));
        }
        self.write("import.csv", csv);
        self.json("import import.csv");
    }

    /// Queues the payouts `{prefix}0` and `{prefix}1`, which make a pair of a [`Self::PAIR_COIN`].
    pub fn pay_pair(&mut self, prefix: &str) {
        self.set("selection.batch_size", 1);
        self.import(prefix, &[200_000, 295_820]);
    }

    /// What an operator's own spend of this coin would be.
    pub fn spend_by_hand(&self, coin: bitcoin::OutPoint, address: &str, sat: i64) -> Transaction {
        let inputs = json!([{"txid": coin.txid, "vout": coin.vout}]);
        let raw = self.rpc("createrawtransaction", json!([inputs, {address: btc(sat)}]));
        deserialize_hex(text(&self.rpc("signrawtransactionwithwallet", json!([raw]))["hex"]))
            .unwrap()
    }

    /// The confirmed coins that nothing spends.
    pub fn free_coins(&self) -> Vec<bitcoin::OutPoint> {
        let outpoint =
            |coin: &Value| format!("{}:{}", text(&coin["txid"]), coin["vout"]).parse().unwrap();
        items(&self.rpc("listunspent", json!([]))).iter().map(outpoint).collect()
    }

    /// Sends an operator's own payment from just these coins, with change, and outbidding the daemon.
    pub fn pay_by_hand(
        &self,
        coins: &[bitcoin::OutPoint],
        outputs: &[(String, i64)],
    ) -> Transaction {
        let inputs: Vec<_> =
            coins.iter().map(|coin| json!({"txid": coin.txid, "vout": coin.vout})).collect();
        let rate = if outputs.len() > 10 { 1 } else { 100 };
        let outputs: Vec<_> =
            outputs.iter().map(|(address, sat)| json!({address: btc(*sat)})).collect();
        let options = json!({"inputs": inputs, "add_inputs": false, "fee_rate": rate});
        self.transaction(&self.rpc("send", json!([outputs, null, "unset", null, options]))["txid"])
    }

    pub fn events(&self, kind: &str) -> Vec<Value> {
        items(&self.json("events")).iter().filter(|event| event["type"] == kind).cloned().collect()
    }

    /// The recipients' coins with at least this many confirmations, sorted.
    pub fn received(&self, confirmations: u32) -> Vec<(String, i64)> {
        let coins = self.node.call("recipients", "listunspent", json!([confirmations])).unwrap();
        let entry = |coin: &Value| (text(&coin["address"]).to_owned(), sat(&coin["amount"]));
        let mut received: Vec<_> = items(&coins).iter().map(entry).collect();
        received.sort();
        received
    }

    /// Cycles and mines until the recipients have all that they are owed, and then for long enough
    /// that a second payment would show.
    #[track_caller]
    pub fn assert_paid_once(&mut self) {
        self.owed.sort();
        for _ in 0..20 {
            self.cycle();
            self.mine(1);
            if self.received(1).len() >= self.owed.len() {
                break;
            }
        }
        for blocks in [7, 1] {
            self.cycle();
            self.mine(blocks);
        }
        assert_eq!(self.received(0), self.owed, "{}", self.shows("status"));
        assert_eq!(self.count("confirmed"), self.owed.len(), "{}", self.shows("list"));
    }
}

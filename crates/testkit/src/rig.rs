//! The binary with a node that has two wallets: `hot`, which pays, and `recipients`, which judges.

use std::ops::{Deref, DerefMut};
use std::sync::{Mutex, MutexGuard};

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{Transaction, Txid};
use serde_json::{Value, json};

use super::{App, Market, Proxy, Regtest, btc, int, items, sat, text};

pub struct Rig {
    app: App,
    pub node: Regtest,
    /// A second node, if that one mines.
    pub miner: Option<Regtest>,
    /// `None` at a fixed rate.
    market: Option<Mutex<Market>>,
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

    /// What ships: deadline bidding and sweeps, in a [`Market`] that moves with each block.
    pub fn at_defaults(coins: &[u64]) -> Self {
        Self::at_defaults_with(&[], coins)
    }

    /// The same, on a node with these options.
    pub fn at_defaults_with(options: &[&str], coins: &[u64]) -> Self {
        let (node, market) = super::market::open(options);
        let app = App::at_defaults(&node.url(), node.cookie_file().to_str().unwrap());
        let market = Some(Mutex::new(market));
        Self { app, node, miner: None, market, owed: Vec::new() }.with_wallets(coins)
    }

    /// 10 sat/vB, no sweeps and no market: for a test of `fees.fixed_rate`, or of sums to the satoshi.
    pub fn at_fixed_rate(coins: &[u64]) -> Self {
        Self::on(Regtest::start(&[]).unwrap()).with_wallets(coins)
    }

    /// At a fixed rate. The node must have the two wallets.
    pub fn on(node: Regtest) -> Self {
        let app = App::at_fixed_rate(&node.url(), node.cookie_file().to_str().unwrap());
        Self { app, node, miner: None, market: None, owed: Vec::new() }
    }

    fn with_wallets(mut self, coins: &[u64]) -> Self {
        self.node.create_wallet("hot").unwrap();
        self.node.create_wallet("recipients").unwrap();
        self.fund(coins);
        self
    }

    /// From now on a second node with these options mines, and has only what was relayed to it.
    pub fn start_miner(&mut self, options: &[&str]) {
        self.miner = Some(self.node.start_peer(&[&["-checkmempool=0"], options].concat()).unwrap());
        let rate = self.market().rate;
        self.move_market(rate);
    }

    #[track_caller]
    pub fn market(&self) -> MutexGuard<'_, Market> {
        self.market.as_ref().expect("a rig at a fixed rate has no market").lock().unwrap()
    }

    /// The miner comes last.
    pub fn nodes(&self) -> Vec<&Regtest> {
        std::iter::once(&self.node).chain(&self.miner).collect()
    }

    /// Strangers fill the next block at this rate in sat/vB, and later ones at about it. The node
    /// keeps its template for five seconds at one tip, so a cycle just before this hides the move.
    pub fn move_market(&self, rate: f64) {
        self.market().move_to(&self.nodes(), rate).unwrap();
    }

    /// Strangers send a transaction of this size at each of these rates.
    pub fn crowd_sends(&self, vbytes: u64, rates: impl IntoIterator<Item = f64>) {
        self.market().crowd.send(&self.nodes(), vbytes, rates).unwrap();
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

    /// Blocks that take all the wallets' transactions, whatever they pay.
    pub fn mine(&self, blocks: usize) {
        match self.market {
            Some(_) => (0..blocks).for_each(|_| self.mine_asking(0.0)),
            None => self.node.mine(blocks).unwrap(),
        }
    }

    /// Blocks that take only what pays the market's rate.
    pub fn mine_market(&self, blocks: usize) {
        for _ in 0..blocks {
            let rate = self.market().rate;
            self.mine_asking(rate);
        }
    }

    /// Blocks that pass over the wallets' transactions, while the market moves to this rate.
    pub fn outbid(&self, blocks: usize, rate: f64) {
        self.move_market(rate);
        (0..blocks).for_each(|_| self.mine_asking(f64::INFINITY));
    }

    fn mine_asking(&self, rate: f64) {
        if let Some(miner) = &self.miner {
            let own: Vec<Txid> = serde_json::from_value(self.mempool().into()).unwrap();
            self.node.relay_to(miner, &own).unwrap();
        }
        self.market().mine(&self.nodes(), rate).unwrap();
    }

    /// Blocks that leave the mempool as it is.
    pub fn mine_empty(&self, blocks: usize) {
        (0..blocks).for_each(|_| self.node.mine_exactly(&[]).unwrap());
    }

    pub fn restart_node(&mut self, options: &[&str]) {
        self.node.stop().unwrap();
        self.node.start_again(options).unwrap();
    }

    /// Empties the mempool of the wallets' transactions, and keeps the wallets from resending them.
    pub fn evict_all(&mut self) {
        self.restart_node(&["-persistmempool=0", "-walletbroadcast=0"]);
        if self.market.is_some() {
            self.market().refill(&self.nodes()).unwrap();
        }
    }

    /// The txids in the mempool, without the strangers'.
    pub fn mempool(&self) -> Vec<Value> {
        let mut txids = items(&self.rpc("getrawmempool", json!([]))).to_vec();
        if self.market.is_some() {
            let market = self.market();
            txids.retain(|txid| !market.crowd.has_sent(text(txid).parse().unwrap()));
        }
        txids
    }

    /// What a transaction in the mempool pays with its unconfirmed ancestors, in sat/vB.
    #[track_caller]
    pub fn package_rate(&self, txid: impl serde::Serialize) -> f64 {
        let entry = self.rpc("getmempoolentry", json!([txid]));
        sat(&entry["fees"]["ancestor"]) as f64 / int(&entry["ancestorsize"]) as f64
    }

    /// The one transaction in [`Self::mempool`].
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

    /// The same, with options such as `--priority high`.
    pub fn pay_with(&mut self, id: &str, sat: i64, options: &str) {
        let address = self.recipient("legacy");
        self.json(&format!("pay --id {id} {address} {sat}sat {options}"));
        self.owed.push((address, sat));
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

//! Two hosts on one database. Each has its own node, with the same descriptors.

use std::collections::HashSet;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use payoutd_testkit::*;

pub struct Hosts {
    /// The first host's node, which also has the recipients. Its commands go straight to the server.
    pub rig: Rig,
    second_node: Regtest,
    pub hosts: [Host; 2],
}

pub struct Host {
    pub app: App,
    /// Before its node.
    pub proxy: Proxy,
    /// Before the server.
    pub link: Link,
}

pub fn signal(process: Pid, signal: Signal) {
    kill_process(process, signal).unwrap();
}

pub fn pid(daemon: &Running) -> Pid {
    Pid::from_child(&daemon.0)
}

/// Whether `status` names this daemon.
pub fn leads(app: &App, daemon: &Running) -> bool {
    let leader = app.json("status")["leader"].take();
    leader.as_str().is_some_and(|name| name.ends_with(&format!(":{}", daemon.0.id())))
}

impl Host {
    fn new(node: &Regtest, url: &str, port: u16) -> Self {
        let (proxy, link) = (Proxy::new(node.url()), Link::new(url, port));
        let mut app = App::at_fixed_rate(&proxy.url, node.cookie_file().to_str().unwrap());
        app.set("database", &link.url).set("postgres.takeover_after", "2s").set("cycle", "300ms");
        Self { app, proxy, link }
    }

    /// Starts a daemon that runs one cycle when it takes the lead, and then rests.
    pub fn spawn_resting(&self) -> Running {
        let mut command = self.app.command("run");
        command.env("PAYOUTD_CYCLE", "1h").env("PAYOUTD_POSTGRES__TAKEOVER_AFTER", "1s");
        let log = std::fs::File::create(self.app.path("daemon.log")).unwrap();
        Running(command.stdout(Stdio::null()).stderr(log).spawn().unwrap())
    }

    #[track_caller]
    pub fn wait_for_log(&self, words: &str) {
        wait_until(words, || self.app.read("daemon.log").contains(words));
    }
}

impl Hosts {
    pub fn new() -> Self {
        Self::on(&Postgres::shared().new_database(), Postgres::shared().port)
    }

    pub fn on(url: &str, port: u16) -> Self {
        // The two nodes are kept in step by hand, which leaves no room for a market.
        let (mut rig, second_node) = (Rig::at_fixed_rate(&[]), Regtest::start(&[]).unwrap());
        rig.set("database", url);
        let descriptors = rig.rpc("listdescriptors", json!([true]))["descriptors"].take();
        let import = |one: &Value| json!({"desc": one["desc"], "internal": one["internal"], "active": true, "timestamp": "now", "range": 100});
        let legacy =
            items(&descriptors).iter().filter(|one| text(&one["desc"]).starts_with("pkh("));
        second_node
            .call("", "createwallet", json!(["hot", false, true, "", false, true, true]))
            .unwrap();
        second_node
            .call("hot", "importdescriptors", json!([legacy.map(import).collect::<Vec<_>>()]))
            .unwrap();
        rig.fund(&[1_000_000; 8]);
        let hosts = [&rig.node, &second_node].map(|node| Host::new(node, url, port));
        let both = Self { rig, second_node, hosts };
        both.relay(0);
        both
    }

    pub fn node(&self, host: usize) -> &Regtest {
        [&self.rig.node, &self.second_node][host]
    }

    pub fn call(&self, host: usize, method: &str, params: Value) -> Value {
        self.node(host).call("hot", method, params).unwrap()
    }

    /// Gives the other node the blocks that it lacks. The nodes have no peers, so neither ever sees
    /// the other's mempool.
    pub fn relay(&self, from: usize) {
        let (mut hash, mut missing) = (self.call(from, "getbestblockhash", json!([])), Vec::new());
        while self.node(1 - from).call("", "getblockheader", json!([hash])).is_err() {
            missing.push(self.call(from, "getblock", json!([hash, 0])));
            hash = self.call(from, "getblockheader", json!([hash]))["previousblockhash"].take();
        }
        missing
            .iter()
            .rev()
            .for_each(|block| _ = self.call(1 - from, "submitblock", json!([block])));
    }

    /// Mines what each node has, so that a second payment in either mempool would confirm.
    pub fn mine_both(&self, first: usize) {
        for host in [first, 1 - first] {
            self.node(host).mine(1).unwrap();
            self.relay(host);
        }
    }

    /// Whether the payout's transaction is in this host's mempool.
    pub fn has_sent(&self, host: usize, id: &str) -> bool {
        let mempool = self.call(host, "getrawmempool", json!([]));
        !items(&mempool).is_empty() && items(&mempool).contains(&self.rig.show(id)["txid"])
    }

    /// No daemon may be running.
    #[track_caller]
    pub fn assert_paid_once(&mut self) {
        self.mine_both(0);
        self.rig.assert_paid_once();
        let batches = self.rig.json("batches");
        let confirmed = items(&batches).iter().filter(|batch| batch["state"] == "confirmed");
        let outputs = confirmed.flat_map(|batch| self.rig.transaction(&batch["txid"]).output);
        let mut scripts = HashSet::new();
        outputs
            .for_each(|output| assert!(scripts.insert(output.script_pubkey), "change was reused"));
        self.rig.json("audit");
    }
}

//! A long life on a real node, judged by the recipients' wallet and by `audit`.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::data::{TYPICAL, read_trace, split};
use crate::support::{Action, Postgres, Proxy, Rig, Running, int, items, sat, text, wait_until};
use crate::{heading, megabytes};

/// The node's own disk is not what is tested.
const NODE: &[&str] = &["-unsafesqlitesync"];

#[derive(clap::Args)]
pub struct Options {
    trace: Option<PathBuf>,
    #[arg(long, default_value_t = 2000)]
    blocks: usize,
}

#[derive(Clone, Default)]
struct Market {
    /// What each block asked of a transaction, in sat/vB, by height.
    rates: Arc<Mutex<Vec<f64>>>,
    /// How many cycles have looked at it.
    looks: Arc<AtomicUsize>,
}

impl Market {
    /// The node has no traffic but ours, so the proxy tells the daemon of everyone else's.
    fn speak_through(&self, proxy: &Proxy) {
        let market = self.clone();
        proxy.rule(move |method, params| {
            let rates = market.rates.lock().unwrap();
            let last = rates.last().copied().unwrap_or(1.0);
            match method {
                "getmempoolinfo" => Action::Edit(Box::new(|info| {
                    info["size"] = json!(info["size"].as_i64().unwrap_or(0) + 1000)
                })),
                "getblocktemplate" => Action::Reply(
                    json!({"transactions": [{"fee": (last * 1000.0) as i64, "weight": 4000}]}),
                ),
                "estimatesmartfee" => {
                    market.looks.fetch_add(usize::from(params[0] == 2), Relaxed);
                    Action::Reply(json!({"feerate": (last * 1000.0).round() / 1e8, "blocks": 2}))
                }
                "getblockstats" => {
                    let rate = rates.get(int(&params[0]) as usize).unwrap_or(&last).max(3.0) as i64;
                    Action::Edit(Box::new(move |stats| {
                        stats["txs"] = json!(1000);
                        stats["feerate_percentiles"] = json!(vec![rate; 5]);
                    }))
                }
                _ => Action::Pass,
            }
        });
    }

    /// Real blocks leave the daemon time for a whole cycle.
    fn await_a_cycle(&self) {
        let before = self.looks.load(Relaxed);
        wait_until("a cycle ends", || self.looks.load(Relaxed) >= before + 2);
    }

    /// Mines what pays `rate` together with its ancestors, and leaves the rest to be raised.
    fn mine(&self, rig: &Rig, rate: f64) {
        let height = int(&rig.rpc("getblockcount", json!([]))) as usize + 1;
        self.rates.lock().unwrap().resize(height + 1, rate);
        let mempool = rig.rpc("getrawmempool", json!([true]));
        let pays_enough = |entry: &Value| {
            sat(&entry["fees"]["ancestor"]) as f64 >= rate * int(&entry["ancestorsize"]) as f64
        };
        let entries = mempool.as_object().unwrap().iter();
        let mut wanted: Vec<&str> =
            entries.filter(|(_, entry)| pays_enough(entry)).map(|(txid, _)| &**txid).collect();
        let mut taken = HashSet::new();
        while let Some(txid) = wanted.pop() {
            if taken.insert(txid) {
                wanted.extend(items(&mempool[txid]["depends"]).iter().map(text));
            }
        }
        let mut block = Vec::from_iter(taken);
        block.sort_by_key(|txid| int(&mempool[txid]["ancestorcount"]));
        // The daemon may have replaced one of them meanwhile.
        if rig.node.call("", "generateblock", json!([crate::support::address(0), block])).is_err() {
            rig.mine_empty(1);
        }
    }
}

/// The first third runs on SQLite with kills. The second runs on PostgreSQL, where each kill is a
/// takeover. The last leaves one process alive, to show its memory.
pub fn run(Options { trace, blocks: length }: Options) {
    let trace = trace.map_or_else(|| TYPICAL.trace(length as u32), |path| read_trace(&path));
    let blocks: Vec<_> = trace.chunk_by(|a, b| a.block == b.block).collect();
    let (mut rig, mut rng, server) =
        (Rig::new(&[]), StdRng::seed_from_u64(1), Postgres::start(&[]));
    rig.restart_node(NODE);
    rig.unset("consolidation.enabled").unset("fees.fixed_rate").set("cycle", "50ms");
    rig.set("selection.batch_size", 40);
    let (proxy, market) = (rig.proxy(), Market::default());
    market.speak_through(&proxy);
    let (mut leader, mut standby) = (rig.spawn(), None);
    let (mut kills, mut takeovers, mut restarts) = (0, 0, 0);
    let mut unfunded = Vec::new();
    heading("Block | Payouts | Kills | Takeovers | Node restarts | Coins | Memory, MB");
    for (number, rows) in (1..=length).zip(blocks.iter().cycle()) {
        let (deposits, withdrawals) = split(rows);
        // Funding takes a block of its own, which passes every bid over.
        unfunded.extend(deposits);
        if number % 10 == 1 {
            rig.fund(&std::mem::take(&mut unfunded));
        }
        rig.import(&format!("{number}-"), &withdrawals);
        std::thread::sleep(Duration::from_millis(rng.random_range(0..100)));
        if number == length / 3 {
            let url = server.new_database();
            rig.json(&format!("move-database {url}"));
            rig.set("database", url);
            leader = rig.spawn();
            standby = Some(stand_by(&rig));
        } else if number <= length * 2 / 3 && rng.random_ratio(1, 10) {
            drop(leader);
            kills += 1;
            leader = standby.take().unwrap_or_else(|| rig.spawn());
            if number > length / 3 {
                (standby, takeovers) = (Some(stand_by(&rig)), takeovers + 1);
            }
        }
        if rng.random_ratio(1, 150) {
            rig.evict_all();
            rig.restart_node(NODE);
            restarts += 1;
        }
        market.await_a_cycle();
        market.mine(&rig, rows[0].fee_rate);
        if number % (length / 9).max(1) == 0 {
            println!(
                "| {number} | {} | {kills} | {takeovers} | {restarts} | {} | {:.1} |",
                rig.owed.len(),
                rig.json("status")["coins"],
                megabytes(&leader, "VmRSS")
            );
        }
    }
    wait_until("the queue is empty", || {
        rig.mine(1);
        rig.count("queued") == 0
    });
    drop((standby, leader));
    conclude(&mut rig);
}

/// Starts another daemon, once the one that runs has taken the lead.
fn stand_by(rig: &Rig) -> Running {
    let stand = |standbys: u32| {
        let status = rig.json("status");
        status["daemon_running"] == true && status["standbys"] == standbys
    };
    wait_until("one daemon leads", || stand(0));
    let standby = rig.spawn();
    wait_until("another stands by", || stand(1));
    standby
}

fn conclude(rig: &mut Rig) {
    rig.assert_paid_once();
    let audit = rig.json("audit");
    assert_eq!((&audit["findings"], &audit["unexplained_count"]), (&json!([]), &json!(0)));

    // A payout that first went out in a later version of its batch was a top-up.
    let (mut first_versions, mut sent, mut top_ups) = (HashMap::new(), HashSet::new(), 0);
    for event in rig.events("payout.sent") {
        let first = first_versions.entry(int(&event["batch"])).or_insert(event["txid"].clone());
        top_ups += usize::from(sent.insert(event["payout_id"].clone()) && *first != event["txid"]);
    }
    let (versions, batches) = (rig.events("batch.sent").len(), rig.events("batch.confirmed").len());
    assert!(top_ups > 0, "the run was too short to top a batch up");
    println!(
        "\nThe recipients got each of {} payouts exactly once, {top_ups} of them as top-ups.\n\
         {batches} batches were sent {versions} times.\n\n{}\n{}",
        rig.owed.len(),
        rig.shows("status"),
        rig.shows("audit")
    );
}

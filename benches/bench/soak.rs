//! A long life on a real node, judged by the recipients' wallet and by `audit`.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::data::{TYPICAL, read_trace, split};
use crate::{heading, megabytes};
use payoutd_testkit::{Action, Postgres, Proxy, Rig, Running, int, wait_until};

/// The node's own disk is not what is tested.
const NODE: &[&str] = &["-unsafesqlitesync"];

#[derive(clap::Args)]
pub struct Options {
    trace: Option<PathBuf>,
    #[arg(long, default_value_t = 2000)]
    blocks: usize,
}

/// Counts the daemon's cycles, each of which asks once how many peers the node has.
struct Cycles(Arc<AtomicUsize>);

impl Cycles {
    fn through(proxy: &Proxy) -> Self {
        let count = Arc::<AtomicUsize>::default();
        let counted = count.clone();
        proxy.on("getnetworkinfo", move || {
            counted.fetch_add(1, Relaxed);
            Action::Pass
        });
        Self(count)
    }

    /// Real blocks leave the daemon time for a whole cycle.
    fn await_one(&self) {
        let before = self.0.load(Relaxed);
        wait_until("a cycle ends", || self.0.load(Relaxed) >= before + 2);
    }
}

/// The first third runs on SQLite with kills. The second runs on PostgreSQL, where each kill is a
/// takeover. The last leaves one process alive, to show its memory.
pub fn run(Options { trace, blocks: length }: Options) {
    let trace = trace.map_or_else(|| TYPICAL.trace(length as u32), |path| read_trace(&path));
    let blocks: Vec<_> = trace.chunk_by(|a, b| a.block == b.block).collect();
    let (mut rig, mut rng, server) =
        (Rig::at_defaults_with(NODE, &[]), StdRng::seed_from_u64(1), Postgres::start(&[]));
    rig.set("cycle", "50ms");
    let cycles = Cycles::through(&rig.proxy());
    let (mut leader, mut standby) = (rig.spawn(), None);
    let (mut kills, mut takeovers, mut restarts) = (0, 0, 0);
    let mut unfunded = Vec::new();
    heading("Block | Payouts | Kills | Takeovers | Node restarts | Coins | Memory, MB");
    for (number, rows) in (1..=length).zip(blocks.iter().cycle()) {
        let (deposits, withdrawals) = split(rows);
        // Funding takes a block of its own, which passes every bid over.
        unfunded.extend(deposits);
        if number % 10 == 1 {
            let rate = rig.market().rate;
            rig.node.faucet_rate = rate.ceil() as u64;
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
            rig.restart_node(&[]);
            restarts += 1;
        }
        cycles.await_one();
        rig.market().head_for(rows[0].fee_rate);
        rig.mine_market(1);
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

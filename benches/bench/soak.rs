//! A long life on a real node, judged by the recipients' wallet.

use std::path::PathBuf;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::data::{TYPICAL, read_trace, split};
use crate::support::{Action, Rig, wait_until};
use crate::{heading, megabytes};

const BLOCKS: usize = 2000;
/// The node's own disk is not what is tested.
const NODE: &[&str] = &["-unsafesqlitesync"];

/// Kills stop halfway, so that one process lives long enough to show its memory.
pub fn run(trace: Option<PathBuf>) {
    let trace = trace.map_or_else(|| TYPICAL.trace(BLOCKS as u32), |path| read_trace(&path));
    let blocks: Vec<_> = trace.chunk_by(|a, b| a.block == b.block).collect();
    let (mut rig, mut rng) = (Rig::new(&[]), StdRng::seed_from_u64(1));
    rig.restart_node(NODE);
    rig.unset("consolidation.enabled").unset("fees.fixed_rate").set("cycle", "50ms");
    rig.set("selection.batch_size", 5).set("priority.normal.target_blocks", 1);
    let proxy = rig.proxy();
    let (mut daemon, mut kills, mut restarts) = (rig.spawn(), 0, 0);
    heading("Block | Payouts | Kills | Node restarts | Coins | Memory, MB");
    for (number, rows) in (1..=BLOCKS).zip(blocks.iter().cycle()) {
        let ((deposits, withdrawals), feerate) =
            (split(rows), (rows[0].fee_rate * 1000.0).round() / 1e8);
        let estimate = move |result: &mut _| {
            *result = json!({"feerate": format!("{feerate:.8}").parse::<f64>().unwrap()})
        };
        proxy.on("estimatesmartfee", move || Action::Edit(Box::new(estimate)));
        rig.fund(&deposits);
        rig.import(&format!("{number}-"), &withdrawals);
        std::thread::sleep(Duration::from_millis(rng.random_range(0..100)));
        if number <= BLOCKS / 2 && rng.random_ratio(1, 10) {
            drop(daemon);
            (daemon, kills) = (rig.spawn(), kills + 1);
        }
        if rng.random_ratio(1, 150) {
            rig.evict_all();
            rig.restart_node(NODE);
            restarts += 1;
        }
        // Funding has mined a block of deposits alone, so some transactions are late and get bumped.
        rig.mine(1);
        if number % 250 == 0 {
            println!(
                "| {number} | {} | {kills} | {restarts} | {} | {:.1} |",
                rig.owed.len(),
                rig.json("status")["coins"],
                megabytes(&daemon, "VmRSS")
            );
        }
    }
    wait_until("the queue is empty", || {
        rig.mine(1);
        rig.count("queued") == 0
    });
    drop(daemon);
    rig.assert_paid_once();
    println!(
        "\nThe recipients got each of {} payouts exactly once.\n\n{}",
        rig.owed.len(),
        rig.shows("status")
    );
}

//! The real binary under load, on regtest.

use std::time::Duration;

use serde_json::json;

use crate::data::{PAYOUTS, RICH_COINS, unsigned};
use crate::lifetime::{BASELINE_NODE, outputs, sendmany};
use crate::{heading, median, megabytes, seconds};
use payoutd_testkit::{App, Rig, Running, address, int, wait_until};

pub fn funded(coins: usize) -> Rig {
    let mut rig = Rig::at_defaults_with(BASELINE_NODE, &unsigned(&RICH_COINS.draw(coins, 1)));
    // A large faucet takes blocks, which empty the mempool.
    rig.market().refill(&rig.nodes()).unwrap();
    // The wallet digests new blocks in the background, and answers only when it is done.
    rig.rpc("getwalletinfo", json!([]));
    rig.set("cycle", "1s");
    rig
}

/// To addresses outside the node, whose wallets would otherwise be measured too.
pub fn import(app: &App, amounts: &[i64]) {
    let rows = amounts
        .iter()
        .enumerate()
        .map(|(number, amount)| format!("{},{amount}\n", address(number)));
    app.write("payouts.csv", rows.collect::<String>());
    app.json("import payouts.csv --unit sat --id-prefix p");
}

pub fn throughput() {
    let (amounts, rig) = (PAYOUTS.draw(3000, 2), funded(2500));
    let pay = |batch| _ = sendmany(&rig.node, outputs(batch, address), 22.0).unwrap();
    let baseline = seconds(|| amounts.chunks(10).for_each(pay));
    heading("3,000 payouts in batches of 10 | Seconds | Times faster");
    println!("| sendmany | {baseline:.1} | 1 |");
    for strategy in ["leverage", "regroup"] {
        let mut rig = funded(2500);
        rig.set("selection.batch_size", 10).set("selection.strategy", strategy);
        let mut took = seconds(|| import(&rig, &amounts));
        // Held transactions need a block. Mining it is not the daemon's time.
        while rig.count("queued") + rig.count("held") > 0 {
            rig.mine(1);
            took += seconds(|| rig.cycle());
        }
        println!("| payoutd, {strategy} | {took:.1} | {:.1} |", baseline / took);
    }
}

pub fn exchange() {
    heading(
        "Payouts | Coins | Seconds from queued to confirmed | Times the first | Peak memory, MB",
    );
    let mut first = None;
    for (payouts, coins) in [(15_000, 2500), (150_000, 25_000)] {
        let rig = funded(coins);
        import(&rig, &PAYOUTS.draw(payouts, 2));
        let daemon = rig.spawn();
        let took = seconds(|| {
            let mut mined_after = json!(null);
            while rig.count("confirmed") < payouts {
                let cycle_at = rig.json("status")["cycle_at"].take();
                if std::mem::replace(&mut mined_after, cycle_at) != mined_after {
                    while !rig.mempool().is_empty() {
                        rig.mine(1);
                    }
                }
                std::thread::sleep(Duration::from_millis(200));
            }
        });
        let growth = took / *first.get_or_insert(took);
        println!(
            "| {payouts} | {coins} | {took:.1} | {growth:.1} | {:.0} |",
            megabytes(&daemon, "VmHWM")
        );
    }
}

/// Every row that paying them in batches of ten would have left, written directly.
pub fn add_settled(rig: Rig, payouts: usize) -> Rig {
    rig.cycle();
    let (batches, now) = (payouts / 10, "unixepoch() * 1000");
    rig.sql(&format!(
        "CREATE TEMP TABLE n AS WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {payouts}) SELECT i FROM n;
         INSERT INTO batches (id, method, state, priority, amount_sat, fee_sat, sweep_fee_sat, txid, height, watched, created_at, signed_at, updated_at, updated_by)
         SELECT i, 'fallback', 'confirmed', 'normal', 10000, 5000, 0, lower(hex(randomblob(32))), 1, false, 0, {now} - i * 60000, 0, 'daemon' FROM n WHERE i <= {batches};
         INSERT INTO transactions (id, batch, txid, raw, fee_sat, height, mined_at, fate) SELECT id, id, txid, randomblob(500), 5000, 1, 0, 'final' FROM batches;
         INSERT INTO batch_inputs (batch, outpoint, value_sat, kind, reserved) SELECT id, lower(hex(randomblob(32))) || ':0', 15000, 'p2pkh', false FROM batches;
         INSERT INTO spends SELECT outpoint, batch FROM batch_inputs;
         INSERT INTO payouts (id, address, script, amount_sat, priority, state, batch, txid, vout, height, fee_sat, created_at, submitted_by, updated_at, updated_by, last_batch, signed_at, is_signed, is_final)
         SELECT 'p' || i, '{}', randomblob(25), 1000, 'normal', 'confirmed', b.id, b.txid, i % 10, 1, 500, 0, 'cli:x', 0, 'daemon', b.id, b.signed_at, true, true
         FROM n CROSS JOIN batches b ON b.id = (i + 9) / 10;
         INSERT INTO batch_payouts SELECT batch, seq FROM payouts;
         INSERT INTO payments (payout, tx, vout, fee_sat) SELECT seq, batch, vout, fee_sat FROM payouts;
         INSERT INTO events (at, actor, type, payout_id, state) SELECT 0, 'daemon', 'payout.confirmed', id, state FROM payouts;
         UPDATE payout_totals SET count = {payouts}, amount_sat = {payouts} * 1000 WHERE state = 'confirmed';",
        address(0)
    ));
    assert_eq!(rig.count("confirmed"), payouts);
    rig
}

pub fn settled() {
    let rigs = [1000, 1_000_000].map(|payouts| add_settled(funded(100), payouts));
    heading("Command | With 1,000 settled, ms | With 1,000,000, times as long");
    let compare = |name: &str, time: &dyn Fn(&Rig, usize) -> f64| {
        let pairs: Vec<_> = (0..31).map(|run| rigs.each_ref().map(|rig| time(rig, run))).collect();
        let [few, many] = [0, 1].map(|side| median(pairs.iter().map(|pair| pair[side]).collect()));
        println!("| {name} | {:.1} | {:.2} |", few * 1000.0, many / few);
    };
    for words in ["run --once", "status", "list --after 500 --limit 100", "show p500"] {
        compare(&format!("`{words}`"), &|rig, _| seconds(|| _ = rig.json(words)));
    }
    compare("`pay`, and a cycle that sends it and confirms the last", &|rig, run| {
        rig.mine(1);
        seconds(|| {
            rig.json(&format!("pay --id new{run} {} 10000sat", address(run)));
            rig.cycle();
        })
    });
}

pub fn idle() {
    let mut rig = funded(50_000);
    let listing = seconds(|| _ = rig.rpc("listunspent", json!([])));
    let proxy = rig.proxy();
    rig.cycle();
    let _daemon = rig.spawn();
    heading("50,000 coins | Listings so far | Last cycle, ms | One listing, ms");
    for (moment, blocks) in [
        ("A first cycle, a restart and five more", 0),
        ("Five more", 0),
        ("Five more, after a block", 1),
    ] {
        rig.mine(blocks);
        let target = proxy.calls("getblockchaininfo").len() + 6;
        wait_until("five cycles end", || proxy.calls("getblockchaininfo").len() >= target);
        let (listings, millis) =
            (proxy.calls("listunspent").len(), int(&rig.json("status")["cycle_millis"]));
        println!("| {moment} | {listings} | {millis} | {:.0} |", listing * 1000.0);
    }
}

/// The daemon really pays them, so that the wallet has the history too.
pub fn audit(payouts: usize) {
    const ROUND: usize = 20_000;
    let options = [BASELINE_NODE, &["-unsafesqlitesync"]].concat();
    let mut rig = Rig::at_defaults_with(&options, &[10_000_000_000; 20]);
    rig.set("selection.batch_size", 2000).set("selection.strategy", "knapsack");
    for first in (0..payouts).step_by(ROUND) {
        let rows = (first..payouts.min(first + ROUND))
            .map(|number| format!("p{number},{},1000\n", address(number)));
        rig.write("payouts.csv", "id,address,amount_sat\n".to_owned() + &rows.collect::<String>());
        rig.json("import payouts.csv");
        rig.cycle();
        rig.mine(6);
    }
    rig.cycle();
    assert_eq!(rig.count("confirmed"), payouts);
    let mut audit = Running(rig.command("audit").spawn().unwrap());
    let mut peak = 0.0;
    let took = seconds(|| {
        while audit.is_alive() {
            peak = peak_if_alive(audit.0.id()).unwrap_or(peak);
            std::thread::sleep(Duration::from_millis(20));
        }
    });
    assert!(audit.0.wait().unwrap().success());
    heading("Confirmed payouts | Seconds | Peak memory, MB | The node's");
    println!("| {payouts} | {took:.0} | {peak:.0} | {:.0} |", node_peak(&rig).unwrap());
}

fn node_peak(rig: &Rig) -> Option<f64> {
    let pid = std::fs::read_to_string(rig.node.folder.path().join("regtest/bitcoind.pid")).ok()?;
    peak_if_alive(pid.trim().parse().ok()?)
}

fn peak_if_alive(pid: u32) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kilobytes =
        status.lines().find(|line| line.starts_with("VmHWM"))?.split_whitespace().nth(1)?;
    Some(kilobytes.parse::<f64>().ok()? * 1024.0 / 1e6)
}

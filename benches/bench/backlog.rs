//! The running daemon with many payouts unconfirmed, while the mempool's floor rises past them.

use std::ops::RangeFrom;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::data::PAYOUTS;
use crate::{heading, megabytes, seconds};
use payoutd_testkit::{Action, Proxy, Rig, address, int, sat, spread, text, wait_until};

const STEPS: u32 = 10;
const SAMPLES: u32 = 4;
/// The daemon looks for a nudge this often, so the samples start at even steps within that time.
pub const NUDGE_POLL: Duration = Duration::from_millis(250);

/// Waits for the end of the cycle that `nudge` asks for.
fn cycle_after<T>(rig: &Rig, nudge: impl FnOnce() -> T) -> T {
    // `status` gives only whole seconds.
    let began = || rig.select("SELECT coalesce(cycle_at, 0) FROM wallet");
    let before = began();
    let outcome = nudge();
    wait_until("a cycle ends", || began() != before);
    outcome
}

fn cycle(rig: &Rig) {
    cycle_after(rig, || rig.json("flush"));
}

/// From queueing a `high` payout until the node is sent its signed transaction.
pub fn urgent_seconds(rig: &Rig, proxy: &Proxy, number: usize) -> f64 {
    let to = address(number);
    let script = to.parse::<bitcoin::Address<_>>().unwrap().assume_checked().script_pubkey();
    let (sent, heard) = mpsc::channel();
    proxy.rule(move |method, params| {
        if method == "sendrawtransaction" && text(&params[0]).contains(&script.to_hex_string()) {
            _ = sent.send(Instant::now());
        }
        Action::Pass
    });
    cycle_after(rig, || {
        let started = Instant::now();
        rig.json(&format!("pay --id urgent{number} {to} 100000sat --priority high"));
        let Ok(sent) = heard.recv_timeout(Duration::from_secs(60)) else {
            panic!("it was not sent: {}", rig.json(&format!("show urgent{number}")))
        };
        (sent - started).as_secs_f64()
    })
}

/// The mean of that while the wallet stands still, and right after it has changed, when the node
/// must list all its unconfirmed outputs again.
fn mean_seconds(rig: &Rig, proxy: &Proxy, numbers: &mut RangeFrom<usize>) -> [f64; 2] {
    let mut means = [0.0; 2];
    for sample in 0..SAMPLES {
        cycle(rig);
        for (mean, number) in means.iter_mut().zip(&mut *numbers) {
            std::thread::sleep(NUDGE_POLL * sample / SAMPLES);
            *mean += urgent_seconds(rig, proxy, number) / f64::from(SAMPLES);
        }
    }
    cycle(rig);
    means
}

/// What the node takes to list its wallet, as it must after each change.
fn listing_seconds(rig: &Rig) -> f64 {
    let tip = rig.rpc("getbestblockhash", json!([]));
    seconds(|| {
        _ = (
            rig.rpc("listsinceblock", json!([tip, 1, true, true, true])),
            rig.rpc("listunspent", json!([0])),
        )
    })
}

pub fn run(payouts: usize) {
    let coins = vec![200_000_000; payouts / 40 + 300];
    let mut rig = Rig::at_defaults_with(&["-maxmempool=5", "-unsafesqlitesync"], &coins);
    let (proxy, mut numbers) = (rig.proxy(), payouts..);
    // The first cycle makes the database, which `cycle_after` reads.
    rig.cycle();
    let daemon = rig.set("cycle", "1h").spawn();
    let alone = mean_seconds(&rig, &proxy, &mut numbers);
    rig.mine(1);
    // A sweep has merged half of the coins. Each batch needs one, and so does each `high` payout.
    rig.fund(&coins[..coins.len() / 2]);

    let row = |(number, amount)| format!("p{number},{},{amount},low\n", address(number));
    let rows: String = PAYOUTS.draw(payouts, 2).into_iter().enumerate().map(row).collect();
    rig.write("payouts.csv", "id,address,amount_sat,priority\n".to_owned() + &rows);
    rig.json("import payouts.csv");
    while rig.count("queued") > 0 {
        cycle(&rig);
    }
    let [still, changed] = alone.map(|it| it * 1000.0);
    println!(
        "On an empty queue a high payout is sent in {still:.0} ms, or {changed:.0} ms after a change."
    );
    heading(
        "Floor, sat/vB | Unconfirmed | Calls a cycle | Events a cycle | Cycle, ms | Memory, MB | \
         A high payout, times as long | After a change | Less the listings",
    );
    let events = || rig.select("SELECT count(*) FROM events") as usize;
    let cycles = || proxy.calls("getblockchaininfo").len();
    for step in 0..STEPS {
        // Every other step has a block, which takes only the `high` payouts.
        let rate = 3.0 * 1.35_f64.powf(step.into());
        rig.crowd_sends(30_000, spread(150, rate, rate * 1.1));
        if step % 2 == 1 {
            rig.move_market(rate * 1.3);
            rig.mine_market(1);
        }
        let before = (proxy.count(), events(), cycles());
        // The first to end may have begun before the count.
        while cycles() == before.2 {
            cycle(&rig);
        }
        let (cycles, millis) = (cycles() - before.2, int(&rig.json("status")["cycle_millis"]));
        let (calls, events) = (proxy.count() - before.0, events() - before.1);
        let [still, changed] = mean_seconds(&rig, &proxy, &mut numbers);
        println!(
            "| {:.1} | {} | {} | {} | {millis} | {:.0} | {:.1} | {:.1} | {:.1} |",
            sat(&rig.rpc("getmempoolinfo", json!([]))["mempoolminfee"]) as f64 / 1000.0,
            rig.count("sent") + rig.count("held"),
            calls / cycles,
            events / cycles,
            megabytes(&daemon, "VmRSS"),
            still / alone[0],
            changed / alone[1],
            (changed - listing_seconds(&rig)) / alone[1]
        );
    }
}

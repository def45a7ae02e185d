//! The running daemon with many payouts unconfirmed, while the mempool's floor rises past them.

use std::sync::mpsc;
use std::time::Instant;

use serde_json::json;

use crate::data::PAYOUTS;
use crate::support::{Action, Proxy, Rig, address, int, sat, spread, text, wait_until};
use crate::{heading, median, megabytes};

const STEPS: u32 = 10;
const URGENT_PER_STEP: usize = 3;

/// Asks for a cycle, and waits for its end.
fn cycle(rig: &Rig) {
    // `status` gives only whole seconds.
    let began = || rig.select("SELECT coalesce(cycle_at, 0) FROM wallet");
    rig.json("status");
    let before = began();
    rig.json("flush");
    wait_until("a cycle ends", || {
        std::thread::sleep(std::time::Duration::from_millis(200));
        began() != before
    });
}

/// The median time from queueing a `high` payout until the node is sent its signed transaction.
fn urgent_seconds(rig: &Rig, proxy: &Proxy, numbers: &mut impl Iterator<Item = usize>) -> f64 {
    let time = |number| {
        let to = address(number);
        let script = to.parse::<bitcoin::Address<_>>().unwrap().assume_checked().script_pubkey();
        let (sent, heard) = mpsc::channel();
        proxy.rule(move |method, params| {
            if method == "sendrawtransaction" && text(&params[0]).contains(&script.to_hex_string())
            {
                _ = sent.send(Instant::now());
            }
            Action::Pass
        });
        let started = Instant::now();
        rig.json(&format!("pay --id urgent{number} {to} 100000sat --priority high"));
        let took = heard.recv_timeout(std::time::Duration::from_secs(120)).unwrap() - started;
        cycle(rig);
        took.as_secs_f64()
    };
    median(numbers.take(URGENT_PER_STEP).map(time).collect())
}

pub fn run(payouts: usize) {
    // Enough for a coin a batch, and so that every `high` payout finds a free one.
    let coins = vec![200_000_000; payouts / 40 + 100];
    let mut rig = Rig::at_defaults_with(&["-maxmempool=5", "-unsafesqlitesync"], &coins);
    let (proxy, mut numbers) = (rig.proxy(), payouts..);
    let daemon = rig.set("cycle", "1h").spawn();
    cycle(&rig);
    let alone = urgent_seconds(&rig, &proxy, &mut numbers);
    rig.mine(1);

    let row = |(number, amount)| format!("p{number},{},{amount},low\n", address(number));
    let rows: String = PAYOUTS.draw(payouts, 2).into_iter().enumerate().map(row).collect();
    rig.write("payouts.csv", "id,address,amount_sat,priority\n".to_owned() + &rows);
    rig.json("import payouts.csv");
    while rig.count("queued") > 0 {
        cycle(&rig);
    }
    println!("On an empty queue a high payout is sent in {:.0} ms.", alone * 1000.0);
    heading(
        "Floor, sat/vB | Unconfirmed | Calls a cycle | Events a cycle | Cycle, ms | Memory, MB | A high payout, times as long",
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
        println!(
            "| {:.1} | {} | {} | {} | {millis} | {:.0} | {:.1} |",
            sat(&rig.rpc("getmempoolinfo", json!([]))["mempoolminfee"]) as f64 / 1000.0,
            rig.count("sent") + rig.count("held"),
            (proxy.count() - before.0) / cycles,
            (events() - before.1) / cycles,
            megabytes(&daemon, "VmRSS"),
            urgent_seconds(&rig, &proxy, &mut numbers) / alone
        );
    }
}

//! Shadow mode beside a script that pays by `sendmany`.

use serde_json::{Value, json};

use payoutd_testkit::*;

const LOOK: &str = "shadow --dir seen --once";

/// Pays as the old script would, at this rate, and returns the txid.
fn send(rig: &Rig, payouts: &[(String, i64)], rate: u32) -> Value {
    let amounts: serde_json::Map<_, _> =
        payouts.iter().map(|(to, sat)| (to.clone(), btc(*sat).into())).collect();
    rig.rpc("sendmany", json!(["", amounts, null, null, null, true, null, "unset", rate]))
}

fn to(numbers: std::ops::Range<usize>) -> Vec<(String, i64)> {
    numbers.map(|number| (address(number), 200_000 + number as i64)).collect()
}

fn utxos(rig: &Rig) -> usize {
    items(&rig.rpc("listunspent", json!([0]))).len()
}

/// The payouts of trace.csv, each with its block.
fn traced(rig: &Rig) -> Vec<(i64, i64)> {
    let row = |line: &str| {
        let (block, rest) = line.split_once(",-")?;
        Some((block.parse().unwrap(), rest.split(',').next()?.parse().unwrap()))
    };
    let mut rows: Vec<_> = rig.read("seen/trace.csv").lines().filter_map(row).collect();
    rows.sort();
    rows
}

#[test]
fn with_only_the_listed_calls_and_no_database_it_reports_and_its_files_replay() {
    let mut rig = Rig::at_defaults(&[[20_000_000; 3].as_slice(), &[150_000; 20]].concat());
    let line = rig.shows("shadow --rpcwhitelist");
    assert_says(include_str!("../../docs/shadow.md"), &line);
    // The hash is HMAC-SHA256 of the password "secret", keyed with the salt.
    let auth =
        "-rpcauth=shadow:salt$98e5340f0f4f96d2b80c2a90da0d03cf46c35e9492918cc7af73d9a39efa5981";
    rig.restart_node(&["-rpcwhitelistdefault=0", auth, &format!("-{}", line.trim())]);
    rig.set("node.cookie_file", "login").write("login", "shadow:secret");
    rig.write("payoutd.toml", rig.read("payoutd.toml").split_once('\n').unwrap().1);
    assert_says(rig.shows(LOOK), "nothing to compare");

    let mut fees = 0;
    for round in 0..8 {
        fees += rig.fee(send(&rig, &to(3 * round..3 * round + 3), 20));
        rig.json(LOOK);
        rig.mine_market(1);
    }
    rig.fund(&[77_777]);
    rig.mine_market(1);
    let report = rig.json(LOOK);
    let (wallet, ours) = (&report["wallet"], &report["payoutd"]);
    assert_eq!([&report["payouts"], &report["blocks"], &report["blocks_watched"]], [24, 10, 8]);
    assert_eq!([&wallet["fee_sat"], &wallet["utxos"]], [fees, utxos(&rig) as i64]);
    for (side, cost) in [(wallet, "wallet_cost_sat"), (ours, "payoutd_cost_sat")] {
        assert_eq!(int(&side["fee_sat"]) + int(&side["utxo_cost_sat"]), int(&report[cost]));
    }
    let cost = int(&report["payoutd_cost_sat"]);
    assert!(24 * 34 * 4 < cost && cost < int(&report["wallet_cost_sat"]), "{report}");
    assert!(report["on_time"].as_f64() > Some(0.8) && wallet["on_time"] == 1.0, "{report}");
    assert_eq!(wallet["wait"], json!({"median_blocks": 1, "p99_blocks": 1}));
    assert!(wallet["changed_txid_share"] == 0.0 && int(&ours["wait"]["median_blocks"]) >= 1);
    assert_eq!(rig.read("seen/chart.svg").matches("<polyline").count(), 5);
    assert_says(rig.read("seen/trace.csv"), ",77777,");
    let watched = |row: &&str| !row.split(',').nth(3).unwrap().is_empty();
    assert_eq!(rig.read("seen/market.csv").lines().skip(1).filter(watched).count(), 8);

    let replayed = rig.json("replay seen/trace.csv --market seen/market.csv --mempool");
    assert_eq!(int(&replayed["payouts_paid"]), 24 - int(&ours["unconfirmed"]));
    let past = rig.json("replay --from-node");
    assert_eq!((&past["payouts"], &past["wallet"]["fee_sat"]), (&24.into(), &wallet["fee_sat"]));
    assert_says(rig.shows("replay --from-node"), "less than the wallet did");

    rig.node.stop().unwrap();
    assert_eq!(rig.json("shadow --dir seen --report"), report);
    let one_by_one = rig.set("selection.batch_size", 1).json("shadow --dir seen --report");
    assert!(int(&one_by_one["payoutd"]["fee_sat"]) > int(&ours["fee_sat"]));
    assert!(!rig.path("payoutd.db").exists());
}

#[test]
fn each_payout_counts_once_through_fee_bumps_reorgs_and_restarts() {
    let mut rig = Rig::at_defaults(&[5_000_000; 4]);
    let earlier = send(&rig, &to(0..1), 20);
    rig.mine(1);
    let first = int(&rig.rpc("getblockcount", json!([]))) + 1;
    // This one is unconfirmed when the recording begins, and too cheap for the next two blocks.
    let slow = send(&rig, &to(1..3), 2);
    let log = std::fs::File::create(rig.path("log")).unwrap();
    let report = std::fs::File::create(rig.path("report")).unwrap();
    let mut command = rig.command("shadow --dir seen --json");
    let shadow = Running(command.stdout(report).stderr(log).spawn().unwrap());
    let hears = |rig: &Rig, words: &str| wait_until(words, || rig.read("log").contains(words));
    hears(&rig, "2 payouts so far");
    assert_says(rig.refuses(LOOK), "another `payoutd shadow`");
    rig.mine_market(2);
    let bumped = rig.rpc("bumpfee", json!([slow, {"fee_rate": 30}]))["txid"].take();
    rig.mine_market(1);
    hears(&rig, &format!("Block {}, 2 payouts", first + 2));

    rig.node.stop().unwrap();
    hears(&rig, "trying again");
    rig.node.start_again(&[]).unwrap();
    hears(&rig, "answers again");
    assert!(shadow.terminate().success());
    let report: Value = serde_json::from_str(&rig.read("report")).unwrap();
    assert_eq!(int(&report["wallet"]["fee_sat"]), rig.fee(&bumped));
    assert_eq!(report["wallet"]["changed_txid_share"], 1.0);
    assert_eq!(report["wallet"]["wait"]["median_blocks"], 3);
    assert_eq!(traced(&rig), [(first, 200_001), (first, 200_002)]);

    // The reorg reaches back before the period, and all returns to the mempool.
    rig.node.reorg(4).unwrap();
    assert!(rig.mempool().contains(&earlier));
    // Its locktime had put it out of the mempool while the chain was short.
    rig.rpc("sendrawtransaction", json!([rig.rpc("gettransaction", json!([bumped]))["hex"]]));
    let report = rig.json(LOOK);
    assert_eq!([&report["payouts"], &report["wallet"]["unconfirmed"]], [2, 2]);
    assert!(rig.read("seen/market.csv").contains(&format!("\n{first},,")), "it is empty now");
    let unseen = send(&rig, &to(3..4), 20);
    rig.node.mine(3).unwrap();
    let report = rig.json(LOOK);
    assert_eq!(traced(&rig), [(first, 200_001), (first, 200_002), (first + 3, 200_003)]);
    assert_eq!(int(&report["wallet"]["fee_sat"]), rig.fee(&bumped) + rig.fee(&unseen));
    assert_eq!(report["wallet"]["utxos"], utxos(&rig));
    assert_eq!(report["payoutd"]["unpaid"], 0);
}

#[test]
fn a_transfer_that_is_left_out_costs_neither_side_and_mistakes_are_named() {
    let mut rig = Rig::at_defaults(&[1_000_000; 12]);
    rig.set("consolidation.enabled", false).json(LOOK);
    let fee = rig.fee(send(&rig, &to(0..2), 20));
    rig.mine(1);
    let before = rig.json(LOOK);
    rig.mine_market(7);
    let cold = address(99);
    let transfer_fee = rig.fee(send(&rig, &[(cold.clone(), 8_500_000)], 20));
    rig.mine(2);
    let with = rig.json(LOOK);
    assert_eq!([&with["payouts"], &with["wallet"]["fee_sat"]], [3, fee + transfer_fee]);
    let without = rig.json(&format!("{LOOK} --exclude {cold}"));
    assert_eq!([&without["payouts"], &without["transfers_sat"]], [2, 8_500_000]);
    assert_eq!((int(&without["wallet"]["fee_sat"]), traced(&rig).len()), (fee, 2));
    assert!(int(&without["payoutd"]["utxos"]) <= 5, "the money has left: {without}");
    for side in ["wallet", "payoutd"] {
        assert_eq!(without[side]["utxo_cost_sat"], before[side]["utxo_cost_sat"], "{without}");
    }

    assert_says(rig.refuses(&format!("{LOOK} --exclude cold")), "--exclude needs an address");
    assert_says(rig.refuses("shadow --dir elsewhere --report"), "holds no recording");
    assert_says(rig.set("node.wallet", "recipients").refuses(LOOK), "of the wallet \"hot\"");
    assert_says(rig.set("node.wallet", "absent").refuses("shadow --dir other"), "loadwallet");
    rig.write("seen/recording.json", &rig.read("seen/recording.json")[..300]);
    assert_says(rig.refuses(LOOK), "is damaged");
    rig.write("trace.csv", "someone's own");
    assert_says(rig.refuses("shadow --dir . --once"), "would be overwritten");
}

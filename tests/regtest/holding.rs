//! The second transaction of a leverage pair.

use payoutd_testkit::*;

/// At a fixed rate, so that the pair's coin fits to the satoshi.
fn held_pair() -> Rig {
    let mut rig = Rig::at_fixed_rate(&[Rig::PAIR_COIN, 5_000_000]);
    rig.pay_pair("p");
    rig.cycle();
    assert_eq!([rig.state("p0"), rig.state("p1")], ["sent", "held"]);
    rig
}

#[track_caller]
fn assert_dissolved(rig: &Rig, reason: &str) {
    let second = &rig.json("batches")[1];
    assert_eq!(second["state"], "dissolved");
    assert_says(&second["reason"], reason);
}

#[test]
fn at_default_settings_pairs_are_held_and_then_mined_without_change() {
    let coins: Vec<u64> = (0..40).map(|number| 9_000_000 + number * 73_331).collect();
    let mut rig = Rig::at_defaults(&coins);
    let amounts: Vec<i64> =
        (0..50).map(|number| 400_000 + number * number * 7919 % 1_100_000).collect();
    rig.set("selection.batch_size", 5);
    rig.import("p", &amounts);
    let plan = rig.json("plan");
    let tried =
        &items(&plan["batches"]).iter().find(|batch| batch["method"] == "leverage-first").unwrap()
            ["steps"];
    assert_eq!(
        [&tried[0]["step"], &tried[1]["step"], &tried[1]["outcome"]],
        ["knapsack", "leverage", "taken"]
    );
    assert_says(rig.shows("plan"), "less than fallback");
    rig.cycle();
    assert!(rig.count("held") >= 5);
    rig.assert_paid_once();

    let batches = rig.json("batches");
    let is_second = |batch: &&serde_json::Value| {
        batch["method"] == "leverage-second" && batch["state"] == "confirmed"
    };
    let depth = |txid: &serde_json::Value| {
        int(&rig.rpc("gettransaction", serde_json::json!([txid]))["confirmations"])
    };
    assert!(items(&batches).iter().any(|batch| is_second(&batch)));
    for second in items(&batches).iter().filter(is_second) {
        let mined = rig.transaction(&second["txid"]);
        assert_eq!(mined.output.len(), 5);
        let parents = mined.input.iter().map(|input| serde_json::json!(input.previous_output.txid));
        assert!(parents.map(|parent| depth(&parent)).min() > Some(depth(&second["txid"])));
    }
}

#[test]
fn a_first_whose_second_was_dissolved_still_offers_its_change() {
    let mut rig = held_pair();
    rig.json("cancel p1");
    rig.owed.pop();
    rig.mine(1);
    rig.pay("fits", 295_820);
    rig.cycle();
    let refitted = &rig.json("batches")[2];
    assert_eq!((text(&refitted["method"]), int(&refitted["parent"])), ("leverage-second", 1));
    assert_eq!(rig.pending().output.len(), 1);
    rig.assert_paid_once();
}

#[test]
fn it_enters_the_mempool_only_after_its_parent_confirms_and_has_no_change() {
    let mut rig = held_pair();
    let parent = rig.pending().compute_txid();
    rig.mine_empty(1);
    rig.cycle();
    assert_eq!(rig.pending().compute_txid(), parent);
    assert_says(rig.shows("status"), "waits for the change of batch 1");
    rig.mine(1);
    rig.cycle();
    let second = rig.pending();
    assert_eq!((second.input[0].previous_output.txid, second.output.len()), (parent, 1));
    rig.assert_paid_once();
}

#[test]
fn it_is_dissolved_when_the_rate_no_longer_suits() {
    for rate in [2, 11] {
        let mut rig = held_pair();
        rig.mine(1);
        rig.set("fees.fixed_rate", rate).cycle();
        assert_dissolved(&rig, "rate");
        assert_eq!(rig.fee(rig.pending().compute_txid()), 226 * rate);
        rig.assert_paid_once();
    }
}

#[test]
fn other_payouts_are_tried_for_its_coin_first() {
    let mut rig = held_pair();
    rig.mine(1);
    rig.pay("fits", 297_740 - 192 * 20);
    rig.set("fees.fixed_rate", 20).cycle();
    let refitted = &rig.json("batches")[2];
    assert_eq!(
        (text(&refitted["method"]), text(&refitted["payouts"][0])),
        ("leverage-second", "fits")
    );
    assert_eq!(rig.transaction(&refitted["txid"]).output.len(), 1);
    rig.assert_paid_once();
}

#[test]
fn it_is_dissolved_by_a_cancel() {
    let mut rig = held_pair();
    rig.json("cancel p1");
    assert_dissolved(&rig, "cancelled");
    rig.owed.pop();
    rig.assert_paid_once();
}

#[test]
fn it_is_dissolved_after_max_hold() {
    let mut rig = held_pair();
    rig.set("selection.max_hold", "1ms").cycle();
    assert_dissolved(&rig, "max_hold");
    assert_eq!(rig.received(0).len(), 2);
    rig.assert_paid_once();
}

#[test]
fn it_is_dissolved_when_its_parent_is_replaced() {
    let mut rig = held_pair();
    rig.rpc("bumpfee", serde_json::json!([rig.pending().compute_txid()]));
    rig.cycle();
    assert_dissolved(&rig, "replaced");
    rig.assert_paid_once();
}

#[test]
fn it_takes_no_high_payout() {
    let rig = &mut Rig::at_fixed_rate(&[Rig::PAIR_COIN, 5_000_000]); // The coin would fit a pair.
    rig.set("selection.batch_size", 1);
    for (number, amount) in [200_000, 295_820].into_iter().enumerate() {
        rig.json(&format!("pay --id {number} {} {amount}sat --priority high", address(number)));
    }
    rig.cycle();
    assert_eq!(rig.mempool().len(), 2);
}

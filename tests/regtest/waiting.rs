//! Every wait has a true reason.

use serde_json::json;

use payoutd_testkit::*;

fn sent() -> Rig {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.pay("a", 10_000);
    rig.cycle();
    rig
}

#[test]
fn a_batch_that_pays_the_going_rate_and_is_passed_over_says_that_it_is_late() {
    let mut rig = sent();
    rig.outbid(5, 6.0);
    rig.cycle();
    assert_eq!(rig.show("a")["reason"], json!(null));
    rig.outbid(2, 6.0);
    rig.cycle();
    assert_says(&rig.show("a")["reason"], "late by 2 blocks, bidding ");
    assert_says(&rig.show("a")["reason"], "no peers");
    assert_eq!(rig.json("status")["stuck_batch_count"], 1);
    rig.json("pause");
    rig.outbid(1, 50.0);
    rig.cycle();
    assert_says(&rig.show("a")["reason"], "paused");
    rig.assert_paid_once();
    assert_eq!(rig.json("status")["stuck_batch_count"], 0);
}

#[test]
fn a_batch_that_a_cap_holds_down_names_the_cap() {
    let mut rig = sent();
    rig.set("fees.max_rate", 10);
    for blocks in [6, 1] {
        rig.outbid(blocks, 100.0);
        rig.cycle();
    }
    assert_says(&rig.show("a")["reason"], "fees.max_rate");
}

#[test]
fn an_old_tip_is_a_warning_while_something_waits_for_a_block() {
    let mut rig = sent();
    let proxy = rig.proxy();
    proxy.on("getblockchaininfo", || {
        Action::Edit(Box::new(|info| info["time"] = (int(&info["time"]) - 86_400).into()))
    });
    rig.cycle();
    assert_says(rig.shows("status"), "the node's last block is from");
}

#[test]
fn a_payout_that_came_while_the_clock_was_fast_goes_at_once() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.set("priority.normal.max_wait", "10m").cycle();
    rig.pay("a", 10_000);
    rig.sql("UPDATE payouts SET created_at = created_at + 86400000; UPDATE wallet SET cycle_at = cycle_at + 86400000");
    rig.cycle();
    assert_eq!(rig.mempool().len(), 1);
    assert_says(rig.shows("status"), "clock has stepped back");
}

#[test]
fn more_money_is_asked_for_only_when_it_would_help() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.pay("a", 500_000);
    let coin = rig.free_coins()[0];
    rig.rpc("lockunspent", json!([false, [{"txid": coin.txid, "vout": coin.vout}]]));
    rig.pay("b", 2_000_000);
    rig.cycle();
    assert_says(&rig.show("a")["reason"], "locked");
    assert_says(&rig.show("b")["reason"], "refill it");
}

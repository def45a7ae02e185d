//! The second transaction of a leverage pair.

use crate::support::*;

fn held_pair() -> Rig {
    let mut rig = Rig::new(&[Rig::PAIR_COIN, 5_000_000]);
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
    let rig = &mut Rig::new(&[Rig::PAIR_COIN, 5_000_000]);
    rig.set("selection.batch_size", 1);
    for (number, amount) in [200_000, 295_820].into_iter().enumerate() {
        rig.json(&format!("pay --id {number} {} {amount}sat --priority high", address(number)));
    }
    rig.cycle();
    assert_eq!(rig.mempool().len(), 2);
}

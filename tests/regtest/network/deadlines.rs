//! A deadline counts from the block at which the payout fell due.

use std::time::Duration;

use serde_json::json;

use payoutd_testkit::*;

fn tip(rig: &Rig) -> i64 {
    int(&rig.rpc("getblockcount", json!([])))
}

fn on_time_and_late(rig: &Rig) -> (i64, i64) {
    let status = rig.json("status");
    (int(&status["on_time_count"]), int(&status["late_count"]))
}

#[test]
fn a_wait_in_the_queue_makes_a_payout_late() {
    let mut rig = Rig::at_defaults(&[100_000]);
    // Blocks in quick succession are dated ahead of the clock, which must not count against it.
    rig.cycle();
    rig.mine_empty(30);
    rig.pay("unfunded", 500_000);
    rig.cycle();
    let deadline = tip(&rig) + 6;
    assert_eq!(rig.show("unfunded")["deadline_height"], deadline);
    rig.mine(8);
    rig.fund(&[1_000_000]);
    rig.assert_paid_once();
    assert_eq!(rig.show("unfunded")["deadline_height"], deadline);
    assert_eq!(on_time_and_late(&rig), (0, 1));
}

#[test]
fn a_wait_in_the_queue_makes_a_payout_late_on_postgres() {
    on_postgres(a_wait_in_the_queue_makes_a_payout_late);
}

#[test]
fn a_payout_has_no_deadline_until_it_is_due_and_gets_one_while_paused() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.pay_with("patient", 50_000, "--priority low");
    rig.json("pause");
    rig.cycle();
    assert!(rig.show("patient")["deadline_height"].is_null());
    rig.mine(3);
    rig.json("flush");
    rig.cycle();
    assert_eq!(rig.show("patient")["deadline_height"], tip(&rig) + 36);
}

#[test]
fn after_an_outage_each_deadline_counts_from_its_own_block() {
    let mut rig = Rig::at_defaults(&[1_000_000; 4]);
    rig.cycle();
    let start = tip(&rig);
    for (id, options, blocks) in [("first", "--priority high", 3), ("second", "", 7)] {
        rig.pay_with(id, 50_000, options);
        // A block's time is in whole seconds.
        std::thread::sleep(Duration::from_millis(1100));
        rig.mine(blocks);
    }
    rig.cycle();
    assert_eq!(rig.show("first")["deadline_height"], start + 2);
    assert_eq!(rig.show("second")["deadline_height"], start + 3 + 6);
    rig.assert_paid_once();
    assert_eq!(on_time_and_late(&rig), (0, 2));
}

//! Approval, the daily cap and the block-list.

use serde_json::json;

use crate::support::*;

#[test]
fn a_large_payout_needs_a_second_person() {
    let mut rig = Rig::new(&[1_000_000; 3]);
    rig.set("controls.approval_above", "100000sat");
    rig.pay("at-the-threshold", 100_000);
    rig.pay("by-cli", 100_001);
    assert_says(rig.refuses("approve by-cli"), "someone else");
    assert_says(rig.refuses("resolve by-cli --release"), "blocked for another cause");
    rig.cycle();
    assert_eq!(rig.received(0), rig.owed[..1]);

    let (daemon, api) = rig.serve();
    let (admin, address) = (api.with(&rig.token("treasury", "admin")), rig.recipient("bech32"));
    let request = json!({"id": "by-api", "address": address, "amount_sat": 200_000});
    assert_eq!(admin.post("/v1/payouts", request).1["state"], "blocked");
    rig.owed.push((address, 200_000));
    assert_eq!(admin.post("/v1/payouts/by-api/approve", "").0, 403);
    assert_eq!(admin.post("/v1/payouts/by-cli/approve", "").1["approved_by"], "token:treasury");
    rig.json("approve by-api");
    drop(daemon);
    rig.assert_paid_once();
}

#[test]
fn the_daily_cap_counts_every_piece_and_rolls() {
    let mut rig = Rig::new(&[1_000_000; 6]);
    rig.set("controls.daily_cap", "100000sat").set("selection.batch_size", 1);
    rig.import("p", &[30_000; 5]);
    for _ in 0..2 {
        rig.cycle();
        rig.mine(1);
        assert_eq!(rig.received(0).len(), 3);
    }
    assert_says(&rig.show("p3")["reason"], "24-hour cap");
    rig.sql("UPDATE batches SET signed_at = signed_at - 24 * 3600 * 1000");
    rig.assert_paid_once();
}

#[test]
fn the_block_list_compares_scripts_and_stops_what_is_already_queued() {
    let mut rig = Rig::new(&[1_000_000]);
    let banned = rig.recipient("bech32");
    rig.json(&format!("pay --id before {banned} 1000sat"));
    rig.write("banned.txt", format!("# sanctions\r\n{}\r\n", banned.to_uppercase()));
    rig.set("controls.blocklist_file", "banned.txt");
    assert_eq!(
        rig.json(&format!("pay --id after bitcoin:{banned}?label=x 1000sat"))["state"],
        "blocked"
    );
    rig.json("resolve after --release");
    rig.pay("other", 10_000);
    rig.assert_paid_once();
    assert_eq!(rig.count("blocked"), 2);
}

//! Approval, the daily cap and the block-list.

use serde_json::json;

use payoutd_testkit::*;

#[test]
fn a_large_payout_needs_a_second_person() {
    let mut rig = Rig::at_defaults(&[1_000_000; 3]);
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
    let mut rig = Rig::at_defaults(&[1_000_000; 6]);
    rig.set("controls.daily_cap", "100000sat").set("selection.batch_size", 1);
    rig.import("p", &[30_000; 5]);
    for _ in 0..2 {
        rig.cycle();
        rig.mine(1);
        assert_eq!(rig.received(0).len(), 3);
    }
    assert_says(&rig.show("p3")["reason"], "24-hour cap");
    rig.sql("UPDATE payouts SET signed_at = signed_at - 24 * 3600 * 1000");
    rig.assert_paid_once();
    rig.pay("large", 100_001);
    rig.cycle();
    assert_says(&rig.show("large")["reason"], "it alone is above the 24-hour cap");
}

#[test]
fn the_block_list_compares_scripts_and_stops_what_is_already_queued() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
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

#[test]
fn a_pause_or_a_new_line_in_the_block_list_holds_within_the_cycle() {
    for is_pause in [true, false] {
        let mut rig = Rig::at_defaults(&[1_000_000; 12]);
        rig.write("banned.txt", "");
        rig.set("selection.batch_size", 1).set("controls.blocklist_file", "banned.txt");
        rig.import("p", &[10_000; 12]);
        let everyone: Vec<_> = rig.owed.iter().map(|owed| owed.0.clone()).collect();
        let (proxy, list, mut pause) = (rig.proxy(), rig.path("banned.txt"), rig.command("pause"));
        proxy.on("signrawtransactionwithwallet", move || {
            match is_pause {
                true => assert!(pause.output().unwrap().status.success()),
                false => std::fs::write(&list, everyone.join("\n")).unwrap(),
            }
            Action::Pass
        });
        rig.cycle();
        assert_eq!(rig.mempool().len(), 0);
        assert!(proxy.calls("signrawtransactionwithwallet").len() <= 4, "only those in progress");
    }
}

#[test]
fn a_signed_payout_whose_address_is_then_listed_is_taken_out_of_its_batch() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.pay("other", 10_000);
    let banned = rig.pay("banned", 20_000);
    rig.cycle();
    rig.write("banned.txt", banned);
    rig.set("controls.blocklist_file", "banned.txt").cycle();
    assert_says(rig.refuses("cancel banned"), "can still pay it");
    rig.owed.pop();
    rig.assert_paid_once();
    assert_eq!(rig.json("cancel banned")["state"], "cancelled");
}

//! When a payout will be mined, why it is not, and whether that needs anyone.

use serde_json::json;

use super::{body, problems, reader, seconds_until};
use crate::events::set_webhook;
use payoutd_testkit::*;

fn delays(rig: &Rig, id: &str) -> Vec<String> {
    let events = rig.events("payout.delayed").into_iter().filter(|event| event["payout_id"] == id);
    events.map(|event| text(&event["waits_for"]).to_owned()).collect()
}

#[test]
fn each_reason_for_a_delay_is_an_event_once() {
    let mut rig = Rig::at_defaults(&[50_000]);
    rig.pay("a", 100_000);
    rig.cycle();
    rig.pay_with("patient", 100_000, "--priority low");
    rig.json("flush");
    rig.cycle();
    assert_eq!(delays(&rig, "a"), ["funds"]);
    assert_says(&rig.events("payout.delayed")[0]["detail"], "refill it");
    rig.fund(&[1_000_000]);
    rig.cycle();
    for _ in 0..3 {
        rig.outbid(3, 6.0);
        rig.cycle();
    }
    assert_eq!(delays(&rig, "a"), ["funds", "late"]);
    assert_eq!(delays(&rig, "patient"), ["funds"]);
    rig.outbid(1, 300.0);
    rig.set("fees.max_rate", 100).cycle();
    rig.outbid(1, 300.0);
    rig.cycle();
    assert_eq!(delays(&rig, "a"), ["funds", "late", "cap"], "{}", rig.shows("status"));
}

#[test]
fn the_expected_time_goes_by_the_batchs_blocks_left_and_is_never_past() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.pay_with("urgent", 10_000, "--priority high");
    rig.pay("other", 10_000);
    rig.sql("UPDATE payouts SET created_at = created_at - 22 * 60000");
    let minutes = |rig: &Rig| -> Vec<_> {
        let payouts = rig.json("list");
        items(&payouts)
            .iter()
            .map(|it| (seconds_until(&it["expected_at"]) + 300) / 600 * 10)
            .collect()
    };
    assert_eq!(minutes(&rig), [10, 40]);
    rig.cycle();
    assert_eq!((rig.mempool().len(), minutes(&rig)), (1, vec![10, 10]));
    rig.outbid(3, 6.0);
    rig.cycle();
    assert_eq!((&rig.show("urgent")["waits_for"], minutes(&rig)), (&json!("late"), vec![10, 10]));

    let quote = rig.json("quote");
    let fees = ["fee_low_sat", "fee_alone_sat", "fee_high_sat"].map(|name| int(&quote[name]));
    assert!(fees[0] < fees[1] && fees[1] < fees[2], "{quote}");
    assert!((3500..=3600).contains(&seconds_until(&quote["expected_at"])), "{quote}");
}

#[test]
fn a_batch_that_was_mined_on_time_shows_its_depth_and_is_not_late() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.set("chain.confirmations", 6);
    rig.pay_with("a", 10_000, "--priority high");
    rig.cycle();
    rig.mine(4);
    rig.cycle();
    let (_daemon, api) = reader(&mut rig);
    for page in ["/", "/batch?id=1"].map(|path| body(&api, path)) {
        assert!(page.contains("4 confirmations") && !page.contains("blocks late"), "{page}");
    }
    assert_eq!((rig.state("a"), rig.show("a")["expected_at"].take()), ("sent".into(), json!(null)));
}

#[test]
fn a_recalled_batchs_payout_says_that_it_will_be_blocked() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.pay("a", 10_000);
    rig.cycle();
    rig.json("recall 1");
    for _ in 0..2 {
        rig.cycle();
        assert_says(&rig.show("a")["reason"], "will be blocked");
        assert_eq!(rig.show("a")["waits_for"], "recall");
        rig.mine(1);
    }
    rig.mine(5);
    rig.cycle();
    assert_eq!(rig.state("a"), "blocked");
}

#[test]
fn like_problems_are_one_and_cut_lists_are_paged_by_deadline() {
    let mut rig = Rig::at_defaults(&[1_000_000; 8]);
    rig.set("selection.batch_size", 1)
        .set("selection.top_up", false)
        .set("controls.approval_above", "50000sat");
    rig.import("late", &[10_000; 4]);
    rig.import("large", &[60_000; 30]);
    rig.cycle();
    rig.outbid(7, 6.0);
    rig.cycle();
    let summary: Vec<_> = problems(&rig)
        .iter()
        .map(|it| json!([it["kind"], it["more_payouts"], it["more_batches"]]))
        .collect();
    assert_eq!(summary, [json!(["approval", 29, 0]), json!(["late", 0, 3])]);

    rig.json("pause");
    rig.pay_with("patient", 10_000, "--priority low");
    rig.pay_with("urgent", 10_000, "--priority high");
    assert!(!rig.shows("status").contains("payoutd bump --batch 1\n"), "a pause forbids it");
    let (_daemon, api) = reader(&mut rig);
    assert_says(body(&api, "/"), "1 to 25 of 32");
    assert_says(body(&api, "/"), "./?queue=25");
    let rest = body(&api, "/?queue=25");
    assert!(rest.find(">urgent<").unwrap() < rest.find(">patient<").unwrap());
}

#[test]
fn a_patient_bid_below_the_floor_and_a_receiver_that_just_failed_need_nobody() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.pay_with("a", 10_000, "--priority low");
    rig.json("flush");
    rig.cycle();
    let proxy = rig.proxy();
    rig.evict_all();
    proxy.on("sendrawtransaction", || Action::Error(-26, "mempool min fee not met"));
    set_webhook(&mut rig, &serve(|_| Some((503, String::new()))));
    rig.cycle();
    let calls = |rig: &Rig| -> Vec<_> {
        problems(rig).iter().map(|it| json!([it["kind"], it["needs_person"]])).collect()
    };
    assert_eq!(calls(&rig), [json!(["market", false]), json!(["webhook", false])]);
    rig.sql("UPDATE wallet SET webhook_failed_at = webhook_failed_at - 360000");
    assert_eq!(calls(&rig)[1], json!(["webhook", true]));
}

#[test]
fn a_fee_bump_that_no_limit_holds_back_is_not_called_capped() {
    let mut rig = Rig::at_defaults(&[100_000_000]);
    rig.set("consolidation.min_coins", 0);
    rig.pay("a", 1_000_000);
    rig.cycle();
    rig.rpc("send", json!([[{address(1): "0.5"}], null, "unset", 2]));
    rig.outbid(7, 40.0);
    rig.cycle();
    assert_eq!(rig.show("a")["waits_for"], "outside", "{}", rig.shows("status"));
}

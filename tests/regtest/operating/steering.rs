//! Steering over the API, judged by the chain.

use serde_json::{Value, json};

use payoutd_testkit::*;

fn refusal((status, body): (u16, Value)) -> String {
    format!("{status} {}", text(&body["error"]["code"]))
}

#[test]
fn an_admin_pauses_hurries_flushes_and_bumps() {
    let mut rig = Rig::at_defaults(&[1_000_000; 2]);
    let (admin, shop) = (rig.token("ops", "admin"), rig.token("shop", "submit"));
    let (daemon, api) = rig.serve();
    let (admin, shop) = (api.with(&admin), api.with(&shop));
    assert_eq!(refusal(shop.post("/v1/pause", "")), "403 forbidden");
    assert_eq!(admin.post("/v1/pause", "").1["paused"], true);
    let address = rig.recipient("bech32");
    let request = json!({"id": "a", "address": format!("bitcoin:{address}?amount=0.0005"), "priority": "low"});
    let queued = shop.post("/v1/payouts", &request).1;
    rig.owed.push((address, 50_000));
    assert_eq!([&queued["waits_for"], &queued["expected_at"]], [&json!("pause"), &Value::Null]);
    let hurried = admin.post("/v1/payouts/a/priority", json!({"priority": "high"})).1;
    assert!(text(&hurried["due_at"]) < text(&queued["due_at"]));
    assert_eq!(shop.post("/v1/payouts", &request).0, 200, "a retry still matches");
    assert_eq!(admin.post("/v1/flush", "").1["due"], 1);
    assert!(rig.mempool().is_empty());

    admin.post("/v1/resume", "");
    wait_until("it is sent", || rig.received(0) == rig.owed);
    let first = rig.mempool().remove(0);
    assert_eq!(refusal(admin.post("/v1/batches/1/bump", json!({"fee_rate": 2}))), "409 declined");
    let bumped = admin.post("/v1/batches/1/bump", json!({"fee_rate": 25.5})).1;
    assert_eq!([&bumped["outcome"], &bumped["txid"]], [&json!("replaced"), &rig.mempool()[0]]);
    assert_eq!(bumped["fee_sat"], rig.fee(&bumped["txid"]));
    let versions = shop.get("/v1/batches/1").1["transactions"].take();
    let states: Vec<_> = items(&versions).iter().map(|it| text(&it["state"])).collect();
    assert_eq!(states, ["replaced", "current"]);
    assert_eq!(shop.get(&format!("/v1/payouts?txid={}", text(&first))).1[0]["id"], "a");
    assert_eq!(refusal(admin.post("/v1/batches/2/bump", "")), "404 not_found");
    drop(daemon);
    rig.assert_paid_once();
}

#[test]
fn an_admin_recalls_resolves_and_consolidates() {
    let mut rig = Rig::at_defaults(&[1_000_000; 16]);
    rig.pay("a", 10_000);
    rig.cycle();
    let token = rig.token("ops", "admin");
    let (daemon, api) = rig.serve();
    let admin = api.with(&token);
    assert_eq!(admin.post("/v1/batches/1/recall", "").1["is_recalled"], true);
    wait_until("the payment is gone", || rig.received(0).is_empty());
    rig.mine(6);
    wait_until("it is blocked", || rig.state("a") == "blocked");
    let with_txid = json!({"decision": "release", "txid": "0".repeat(64)});
    assert_eq!(refusal(admin.post("/v1/payouts/a/resolve", with_txid)), "422 invalid_request");
    assert_eq!(admin.post("/v1/payouts/a/resolve", json!({"decision": "release"})).0, 200);
    wait_until("it is paid anew", || rig.received(0) == rig.owed);
    rig.mine(1);

    let sweep = admin.post("/v1/consolidate", json!({"fee_rate": 2})).1;
    assert!(rig.transaction(&sweep[0]["txid"]).input.len() > 1, "{sweep}");
    drop(daemon);
    rig.assert_paid_once();
}

#[test]
fn a_payment_by_hand_is_shown_and_adopted_or_dismissed() {
    let mut rig = Rig::at_defaults(&[1_000_000; 3]);
    rig.cycle();
    let (paid, regular) = (rig.pay("paid", 10_000), rig.pay("regular", 20_000));
    let by_hand = rig.rpc(
        "sendtoaddress",
        json!([paid, btc(10_000), "", "", false, true, null, "unset", false, 5]),
    );
    let other = rig.rpc(
        "sendtoaddress",
        json!([regular, btc(7_000), "", "", false, true, null, "unset", false, 5]),
    );
    rig.cycle();
    assert_says(rig.shows("show paid"), text(&by_hand));
    let token = rig.token("ops", "admin");
    let (_daemon, api) = rig.serve();
    let admin = api.with(&token);
    assert_eq!(admin.get("/v1/payouts/paid").1["candidates"][0]["txid"], by_hand);
    assert_eq!(refusal(admin.post("/v1/payouts/paid/cancel", "")), "409 wrong_state");
    let adopted =
        admin.post("/v1/payouts/paid/resolve", json!({"decision": "paid", "txid": by_hand}));
    assert_eq!(adopted.1["txid"], by_hand);
    assert_eq!(admin.post("/v1/dismiss", json!({"txid": other})).1["released"], 1);
    rig.owed.push((regular, 7_000));
    rig.owed.sort();
    wait_until("the other is paid", || rig.received(0) == rig.owed);
}

#[test]
fn only_a_signer_or_an_admin_fetches_and_returns_psbts() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let public = rig.rpc("listdescriptors", json!([]))["descriptors"].take();
    rig.node.call("", "createwallet", json!(["watch", true, true])).unwrap();
    rig.node.call("watch", "importdescriptors", json!([public])).unwrap();
    rig.set("node.wallet", "watch");
    rig.pay("a", 10_000);
    rig.cycle();
    let (daemon, api) = rig.serve();
    let [reader, shop, signer] =
        ["read", "submit", "sign"].map(|role| api.with(&rig.token(role, role)));
    assert_eq!([reader.get("/v1/psbts").0, shop.get("/v1/psbts").0], [403, 403]);
    assert_eq!(signer.post("/v1/payouts/a/cancel", "").0, 403);
    assert_eq!(refusal(signer.post("/v1/psbts", "nonsense")), "422 invalid_psbt");

    let waiting = signer.get("/v1/psbts").1;
    let signed = rig.rpc("walletprocesspsbt", json!([waiting[0]["psbt"]]));
    let as_json = signer.post("/v1/psbts", &signed);
    assert_eq!((as_json.0, signer.post("/v1/psbts", text(&signed["psbt"]))), (200, as_json));
    drop(daemon);
    rig.assert_paid_once();
}

#[test]
fn a_bulk_request_lists_all_its_errors_and_queues_nothing() {
    let mut app = App::without_node();
    app.json(&format!("pay --id old {} 1000sat", address(1)));
    let (_daemon, api) = app.serve();
    let payout = |id: &str, sat: Value| json!({"id": id, "address": address(1), "amount_sat": sat});
    let mut bad_metadata = payout("m", json!(1000));
    bad_metadata["metadata"] = json!({"note": "x".repeat(2000)});
    let bulk = json!([
        payout("dust", json!(1)),
        payout("good", json!(1000)),
        payout("old", json!(2000)),
        payout("text", json!("1000")),
        bad_metadata,
        ["by-position", address(1), 1000, null, null, null],
    ]);
    let (status, answer) = api.with(&app.token("shop", "submit")).post("/v1/bulk-payouts", bulk);
    let faults = items(&answer["error"]["items"]).iter();
    let faults: Vec<_> =
        faults.map(|it| format!("{} {}", it["index"], text(&it["code"]))).collect();
    let expected = [
        "0 invalid_amount",
        "2 id_conflict",
        "3 invalid_request",
        "4 invalid_metadata",
        "5 invalid_request",
    ];
    assert_eq!((status, faults), (422, expected.map(String::from).to_vec()));
    assert_eq!(app.count("queued"), 1);
}

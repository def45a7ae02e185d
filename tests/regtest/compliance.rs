//! Frozen coins, screened deposits, and payouts that a person blocks.

use bitcoin::{OutPoint, Transaction};
use serde_json::{Value, json};

use payoutd_testkit::*;

fn inputs(transaction: &Transaction) -> Vec<OutPoint> {
    transaction.input.iter().map(|input| input.previous_output).collect()
}

fn left_alone(rig: &Rig, why: &str) -> Vec<Value> {
    items(&rig.json("coins")).iter().filter(|coin| coin["left_alone"] == why).cloned().collect()
}

#[test]
fn a_frozen_coin_leaves_a_sweep_and_a_batch_at_once_even_in_a_pause() {
    let mut rig = Rig::at_defaults(&[&[5_000_000; 3][..], &[20_000; 60]].concat());
    rig.json("consolidate --fee-rate 2");
    let swept = inputs(&rig.pending())[0];
    rig.json("pause");
    let answer = rig.json(&format!("freeze {swept} --note tainted"));
    assert_eq!(
        (&answer["is_kept"], &answer["spends"][0]["state"]),
        (&json!(true), &json!("replaced"))
    );
    let sweep = rig.pending();
    assert!(sweep.input.len() > 40 && !inputs(&sweep).contains(&swept));
    assert!(rig.package_rate(sweep.compute_txid()) < 2.5, "it stays a low bid");
    rig.set("consolidation.enabled", false);
    rig.json("resume");
    rig.mine(1);

    rig.pay_with("a", 8_000_000, "--priority high");
    rig.cycle();
    let paying = inputs(&rig.transaction(&rig.show("a")["txid"]))[0];
    rig.json(&format!("freeze {paying}"));
    assert!(!inputs(&rig.transaction(&rig.show("a")["txid"])).contains(&paying));
    rig.assert_paid_once();
    let locked = rig.rpc("listlockunspent", json!([]));
    for OutPoint { txid, vout } in [swept, paying] {
        assert!(items(&locked).contains(&json!({"txid": txid, "vout": vout})));
        assert!(!rig.rpc("gettxout", json!([txid, vout])).is_null(), "it is spent");
    }
    assert_eq!(left_alone(&rig, "frozen")[1]["note"], "tainted");
    rig.json("audit");

    // The wallet dates a payment by the second, and by its block if that is earlier.
    let later = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 60;
    rig.rpc("setmocktime", json!([later]));
    rig.pay_by_hand(&[paying], &[(address(1), 100_000)]);
    rig.mine(1);
    rig.cycle();
    assert_says(rig.refuses("audit"), "findings: 1");
    assert_says(rig.refuses(&format!("freeze {}:999", swept.txid)), "no coin");
}

#[test]
fn a_coin_that_alone_can_stop_a_payment_pays_nobody_and_stays_frozen() {
    let mut rig = Rig::at_defaults(&[5_000_000, 4_000_000]);
    rig.pay_with("a", 1_000_000, "--priority high");
    rig.cycle();
    let [only] = inputs(&rig.pending())[..] else { panic!("several inputs") };
    let answer = rig.command(&format!("freeze {only}")).output().unwrap();
    assert_says(String::from_utf8_lossy(&answer.stdout), "a transaction that pays nobody");
    let cancellation = rig.pending();
    assert_eq!((inputs(&cancellation), cancellation.output.len()), (vec![only], 1));

    for _ in 0..2 {
        rig.mine(6);
        rig.cycle();
    }
    rig.assert_paid_once();
    let [frozen] = &left_alone(&rig, "frozen")[..] else { panic!("the freeze did not follow") };
    assert_eq!(frozen["txid"], json!(cancellation.compute_txid()));
    assert!(!rig.rpc("gettxout", json!([frozen["txid"], 0])).is_null(), "it is spent");
}

#[test]
fn new_deposits_wait_for_screening_and_small_ones_for_good() {
    let mut rig = Rig::at_defaults(&[2_000_000, 9000]);
    rig.set("coins.screening", true).set("coins.min_value", "10000sat").cycle();
    rig.fund(&[3_000_000, 4_000_000]);
    rig.pay_with("old-coin", 1_000_000, "--priority high");
    rig.pay_with("new-coin", 3_500_000, "--priority high");
    for _ in 0..2 {
        rig.cycle();
        rig.mine(1);
    }
    rig.cycle();
    assert_eq!([rig.state("old-coin"), rig.state("new-coin")], ["confirmed", "queued"]);
    assert_says(&rig.show("new-coin")["reason"], "short by");
    let mut told = rig.events("coin.frozen");
    told.sort_by_key(|event| int(&event["amount_sat"]));
    let [smaller, larger] = &told[..] else {
        panic!("change or old coins were screened: {told:?}")
    };
    assert_eq!(rig.rpc("getaddressinfo", json!([larger["address"]]))["ismine"], true);

    let tokens = ["submit", "admin"].map(|role| rig.token(role, role));
    let (daemon, api) = rig.serve();
    let [client, admin] = tokens.map(|token| api.with(&token));
    let txid = text(&larger["txid"]);
    assert_eq!(client.post("/v1/coins/unfreeze", json!({"coin": txid})).0, 403);
    assert_eq!(admin.post("/v1/coins/freeze", json!({"coin": "0".repeat(64)})).0, 404);
    let released = json!({"coin": format!("{txid}:{}", larger["vout"])});
    assert_eq!(admin.post("/v1/coins/unfreeze", released).1["is_frozen"], false);
    wait_until("the released coin pays", || rig.state("new-coin") == "sent");
    assert!(items(&client.get("/v1/coins").1).iter().any(|coin| coin["left_alone"] == "frozen"));
    drop(daemon);
    rig.assert_paid_once();
    assert_eq!(left_alone(&rig, "frozen")[0]["vout"], smaller["vout"]);
    assert_eq!(left_alone(&rig, "below_min_value")[0]["amount_sat"], 9000);
}

#[test]
fn one_customers_payouts_are_found_and_blocked_and_nothing_turns_red() {
    let mut rig = Rig::at_defaults(&[5_000_000; 2]);
    rig.pay_with("signed", 100_000, r#"--priority high --metadata {"customer":42}"#);
    rig.pay_with("other", 200_000, r#"--priority high --metadata {"customer":421,"vip":true}"#);
    rig.cycle();
    rig.pay_with("queued", 300_000, r#"--metadata {"customer":"42"}"#);
    let ids =
        |found: Value| Vec::from_iter(items(&found).iter().map(|it| text(&it["id"]).to_owned()));
    assert_eq!(ids(rig.json("list --metadata vip=true")), ["other"]);
    assert_says(rig.refuses("block --metadata customer=7"), "no payout has that");
    assert_eq!(
        ids(rig.json("block --metadata customer=42 --note sanctioned")),
        ["signed", "queued"]
    );
    assert_eq!(rig.received(0), [rig.owed[1].clone()]);
    assert!(!text(&rig.show("queued")["reason"]).contains("sanctioned"));
    assert_eq!(rig.events("payout.blocked")[0]["note"], "sanctioned");
    for blocks in [7, 1] {
        rig.cycle();
        rig.mine(blocks);
    }
    rig.cycle();
    assert_eq!(rig.json("status")["problems"], json!([]));
    assert_says(rig.refuses("block other"), "too late");

    assert_eq!(rig.json("cancel signed")["state"], "cancelled");
    rig.json("resolve queued --release");
    rig.owed.remove(0);
    rig.json("flush");
    rig.assert_paid_once();
}

#[test]
fn metadata_from_before_the_index_is_found_and_only_an_admin_blocks() {
    let mut app = App::without_node();
    let metadata = r#"{"a":"x=y","b":-7,"c":false,"d":1.5,"e":{"b":1},"f":"\u0000\\u0000"}"#;
    app.json(&format!("pay --id p {} 9000sat --metadata {metadata}", address(1)));
    let indexed = "SELECT count(*) FROM metadata_fields";
    assert_eq!(app.select(indexed), 4);
    let migration = match app.path("payoutd.db").exists() {
        true => include_str!("../../migrations/0006_treasury.sql"),
        false => include_str!("../../migrations/postgres/0005_treasury.sql"),
    };
    let backfill = &migration[migration.find("\nINSERT").unwrap()..];
    app.sql(&format!("DELETE FROM metadata_fields; {backfill}"));
    assert_eq!(app.select(indexed), 4);

    let tokens = ["submit", "admin"].map(|role| app.token(role, role));
    let (_daemon, api) = app.serve();
    let [client, admin] = tokens.map(|token| api.with(&token));
    let found = |field| items(&client.get(&format!("/v1/payouts?metadata={field}")).1).len();
    assert_eq!(
        ["a=x=y", "b=-7", "c=false", "f=%00%5Cu0000", "b=1", "a=x"].map(found),
        [1, 1, 1, 1, 0, 0]
    );
    assert_eq!(client.get("/v1/payouts?metadata=a").0, 422);
    assert_says(text(&client.get("/search?q=b%3D-7").1), "payout?id=p");
    assert_eq!(client.post("/v1/payouts/p/block", "").0, 403);
    assert_eq!(admin.post("/v1/payouts/p/block", json!({"note": "why"})).1["waits_for"], "manual");
}

#[test]
fn on_postgres_too() {
    on_postgres(metadata_from_before_the_index_is_found_and_only_an_admin_blocks);
    on_postgres(a_frozen_coin_leaves_a_sweep_and_a_batch_at_once_even_in_a_pause);
    on_postgres(new_deposits_wait_for_screening_and_small_ones_for_good);
}

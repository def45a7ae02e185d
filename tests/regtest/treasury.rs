//! Transfers to cold storage, and the request for a refill.

use serde_json::{Value, json};

use payoutd_testkit::*;

fn balance(rig: &Rig) -> i64 {
    sat(&rig.rpc("getbalance", json!([])))
}

/// Makes one of the recipients' descriptors cold storage, and returns its first addresses.
fn use_descriptor(rig: &mut Rig) -> Vec<String> {
    let listed = rig.node.call("recipients", "listdescriptors", json!([])).unwrap();
    let is_segwit = |it: &&Value| it["internal"] == false && text(&it["desc"]).starts_with("wpkh(");
    let descriptor = text(&items(&listed["descriptors"]).iter().find(is_segwit).unwrap()["desc"]);
    rig.set("treasury.cold", descriptor);
    serde_json::from_value(rig.rpc("deriveaddresses", json!([descriptor, 5]))).unwrap()
}

#[track_caller]
fn assert_patient(rig: &Rig, transfer: &bitcoin::Transaction) {
    let urgent = rig.json("status")["fee_rates"]["high"].as_f64().unwrap();
    assert!(rig.package_rate(transfer.compute_txid()) < urgent);
}

fn settle(rig: &Rig, blocks: usize) {
    for _ in 0..blocks {
        rig.cycle();
        rig.mine(1);
    }
    rig.cycle();
}

#[test]
fn the_excess_goes_cold_on_small_coins_and_leaves_the_queue_and_the_cap_alone() {
    let mut rig = Rig::at_defaults(&[&[10_000_000; 5][..], &[500_000; 60]].concat());
    let cold = use_descriptor(&mut rig);
    rig.set("treasury.target", "0.3btc").set("treasury.high", "0.5btc");
    rig.set("controls.daily_cap", "0.16btc").set("controls.approval_above", "0.2btc");
    rig.pay_with("later", 15_000_000, "--priority low");
    let planned = rig.json("plan")["batches"][0].take();
    assert_eq!(
        (&planned["payouts"], int(&planned["amount_sat"])),
        (&json!(["transfer:auto"]), 35_000_000)
    );
    rig.cycle();
    let transfer = rig.pending();
    assert_eq!(items(&planned["inputs_sat"]).len(), transfer.input.len());
    assert_eq!(
        rig.received(0),
        [(cold[0].clone(), 35_000_000)],
        "80 less the queue's 15, down to 30"
    );
    assert_eq!(transfer.input.len(), 61, "every small coin, and one large one");
    assert_patient(&rig, &transfer);

    // It is patient, so it is never late. The payout goes beside it, and within the cap.
    rig.json("flush");
    rig.cycle();
    let payment = rig.show("later")["txid"].clone();
    assert_eq!(rig.rpc("getmempoolentry", json!([payment]))["ancestorcount"], 1);
    rig.mine_empty(40);
    rig.cycle();
    let status = rig.json("status");
    assert_eq!(
        (&status["late_batch_count"], &status["treasury"]["pending_sat"]),
        (&json!(1), &json!(35_000_000))
    );
    settle(&rig, 2);

    assert_eq!(rig.received(1).len(), 2);
    assert!((29_500_000..30_000_000).contains(&balance(&rig)));
    assert_eq!((items(&rig.json("list")).len(), rig.count("confirmed")), (1, 1));
    assert_eq!(rig.events("payout.confirmed").len(), 1);
    assert_eq!(rig.events("transfer.confirmed")[0]["payout_id"], "transfer:auto-1");
    assert_eq!(rig.json("status")["problems"], json!([]));
    let rows = rig.json("export");
    assert!(
        items(&rows).iter().any(|row| row["kind"] == "transfer" && row["amount_sat"] == 35_000_000)
    );
    let audit = rig.json("audit");
    assert_eq!(
        [&audit["confirmed_payouts"], &audit["confirmed_transfers"], &audit["unexplained_count"]],
        [1, 1, 0]
    );
}

#[test]
fn a_transfer_is_made_once_even_if_a_restore_changes_its_turn() {
    let mut rig = Rig::at_defaults(&[10_000_000; 6]);
    let cold = use_descriptor(&mut rig);
    rig.cycle();
    rig.json("backup old.db");
    for words in ["--id a 0.01btc", "--id b 0.02btc", "--id a 0.01btc"] {
        rig.json(&format!("transfer {words}"));
    }
    assert_says(rig.refuses("transfer --id a 0.03btc"), "use a new id");
    settle(&rig, 1);
    let mut made = vec![(cold[0].clone(), 1_000_000), (cold[1].clone(), 2_000_000)];
    made.sort();
    assert_eq!(rig.received(1), made);

    let backup = rig.path("old.db");
    rig.set("database", backup.display());
    for (id, amount) in [("b", "0.02btc"), ("a", "0.01btc")] {
        rig.json(&format!("transfer --id {id} {amount}"));
    }
    rig.cycle();
    for (id, address) in [("b", &cold[1]), ("a", &cold[0])] {
        let shown = rig.show(id);
        assert_eq!([&shown["state"], &shown["address"]], ["confirmed", address]);
    }
    rig.json("resume");
    rig.json("transfer --id c 0.04btc");
    settle(&rig, 2);
    made.push((cold[2].clone(), 4_000_000));
    made.sort();
    assert_eq!(rig.received(0), made);
    rig.json("audit");
}

#[test]
fn a_transfer_takes_a_sweeps_place_and_goes_only_where_the_daemons_settings_say() {
    let mut rig = Rig::at_defaults(&[&[5_000_000; 2][..], &[200_000; 60]].concat());
    assert_says(rig.refuses("transfer --id t 0.01btc"), "set treasury.cold");
    rig.json("consolidate --fee-rate 2");
    let sweep = rig.pending();
    let own = rig.node.addresses("hot", "legacy", 1).unwrap()[0].to_string();
    rig.set("treasury.cold", own).json("transfer --id t 0.18btc");
    rig.json("transfer --id too-much 5btc");
    rig.cycle();
    assert_says(rig.shows("status"), "an address of the hot wallet");
    assert_eq!(rig.pending(), sweep);

    let cold = rig.recipient("bech32");
    rig.set("treasury.cold", &cold).cycle();
    let transfer = rig.pending();
    let has = |coin| transfer.input.iter().any(|input| input.previous_output == coin);
    assert!(sweep.input.iter().all(|input| has(input.previous_output)));
    assert_patient(&rig, &transfer);
    assert_eq!(rig.show("too-much")["waits_for"], "spare");
    assert_eq!(rig.json("cancel too-much")["state"], "cancelled");
    settle(&rig, 2);
    assert_eq!(rig.received(0), [(cold, 18_000_000)]);
    rig.json("audit");
}

#[test]
fn a_low_wallet_asks_once_for_a_refill_and_only_an_admin_transfers() {
    let mut rig = Rig::at_defaults(&[5_000_000]);
    let cold = rig.recipient("bech32m");
    rig.set("treasury.cold", &cold).set("treasury.low", "0.1btc").set("treasury.target", "0.3btc");
    settle(&rig, 1);
    let [asked] = &rig.events("treasury.refill")[..] else { panic!("not asked once") };
    let address = text(&asked["address"]);
    assert_eq!(asked["amount_sat"], 25_000_000);
    let known = rig.rpc("getaddressinfo", json!([address]));
    assert_eq!([&known["ismine"], &known["ischange"]], [true, false]);

    let tokens = ["submit", "admin"].map(|role| rig.token(role, role));
    let (_daemon, api) = rig.serve();
    let [client, admin] = tokens.map(|token| api.with(&token));
    let metric = format!("payoutd_refill_sat{{address=\"{address}\"}} 25000000");
    assert_says(text(&client.get("/metrics").1), &metric);
    assert_says(text(&client.get("/").1), address);

    let request = json!({"id": "t", "amount_sat": 90_000_000});
    assert_eq!(client.post("/v1/transfers", &request).0, 403);
    let redirected = json!({"id": "t", "amount_sat": 90_000_000, "address": address});
    assert_eq!(admin.post("/v1/transfers", redirected).0, 422);
    assert_eq!(admin.post("/v1/transfers", json!({"id": "auto-1", "amount_sat": 9000})).0, 422);
    assert_eq!([201, 200], [(); 2].map(|()| admin.post("/v1/transfers", &request).0));
    let namesake =
        json!({"id": "transfer:t", "address": cold, "amount_sat": 90_000_000, "priority": "low"});
    assert_eq!(client.post("/v1/payouts", namesake).0, 409);
    assert_eq!(client.post("/v1/payouts/transfer:t/cancel", "").0, 403);
    assert_eq!(client.get("/v1/payouts").1, json!([]));
    assert_eq!(client.get("/v1/transfers").1[0]["address"], cold);
    assert_says(text(&client.get("/").1), "transfer:t");
    assert_eq!(admin.post("/v1/transfers/t/cancel", "").1["state"], "cancelled");

    rig.fund(&[25_000_000]);
    wait_until("the request ends", || client.get("/v1/status").1["problems"] == json!([]));
    assert_eq!(rig.events("treasury.refill").len(), 1);
}

#[test]
fn in_a_pause_everything_that_is_not_frozen_goes_to_cold_storage_once() {
    let mut rig = Rig::at_defaults(&[&[10_000_000; 3][..], &[200_000; 60]].concat());
    use_descriptor(&mut rig);
    let frozen = rig.json("coins")[0].take();
    rig.json(&format!("freeze {}:{}", text(&frozen["txid"]), frozen["vout"]));
    rig.pay_with("sent", 1_000_000, "--priority high");
    rig.cycle();
    rig.pay_with("queued", 2_000_000, "--priority low");
    assert_says(rig.refuses("transfer --id out --all"), "payoutd pause");
    rig.json("pause");
    let moved = rig.json("transfer --id out --all");
    let states: Vec<_> = items(&moved["parts"]).iter().map(|part| text(&part["state"])).collect();
    assert_eq!(states, ["sent", "sent", "queued"], "free coins, the sweep's, and a batch's change");
    assert_eq!(moved["left"][0]["amount_sat"], 10_000_000);
    assert_says(&moved["parts"][2]["reason"], "if payouts stay paused");
    rig.set("treasury.low", "0.2btc");
    settle(&rig, 2);
    assert!(rig.events("treasury.refill").is_empty(), "a thief would get the refill");
    assert_eq!((balance(&rig), rig.show("queued")["state"].take()), (10_000_000, json!("queued")));

    rig.fund(&[5_000_000]);
    rig.json("transfer --id out --all");
    assert_eq!(balance(&rig), 15_000_000);
    assert_says(rig.refuses("transfer --id out 0.01btc"), "a transfer of everything");
    rig.json("audit");
    rig.json("statement");
}

#[test]
fn a_refill_that_awaits_screening_is_not_asked_for_again() {
    let mut rig = Rig::at_defaults(&[5_000_000]);
    rig.set("coins.screening", true).set("treasury.low", "0.1btc").set("treasury.target", "0.3btc");
    rig.cycle();
    let address = rig.json("status")["treasury"]["refill_address"].take();
    let address: bitcoin::Address<_> = text(&address).parse().unwrap();
    let script_pubkey = address.assume_checked().script_pubkey();
    for (sat, still_wanted) in [(1_000_000, json!(24_000_000)), (24_000_000, Value::Null)] {
        let value = bitcoin::Amount::from_sat(sat);
        let refill = vec![bitcoin::TxOut { value, script_pubkey: script_pubkey.clone() }];
        let raw =
            bitcoin::consensus::encode::serialize_hex(&rig.node.spend_faucet(refill).unwrap());
        rig.rpc("sendrawtransaction", json!([raw]));
        rig.mine(1);
        settle(&rig, 1);
        assert_eq!(rig.json("status")["treasury"]["refill_sat"], still_wanted);
    }
    assert_eq!(rig.events("treasury.refill").len(), 1);
}

#[test]
fn levels_and_destinations_that_make_no_sense_are_refused() {
    let mut app = App::without_node();
    let mut refusal = |key, value: &str| app.set(key, value).refuses("check --settings-only");
    assert_says(refusal("treasury.high", "1btc"), "needs treasury.cold");
    assert_says(
        refusal("treasury.cold", "bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4"),
        "treasury.cold",
    );
    assert_says(refusal("treasury.cold", &address(1)), "treasury.target");
    assert_says(refusal("treasury.target", "2btc"), "in that order");
}

#[test]
fn on_postgres_too() {
    on_postgres(the_excess_goes_cold_on_small_coins_and_leaves_the_queue_and_the_cap_alone);
    on_postgres(in_a_pause_everything_that_is_not_frozen_goes_to_cold_storage_once);
}

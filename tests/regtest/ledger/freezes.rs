//! A freeze follows the money, and each reason for one is lifted by itself.

use bitcoin::OutPoint;

use super::*;

fn outpoint(coin: &Value) -> OutPoint {
    format!("{}:{}", text(&coin["txid"]), coin["vout"]).parse().unwrap()
}

fn frozen(rig: &Rig) -> Vec<OutPoint> {
    let coins = rig.json("coins");
    items(&coins).iter().filter(|coin| coin["left_alone"] == "frozen").map(outpoint).collect()
}

fn locked(rig: &Rig) -> Vec<OutPoint> {
    sorted(items(&rig.rpc("listlockunspent", json!([]))).iter().map(outpoint).collect())
}

fn sorted(mut coins: Vec<OutPoint>) -> Vec<OutPoint> {
    coins.sort();
    coins
}

/// The one output of this transaction that is the wallet's.
fn own_output(rig: &Rig, txid: &Value) -> OutPoint {
    // One wallet hears of another's transaction a moment later.
    rig.rpc("syncwithvalidationinterfacequeue", json!([]));
    let decoded = rig.rpc("gettransaction", json!([txid, null, true]))["decoded"].take();
    let is_ours = |output: &&Value| {
        rig.rpc("getaddressinfo", json!([output["scriptPubKey"]["address"]]))["ismine"] == true
    };
    outpoint(
        &json!({"txid": txid, "vout": items(&decoded["vout"]).iter().find(is_ours).unwrap()["n"]}),
    )
}

#[test]
fn a_freeze_survives_the_senders_bump_and_spends_by_hand_and_locks_only_its_own() {
    let mut rig = Rig::at_fixed_rate(&[100_000]);
    let theirs = rig.free_coins()[0];
    rig.rpc("lockunspent", json!([false, [{"txid": theirs.txid, "vout": theirs.vout}], true]));
    rig.node.create_wallet("sender").unwrap();
    rig.node.fund("sender", "bech32", &[9_000_000]).unwrap();
    rig.cycle();
    let sender = |method, params| rig.node.call("sender", method, params).unwrap()["txid"].take();
    let to = rig.node.addresses("hot", "legacy", 1).unwrap()[0].to_string();
    let first = sender("send", json!([{to: btc(5_000_000)}, null, "unset", 2]));
    let origin = own_output(&rig, &first);
    rig.json(&format!("freeze {origin}"));
    let second = sender("bumpfee", json!([first, {"fee_rate": 10}]));
    let mut coin = own_output(&rig, &sender("bumpfee", json!([second, {"fee_rate": 20}])));
    rig.mine(1);

    rig.pay("needs-it", 1_000_000);
    for generation in 0..3 {
        if generation > 0 {
            let spend = rig.pay_by_hand(&[coin], &[(address(generation), 50_000)]);
            coin = own_output(&rig, &json!(spend.compute_txid()));
            rig.cycle();
            assert_eq!(rig.pending(), spend, "its unconfirmed change was spent");
        }
        settle(&rig);
        assert_eq!((frozen(&rig), rig.received(0)), (vec![coin], vec![]), "{generation}");
        assert!(locked(&rig).contains(&coin), "{generation}");
    }
    rig.restart_node(&[]);
    let by_hand = json!([{address(9): btc(50_000)}, null, "unset", 2]);
    assert_says(
        format!("{:#}", rig.node.call("hot", "send", by_hand).unwrap_err()),
        "Insufficient funds",
    );

    // A lock that is older than the freeze is the operator's, and stays.
    for words in
        [format!("freeze {theirs}"), format!("unfreeze {theirs}"), format!("unfreeze {origin}")]
    {
        rig.json(&words);
        rig.cycle();
    }
    assert_eq!(locked(&rig), [theirs]);
    rig.assert_paid_once();
}

#[test]
fn screening_and_a_persons_freeze_are_lifted_apart_and_a_screener_lifts_only_screening() {
    let mut rig = Rig::at_fixed_rate(&[]);
    rig.set("coins.screening", true).cycle();
    rig.fund(&[2_000_000, 3_000_000]);
    rig.pay("a", 1_000_000);
    rig.cycle();
    let [first, second] = frozen(&rig)[..] else { panic!("{}", rig.shows("coins")) };
    for coin in [first, second] {
        let reasons = rig.json(&format!("freeze {coin}"))["frozen_for"].take();
        assert_eq!(reasons, json!(["manual", "screening"]));
    }
    assert_says(rig.refuses(&format!("unfreeze {first}")), "--reason");
    let left = rig.json(&format!("unfreeze {first} --reason manual"))["frozen_for"].take();
    assert_eq!(left, json!(["screening"]));

    let token = rig.token("screener", "screen");
    let (daemon, api) = rig.serve();
    let (screener, coin) = (api.with(&token), second.to_string());
    let unfreeze = |request| screener.post("/v1/coins/unfreeze", request);
    assert_eq!(unfreeze(json!({"coin": coin, "reason": "manual"})).0, 403);
    for _ in 0..2 {
        assert_eq!(unfreeze(json!({"coin": coin})).1["frozen_for"], json!(["manual"]));
    }
    drop(daemon);
    rig.cycle();
    assert_eq!((rig.mempool().len(), locked(&rig)), (0, sorted(vec![first, second])));

    // Naming the whole deposit clears its screening too, and leaves the person's freeze.
    let (daemon, api) = rig.serve();
    assert_eq!(api.with(&token).post("/v1/coins/unfreeze", json!({"coin": first.txid})).0, 200);
    wait_until("the cleared coin pays", || rig.received(0) == rig.owed);
    drop(daemon);
    rig.assert_paid_once();
    assert_eq!((frozen(&rig), locked(&rig)), (vec![second], vec![second]));
}

#[test]
fn on_postgres_too() {
    on_postgres(a_freeze_survives_the_senders_bump_and_spends_by_hand_and_locks_only_its_own);
}

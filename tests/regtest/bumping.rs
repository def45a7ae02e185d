//! Stuck transactions clear themselves.

use bitcoin::Transaction;
use serde_json::json;

use payoutd_testkit::*;

/// A payout of 100,000 sat, sent at 10 sat/vB, for the tests that check fees to the satoshi.
fn sent(coins: &[u64]) -> (Rig, Transaction) {
    sent_by(Rig::at_fixed_rate(coins))
}

fn sent_by(mut rig: Rig) -> (Rig, Transaction) {
    rig.pay("a", 100_000);
    rig.cycle();
    let original = rig.pending();
    (rig, original)
}

fn keeps_inputs(replacement: &Transaction, original: &Transaction) -> bool {
    let is_kept = |old: &bitcoin::TxIn| {
        replacement.input.iter().any(|new| new.previous_output == old.previous_output)
    };
    original.input.iter().all(is_kept)
}

#[test]
fn a_late_transaction_is_replaced_from_its_change_when_the_rate_is_higher() {
    let (mut rig, original) = sent(&[1_000_000]);
    rig.mine_empty(5);
    rig.set("fees.fixed_rate", 30).cycle();
    assert_eq!(rig.pending(), original, "it is not yet late");
    rig.mine_empty(1);
    rig.set("fees.fixed_rate", 10).cycle();
    assert_eq!(rig.pending(), original, "the rate is no higher");
    rig.set("fees.fixed_rate", 30).cycle();
    let replacement = rig.pending();
    assert!(keeps_inputs(&replacement, &original));
    assert_eq!(rig.fee(replacement.compute_txid()), 226 * 30);
    rig.assert_paid_once();
    assert_eq!(rig.show("a")["fee_sat"], 226 * 30);
}

#[test]
fn a_transaction_without_change_gains_a_coin() {
    let (mut rig, original) = sent(&[101_920, 60_000]);
    rig.mine_empty(6);
    rig.set("fees.fixed_rate", 30).cycle();
    assert!(keeps_inputs(&rig.pending(), &original));
    assert_eq!(rig.fee(rig.pending().compute_txid()), 374 * 30);
    rig.assert_paid_once();
}

/// In a market at 4 to 8 sat/vB, the first coin pays 100,000 sat without change.
fn sent_without_change() -> (Rig, Transaction) {
    let (rig, original) = sent_by(Rig::at_defaults(&[100_000 + 192 * 7, 5_000_000]));
    assert_eq!((text(&rig.json("batches")[0]["method"]), original.output.len()), ("knapsack", 1));
    (rig, original)
}

#[test]
fn an_exact_fit_is_given_up_to_meet_the_deadline() {
    let (mut rig, original) = sent_without_change();
    for _ in 0..4 {
        assert_eq!(rig.pending(), original, "it has time");
        rig.outbid(1, 30.0);
        rig.cycle();
    }
    let bumped = rig.pending();
    assert!(keeps_inputs(&bumped, &original) && bumped.input.len() == 2);
    assert!(rig.package_rate(bumped.compute_txid()) >= 30.0);
    rig.assert_paid_once();
}

#[test]
fn a_batch_without_change_is_topped_up_and_the_newcomer_follows_if_the_old_version_wins() {
    let (mut rig, original) = sent_without_change();
    // It needs another coin for a bump anyway, so the newcomer costs only its output.
    rig.outbid(4, 15.0);
    rig.pay("b", 70_000);
    rig.cycle();
    let joined = rig.pending();
    assert!(keeps_inputs(&joined, &original) && joined.input.len() == 2);
    rig.node.mine_exactly(std::slice::from_ref(&original)).unwrap();
    rig.cycle();
    let added = rig.pending().input[0].previous_output;
    assert!(joined.input.iter().any(|input| input.previous_output == added));
    rig.assert_paid_once();
}

#[test]
fn a_bump_without_a_rate_makes_a_difference() {
    let (rig, original) = sent_by(Rig::at_defaults(&[1_000_000]));
    let mut paid = rig.package_rate(original.compute_txid());
    for _ in 0..2 {
        rig.json("bump a");
        let before = std::mem::replace(&mut paid, rig.package_rate(rig.pending().compute_txid()));
        assert!(paid >= before * 1.24 && paid >= before + 1.0, "from {before} to {paid}");
    }
}

#[test]
fn the_caps_bound_a_bump() {
    let (mut rig, _) = sent(&[1_000_000]);
    rig.mine_empty(6);
    rig.set("fees.fixed_rate", 500).set("fees.max_rate", 20).cycle();
    assert_eq!(rig.fee(rig.pending().compute_txid()), 226 * 20);
    rig.mine_empty(1);
    rig.unset("fees.max_rate").set("fees.max_batch_fee", "6000sat").cycle();
    assert_eq!(rig.fee(rig.pending().compute_txid()), 6000);
    rig.mine_empty(1);
    rig.cycle();
    assert_says(&rig.show("a")["reason"], "fees.max_batch_fee");
    rig.assert_paid_once();
}

#[test]
fn a_child_pays_where_a_recipient_has_made_replacing_expensive() {
    let (mut rig, original) = sent(&[1_000_000]);
    // A large, cheap child: a replacement would have to outbid its whole fee.
    let outputs: Vec<_> = (0..150).map(|number| json!({address(number): btc(600)})).collect();
    let vout = int(&rig.show("a")["vout"]);
    let pin = json!([[{"txid": original.compute_txid(), "vout": vout}], outputs]);
    let raw = rig.rpc("createrawtransaction", pin);
    let signed = rig.node.call("recipients", "signrawtransactionwithwallet", json!([raw])).unwrap();
    rig.rpc("sendrawtransaction", json!([signed["hex"]]));
    rig.mine_empty(6);
    rig.set("fees.fixed_rate", 20).cycle();

    let child = rig.json("batches")[1].take();
    assert_eq!((text(&child["method"]), int(&child["parent"])), ("child", 1));
    let entry = rig.rpc("getmempoolentry", json!([child["txid"]]));
    assert!(sat(&entry["fees"]["ancestor"]) >= 20 * int(&entry["ancestorsize"]));
    rig.mine(1);
    rig.cycle();
    assert_eq!(rig.show("a")["txid"], original.compute_txid().to_string());
    assert_eq!(rig.json("status")["confirmed_fee_sat"], 2260 + rig.fee(&child["txid"]));
}

#[test]
fn a_child_pays_where_replacing_is_refused() {
    let (mut rig, original) = sent_by(Rig::at_defaults(&[1_000_000]));
    let (proxy, mut tests) = (rig.proxy(), 0..);
    proxy.on("testmempoolaccept", move || match tests.next() {
        Some(0) => Action::Edit(Box::new(|result| {
            result[0]["reject-reason"] = "too many potential replacements".into()
        })),
        _ => Action::Pass,
    });
    assert_eq!(rig.json("bump a --fee-rate 40")["method"], "child");
    assert!(rig.mempool().contains(&json!(original.compute_txid())) && rig.mempool().len() == 2);
    rig.assert_paid_once();
}

#[test]
fn bump_by_hand_works_with_and_without_the_daemon() {
    let (mut rig, _) = sent(&[1_000_000]);
    rig.json("bump a --fee-rate 15");
    assert_eq!(rig.fee(rig.pending().compute_txid()), 226 * 15);
    let daemon = rig.spawn();
    wait_until("the daemon runs", || rig.json("status")["daemon_running"] == true);
    rig.json(&format!("bump {} --fee-rate 25", rig.pending().compute_txid()));
    assert_eq!(rig.fee(rig.pending().compute_txid()), 226 * 25);
    assert_says(rig.refuses("bump a --fee-rate 12"), "not bumped");
    assert_says(rig.refuses("bump a --fee-rate 2000"), "max_rate");
    drop(daemon);
    rig.assert_paid_once();
}

#[test]
fn the_original_confirms_instead_of_its_replacement() {
    let (mut rig, original) = sent(&[101_920, 60_000]);
    rig.json("bump a --fee-rate 30");
    rig.node.mine_exactly(std::slice::from_ref(&original)).unwrap();
    rig.assert_paid_once();
    let payout = rig.show("a");
    assert_eq!(
        (text(&payout["txid"]), int(&payout["fee_sat"])),
        (&*original.compute_txid().to_string(), 1920)
    );
    rig.pay("from-the-added-coin", 50_000);
    rig.assert_paid_once();
}

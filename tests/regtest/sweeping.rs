//! Consolidation on a real wallet.

use serde_json::json;

use payoutd_testkit::*;

fn with_small_coins() -> Rig {
    Rig::at_defaults(&[&[5_000_000; 2][..], &[20_000; 60], &[140 * 4; 5]].concat())
}

#[test]
fn a_sweep_bids_low_beside_a_payout_and_the_books_show_it_apart() {
    let mut rig = with_small_coins();
    rig.pay("a", 100_000);
    rig.cycle();
    let mut sent: Vec<_> = rig.mempool().iter().map(|txid| rig.transaction(txid)).collect();
    sent.sort_by_key(|transaction| transaction.input.len());
    let [payment, sweep] = &sent[..] else { panic!("{} transactions", sent.len()) };
    assert!(sweep.input.len() > 40 && sweep.output.len() == 1);
    assert!(rig.package_rate(sweep.compute_txid()) < 5.1, "what the cheapest blocks took");
    rig.assert_paid_once();
    let coins = rig.rpc("listunspent", json!([]));
    assert_eq!(
        items(&coins).iter().filter(|coin| sat(&coin["amount"]) == 560).count(),
        5,
        "not worth their inputs"
    );
    assert!(items(&coins).len() >= 5 + 6, "a spread of coins is kept");

    let rows = rig.json("export");
    let fee_of =
        |kind: &str| int(&items(&rows).iter().find(|row| row["kind"] == kind).unwrap()["fee_sat"]);
    assert_eq!(fee_of("payout"), rig.fee(payment.compute_txid()));
    assert_eq!(fee_of("consolidation"), rig.fee(sweep.compute_txid()));
}

#[test]
fn a_sweep_of_its_own_keeps_to_the_rate_cap_and_the_daily_budget() {
    let mut rig = with_small_coins();
    rig.set("consolidation.max_rate", 0.5).cycle();
    assert_eq!(rig.mempool().len(), 0);
    rig.mine(1);
    rig.unset("consolidation.max_rate").set("consolidation.daily_budget", "15000sat").cycle();
    assert_eq!(rig.json("batches")[0]["method"], "consolidation");
    assert!((14_000..=15_000).contains(&rig.fee(rig.pending().compute_txid())));
    rig.mine(1);
    rig.cycle();
    assert_eq!(rig.mempool().len(), 0);
}

#[test]
fn a_wallet_of_one_coin_splits_its_change() {
    let mut rig = Rig::at_defaults(&[10_000_000]);
    rig.pay("a", 10_000);
    rig.cycle();
    assert_eq!(rig.pending().output.len(), 3);
    rig.assert_paid_once();
}

#[test]
fn nothing_is_swept_until_the_old_senders_payments_are_dismissed() {
    let rig = with_small_coins();
    let large = rig.rpc("listunspent", json!([1, 99, [], true, {"minimumAmount": 0.01}]));
    let coin = format!("{}:{}", text(&large[0]["txid"]), large[0]["vout"]).parse().unwrap();
    rig.pay_by_hand(&[coin], &[(address(1), 1_000_000)]);
    rig.mine(1);
    let plan = rig.json("plan");
    assert!(items(&plan["batches"]).is_empty() && text(&plan["no_sweeps"]).contains("dismiss"));
    rig.cycle();
    assert_eq!(rig.mempool().len(), 0);
    assert!(rig.shows("status").contains("nothing is swept automatically"));
    rig.json("dismiss --before now");
    rig.cycle();
    assert!(rig.pending().input.len() > 40);
    assert!(!rig.shows("status").contains("nothing is swept automatically"));
}

#[test]
fn rotated_descriptors_are_drained_to_the_last_coin() {
    let rig = Rig::at_defaults(&[&[5_000_000; 3][..], &[200_000; 9]].concat());
    let old_coins = rig.free_coins();
    rig.node.create_wallet("successor").unwrap();
    let listed = rig.node.call("successor", "listdescriptors", json!([true])).unwrap();
    rig.rpc("importdescriptors", json!([listed["descriptors"]]));
    let coins = rig.json("coins");
    assert!(items(&coins).iter().all(|coin| coin["is_retired"] == true));
    assert!(rig.shows("coins").contains("Still on retired descriptors: 16,800,000 sat"));
    for _ in 0..4 {
        rig.cycle();
        rig.mine(1);
    }
    let left = rig.free_coins();
    assert!(left.len() >= 2 && left.iter().all(|coin| !old_coins.contains(coin)), "{left:?}");
    assert!(items(&rig.json("coins")).iter().all(|coin| coin["is_retired"] == false));
    assert!(sat(&rig.rpc("getbalance", json!([]))) > 16_790_000);
}

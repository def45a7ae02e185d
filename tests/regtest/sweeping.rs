//! Consolidation on a real wallet.

use serde_json::json;

use crate::support::*;

/// A wallet of small coins whose daemon has seen twelve dear blocks.
fn after_dear_blocks() -> Rig {
    let mut rig = Rig::new(&[&[5_000_000][..], &[20_000; 60], &[280; 5]].concat());
    rig.unset("consolidation.enabled");
    for rate in 20..32 {
        rig.set("fees.fixed_rate", rate).cycle();
        assert_eq!(rig.mempool().len(), 0, "nothing is known to be cheap yet");
        rig.mine(1);
    }
    rig.set("fees.fixed_rate", 2);
    rig
}

#[test]
fn a_cheap_block_sweeps_beside_a_payout_and_the_books_show_it_apart() {
    let mut rig = after_dear_blocks();
    rig.pay("a", 100_000);
    rig.cycle();
    let mut sent: Vec<_> = rig.mempool().iter().map(|txid| rig.transaction(txid)).collect();
    sent.sort_by_key(|transaction| transaction.input.len());
    let [payment, sweep] = &sent[..] else { panic!("{} transactions", sent.len()) };
    assert!(sweep.input.len() > 40 && sweep.output.len() == 1);
    rig.assert_paid_once();
    let coins = rig.rpc("listunspent", json!([]));
    assert_eq!(
        items(&coins).iter().filter(|coin| sat(&coin["amount"]) == 280).count(),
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
    let mut rig = after_dear_blocks();
    rig.set("consolidation.max_rate", 1).cycle();
    assert_eq!(rig.mempool().len(), 0);
    rig.mine(1);
    rig.unset("consolidation.max_rate").set("consolidation.daily_budget", "5000sat").cycle();
    assert_eq!(rig.json("batches")[0]["method"], "consolidation");
    assert!((4000..=5000).contains(&rig.fee(rig.pending().compute_txid())));
    rig.mine(1);
    rig.cycle();
    assert_eq!(rig.mempool().len(), 0);
}

#[test]
fn a_wallet_of_one_coin_splits_its_change() {
    let mut rig = Rig::new(&[10_000_000]);
    rig.pay("a", 10_000);
    rig.unset("consolidation.enabled").cycle();
    assert_eq!(rig.pending().output.len(), 3);
    rig.assert_paid_once();
}

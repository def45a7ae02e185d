//! Deposits that are young, or that a reorg undoes.

use bitcoin::{Amount, Transaction, TxOut};
use serde_json::json;

use payoutd_testkit::*;

#[test]
fn a_deposit_waits_for_its_confirmations_and_change_does_not() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.set("chain.deposit_confirmations", 3);
    rig.pay("a", 100_000);
    for _ in 0..2 {
        rig.cycle();
        assert_says(&rig.show("a")["reason"], "deposit to confirm");
        rig.mine(1);
    }
    for next in ["b", "c"] {
        rig.cycle();
        assert_eq!(rig.mempool().len(), 1);
        rig.mine(1);
        rig.pay(next, 100_000);
    }
    rig.assert_paid_once();
}

/// Sends a payout on a deposit of 1,000,000 sat, and then undoes the deposit's parent. Returns those two.
fn undo_parent(rig: &mut Rig, payout: i64) -> [Transaction; 2] {
    let script_pubkey = rig.node.addresses("hot", "legacy", 1).unwrap()[0].script_pubkey();
    let parent = rig.node.spend_faucet(Vec::new()).unwrap();
    let deposit = TxOut { value: Amount::from_sat(1_000_000), script_pubkey };
    let both = [parent, rig.node.spend_faucet(vec![deposit]).unwrap()];
    rig.node.mine_exactly(&both).unwrap();
    rig.pay("a", payout);
    rig.cycle();
    // They pay no fee, so they do not return to the mempool.
    rig.node.reorg(1).unwrap();
    rig.evict_all();
    rig.cycle();
    assert_says(&rig.show("a")["reason"], "reorg undid");
    rig.mine(6);
    both
}

#[test]
fn a_person_writes_a_vanished_deposit_off_and_its_return_pays_nobody_twice() {
    let mut rig = Rig::at_defaults(&[500_000]);
    let undone = undo_parent(&mut rig, 100_000);
    rig.cycle();
    assert_eq!(rig.state("a"), "blocked");
    assert_says(rig.refuses("cancel a"), "can still pay it");
    let first = rig.transaction(&rig.events("payout.sent")[0]["txid"]);
    rig.json("resolve a --release");
    rig.assert_paid_once();

    rig.node.mine_exactly(&undone).unwrap();
    rig.cycle();
    rig.mine(1);
    assert!(rig.node.mine_exactly(&[first]).is_err(), "the first version can still be mined");
    rig.assert_paid_once();
}

#[test]
fn a_batch_that_has_another_coin_is_rebuilt_around_that() {
    let mut rig = Rig::at_defaults(&[900_000, 800_000]);
    undo_parent(&mut rig, 1_500_000);
    rig.assert_paid_once();
    assert_eq!(rig.json("batches")[0]["versions"], json!(2));
}

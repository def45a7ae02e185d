//! Miners and operators change the chain under the daemon.

use bitcoin::{ScriptBuf, TxOut};
use serde_json::json;

use payoutd_testkit::*;

fn sent() -> Rig {
    let mut rig = Rig::at_defaults(&[1_000_000; 2]);
    rig.pay("a", 100_000);
    rig.cycle();
    rig
}

#[track_caller]
fn assert_booked_under(rig: &mut Rig, txid: String) {
    rig.assert_paid_once();
    let payout = rig.show("a");
    assert_eq!((text(&payout["txid"]), int(&payout["fee_sat"])), (&*txid, rig.fee(&txid)));
}

#[test]
fn a_miner_changes_the_txid() {
    let mut rig = sent();
    let mut twin = rig.pending();
    twin.input[0].script_sig =
        ScriptBuf::from_bytes([&[0], twin.input[0].script_sig.as_bytes()].concat());
    rig.node.mine_exactly(std::slice::from_ref(&twin)).unwrap();
    assert_booked_under(&mut rig, twin.compute_txid().to_string());
}

#[test]
fn an_operator_runs_bumpfee() {
    let mut rig = sent();
    let bumped = rig.rpc("bumpfee", json!([rig.pending().compute_txid()]));
    assert_booked_under(&mut rig, text(&bumped["txid"]).to_owned());
}

#[test]
fn a_replacement_with_a_backdated_lock_time_is_not_taken_for_one_that_miners_lack() {
    let mut rig = sent();
    let mut bumped = rig.pending();
    let change = bumped.output.iter_mut().find(|it| it.value.to_sat() != 100_000).unwrap();
    change.value -= bitcoin::Amount::from_sat(500);
    bumped.lock_time = bitcoin::absolute::LockTime::from_consensus(150);
    let unsigned = bitcoin::consensus::encode::serialize_hex(&bumped);
    let signed = rig.rpc("signrawtransactionwithwallet", json!([unsigned]));
    let txid = rig.rpc("sendrawtransaction", json!([signed["hex"]]));
    assert_booked_under(&mut rig, text(&txid).to_owned());
}

#[test]
fn a_signed_payout_whose_coin_is_spent_by_hand_returns_only_after_finality() {
    let mut rig = sent();
    let theft = rig.spend_by_hand(rig.pending().input[0].previous_output, &address(1), 990_000);
    rig.node.mine_exactly(&[theft]).unwrap();
    for _ in 1..6 {
        rig.cycle();
        assert_eq!((rig.state("a"), rig.mempool().len()), ("sent".to_owned(), 0));
        assert_says(&rig.show("a")["reason"], "spent one of its coins");
        rig.mine(1);
    }
    rig.cycle();
    assert_eq!(rig.mempool().len(), 1);
    rig.assert_paid_once();
}

#[test]
fn a_spend_by_hand_that_pays_one_payout_leaves_only_the_other_to_pay() {
    let mut rig = Rig::at_defaults(&[200_000, 150_000]);
    let paid = rig.pay("a", 100_000);
    rig.pay("b", 50_000);
    rig.cycle();
    let spend = rig.spend_by_hand(rig.pending().input[0].previous_output, &paid, 100_000);
    rig.node.mine_exactly(std::slice::from_ref(&spend)).unwrap();
    assert_booked_under(&mut rig, spend.compute_txid().to_string());
}

#[test]
fn a_held_payout_whose_coin_is_spent_by_hand_returns_at_once() {
    // A pair needs an exact fit.
    let mut rig = Rig::at_fixed_rate(&[Rig::PAIR_COIN, 5_000_000]);
    rig.pay_pair("p");
    rig.cycle();
    let change = bitcoin::OutPoint::new(
        rig.pending().compute_txid(),
        1 - int(&rig.show("p0")["vout"]) as u32,
    );
    rig.mine(1);
    rig.node.mine_exactly(&[rig.spend_by_hand(change, &address(1), 290_000)]).unwrap();
    rig.cycle();
    assert_eq!(rig.received(0).len(), 2);
    rig.assert_paid_once();
}

#[test]
fn a_reorg_takes_a_confirmed_payout_back_to_sent() {
    let mut rig = sent();
    rig.mine(2);
    let daemon = rig.spawn();
    wait_until("it is confirmed", || rig.show("a")["confirmations"] == 2);
    rig.node.reorg(2).unwrap();
    wait_until("it is sent again", || rig.state("a") == "sent");
    assert_eq!(rig.json("status")["confirmed_fee_sat"], 0);
    drop(daemon);
    rig.evict_all();
    rig.assert_paid_once();
}

#[test]
fn a_reorg_removes_a_parent_whose_child_is_out_and_another_version_confirms() {
    // A pair needs an exact fit.
    let mut rig = Rig::at_fixed_rate(&[Rig::PAIR_COIN, 5_000_000]);
    rig.pay_pair("p");
    rig.cycle();
    let mut twin = rig.pending();
    for _ in 0..2 {
        rig.mine(1);
        rig.cycle();
    }
    rig.node.reorg(2).unwrap();
    rig.evict_all();
    rig.cycle();
    assert_eq!((rig.count("sent"), rig.mempool().len()), (2, 2));

    twin.input[0].script_sig =
        ScriptBuf::from_bytes([&[0], twin.input[0].script_sig.as_bytes()].concat());
    rig.node.mine_exactly(std::slice::from_ref(&twin)).unwrap();
    rig.cycle();
    // On the twin's change it cannot share a chain with the old child, so it need not wait.
    assert!(
        rig.pending().input.iter().any(|input| input.previous_output.txid == twin.compute_txid())
    );
    rig.assert_paid_once();
}

#[test]
fn a_reorg_takes_back_a_deposit_that_was_spent_while_the_daemon_is_down() {
    let mut rig = Rig::at_defaults(&[500_000]);
    let script_pubkey = rig.node.addresses("hot", "legacy", 1).unwrap()[0].script_pubkey();
    let deposit = TxOut { value: bitcoin::Amount::from_sat(1_000_000), script_pubkey };
    let mut deposit = rig.node.spend_faucet(vec![deposit]).unwrap();
    rig.node.mine_exactly(std::slice::from_ref(&deposit)).unwrap();
    rig.pay("a", 100_000);
    rig.cycle();
    rig.mine(1);
    rig.cycle();
    assert_eq!(rig.state("a"), "confirmed");

    rig.node.reorg(2).unwrap();
    deposit.output[0].script_pubkey = Regtest::faucet_address().script_pubkey();
    rig.node.mine_exactly(&[deposit]).unwrap();
    rig.cycle();
    assert_eq!((rig.state("a"), rig.mempool().len()), ("sent".to_owned(), 0));
    rig.assert_paid_once();
}

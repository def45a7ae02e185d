//! A 2-of-3 wallet whose keys are in three other wallets.
//!
//! The rate is fixed, since a fee shows whether each input's weight was foreseen.

use std::process::Stdio;

use bitcoin::Psbt;

use super::*;

/// The signers are the wallets `A`, `B` and `C`. Payout `a` awaits them.
fn two_of_three() -> Rig {
    let mut rig = Rig::at_fixed_rate(&[]);
    create_wallet(&rig, "watch", TWO_OF_THREE, "");
    ["A", "B", "C"].iter().for_each(|key| create_wallet(&rig, key, TWO_OF_THREE, key));
    pay_from(&mut rig, "watch", "p2wsh", &[1_000_000, 1_000_001]);
    rig.pay("a", 1_500_000);
    rig.cycle();
    rig
}

fn tally(batch: &Value) -> [i64; 2] {
    [int(&batch["signatures_had"]), int(&batch["signatures_needed"])]
}

#[test]
fn signers_take_a_batch_through_a_fee_bump_and_a_top_up() {
    let mut rig = two_of_three();
    assert_eq!(tally(&rig.json("batches")[0]), [0, 2]);
    let psbt = export(&rig);
    let by_c = sign(&rig, "C", &psbt);
    for _ in 0..2 {
        assert_eq!(tally(&hand_back(&rig, &by_c)), [1, 2]);
    }
    rig.cycle();
    assert_eq!((tally(&rig.json("batches")[0]), rig.mempool().len()), ([1, 2], 0));
    assert_says(&rig.show("a")["reason"], "1 of 2");
    let txid = hand_back(&rig, sign(&rig, "A", &psbt))["txid"].take();
    rig.cycle();
    assert_eq!(rig.mempool(), std::slice::from_ref(&txid));
    assert_eq!(hand_back(&rig, sign(&rig, "B", &psbt))["txid"], txid, "a late signer");

    rig.mine_empty(6);
    rig.set("fees.fixed_rate", 30).cycle();
    assert_eq!(tally(&rig.json("batches")[0]), [0, 2]);
    // The second signer gets the first one's signature, and finishes the PSBT.
    hand_back(&rig, sign(&rig, "B", &export(&rig)));
    hand_back(&rig, sign(&rig, "C", &export(&rig)));
    rig.cycle();
    assert_pays(&rig, 30, "raised");

    let raised = rig.mempool();
    rig.pay("b", 100_000);
    rig.cycle();
    sign_apart(&rig, &["B", "A"]);
    assert!(rig.mempool().len() == 1 && rig.mempool() != raised, "{}", rig.shows("batches"));
    rig.assert_paid_once();
    assert_eq!(rig.show("a")["txid"], rig.show("b")["txid"]);
}

#[test]
fn one_file_may_hold_several_forms() {
    let mut rig = two_of_three();
    let psbt = export(&rig);
    let unsigned = psbt.parse::<Psbt>().unwrap().unsigned_tx;
    let raw = bitcoin::consensus::encode::serialize_hex(&unsigned);
    let half_signed = rig.node.call("A", "signrawtransactionwithwallet", json!([raw])).unwrap();
    let by_b = sign(&rig, "B", &psbt).parse::<Psbt>().unwrap().serialize_hex();
    let batch = hand_back(&rig, format!("{}\n{by_b}\n{by_b}\n", text(&half_signed["hex"])));
    assert_eq!(tally(&batch), [2, 2]);
    rig.assert_paid_once();
}

#[test]
fn a_signature_that_is_wrong_or_covers_too_little_is_not_kept() {
    let mut rig = two_of_three();
    let psbt = export(&rig);
    let mut swapped: Psbt = sign(&rig, "A", &psbt).parse().unwrap();
    let other = *swapped.inputs[1].partial_sigs.values().next().unwrap();
    swapped.inputs[0].partial_sigs.values_mut().for_each(|signature| *signature = other);
    let mut loose = rig.node.call("A", "walletprocesspsbt", json!([psbt, true, "NONE"])).unwrap();
    let finished = rig.node.call("B", "walletprocesspsbt", json!([loose["psbt"], true, "NONE"]));
    for bad in [swapped.to_string().into(), loose["psbt"].take(), finished.unwrap()["hex"].take()] {
        rig.write("bad", text(&bad));
        assert_says(rig.refuses("psbt import bad"), "input 0 is not valid");
    }
    assert_eq!(tally(&rig.json("batches")[0]), [0, 2]);
    sign_apart(&rig, &["A", "B"]);
    rig.assert_paid_once();
}

#[test]
fn a_signer_command_counts_as_one_signer() {
    let mut rig = two_of_three();
    let psbt = export(&rig);
    rig.write("by-a", sign(&rig, "A", &psbt));
    let command = json!(["cat", rig.path("by-a")]);
    rig.write("payoutd.toml", rig.read("payoutd.toml") + &format!("[signer]\ncommand = {command}"));
    rig.cycle();
    assert_eq!(tally(&rig.json("batches")[0]), [1, 2]);
    hand_back(&rig, sign(&rig, "C", &psbt));
    rig.assert_paid_once();
}

#[test]
fn signers_who_answer_at_once_are_both_counted() {
    let mut rig = two_of_three();
    let psbt = export(&rig);
    ["A", "B"].iter().for_each(|key| rig.write(key, sign(&rig, key, &psbt)));
    let imports = ["A", "B"].map(|key| {
        rig.command(&format!("psbt import {key}")).stdout(Stdio::null()).spawn().unwrap()
    });
    assert!(imports.map(|mut import| import.wait().unwrap().success()) == [true; 2]);
    rig.assert_paid_once();
}

#[test]
fn a_node_that_holds_one_key_waits_for_another_signer() {
    let mut rig = Rig::at_fixed_rate(&[]);
    ["A", "B"].iter().for_each(|key| create_wallet(&rig, key, TWO_OF_THREE, key));
    pay_from(&mut rig, "A", "p2wsh", &[1_000_000]);
    rig.pay("a", 500_000);
    rig.cycle();
    sign_apart(&rig, &["A", "B"]);
    rig.assert_paid_once();
}

#[test]
fn no_psbt_is_handed_out_that_the_controls_would_stop() {
    let mut rig = two_of_three();
    rig.write("blocked", &rig.owed[0].0);
    let blocklist = rig.path("blocked");
    for (control, value) in
        [("blocklist_file", blocklist.to_str().unwrap()), ("daily_cap", "1000sat")]
    {
        let key = format!("controls.{control}");
        assert_eq!(rig.set(&key, value).json("psbt export"), json!([]), "{control}");
        rig.unset(&key);
    }
    sign_apart(&rig, &["A", "C"]);
    rig.assert_paid_once();
}

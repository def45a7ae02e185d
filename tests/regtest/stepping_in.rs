//! Operators pay by hand, recall batches and dismiss old history.

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction};
use serde_json::{Value, json};

use payoutd_testkit::*;

fn coins_of(transaction: &Transaction) -> Vec<OutPoint> {
    transaction.input.iter().map(|input| input.previous_output).collect()
}

/// For what the wallet's `send` refuses to build, such as two outputs to one address. Returns the txid.
fn sign_and_send(rig: &Rig, unsigned_hex: &str) -> Value {
    let signed = rig.rpc("signrawtransactionwithwallet", json!([unsigned_hex]));
    rig.rpc("sendrawtransaction", json!([signed["hex"]]))
}

/// The batch of `a` and `b` has no change, so its fee bump adds a coin. Returns the first version and that coin.
fn bumped_with_an_added_coin() -> (Rig, Transaction, OutPoint) {
    // No change needs an exact fit.
    let mut rig = Rig::at_fixed_rate(&[152_260, 5_000_000, 4_000_000]);
    rig.pay("a", 100_000);
    rig.pay("b", 50_000);
    rig.cycle();
    let first = rig.pending();
    rig.json("bump a --fee-rate 30");
    let added = coins_of(&rig.pending()).into_iter().find(|coin| !coins_of(&first).contains(coin));
    (rig, first, added.unwrap())
}

#[test]
fn a_hand_payment_on_the_added_coin_makes_the_first_version_impossible_at_once() {
    for is_paused in [false, true] {
        let (mut rig, first, added) = bumped_with_an_added_coin();
        rig.pay_by_hand(&[added], &rig.owed[..1]);
        rig.json(if is_paused { "pause" } else { "resume" });
        rig.cycle();
        let withdrawn = rig.mempool();
        rig.cycle();
        assert_eq!(rig.mempool(), withdrawn, "it is withdrawn only once");
        rig.mine(1);
        assert!(rig.node.mine_exactly(&[first]).is_err(), "the first version can still be mined");
        assert_eq!(
            rig.received(1).len(),
            if is_paused { 1 } else { 2 },
            "the other payout goes on"
        );
        rig.json("resume");
        rig.assert_paid_once();
        rig.json("audit");
    }
}

#[test]
fn a_payout_that_is_paid_twice_before_any_cycle_is_reported() {
    let (rig, first, added) = bumped_with_an_added_coin();
    let by_hand = rig.pay_by_hand(&[added], &rig.owed[..1]);
    rig.node.mine_exactly(&[by_hand, first]).unwrap();
    rig.cycle();
    let output = rig.command("audit --json").output().unwrap();
    let findings = serde_json::from_slice::<Value>(&output.stdout).unwrap()["findings"].take();
    assert_eq!((output.status.code(), items(&findings).len()), (Some(1), 1));
    assert_eq!([&findings[0]["kind"], &findings[0]["payout_id"]], ["paid_twice", "a"]);
    assert_eq!(rig.events("audit.finding")[0]["payout_id"], "a");
}

#[test]
fn of_two_hand_payments_on_a_batchs_coins_one_may_be_an_equal_payouts() {
    let (mut rig, first, added) = bumped_with_an_added_coin();
    let (address, sat) = rig.owed[0].clone();
    rig.pay_to("twin", &address, sat);
    for coin in [coins_of(&first)[0], added] {
        rig.pay_by_hand(&[coin], &[(address.clone(), sat)]);
    }
    rig.cycle();
    assert_eq!(rig.state("twin"), "blocked");
    rig.mine(1);
    rig.cycle();
    rig.json("resolve twin --paid");
    rig.mine(6);
    rig.assert_paid_once();
}

#[test]
fn no_other_output_is_guessed_when_an_equal_payout_has_the_exact_one() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let address = rig.pay("a", 100_000);
    rig.pay_to("twin", &address, 100_000);
    rig.cycle();
    let gift = (address, 30_000);
    let mut by_hand = rig.pending();
    by_hand.input[0].script_sig = ScriptBuf::new();
    let output = by_hand.output.iter_mut().find(|output| output.value.to_sat() == 100_000);
    output.unwrap().value = Amount::from_sat(30_000);
    let txid = text(&sign_and_send(&rig, &serialize_hex(&by_hand))).to_owned();
    rig.mine(6);
    rig.cycle();
    assert_says(rig.refuses(&format!("resolve twin --paid --txid {txid}")), "equal payout \"a\"");
    rig.json("resolve twin --release");
    rig.cycle();
    let paid_in_full = rig.received(0).iter().filter(|it| **it != gift).count();
    assert_eq!(paid_in_full, 2);
}

#[test]
fn nothing_is_built_on_a_version_that_cannot_be_cancelled() {
    // The batch must pay just the highest rate allowed.
    let mut rig = Rig::at_fixed_rate(&[1_000_000]);
    let banned = rig.pay("a", 100_000);
    rig.cycle();
    rig.write("banned.txt", banned);
    rig.set("controls.blocklist_file", "banned.txt").set("fees.max_rate", 10);
    rig.json(&format!("pay --id b {} 50000sat --priority high", rig.recipient("legacy")));
    rig.cycle();
    assert_eq!((rig.state("b"), rig.mempool().len()), ("queued".to_owned(), 1));
    assert_says(&rig.json("batches")[0]["reason"], "it must be replaced, but");
}

#[test]
fn a_hand_payment_with_other_coins_takes_the_payout_out_of_its_batch() {
    let mut rig = Rig::at_defaults(&[1_000_000, 900_000]);
    rig.pay("a", 100_000);
    rig.pay("b", 50_000);
    rig.cycle();
    let by_hand = rig.pay_by_hand(&rig.free_coins(), &rig.owed[..1]).compute_txid();
    rig.cycle();
    assert_says(&rig.show("a")["reason"], &by_hand.to_string());
    assert_says(rig.refuses("cancel a"), "may have been paid");
    rig.mine(1);
    rig.cycle();
    assert_eq!([rig.state("a"), rig.state("b")], ["blocked", "confirmed"]);
    rig.json("resolve a --paid");
    rig.assert_paid_once();
    assert_eq!(rig.json("audit")["unexplained_count"], 0);
}

#[test]
fn a_signed_payout_that_is_released_rejoins_its_batch() {
    let mut rig = Rig::at_defaults(&[1_000_000, 900_000]);
    let address = rig.pay("a", 100_000);
    rig.pay("b", 50_000);
    rig.cycle();
    rig.pay_by_hand(&rig.free_coins(), &[(address.clone(), 7000)]);
    rig.cycle();
    assert_eq!((rig.state("a"), rig.received(0).len()), ("blocked".to_owned(), 2));
    rig.json("resolve a --release");
    rig.cycle();
    rig.mine(1);
    rig.owed.push((address, 7000));
    rig.owed.sort();
    assert_eq!(rig.received(1), rig.owed);
}

#[test]
fn a_rescue_that_merges_two_batches_outputs_waits_for_a_person() {
    let mut rig = Rig::at_defaults(&[1_000_000; 4]);
    rig.set("selection.top_up", false);
    let regular = rig.recipient("legacy");
    for (id, sat) in [("a", 100_000), ("b", 150_000)] {
        rig.pay_to(id, &regular, sat);
        rig.cycle();
    }
    let coins: Vec<_> =
        rig.mempool().iter().flat_map(|txid| coins_of(&rig.transaction(txid))).collect();
    rig.pay_by_hand(&coins, &[(regular.clone(), 250_000)]);
    for _ in 0..3 {
        rig.cycle();
        rig.mine(4);
    }
    assert_eq!(rig.count("blocked"), 2);
    rig.json("resolve a --paid");
    rig.json("resolve b --paid");
    rig.cycle();
    assert_eq!((rig.count("confirmed"), rig.received(0)), (2, vec![(regular, 250_000)]));
    assert_eq!(rig.json("audit")["unexplained_count"], 0);
}

#[test]
fn recalled_payouts_can_be_cancelled_or_released_only_once_that_is_final() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.pay("kept", 100_000);
    rig.pay("dropped", 50_000);
    rig.cycle();
    let original = rig.pending();
    rig.json("pause");
    rig.json("recall 1");
    assert_eq!((coins_of(&rig.pending()), rig.received(0)), (coins_of(&original), vec![]));
    rig.json("resume");
    for blocks in [5, 1] {
        assert_says(rig.refuses("cancel dropped"), "cannot be cancelled");
        rig.mine(blocks);
        rig.cycle();
    }
    assert_eq!((rig.count("blocked"), rig.mempool().len()), (2, 0));
    rig.json("cancel dropped");
    rig.json("resolve kept --release");
    rig.owed.pop();
    rig.assert_paid_once();
    let fees: i64 = items(&rig.json("export")).iter().map(|row| int(&row["fee_sat"])).sum();
    assert_eq!(fees, 900_000 - sat(&rig.rpc("getbalance", json!([]))));
    assert_eq!(rig.json("audit")["fee_sat"], fees);
}

#[test]
fn a_recall_that_loses_the_race_leaves_the_payout_paid() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.pay("a", 100_000);
    rig.cycle();
    let original = rig.pending();
    rig.json("recall 1");
    rig.node.mine_exactly(&[original]).unwrap();
    rig.assert_paid_once();
    assert_says(rig.refuses("recall 1"), "too late");
}

#[test]
fn recalling_a_parent_lets_the_payouts_on_its_change_go_on() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.set("selection.top_up", false);
    rig.pay("recalled", 100_000);
    rig.cycle();
    rig.pay("later", 50_000);
    rig.cycle();
    assert_eq!(rig.mempool().len(), 2);
    rig.json("recall 1");
    rig.owed.remove(0);
    rig.assert_paid_once();
}

#[test]
fn old_history_blocks_whatever_its_amount_until_it_is_dismissed() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let customers = [rig.recipient("legacy"), rig.recipient("bech32")];
    let old = customers.clone().map(|customer| {
        let paid = rig.pay_by_hand(&rig.free_coins(), &[(customer, 30_000)]);
        rig.mine(1);
        paid.compute_txid()
    });
    rig.pay_to("a", &customers[0], 10_000);
    rig.pay_to("b", &customers[1], 20_000);
    rig.cycle();
    assert_eq!((rig.count("blocked"), int(&rig.json("audit")["unexplained_sat"])), (2, 60_000));
    assert_eq!(rig.json(&format!("dismiss {}", old[0]))["released"], 1);
    assert_says(rig.refuses("dismiss --before 2999-01-01"), "has not come");
    assert_eq!(rig.json("dismiss --before now")["released"], 1);
    rig.cycle();
    assert_eq!((rig.count("sent"), rig.received(0).len()), (2, 4));
}

#[test]
fn the_daily_cap_counts_hand_payments_whether_or_not_they_are_adopted() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.set("controls.daily_cap", "100000sat");
    rig.pay("by-hand", 80_000);
    rig.pay_by_hand(&rig.free_coins(), &rig.owed);
    rig.mine(1);
    rig.pay("next", 30_000);
    rig.cycle();
    assert_says(&rig.show("next")["reason"], "24-hour cap");
    rig.json("resolve by-hand --paid");
    rig.pay("fits", 20_000);
    rig.cycle();
    assert_eq!([rig.state("next"), rig.state("fits")], ["queued", "sent"]);
}

#[test]
fn audit_names_a_payout_whose_records_were_tampered_with() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.import("p", &[10_000, 20_000]);
    rig.assert_paid_once();
    assert_eq!(rig.json("audit")["confirmed_payouts"], 2);
    for (column, kind) in [("amount_sat", "missing_output"), ("fee_sat", "wrong_fee")] {
        rig.sql(&format!("UPDATE payouts SET {column} = {column} + 1 WHERE id = 'p0'"));
        let output = rig.command("audit").output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        assert_says(String::from_utf8_lossy(&output.stdout), &format!("{kind}: payout p0"));
        rig.sql(&format!("UPDATE payouts SET {column} = {column} - 1 WHERE id = 'p0'"));
    }
}

#[test]
fn naming_a_payment_leaves_the_other_outputs_to_that_address_unexplained() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let regular = rig.pay("signed", 100_000);
    rig.cycle();
    rig.pay_to("queued", &regular, 60_000);
    let mut both = rig.pending();
    let change = both.output.iter().position(|output| output.value.to_sat() != 100_000).unwrap();
    let second = bitcoin::TxOut {
        value: bitcoin::Amount::from_sat(60_000),
        ..both.output[1 - change].clone()
    };
    both.output[change].value -= bitcoin::Amount::from_sat(70_000);
    both.output.push(second);
    both.input[0].script_sig = Default::default();
    let txid = sign_and_send(&rig, &serialize_hex(&both));
    rig.cycle();
    for id in ["signed", "queued"] {
        assert_eq!(rig.state(id), "blocked");
        rig.json(&format!("resolve {id} --paid --txid {}", text(&txid)));
        rig.cycle();
        assert_eq!(rig.show(id)["txid"], txid);
    }
    rig.assert_paid_once();
    assert_eq!(rig.json("audit")["unexplained_count"], 0);
}

#[test]
fn a_person_can_name_the_very_output_that_paid() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let regular = rig.pay("small", 60_000);
    rig.pay_to("large", &regular, 90_000);
    let mut short = rig.spend_by_hand(rig.free_coins()[0], &regular, 40_000);
    let output = |sat, to: &str| bitcoin::TxOut {
        value: bitcoin::Amount::from_sat(sat),
        script_pubkey: to.parse::<bitcoin::Address<_>>().unwrap().assume_checked().script_pubkey(),
    };
    let change = rig.rpc("getrawchangeaddress", json!([]));
    short.output.extend([output(59_000, &regular), output(895_000, text(&change))]);
    short.input[0].script_sig = Default::default();
    let txid = sign_and_send(&rig, &serialize_hex(&short));
    rig.cycle();
    for (id, vout) in [("small", 0), ("large", 1)] {
        rig.json(&format!("resolve {id} --paid --txid {} --vout {vout}", text(&txid)));
        assert_eq!(rig.show(id)["vout"], vout);
    }
    rig.mine(1);
    rig.cycle();
    assert_eq!((rig.count("confirmed"), rig.received(1).len()), (2, 2));
    assert_eq!(rig.json("audit")["unexplained_count"], 0);
}

#[test]
fn a_reorg_brings_back_a_block_that_nobody_decided_on() {
    let mut rig = Rig::at_defaults(&[1_000_000, 2_000_000]);
    let regular = rig.pay("signed", 100_000);
    rig.cycle();
    let ours = rig.pending();
    rig.pay_by_hand(&rig.free_coins()[..1], &[(regular, 100_000)]);
    rig.cycle();
    assert_eq!(rig.state("signed"), "blocked");
    rig.node.mine_exactly(&[ours]).unwrap();
    rig.cycle();
    assert_eq!(rig.state("signed"), "confirmed");
    rig.rpc("invalidateblock", json!([rig.rpc("getbestblockhash", json!([]))]));
    rig.mine_empty(2);
    rig.cycle();
    assert_eq!(rig.state("signed"), "blocked");
}

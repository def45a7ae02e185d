//! Bids, bumps and top-ups against a live mempool.

use bitcoin::Transaction;
use serde_json::{Value, json};

use payoutd_testkit::*;

/// The recipient of `id` spends it to these amounts, and leaves the rest as fee.
fn spend_payout(rig: &Rig, id: &str, amounts: &[i64]) -> Value {
    let payout = rig.show(id);
    let outputs: Vec<_> =
        (0..).zip(amounts).map(|(number, &sat)| json!({address(number): btc(sat)})).collect();
    let inputs = json!([{"txid": payout["txid"], "vout": payout["vout"]}]);
    let raw = rig.rpc("createrawtransaction", json!([inputs, outputs]));
    let signed = rig.node.call("recipients", "signrawtransactionwithwallet", json!([raw])).unwrap();
    rig.rpc("sendrawtransaction", json!([signed["hex"]]))
}

fn late_at(rig: &Rig, rate: f64) {
    rig.outbid(6, rate);
    rig.cycle();
}

fn sent(coins: &[u64]) -> (Rig, Transaction) {
    let mut rig = Rig::at_defaults(coins);
    // With one change output, it is plain which coin a later transaction must use.
    rig.set("consolidation.min_coins", 0);
    rig.pay("a", 100_000);
    rig.cycle();
    let original = rig.pending();
    (rig, original)
}

#[test]
fn payouts_are_on_time_and_pay_about_the_market_while_it_rises_and_falls() {
    let rates = [3, 3, 5, 8, 12, 18, 26, 36, 50, 50, 50, 36, 20, 10, 5, 3, 3, 3, 3, 3, 3, 3];
    let mut rig = Rig::at_defaults(&[50_000_000; 4]);
    let (mut was_bumped, mut known) = (false, Vec::new());
    for (block, rate) in rates.into_iter().enumerate() {
        rig.move_market(rate.into());
        if block % 3 == 0 && block < 16 {
            rig.pay(&format!("p{block}"), 100_000);
        }
        rig.cycle();
        // Half above the mempool, which also holds the last block's crowd at up to a third above its rate.
        let last_block = block.checked_sub(1).map_or(6, |last| rates[last]);
        let most = f64::max(1.6 * f64::from(rate), 2.0 * f64::from(last_block));
        for txid in rig.mempool().into_iter().filter(|txid| !known.contains(txid)) {
            assert!(rig.package_rate(&txid) <= most, "block {block}: {}", rig.shows("batches"));
            was_bumped |= rig.package_rate(&txid) > 20.0;
        }
        known = rig.mempool();
        rig.mine_market(1);
        let due = (0..16).step_by(3).filter(|queued| queued + 5 <= block).count();
        assert!(rig.received(1).len() >= due, "late at block {block}: {}", rig.shows("list"));
    }
    assert!(was_bumped);
    rig.assert_paid_once();
}

#[test]
fn a_high_payout_meets_a_sudden_spike_and_does_not_pay_it_once_it_is_over() {
    let mut rig = Rig::at_defaults(&[50_000_000; 4]);
    rig.move_market(80.0);
    rig.pay_with("urgent", 100_000, "--priority high");
    rig.cycle();
    assert!((80.0..=120.0).contains(&rig.package_rate(&rig.show("urgent")["txid"])));
    rig.mine_market(20);
    rig.move_market(3.0);
    rig.mine_market(3);
    assert!(sat(&rig.rpc("estimatesmartfee", json!([6]))["feerate"]) > 50_000);
    rig.pay("after", 100_000);
    rig.cycle();
    assert!(rig.package_rate(&rig.show("after")["txid"]) < 8.0);
    rig.assert_paid_once();
}

#[test]
fn a_payout_joins_a_batch_and_goes_on_its_change_if_the_older_version_confirms() {
    let (mut rig, older) = sent(&[1_000_000; 3]);
    rig.pay("b", 200_000);
    rig.cycle();
    assert_eq!(rig.pending().output.len(), 3);
    rig.node.mine_exactly(std::slice::from_ref(&older)).unwrap();
    rig.cycle();
    assert!(rig.pending().input.iter().any(|i| i.previous_output.txid == older.compute_txid()));
    rig.assert_paid_once();
}

#[test]
fn a_high_payout_goes_in_its_own_cycle_though_the_only_coin_is_in_flight() {
    for top_up in [true, false] {
        let (mut rig, _) = sent(&[1_000_000]);
        rig.pay_with("urgent", 500_000, "--priority high");
        rig.outbid(1, 30.0);
        rig.set("selection.top_up", top_up).cycle();
        assert_eq!(rig.mempool().len(), if top_up { 1 } else { 2 });
        assert!(rig.package_rate(&rig.show("urgent")["txid"]) >= 30.0);
        rig.assert_paid_once();
    }
}

#[test]
fn a_sweep_is_never_chased_and_gives_way_to_a_payout() {
    let mut rig = Rig::at_defaults(&[50_000; 40]);
    rig.set("consolidation.keep_coins", 0).json("consolidate --fee-rate 2");
    rig.cycle();
    let sweep = rig.pending();
    assert_eq!(sweep.input.len(), 40);
    rig.outbid(40, 100.0);
    rig.cycle();
    assert_eq!(rig.pending(), sweep);
    rig.pay("a", 100_000);
    rig.cycle();
    assert!(rig.pending().input.len() <= 4 && rig.received(0).len() == 1);
    rig.assert_paid_once();
}

#[test]
fn a_batch_that_a_recipients_child_lifts_is_left_alone_until_blocks_pass_the_child_over() {
    let (rig, _) = sent(&[1_000_000]);
    let child = spend_payout(&rig, "a", &[80_000]);
    rig.mine_empty(5);
    rig.outbid(1, 20.0);
    rig.cycle();
    let lifted = rig.mempool();
    assert!(lifted.contains(&child) && lifted.len() == 2);

    rig.outbid(1, 20.0);
    rig.cycle();
    let is_ours = |txid: &&Value| !lifted.contains(txid);
    let bump: Option<bitcoin::Txid> =
        rig.mempool().iter().find(is_ours).map(|txid| text(txid).parse().unwrap());
    assert!(rig.package_rate(bump.expect("nothing was bumped")) >= 20.0);
}

#[test]
fn an_expensive_pin_is_waited_out_with_its_reason_unless_the_setting_allows_it() {
    // At a known rate the first coin pays it exactly, which leaves no change for CPFP.
    let mut rig = Rig::at_fixed_rate(&[101_920, 1_000_000]);
    rig.pay("a", 100_000);
    rig.cycle();
    let original = rig.pending();
    let pin = spend_payout(&rig, "a", &[546; 100]);
    rig.mine_empty(6);
    rig.set("fees.max_pin_multiple", 5).set("fees.fixed_rate", 20).cycle();
    assert!(rig.mempool().contains(&pin));
    assert_says(&rig.show("a")["reason"], "fees.max_pin_multiple");
    rig.unset("fees.max_pin_multiple").cycle();
    assert_ne!(rig.pending(), original);
    rig.assert_paid_once();
}

#[test]
fn a_fee_bump_spares_the_operators_own_payment() {
    let (mut rig, _) = sent(&[1_000_000]);
    let send = json!([address(0), btc(500_000), "", "", false, true, null, "unset", null, 10]);
    let payment = rig.rpc("sendtoaddress", send);
    late_at(&rig, 30.0);
    assert!(rig.mempool().contains(&payment));
    assert_says(&rig.show("a")["reason"], "by hand");
    rig.assert_paid_once();
}

#[test]
fn a_fee_bearer_can_take_the_whole_balance_but_not_dust() {
    let mut rig = Rig::at_defaults(&[600_000, 400_000]);
    rig.pay_with("crumb", 1000, "--subtract-fee");
    rig.cycle();
    assert_says(&rig.show("crumb")["reason"], "dust");
    rig.json("cancel crumb");
    rig.pay_with("all", 1_000_000, "--subtract-fee");
    rig.cycle();
    assert_eq!(rig.pending().output.len(), 1);
    let fee = rig.fee(rig.pending().compute_txid());
    assert_eq!(rig.received(0)[0].1, 1_000_000 - fee);
    assert!((340 * 4..=340 * 12).contains(&fee), "{fee}");
}

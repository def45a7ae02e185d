//! Bids, raises and top-ups against a live mempool.

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Amount, OutPoint, Transaction, TxIn, TxOut};
use serde_json::{Value, json};

use crate::support::*;

/// Blocks hold 10 kvB here, so that a few transactions make a market.
const SMALL_BLOCKS: &str = "-blockmaxweight=48000";
const FILLERS_PER_BLOCK: usize = 8;

fn pay_as(rig: &mut Rig, id: &str, sat: i64, options: &str) {
    let address = rig.recipient("legacy");
    rig.json(&format!("pay --id {id} {address} {sat}sat {options}"));
    rig.owed.push((address, sat));
}

/// In sat/vB, with its unconfirmed ancestors.
fn package_rate(rig: &Rig, txid: &Value) -> f64 {
    let entry = rig.rpc("getmempoolentry", json!([txid]));
    sat(&entry["fees"]["ancestor"]) as f64 / int(&entry["ancestorsize"]) as f64
}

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

fn late_at(rig: &mut Rig, rate: i64) {
    rig.mine_empty(6);
    rig.set("fees.fixed_rate", rate).cycle();
}

fn sent(coins: &[u64]) -> (Rig, Transaction) {
    let mut rig = Rig::new(coins);
    rig.pay("a", 100_000);
    rig.cycle();
    let original = rig.pending();
    (rig, original)
}

/// Other people's transactions, each on a confirmed coin that needs no signature.
struct Crowd(Vec<TxIn>);

impl Crowd {
    const COIN: u64 = 1_000_000;
    const OUTPUTS: u64 = 32;

    fn gather(rig: &mut Rig, count: u32) -> Self {
        let funding =
            rig.node.spend_faucet(vec![Self::output(Self::COIN); count as usize]).unwrap();
        let (txid, input) = (funding.compute_txid(), funding.input[0].clone());
        rig.node.mine_exactly(&[funding]).unwrap();
        let spend = |vout| TxIn { previous_output: OutPoint::new(txid, vout), ..input.clone() };
        Self((0..count).map(spend).collect())
    }

    fn output(sat: u64) -> TxOut {
        let script_pubkey = Regtest::faucet_address().script_pubkey();
        TxOut { value: Amount::from_sat(sat), script_pubkey }
    }

    /// Each has 1.4 kvB.
    fn send(&mut self, rig: &Rig, count: usize, rate: u64) {
        for input in self.0.drain(..count) {
            let mut filler = Transaction {
                version: bitcoin::transaction::Version::TWO,
                lock_time: bitcoin::absolute::LockTime::ZERO,
                input: vec![input],
                output: vec![Self::output(0); Self::OUTPUTS as usize],
            };
            let each = (Self::COIN - rate * filler.vsize() as u64) / Self::OUTPUTS;
            filler.output.fill(Self::output(each));
            rig.rpc("sendrawtransaction", json!([serialize_hex(&filler)]));
        }
    }
}

fn on_a_market(fillers: u32) -> (Rig, Crowd) {
    let mut rig = Rig::new(&[50_000_000; 4]);
    let crowd = Crowd::gather(&mut rig, fillers);
    rig.restart_node(&[SMALL_BLOCKS]);
    rig.unset("fees.fixed_rate").set("fees.fallback_rate", 2);
    (rig, crowd)
}

#[test]
fn payouts_are_on_time_and_pay_about_the_market_while_it_rises_and_falls() {
    let rates = [3, 3, 5, 8, 12, 18, 26, 36, 50, 50, 50, 36, 20, 10, 5, 3, 3, 3, 3, 3, 3, 3];
    let (mut rig, mut crowd) = on_a_market((rates.len() * FILLERS_PER_BLOCK) as u32 + 16);
    crowd.send(&rig, 16, 3);
    let mut was_raised = false;
    for (block, rate) in rates.into_iter().enumerate() {
        crowd.send(&rig, FILLERS_PER_BLOCK, rate);
        if block % 3 == 0 && block < 16 {
            rig.pay(&format!("p{block}"), 100_000);
        }
        rig.cycle();
        for batch in items(&rig.json("batches")).iter().filter(|batch| batch["state"] == "sent") {
            assert!(package_rate(&rig, &batch["txid"]) <= 1.6 * 50.0, "{batch}");
            was_raised |= package_rate(&rig, &batch["txid"]) > 20.0;
        }
        rig.mine(1);
        let due = (0..16).step_by(3).filter(|queued| queued + 5 <= block).count();
        assert!(rig.received(1).len() >= due, "late at block {block}: {}", rig.shows("list"));
    }
    assert!(was_raised);
    rig.assert_paid_once();
}

#[test]
fn a_high_payout_meets_a_sudden_spike_and_does_not_pay_it_once_it_is_over() {
    let (mut rig, mut crowd) = on_a_market(200);
    crowd.send(&rig, 2 * FILLERS_PER_BLOCK, 80);
    pay_as(&mut rig, "urgent", 100_000, "--priority high");
    rig.cycle();
    assert!((80.0..=120.0).contains(&package_rate(&rig, &rig.show("urgent")["txid"])));
    for _ in 0..20 {
        rig.mine(1);
        crowd.send(&rig, FILLERS_PER_BLOCK, 80);
    }
    wait_until("the mempool is empty", || {
        rig.mine(1);
        rig.mempool().is_empty()
    });
    assert!(sat(&rig.rpc("estimatesmartfee", json!([6]))["feerate"]) > 70_000);
    rig.pay("after", 100_000);
    rig.cycle();
    assert!(package_rate(&rig, &rig.show("after")["txid"]) < 8.0);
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
        pay_as(&mut rig, "urgent", 500_000, "--priority high");
        rig.set("selection.top_up", top_up).set("fees.fixed_rate", 30).cycle();
        assert_eq!(rig.mempool().len(), if top_up { 1 } else { 2 });
        assert!(package_rate(&rig, &rig.show("urgent")["txid"]) >= 30.0);
        rig.assert_paid_once();
    }
}

#[test]
fn a_sweep_is_never_chased_and_gives_way_to_a_payout() {
    let mut rig = Rig::new(&[50_000; 40]);
    rig.set("consolidation.keep_coins", 0).set("fees.fixed_rate", 2).json("consolidate");
    rig.cycle();
    let sweep = rig.pending();
    assert_eq!(sweep.input.len(), 40);
    rig.mine_empty(40);
    rig.set("fees.fixed_rate", 100).cycle();
    assert_eq!(rig.pending(), sweep);
    rig.pay("a", 100_000);
    rig.cycle();
    assert_eq!((rig.pending().input.len(), rig.received(0).len()), (3, 1));
    rig.assert_paid_once();
}

#[test]
fn a_batch_that_a_recipients_child_lifts_is_left_alone() {
    let (mut rig, _) = sent(&[1_000_000]);
    let child = spend_payout(&rig, "a", &[80_000]);
    late_at(&mut rig, 20);
    assert!(rig.mempool().contains(&child) && rig.mempool().len() == 2);
}

#[test]
fn a_dear_pin_is_waited_out_with_its_reason_unless_the_setting_allows_it() {
    let (mut rig, original) = sent(&[101_920, 1_000_000]);
    let pin = spend_payout(&rig, "a", &[546; 100]);
    rig.set("fees.max_pin_multiple", 5);
    late_at(&mut rig, 20);
    assert!(rig.mempool().contains(&pin));
    assert_says(&rig.show("a")["reason"], "fees.max_pin_multiple");
    rig.unset("fees.max_pin_multiple").cycle();
    assert_ne!(rig.pending(), original);
    rig.assert_paid_once();
}

#[test]
fn a_raise_spares_the_operators_own_payment() {
    let (mut rig, _) = sent(&[1_000_000]);
    let send = json!([address(0), btc(500_000), "", "", false, true, null, "unset", null, 10]);
    let payment = rig.rpc("sendtoaddress", send);
    late_at(&mut rig, 30);
    assert!(rig.mempool().contains(&payment));
    assert_says(&rig.show("a")["reason"], "by hand");
    rig.assert_paid_once();
}

#[test]
fn a_fee_bearer_can_take_the_whole_balance_but_not_dust() {
    let mut rig = Rig::new(&[600_000, 400_000]);
    pay_as(&mut rig, "crumb", 2000, "--subtract-fee");
    rig.cycle();
    assert_says(&rig.show("crumb")["reason"], "dust");
    rig.json("cancel crumb");
    pay_as(&mut rig, "all", 1_000_000, "--subtract-fee");
    rig.cycle();
    assert_eq!(rig.pending().output.len(), 1);
    assert_eq!(rig.received(0)[0].1, 1_000_000 - 340 * 10);
}

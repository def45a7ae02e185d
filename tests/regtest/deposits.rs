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

/// Spends these coins, of the wallet and of the recipients, to these outputs.
fn send_jointly(rig: &Rig, wallets: &[&str], outputs: serde_json::Value) -> serde_json::Value {
    let call = |wallet, method, params| rig.node.call(wallet, method, params).unwrap();
    let coins: Vec<_> =
        wallets.iter().map(|it| call(it, "listunspent", json!([]))[0].take()).collect();
    let mut raw = call("hot", "createrawtransaction", json!([coins, outputs]));
    for wallet in wallets {
        raw = call(wallet, "signrawtransactionwithwallet", json!([raw]))["hex"].take();
    }
    call("hot", "sendrawtransaction", json!([raw, 0]))
}

#[test]
fn a_transaction_is_booked_by_whose_coins_it_spends() {
    let mut rig = Rig::at_fixed_rate(&[1_000_000]);
    rig.set("coins.screening", true).set("treasury.cold", address(9)).cycle();
    let own = |rig: &Rig| text(&rig.rpc("getrawchangeaddress", json!(["bech32"]))).to_owned();
    // Whose coins, what the wallet gets, what another address gets, and the loss that is told.
    for (wallets, kept, (other, paid), loss) in [
        (&["hot", "recipients"][..], 1_500_000, (1, 4_499_000), 0),
        (&["hot", "recipients"], 1_400_000, (2, 5_099_000), 100_000),
        (&["hot"], 1_000_000, (9, 1_000), 400_000),
        (&["recipients"], 700_000, (3, 4_299_000), 0),
    ] {
        let is_deposit = wallets.contains(&"recipients");
        if is_deposit {
            rig.node.fund("recipients", "bech32", &[5_000_000]).unwrap();
        }
        let before = int(&rig.json("status")["unexplained_sat"]);
        let outputs = json!([{own(&rig): btc(kept)}, {address(other): btc(paid)}]);
        let txid = send_jointly(&rig, wallets, outputs);
        rig.cycle();
        rig.mine(1);
        rig.cycle();
        assert_eq!(int(&rig.json("status")["unexplained_sat"]) - before, loss);
        assert_eq!(rig.events("coin.frozen").iter().any(|it| it["txid"] == txid), is_deposit);
        if is_deposit {
            rig.json(&format!("unfreeze {}", text(&txid)));
            rig.cycle();
        }
    }
    let statement = rig.json("statement");
    let figures = ["deposits", "outside", "transfers", "fees", "closing"];
    let figures = figures.map(|name| int(&statement[format!("{name}_sat")]));
    assert_eq!(figures, [2_200_000, 100_000, 1_000, 399_000, 1_700_000]);
}

#[test]
fn a_deposit_that_loses_to_a_rival_is_no_reason_to_read_all_history() {
    let mut rig = Rig::at_fixed_rate(&[1_000_000]);
    rig.cycle();
    let proxy = rig.proxy();
    for (is_seen, is_bumped) in [(true, true), (false, true), (true, false)] {
        rig.node.fund("recipients", "bech32", &[500_000]).unwrap();
        let coin = rig.node.call("recipients", "listunspent", json!([])).unwrap()[0].take();
        let send = |to: &str, sat| {
            let raw = rig.rpc("createrawtransaction", json!([[coin], {to: btc(sat)}]));
            let signed = rig.node.call("recipients", "signrawtransactionwithwallet", json!([raw]));
            rig.rpc("sendrawtransaction", json!([signed.unwrap()["hex"]]));
        };
        let own = text(&rig.rpc("getnewaddress", json!([]))).to_owned();
        send(&own, 499_000);
        if is_seen {
            rig.cycle();
        }
        send(&if is_bumped { own } else { address(1) }, 495_000);
        rig.mine(1);
        rig.cycle();
    }
    assert!(proxy.calls("listtransactions").iter().all(|params| params[1] == 1));
}

#[test]
fn a_block_during_a_look_at_the_wallet_brings_another_look() {
    let mut rig = Rig::at_fixed_rate(&[1_000_000]);
    rig.pay("a", 100_000);
    rig.cycle();
    let (proxy, cookie) = (rig.proxy(), std::fs::read(rig.node.cookie_file()).unwrap());
    let basic = bitcoin::base64::Engine::encode(&bitcoin::base64::prelude::BASE64_STANDARD, cookie);
    let mut node = Some(Client::new(rig.node.url()).authorized(format!("Basic {basic}")));
    proxy.on("getbalances", move || {
        let mine = json!({"method": "generatetoaddress", "params": [1, address(1)]});
        node.take().map(|node| node.post("/", mine.to_string()));
        Action::Pass
    });
    rig.cycle();
    assert_eq!(rig.state("a"), "confirmed");
}

#[test]
fn own_unconfirmed_change_is_in_the_balance_even_if_the_node_distrusts_it() {
    let mut rig = Rig::at_defaults_with(&["-spendzeroconfchange=0"], &[1_000_000]);
    rig.pay_with("a", 100_000, "--priority high");
    rig.cycle();
    rig.cycle();
    let fee = rig.fee(rig.pending().compute_txid());
    assert_eq!(rig.json("status")["balance_sat"], 900_000 - fee);
}

#[test]
fn a_copy_of_a_batch_that_burns_its_change_is_told_as_a_loss() {
    let mut rig = Rig::at_fixed_rate(&[1_000_000]);
    rig.pay("a", 100_000);
    rig.cycle();
    let raw = rig.spend_by_hand(rig.pending().input[0].previous_output, &rig.owed[0].0, 100_000);
    rig.rpc("sendrawtransaction", json!([bitcoin::consensus::encode::serialize_hex(&raw), 0]));
    rig.assert_paid_once();
    assert_eq!(rig.json("status")["unexplained_sat"], 900_000);
    assert_says(rig.shows("status"), "left the wallet for miners");
    rig.json(&format!("dismiss {}", raw.compute_txid()));
    assert_eq!(rig.json("status")["unexplained_sat"], 0);
}

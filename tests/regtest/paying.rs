//! What transactions look like, and which payouts go.

use std::collections::HashSet;

use serde_json::json;

use payoutd_testkit::*;

const KINDS: [&str; 4] = ["legacy", "p2sh-segwit", "bech32", "bech32m"];

#[test]
fn both_solvers_pay_by_knapsack_then_leverage_then_fallback() {
    for solver in ["native", "milp"] {
        // The coins fit exactly at one rate.
        let mut rig = Rig::at_fixed_rate(&[101_950, Rig::PAIR_COIN, 9_000_000]);
        let proxy = rig.proxy();
        rig.set("selection.solver", solver).set("selection.batch_size", 1);
        rig.import("p", &[100_000, 200_000, 295_820, 1_000_000]);
        let planned = rig.json("plan");
        assert_eq!((rig.count("queued"), rig.mempool().len()), (4, 0), "plan changes nothing");
        rig.assert_paid_once();

        let batches = rig.json("batches");
        let expected = [
            ("knapsack", 1950),
            ("leverage-first", 2260),
            ("leverage-second", 1920),
            ("fallback", 2260),
        ];
        for (place, (method, fee)) in expected.into_iter().enumerate() {
            assert_eq!(
                (text(&batches[place]["method"]), rig.fee(&batches[place]["txid"])),
                (method, fee)
            );
            assert_eq!(batches[place]["payouts"], json!([format!("p{place}")]));
            assert_eq!(planned["batches"][place]["fee_sat"], fee);
        }
        let choosing =
            ["send", "sendmany", "sendtoaddress", "sendall", "bumpfee", "fundrawtransaction"];
        assert!(choosing.iter().all(|method| !proxy.methods().contains(*method)));
    }
}

#[test]
fn transactions_signal_rbf_deter_sniping_and_hide_their_change() {
    let mut rig = Rig::at_defaults(&[1_000_000; 24]);
    rig.set("selection.batch_size", 1);
    rig.import("p", &[10_000; 24]);
    rig.cycle();
    let (tip, mut change_places) = (rig.rpc("getblockcount", json!([])), HashSet::new());
    for transaction in rig.mempool().iter().map(|txid| rig.transaction(txid)) {
        assert!(transaction.is_explicitly_rbf());
        assert_eq!(tip, transaction.lock_time.to_consensus_u32());
        let change =
            transaction.output.iter().position(|output| output.value.to_sat() != 10_000).unwrap();
        assert!(transaction.output[change].script_pubkey.is_p2pkh());
        change_places.insert(change);
    }
    assert_eq!(change_places.len(), 2);
}

#[test]
fn mixed_coins_pay_every_address_type_at_the_planned_rate() {
    let mut rig = Rig::at_fixed_rate(&[]);
    rig.set("fees.fixed_rate", "7.777").set("selection.batch_size", 3);
    for (round, change_type) in ["p2pkh", "p2sh-p2wpkh", "p2wpkh", "p2tr"].into_iter().enumerate() {
        rig.set("node.change_type", change_type)
            .set("selection.solver", ["native", "milp"][round % 2]);
        for (place, kind) in KINDS.into_iter().enumerate() {
            rig.node.fund("hot", kind, &[100_000, 90_000 + 1000 * place as u64]).unwrap();
            let address = rig.recipient(kind);
            rig.pay_to(&format!("{change_type}-{kind}"), &address, 140_000);
        }
        rig.cycle();
        assert_ne!(rig.mempool().len(), 0);
        for txid in rig.mempool() {
            let (transaction, fee) = (rig.transaction(&txid), rig.fee(&txid));
            let (vsize, slack) =
                (transaction.vsize() as i64, 2 * transaction.input.len() as i64 + 45);
            assert!(
                (vsize * 7777..=(vsize + slack) * 7777).contains(&(fee * 1000)),
                "{fee} for {vsize} vB"
            );
            for change in
                transaction.output.iter().filter(|output| output.value.to_sat() != 140_000)
            {
                let script = &change.script_pubkey;
                assert!(
                    [script.is_p2pkh(), script.is_p2sh(), script.is_p2wpkh(), script.is_p2tr()]
                        [round]
                );
            }
        }
        rig.assert_paid_once();
    }
}

#[test]
fn payouts_to_one_address_each_get_their_own_output() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let address = rig.pay("a", 50_000);
    rig.pay_to("b", &address, 50_000);
    rig.pay_to("c", &address, 60_000);
    rig.assert_paid_once();
    let vouts: HashSet<i64> = ["a", "b", "c"].iter().map(|id| int(&rig.show(id)["vout"])).collect();
    assert_eq!(vouts.len(), 3);
    rig.pay_to("later", &address, 50_000);
    rig.assert_paid_once();
}

#[test]
fn a_payout_above_the_balance_shows_its_shortfall_and_goes_first_after_a_top_up() {
    // The shortfall is checked to the satoshi.
    let mut rig = Rig::at_fixed_rate(&[300_000]);
    let large = rig.pay("large", 1_000_000);
    rig.pay("small", 100_000);
    rig.cycle();
    rig.mine(1);
    rig.cycle();
    assert_eq!(rig.received(1), rig.owed[1..]);
    // Two inputs, two outputs, and the least change that is worth making.
    assert_eq!(rig.show("large")["shortfall_sat"], 1_000_000 + 3740 + 1820 - 197_740);
    assert_says(rig.shows("status"), "short by 807820 sat");

    rig.pay("next", 900_000);
    rig.fund(&[850_000]);
    rig.cycle();
    assert!(rig.received(0).contains(&(large, 1_000_000)));
    assert_eq!(rig.state("next"), "queued");
    rig.fund(&[1_000_000]);
    rig.assert_paid_once();
}

#[test]
fn a_batch_past_the_standard_weight_is_split() {
    let mut rig = Rig::at_defaults(&[10_000; 900]);
    rig.import("p", &[1_700_000; 4]);
    rig.cycle();
    let weights: Vec<u64> =
        rig.mempool().iter().map(|txid| rig.transaction(txid).weight().to_wu()).collect();
    assert!(weights.iter().sum::<u64>() > 400_000 && weights.len() > 1, "{weights:?}");
    rig.assert_paid_once();
}

#[test]
fn only_the_payout_that_the_node_rejects_waits() {
    let mut rig = Rig::at_defaults(&[1_000_000; 8]);
    rig.restart_node(&["-dustrelayfee=0.0003"]);
    rig.import("p", &[50_000, 60_000, 70_000, 1000, 80_000, 90_000]);
    rig.cycle();
    assert_eq!(rig.received(0).len(), 5);
    assert_eq!(rig.state("p3"), "queued");
    assert_says(&rig.show("p3")["reason"], "dust");
    // Each address that is wasted brings the wallet's backup nearer to missing its change.
    let addresses = || rig.rpc("listdescriptors", json!([]));
    rig.cycle();
    let before = addresses();
    (0..3).for_each(|_| rig.cycle());
    assert_eq!(addresses(), before);
    rig.restart_node(&[]);
    rig.assert_paid_once();
}

#[test]
fn payouts_wait_until_due_flushed_or_joined_and_never_while_paused() {
    // With one rate for all priorities, it always pays to ride along.
    let mut rig = Rig::at_fixed_rate(&[1_000_000; 3]);
    rig.set("priority.normal.max_wait", "1h");
    rig.pay("patient", 10_000);
    rig.cycle();
    assert_eq!(rig.mempool().len(), 0);
    rig.json("pause");
    rig.json("flush");
    rig.cycle();
    assert_says(&rig.show("patient")["reason"], "paused");
    rig.json("resume");
    rig.cycle();
    assert_eq!(rig.received(0).len(), 1);

    rig.pay("rider", 20_000);
    let address = rig.recipient("bech32");
    rig.json(&format!("pay --id urgent {address} 30000sat --priority high"));
    rig.owed.push((address, 30_000));
    rig.cycle();
    assert_eq!(rig.show("rider")["txid"], rig.show("urgent")["txid"]);
    rig.assert_paid_once();
}

#[test]
fn a_cancel_that_races_a_cycle_is_unpaid_or_refused() {
    let mut rig = Rig::at_defaults(&[1_000_000; 30]);
    rig.set("selection.batch_size", 2);
    rig.import("p", &[10_000; 30]);
    let daemon = rig.spawn();
    let cancel = |number| {
        let output = rig.command(&format!("cancel p{number}")).output().unwrap();
        assert!(
            output.status.success()
                || String::from_utf8_lossy(&output.stderr).contains("already sent")
        );
        output.status.success()
    };
    let cancelled: Vec<usize> = (2..30).rev().filter(|&number| cancel(number)).collect();
    wait_until("the queue is empty", || rig.count("queued") == 0);
    drop(daemon);
    cancelled.iter().for_each(|&number| _ = rig.owed.remove(number));
    rig.assert_paid_once();
    assert_says(rig.refuses("cancel p1"), "cannot be cancelled");
}

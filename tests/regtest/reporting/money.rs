//! What the wallet has, lacks, has lost and is about to send.

use serde_json::json;

use super::{body, problems, reader};
use payoutd_testkit::*;

#[test]
fn money_that_leaves_unexplained_leads_everything_until_it_is_dismissed() {
    let mut rig = Rig::at_defaults(&[100_000_000]);
    rig.cycle();
    let thief = address(7);
    let txid = rig.pay_by_hand(&rig.free_coins(), &[(thief.clone(), 95_000_000)]).compute_txid();
    for _ in 0..2 {
        rig.cycle();
        rig.mine(1);
    }
    let [event] = &rig.events("audit.unexplained")[..] else { panic!("{}", rig.shows("events")) };
    assert_eq!(
        [&event["txid"], &event["address"], &event["amount_sat"]],
        [&json!(txid), &json!(thief), &json!(95_000_000)]
    );
    let (daemon, api) = reader(&mut rig);
    let page = body(&api, "/");
    for words in ["<h1>0.95 BTC left the wallet", &txid.to_string(), &thief] {
        assert_says(&page, words);
    }
    assert_says(body(&api, "/metrics"), "\npayoutd_unexplained_outputs 1\n");
    for query in [txid.to_string(), format!("{txid}:{}", event["vout"])] {
        let found = body(&api, &format!("/search?q={query}"));
        assert!(found.contains("outside payoutd") && found.contains(&thief), "{found}");
    }
    drop(daemon);

    let problem = &problems(&rig)[0];
    assert_eq!([&problem["kind"], &problem["needs_person"]], [&json!("unexplained"), &json!(true)]);
    rig.json(text(&problem["commands"][1]).strip_prefix("payoutd ").unwrap());
    assert_eq!((problems(&rig), int(&rig.json("status")["unexplained_count"])), (vec![], 0));
}

#[test]
fn the_shortfall_is_the_whole_queues_and_one_deposit_of_it_pays_all() {
    let mut rig = Rig::at_defaults(&[10_000_000]);
    rig.set("selection.batch_size", 10);
    // After the first three, the change on its way could pay any one of the small ones.
    rig.import("large", &[3_000_000; 4]);
    rig.import("small", &[400_000; 45]);
    rig.cycle();
    rig.cycle();
    let short = int(&rig.json("status")["shortfall_sat"]);
    assert!((20_000_000..20_100_000).contains(&short), "{}", rig.shows("status"));
    assert_eq!(problems(&rig).iter().filter(|it| it["kind"] == "funds").count(), 1);
    rig.fund(&[short as u64]);
    rig.assert_paid_once();
}

#[test]
fn the_shortfall_counts_a_hand_payments_change_and_the_inputs_of_deposits_on_their_way() {
    let mut rig = Rig::at_defaults(&[10_000_000]);
    rig.pay_by_hand(&rig.free_coins(), &[(payoutd_testkit::address(1), 4_000_000)]);
    rig.pay("a", 5_000_000);
    rig.cycle();
    assert_eq!(rig.show("a")["waits_for"], "confirmation");

    rig.pay("b", 3_000_000);
    let shortfall = |rig: &Rig| {
        rig.cycle();
        int(&rig.json("status")["shortfall_sat"])
    };
    let before = shortfall(&rig);
    assert!((2_000_000..2_100_000).contains(&before), "{}", rig.shows("status"));
    let address = rig.node.addresses("hot", "legacy", 1).unwrap().remove(0);
    let (value, script_pubkey) = (bitcoin::Amount::from_sat(10_000), address.script_pubkey());
    let deposit = rig.node.spend_faucet(vec![bitcoin::TxOut { value, script_pubkey }; 40]).unwrap();
    rig.rpc("sendrawtransaction", json!([bitcoin::consensus::encode::serialize_hex(&deposit)]));
    let gain = before - shortfall(&rig);
    assert!((200_000..390_000).contains(&gain), "400,000 sat in 40 coins count as {gain}");
}

#[test]
fn a_spent_coin_that_the_node_lists_as_locked_is_no_money() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let coin = rig.free_coins()[0];
    rig.pay("a", 900_000);
    rig.cycle();
    rig.mine(1);
    let proxy = rig.proxy();
    proxy.on("listlockunspent", move || {
        Action::Reply(json!([{"txid": coin.txid, "vout": coin.vout}]))
    });
    rig.pay("b", 500_000);
    rig.cycle();
    assert_eq!(rig.show("b")["waits_for"], "funds");
    assert_eq!(rig.json("status")["left_alone"], json!([]));
    assert!(!rig.shows("coins").contains("locked"));
}

#[test]
fn an_evicted_sweep_ties_coins_up_and_takes_none_from_the_balance() {
    let mut rig = Rig::at_defaults(&[[100_000; 20].as_slice(), &[2_000_000]].concat());
    rig.set("consolidation.keep_coins", 0).json("consolidate --fee-rate 3");
    let swept = rig.pending().input.len() as i64;
    let figures = |rig: &Rig| {
        rig.cycle();
        let status = rig.json("status");
        (int(&status["balance_sat"]), int(&status["tied_up_sat"]))
    };
    assert_eq!(figures(&rig), (4_000_000 - rig.fee(&rig.mempool()[0]), 0));
    rig.restart_node(&["-persistmempool=0", "-walletbroadcast=0", "-minrelaytxfee=0.00020"]);
    assert!(sat(&rig.rpc("getbalance", json!([]))) <= 4_000_000 - swept * 100_000);
    let (balance, tied_up) = figures(&rig);
    assert!(balance == 4_000_000 && tied_up >= swept * 100_000, "{balance} {tied_up}");
}

#[test]
fn before_the_first_cycle_the_plan_is_what_that_cycle_does() {
    let mut rig = Rig::at_defaults(&[[200_000; 150].as_slice(), &[100_000_000]].concat());
    let regular = rig.pay("paid-before", 100_000);
    rig.pay_by_hand(&rig.free_coins()[..1], &[(regular, 50_000)]);
    rig.mine(1);
    rig.pay("new", 100_000);
    let (events, plan) = (rig.json("events"), rig.json("plan"));
    assert_eq!((rig.json("events"), rig.count("queued"), rig.mempool()), (events, 2, vec![]));
    assert_says(rig.shows("plan"), "1 payout would be blocked");
    assert_eq!(plan["blocked"][0]["id"], "paid-before");
    rig.cycle();
    let summary = |batches: &serde_json::Value| -> Vec<_> {
        items(batches)
            .iter()
            .map(|it| json!([it["method"], it["payouts"], it["fee_sat"]]))
            .collect()
    };
    assert_eq!(summary(&plan["batches"]), summary(&rig.json("batches")));
    assert_eq!(plan["batches"][0]["payouts"], json!(["new"]));
    assert_eq!(rig.state("paid-before"), "blocked");
}

#[test]
fn a_batch_counts_what_its_mined_version_paid_and_a_replaced_txid_is_called_that() {
    let mut rig = Rig::at_defaults(&[100_000_000]);
    rig.write("blocklist", "# nobody\n");
    rig.set("controls.blocklist_file", "blocklist");
    let barred = rig.pay("barred", 5_000_000);
    rig.pay("kept", 100_000);
    rig.cycle();
    let replaced = rig.pending().compute_txid();
    rig.write("blocklist", barred);
    rig.cycle();
    rig.mine(1);
    rig.cycle();
    let batch = &rig.json("batches --state confirmed")[0];
    assert_eq!(rig.received(1), rig.owed[1..]);
    assert_eq!(
        json!([batch["amount_sat"], batch["payouts"], batch["left_out"]]),
        json!([100_000, ["kept"], ["barred"]])
    );

    let (_daemon, api) = reader(&mut rig);
    let found = body(&api, &format!("/search?q={replaced}"));
    assert_says(&found, "was replaced");
    let row_of_barred = found.split("<tr>").find(|row| row.contains(">barred<")).unwrap();
    assert!(!row_of_barred.contains(text(&batch["txid"])) && !found.contains("id=\"batches\""));
    assert_says(body(&api, "/batch?id=1"), "Left out");
}

#[test]
fn a_shortfall_is_told_before_the_payout_is_due_and_one_deposit_of_it_pays_all() {
    let mut rig = Rig::at_defaults(&[400_000, 600_000]);
    rig.cycle();
    rig.pay_with("within", 900_000, "--priority low");
    assert_eq!(problems(&rig), [] as [serde_json::Value; 0]);
    rig.pay_with("beyond", 45_000_000, "--priority low");
    assert_eq!(problems(&rig)[0]["kind"], "funds");
    let short = int(&rig.json("status")["shortfall_sat"]);
    assert!((44_900_000..44_920_000).contains(&short), "{}", rig.shows("status"));

    rig.json(&format!("freeze {}", rig.free_coins()[0]));
    rig.mine(1);
    rig.cycle();
    let without_frozen = int(&rig.json("status")["shortfall_sat"]);
    assert!(without_frozen > short + 390_000, "{}", rig.shows("status"));
    rig.fund(&[without_frozen as u64]);
    rig.cycle();
    assert_eq!(rig.json("status")["shortfall_sat"], 0);
    rig.json("flush");
    rig.assert_paid_once();
}

#[test]
fn there_is_one_saving_against_a_named_baseline_and_none_at_a_fixed_rate() {
    let mut rig = Rig::at_defaults(&[[100_000; 20].as_slice(), &[2_000_000]].concat());
    rig.set("consolidation.enabled", false);
    rig.cycle();
    assert!(rig.json("status")["saving"].is_null());
    rig.pay("a", 10_000);
    rig.assert_paid_once();
    let paid = rig.show("a")["txid"].take();
    let at_estimate = rig.transaction(&paid).vsize() as i64
        * rig.select("SELECT estimate_rate FROM batches WHERE id = 1")
        / 1000;
    assert_eq!(rig.json("status")["saving"]["saving_sat"], at_estimate - rig.fee(&paid));

    // The baseline makes no sweep, and is charged for spending those coins later.
    rig.json("consolidate --fee-rate 2");
    let sweep = rig.pending();
    rig.mine(7);
    rig.cycle();
    let saving = rig.json("status")["saving"].take();
    assert_eq!(saving["cost_sat"], rig.fee(&paid) + rig.fee(sweep.compute_txid()));
    let later = (sweep.input.len() - 1) as f64 * 148.0 * saving["later_rate"].as_f64().unwrap();
    let charged = (int(&saving["baseline_cost_sat"]) - at_estimate) as f64;
    assert!((0.98..1.02).contains(&(charged / later)), "{saving} against {later}");

    let (daemon, api) = super::reader(&mut rig);
    let saved = int(&saving["saving_sat"]);
    assert_says(super::body(&api, "/metrics"), &format!("\npayoutd_saving_sat {saved}\n"));
    for shown in [super::body(&api, "/"), rig.shows("status")] {
        assert_says(shown.replace(',', ""), &format!(" {saved} sat"));
        assert_says(shown, "with no fee bumps and no sweeps");
    }
    drop(daemon);
    rig.set("fees.fixed_rate", 10);
    assert!(rig.json("status")["saving"].is_null() && !rig.shows("status").contains("Saved"));
}

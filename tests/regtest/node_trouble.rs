//! The node is away, unready or choosy.

use serde_json::{Value, json};

use payoutd_testkit::*;

/// Queues a payout while the trouble lasts, and sees the same daemon name it and then recover.
fn rides_out(rig: &mut Rig, daemon: &mut Running, cause: &str, fix: impl FnOnce(&mut Rig)) {
    wait_until(&format!("status says {cause}"), || rig.shows("status").contains(cause));
    let id = rig.owed.len();
    rig.json(&format!("pay --id {id} {} 10000sat", rig.owed[0].0));
    rig.owed.push((rig.owed[0].0.clone(), 10_000));
    assert_says(&rig.show(&id.to_string())["reason"], cause);
    fix(rig);
    wait_until("the payout is sent", || rig.received(0).len() == rig.owed.len());
    wait_until("status is clear", || rig.json("status")["trouble"].is_null());
    assert!(daemon.is_alive());
}

fn running() -> (Rig, Proxy, Running) {
    let mut rig = Rig::at_defaults(&[1_000_000; 8]);
    let proxy = rig.proxy();
    rig.pay("first", 10_000);
    let daemon = rig.set("node.timeout", "3s").spawn();
    wait_until("it pays", || rig.mempool().len() == 1);
    (rig, proxy, daemon)
}

#[test]
fn a_restart_with_a_new_cookie_and_an_unloaded_or_locked_wallet() {
    let (mut rig, _proxy, mut daemon) = running();
    rig.node.stop().unwrap();
    rides_out(&mut rig, &mut daemon, "bitcoind runs", |rig| rig.node.start_again(&[]).unwrap());
    rig.rpc("unloadwallet", json!(["hot"]));
    rides_out(&mut rig, &mut daemon, "not loaded", |rig| _ = rig.rpc("loadwallet", json!(["hot"])));
    rig.rpc("encryptwallet", json!(["secret"]));
    rides_out(&mut rig, &mut daemon, "wallet is locked", |rig| {
        _ = rig.rpc("walletpassphrase", json!(["secret", 3600]))
    });
    drop(daemon);
    rig.assert_paid_once();
}

#[test]
fn a_node_that_warms_up_syncs_or_hangs() {
    let (mut rig, proxy, mut daemon) = running();
    proxy.rule(|_, _| Action::Error(-28, "Verifying blocks"));
    rides_out(&mut rig, &mut daemon, "warming up", |_| proxy.heal());
    proxy.on("getblockchaininfo", || {
        Action::Edit(Box::new(|info| info["initialblockdownload"] = true.into()))
    });
    rides_out(&mut rig, &mut daemon, "syncing", |_| proxy.heal());
    proxy.rule(|_, _| Action::Hang);
    rides_out(&mut rig, &mut daemon, "timed out", |_| proxy.heal());
    drop(daemon);
    rig.assert_paid_once();
}

#[test]
fn without_an_estimate_payouts_wait_or_fall_back() {
    // Only a node without a market has no estimate.
    let mut rig = Rig::at_fixed_rate(&[1_000_000]);
    rig.pay("a", 10_000);
    rig.unset("fees.fixed_rate").cycle();
    assert_says(&rig.show("a")["reason"], "no fee estimate");
    assert_eq!(rig.mempool().len(), 0);
    rig.set("fees.fallback_rate", 3).cycle();
    assert_eq!(rig.fee(rig.pending().compute_txid()), 226 * 3);
}

#[test]
fn the_estimate_is_kept_between_the_floor_and_max_rate() {
    let mut rig = Rig::at_defaults(&[1_000_000; 4]);
    rig.restart_node(&["-minrelaytxfee=0.00020"]);
    let proxy = rig.proxy();
    rig.set("fees.bidding", "estimate").set("fees.max_rate", 100);
    for (estimate, rate) in [(0.00005, 20), (0.00033, 33), (0.00500, 100)] {
        let answer = move |result: &mut Value| *result = json!({"feerate": estimate, "blocks": 6});
        proxy.on("estimatesmartfee", move || Action::Edit(Box::new(answer)));
        rig.pay(&format!("at-{rate}"), 10_000);
        rig.cycle();
        assert_eq!(rig.fee(rig.pending().compute_txid()), 226 * rate);
        rig.mine(1);
    }
    rig.pay("waits", 10_000);
    rig.set("fees.max_rate", 19).cycle();
    assert_says(&rig.show("waits")["reason"], "floor of 20 sat/vB is above fees.max_rate");
    assert_eq!(rig.mempool().len(), 0);
}

#[test]
fn an_evicted_transaction_keeps_its_coins_and_returns() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.pay("a", 10_000);
    rig.cycle();
    let sent = rig.pending();
    rig.evict_all();
    rig.cycle();
    assert_eq!(rig.pending(), sent);

    // Priced out for good, and abandoned: the wallet offers its coin again.
    rig.restart_node(&["-persistmempool=0", "-walletbroadcast=0", "-minrelaytxfee=0.00020"]);
    rig.rpc("abandontransaction", json!([sent.compute_txid()]));
    rig.set("fees.max_rate", 15).cycle();
    assert_says(&rig.show("a")["reason"], "floor");
    assert_eq!(rig.json("coins")[0]["reserved"], true);
    // The first has time to stay out, but this one needs its change.
    rig.pay_with("b", 20_000, "--priority high");
    rig.unset("fees.max_rate").cycle();
    assert_eq!(rig.pending().input[0].previous_output, sent.input[0].previous_output);
    assert_eq!(rig.received(0), rig.owed[..1]);
    rig.assert_paid_once();
}

#[test]
fn settings_for_another_network_or_wallet_are_refused() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.cycle();
    rig.pay("a", 10_000);
    assert_says(
        rig.set("node.network", "signet").refuses("run"),
        "database is for the network regtest",
    );
    assert_says(rig.set("database", "other.db").refuses("run"), "the node is on regtest");
    rig.unset("node.network").unset("database");
    assert_says(
        rig.set("node.wallet", "recipients").refuses("run"),
        "database is for the wallet \"hot\"",
    );

    let namesake = Rig::at_defaults(&[1_000_000]);
    rig.unset("node.wallet").set("node.url", namesake.node.url());
    rig.set("node.cookie_file", namesake.node.cookie_file().display());
    assert_says(rig.refuses("run"), "not the one that this database belongs to");
    assert_eq!(rig.mempool().len() + namesake.mempool().len(), 0);
}

#[test]
fn an_idle_cycle_does_not_list_the_coins() {
    let (_rig, proxy, _daemon) = running();
    let cycles = || proxy.calls("getblockchaininfo").len();
    let listings_after = |more| {
        let target = cycles() + more;
        wait_until("cycles pass", || cycles() >= target);
        proxy.calls("listunspent").len()
    };
    assert_eq!(listings_after(2), listings_after(5));
}

#[test]
fn a_node_without_estimates_or_a_mempool_pays_the_fallback_rate() {
    // Nor has this one any past blocks.
    let mut rig = Rig::at_fixed_rate(&[1_000_000]);
    rig.restart_node(&["-blocksonly=1"]);
    rig.pay("a", 10_000);
    rig.unset("fees.fixed_rate").set("fees.fallback_rate", 7).cycle();
    assert_eq!(rig.fee(rig.pending().compute_txid()), 226 * 7);
}

#[test]
fn a_stale_block_that_the_node_cannot_read_and_an_unbuilt_index_stop_nothing() {
    let mut rig = Rig::at_defaults(&[1_000_000; 2]);
    let proxy = rig.proxy();
    rig.pay("a", 10_000);
    rig.cycle();
    let stale = rig.rpc("getbestblockhash", json!([]));
    rig.mine_empty(1);
    proxy.rule(move |method, params| match method {
        "listsinceblock" if params[0] == stale => {
            Action::Error(-32603, "Can't read block from disk")
        }
        "gettxspendingprevout" if params[1].is_null() => {
            Action::Error(-1, "txospenderindex is unavailable")
        }
        "gettxspendingprevout" => Action::Reply(json!([])),
        _ => Action::Pass,
    });
    rig.pay("b", 20_000);
    rig.assert_paid_once();
}

#[test]
fn a_method_outside_the_whitelist_is_named() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let proxy = rig.proxy();
    proxy.on("listsinceblock", || Action::Http(403, ""));
    assert_says(rig.refuses("run --once"), "does not allow listsinceblock; add it to rpcwhitelist");
}

#[test]
fn one_batchs_trouble_does_not_end_the_cycle_for_the_others() {
    let troubles: [fn() -> Action; 2] =
        [|| Action::Error(-22, "TX decode failed"), || Action::Drop];
    for trouble in troubles {
        let mut rig = Rig::at_defaults(&[1_000_000; 6]);
        rig.set("selection.batch_size", 1);
        rig.import("p", &[10_000; 4]);
        let troubled = rig.owed[0].0.parse::<bitcoin::Address<_>>().unwrap().assume_checked();
        let (proxy, script) = (rig.proxy(), troubled.script_pubkey().to_hex_string());
        proxy.rule(move |method, params| {
            let is_troubled =
                method == "signrawtransactionwithwallet" && text(&params[0]).contains(&script);
            if is_troubled { trouble() } else { Action::Pass }
        });
        rig.try_cycle();
        assert_eq!((rig.state("p0"), rig.mempool().len()), ("queued".to_owned(), 3));
        assert_says(&rig.show("p0")["reason"], "node");
        proxy.heal();
        rig.assert_paid_once();
    }
}

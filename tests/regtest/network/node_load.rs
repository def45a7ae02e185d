//! What the daemon asks of its node, counted by a proxy.

use bitcoin::{Amount, TxOut};
use serde_json::json;

use super::{SMALL_MEMPOOL, flood};
use payoutd_testkit::*;

#[test]
fn a_template_that_lacks_the_newest_transaction_still_has_room() {
    let mut rig = Rig::at_defaults_with(&["-blockmaxweight=3996000"], &[1_000_000]);
    rig.node.mine(1).unwrap();
    // With its clock stopped, the node keeps its template however slow this machine is.
    rig.rpc("setmocktime", json!([std::time::UNIX_EPOCH.elapsed().unwrap().as_secs()]));
    rig.crowd_sends(4000, [400.0; 2]);
    let template = || rig.rpc("getblocktemplate", json!([{"rules": ["segwit"]}]));
    template();
    rig.crowd_sends(200, [2.0]);
    assert_eq!(items(&template()["transactions"]).len(), 2);
    rig.pay_with("a", 100_000, "--priority high");
    rig.cycle();
    assert_eq!(rig.json("status")["next_block_rate"].as_f64(), Some(super::floor(&rig)));
    assert!(rig.package_rate(&rig.show("a")["txid"]) < 20.0);
}

#[test]
fn a_template_is_asked_for_only_when_a_bid_depends_on_it() {
    let mut rig = Rig::at_defaults(&[1_000_000; 4]);
    let proxy = rig.proxy();
    rig.pay_with("not-due", 100_000, "--priority low");
    rig.cycle();
    rig.mine(1);
    rig.cycle();
    assert_eq!(proxy.calls("getblocktemplate").len(), 0);
    rig.pay_with("urgent", 100_000, "--priority high");
    rig.cycle();
    assert_eq!(proxy.calls("getblocktemplate").len(), 1);
}

#[test]
fn rates_below_one_are_read_for_a_tenth_of_the_blocks_bytes() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.cycle();
    let (mut exact, mut whole_bytes) = (Vec::new(), 0);
    for rate in [0.2, 0.65, 1.3, 2.4] {
        rig.crowd_sends(200, spread(250, rate, rate * 2.0).chain(spread(100, 5.0, 50.0)));
        rig.market().crowd.mine_at(&rig.node, 0.0, 0.0).unwrap();
        let block = rig.rpc("getblock", json!([rig.rpc("getbestblockhash", json!([])), 2]));
        whole_bytes += block.to_string().len();
        let mut paid: Vec<_> = (items(&block["tx"]).iter().skip(1))
            .map(|one| (sat(&one["fee"]) * 1000 / int(&one["vsize"]), int(&one["vsize"])))
            .collect();
        paid.sort_unstable();
        let mut left = paid.iter().map(|one| one.1).sum::<i64>() / 10;
        let tenth = paid.iter().find(|one| {
            left -= one.1;
            left <= 0
        });
        exact.push((int(&block["height"]), tenth.unwrap().0));
    }
    let proxy = rig.proxy();
    rig.cycle();
    for (height, rate) in exact {
        let read = rig.select(&format!("SELECT rate FROM block_rates WHERE height = {height}"));
        assert!((read - rate).abs() <= rate / 10, "{read} sat/kvB in place of {rate}");
    }
    let bytes = proxy.bytes(&["getblock", "getblockstats", "getrawtransaction"]);
    assert!((1..whole_bytes / 10).contains(&bytes), "{bytes} of {whole_bytes}");
}

#[test]
fn nothing_below_the_floor_is_sent_and_then_only_the_newest_version() {
    let mut rig = Rig::at_defaults_with(SMALL_MEMPOOL, &[1_000_000]);
    rig.pay("a", 100_000);
    rig.cycle();
    for rate in [10, 12, 14] {
        rig.json(&format!("bump --batch 1 --fee-rate {rate}"));
        rig.cycle();
    }
    let newest = rig.pending();
    assert!(rig.package_rate(newest.compute_txid()) >= 14.0);
    flood(&rig, 40.0, 45.0);
    let proxy = rig.proxy();
    rig.set("fees.max_rate", 20).cycle();
    assert_eq!(proxy.calls("sendrawtransaction").len(), 0);
    assert_says(&rig.show("a")["reason"], "fee not met");

    rig.evict_all();
    proxy.on("sendrawtransaction", || Action::Error(-26, "too-large-cluster"));
    rig.json("pause");
    rig.cycle();
    assert_eq!(proxy.calls("sendrawtransaction").len(), 1);
    proxy.heal();
    rig.cycle();
    assert_eq!(rig.pending(), newest);
}

#[test]
fn the_calls_before_a_payout_do_not_grow_with_an_evicted_sweep() {
    let mut rig = Rig::at_defaults_with(SMALL_MEMPOOL, &[50_000_000; 8]);
    let script_pubkey = rig.node.addresses("hot", "legacy", 1).unwrap()[0].script_pubkey();
    let deposit = TxOut { value: Amount::from_sat(5000), script_pubkey };
    let deposits: Vec<_> =
        (0..120).map(|_| rig.node.spend_faucet(vec![deposit.clone()]).unwrap()).collect();
    rig.node.mine_exactly(&deposits).unwrap();
    rig.json("consolidate --fee-rate 2");
    rig.cycle();
    assert!(rig.pending().input.len() >= 100);
    flood(&rig, 10.0, 12.0);
    assert_eq!(rig.mempool().len(), 0);

    let proxy = rig.proxy();
    rig.pay_with("urgent", 50_000, "--priority high");
    rig.cycle();
    assert_eq!(rig.received(0), rig.owed);
    assert!(proxy.calls("gettransaction").len() < 10);
}

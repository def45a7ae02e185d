//! The mempool evicts, and its floor rises past the wallet's bids.

use std::collections::HashSet;

use super::{SMALL_MEMPOOL, flood, floor};
use payoutd_testkit::*;

/// Queues this many `low` payouts, and has them sent at once.
fn send_low(rig: &mut Rig, prefix: &str, count: usize) {
    (0..count).for_each(|n| rig.pay_with(&format!("{prefix}{n}"), 400_000, "--priority low"));
    rig.json("flush");
    rig.cycle();
}

/// Cycles and mines at the market's rate for as long as a `high` payout may take.
#[track_caller]
fn assert_on_time(rig: &Rig, id: &str) {
    for _ in 0..2 {
        rig.cycle();
        rig.mine_market(1);
    }
    let address = text(&rig.show(id)["address"]).to_owned();
    assert!(rig.received(1).iter().any(|coin| coin.0 == address), "{}", rig.shows("batches"));
}

#[test]
fn no_sweep_is_made_at_the_floor_of_a_spike() {
    let coins = [&[25_000_000; 2][..], &[100_000; 300]].concat();
    let rig = Rig::at_defaults_with(SMALL_MEMPOOL, &coins);
    flood(&rig, 40.0, 45.0);
    rig.cycle();
    // The spike drains, and leaves the min fee behind.
    rig.mine(6);
    assert!(floor(&rig) > 30.0);
    rig.cycle();
    for sweep in items(&rig.json("batches")) {
        assert!(sweep["fee_rate"].as_f64().unwrap() <= 8.0, "{sweep}");
    }
}

#[test]
fn a_low_batch_does_not_chase_a_floor_that_creeps_up() {
    let mut rig = Rig::at_defaults_with(SMALL_MEMPOOL, &[100_000_000]);
    rig.crowd_sends(30_000, spread(160, 8.0, 40.0));
    send_low(&mut rig, "low", 3);
    let first_floor = floor(&rig);
    // How much it takes to fill a mempool depends on the node's version.
    let mut rounds = 0;
    while rounds < 12 || floor(&rig) <= 1.5 * first_floor {
        rig.crowd_sends(30_000, [60.0; 4]);
        rig.cycle();
        rounds += 1;
        assert!(rounds < 30, "the floor does not rise");
    }
    let sent = rig.events("payout.sent");
    let txids: HashSet<_> = sent.iter().map(|event| &event["txid"]).collect();
    assert!(txids.len() <= 3, "{} txids between two blocks", txids.len());
}

#[test]
fn a_high_payout_is_on_time_though_its_low_parent_was_evicted() {
    let mut rig = Rig::at_defaults_with(SMALL_MEMPOOL, &[100_000_000]);
    rig.set("selection.top_up", false);
    send_low(&mut rig, "low", 5);
    rig.pay_with("urgent", 123_456, "--priority high");
    rig.cycle();
    assert_eq!(rig.json("batches")[1]["parent"], 1);
    flood(&rig, 60.0, 70.0);
    assert_eq!(rig.mempool().len(), 0);
    rig.move_market(75.0);
    assert_on_time(&rig, "urgent");
    rig.evict_all();
    rig.assert_paid_once();
}

#[test]
fn a_high_payout_is_on_time_though_low_batches_fill_the_chain() {
    let mut rig = Rig::at_defaults(&[100_000_000]);
    rig.set("selection.batch_size", 1);
    let addresses = rig.node.addresses("recipients", "legacy", 70).unwrap();
    let row = |(n, to)| format!("low{n},{to},400000,low\n");
    let rows: String = addresses.iter().enumerate().map(row).collect();
    rig.write("low.csv", "id,address,amount_sat,priority\n".to_owned() + &rows);
    rig.json("import low.csv");
    rig.json("flush");
    let mut queued = usize::MAX;
    while std::mem::replace(&mut queued, rig.count("queued")) != queued {
        rig.cycle();
    }
    assert!(queued > 0 && rig.mempool().len() >= 20, "the chain is not full");
    rig.outbid(1, 30.0);
    rig.pay_with("urgent", 123_456, "--priority high");
    assert_on_time(&rig, "urgent");
}

#[test]
fn a_payout_that_takes_over_an_evicted_sweep_pays_only_for_itself() {
    let mut rig = Rig::at_defaults_with(SMALL_MEMPOOL, &[500_000; 150]);
    rig.set("consolidation.keep_coins", 0).json("consolidate --fee-rate 3");
    rig.cycle();
    assert_eq!(rig.pending().input.len(), 150);
    flood(&rig, 10.0, 12.0);
    assert_eq!(rig.mempool().len(), 0);
    rig.pay_with("urgent", 200_000, "--priority high");
    rig.cycle();
    assert!(rig.pending().input.len() <= 2);
    assert!(rig.package_rate(rig.pending().compute_txid()) <= 20.0);
    rig.evict_all();
    rig.assert_paid_once();
}

#[test]
fn a_bid_that_cannot_be_bumped_goes_by_the_blocks_when_the_mempool_is_short() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.restart_node(&["-persistmempool=0"]);
    rig.pay_with("all", 1_000_000, "--subtract-fee");
    rig.cycle();
    assert!((4.2..12.0).contains(&rig.package_rate(rig.pending().compute_txid())));
}

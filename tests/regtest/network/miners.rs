//! A second node mines, and asks more than the wallet's node does.

use payoutd_testkit::*;

/// A market that has been at about this rate for long enough to be bid by.
fn settled_at(rate: f64) -> Rig {
    let rig = Rig::at_defaults(&[10_000_000; 4]);
    rig.move_market(rate);
    rig.mine(1);
    rig.market().crowd.make_past(&rig.node, [rate; 80]).unwrap();
    rig.move_market(rate);
    rig
}

fn blocks_until_paid(rig: &Rig) -> usize {
    let is_paid = |_: &usize| {
        rig.cycle();
        rig.mine_market(1);
        rig.received(1).len() == rig.owed.len()
    };
    (1..=15).find(is_paid).unwrap_or_else(|| panic!("{}", rig.shows("batches")))
}

#[test]
fn a_bid_that_no_peer_takes_is_bumped_until_it_gets_out() {
    let mut rig = settled_at(0.2);
    rig.start_miner(&["-minrelaytxfee=0.00001"]);
    rig.pay_with("a", 100_000, "--priority high");
    rig.cycle();
    assert!(rig.package_rate(rig.pending().compute_txid()) < 1.0);
    assert!(blocks_until_paid(&rig) <= 3);
    assert!(rig.fee(&rig.show("a")["txid"]) <= 3 * 260);
}

#[test]
fn a_bid_that_may_not_be_bumped_says_that_no_peer_has_it() {
    let mut rig = settled_at(0.2);
    rig.start_miner(&["-minrelaytxfee=0.00001"]);
    rig.pay_with("a", 100_000, "--priority high");
    for _ in 0..4 {
        rig.set("fees.max_rate", 0.9).cycle();
        rig.mine_market(1);
    }
    rig.cycle();
    assert_says(&rig.show("a")["reason"], "peer");
}

#[test]
fn with_min_rate_the_first_bid_gets_out() {
    let mut rig = settled_at(0.2);
    rig.start_miner(&["-minrelaytxfee=0.00001"]);
    rig.set("fees.min_rate", 1);
    rig.pay("a", 100_000);
    assert_eq!(blocks_until_paid(&rig), 1);
}

#[test]
fn a_fee_bump_that_miners_refuse_is_followed_by_one_that_they_take() {
    let mut rig = settled_at(1.2);
    rig.start_miner(&["-incrementalrelayfee=0.00001"]);
    rig.pay("a", 100_000);
    rig.cycle();
    rig.outbid(1, 1.6);
    assert!(blocks_until_paid(&rig) <= 7);
    assert!(rig.fee(&rig.show("a")["txid"]) <= 5 * 260);
}

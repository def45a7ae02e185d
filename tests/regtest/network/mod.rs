//! Full mempools, spikes, peers and miners with other policies, and the load on the node.

mod deadlines;
mod full_mempool;
mod live;
mod miners;
mod node_load;
mod node_versions;

use payoutd_testkit::*;

/// The smallest mempool that the node allows.
const SMALL_MEMPOOL: &[&str] = &["-maxmempool=5"];

/// Overfills a [`SMALL_MEMPOOL`] at these rates, which evicts all that pays less.
fn flood(rig: &Rig, low: f64, high: f64) {
    rig.crowd_sends(30_000, spread(175, low, high));
    assert!(floor(rig) >= low, "the floor is {}", floor(rig));
}

/// In sat/vB.
fn floor(rig: &Rig) -> f64 {
    sat(&rig.rpc("getmempoolinfo", serde_json::json!([]))["mempoolminfee"]) as f64 / 1000.0
}

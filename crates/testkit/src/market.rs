//! Starts nodes in a market. Mining its past takes seconds, so each starts from a copy of one.

use std::sync::LazyLock;
use std::time::UNIX_EPOCH;

use payoutd_regtest::{Market, Regtest, Snapshot};

/// In sat/vB. The past blocks cleared between 4.2 and 7.8.
const CALM: f64 = 6.0;
const SWING: f64 = 0.3;

static PAST: LazyLock<(Snapshot, Market)> = LazyLock::new(|| {
    // Blocks in quick succession push the chain's time ahead, so these start an hour ago.
    let clock = format!("-mocktime={}", UNIX_EPOCH.elapsed().unwrap().as_secs() - 3600);
    let mut node = Regtest::start(&[Market::NODE, &[&clock]].concat()).unwrap();
    let market = Market::with_past(&mut node, CALM, SWING, 2000).unwrap();
    (node.into_snapshot().unwrap(), market)
});

/// The options are added to the market's own, or override them.
pub fn open(options: &[&str]) -> (Regtest, Market) {
    let node = Regtest::start_from(&PAST.0, &[Market::NODE, options].concat()).unwrap();
    let mut market = PAST.1.clone();
    market.refill(&[&node]).unwrap();
    (node, market)
}

//! A fee market around a node: past blocks, a backlog, and strangers who fill each new block.

use std::sync::LazyLock;
use std::time::UNIX_EPOCH;

use bitcoin::Txid;

use super::regtest::{Crowd, Regtest, Snapshot, spread};

/// Templates hold 14 kvB, so that a few transactions make a market.
const NODE: &[&str] = &["-blockmaxweight=64000", "-checkmempool=0"];
const PAST_BLOCKS: usize = 80;
const ARRIVALS: usize = 4;
const ARRIVAL_VBYTES: u64 = 3450;
/// How the rate wanders about its level from block to block.
const WOBBLE: [f64; 11] = [1.0, 1.2, 0.9, 0.7, 1.1, 1.3, 0.8, 1.0, 0.75, 1.25, 0.95];

/// Mining the past takes seconds, so it is done once and each node starts from a copy.
static PAST: LazyLock<(Snapshot, Crowd)> = LazyLock::new(|| {
    // Blocks in quick succession push the chain's time ahead, so these start an hour ago.
    let clock = format!("-mocktime={}", UNIX_EPOCH.elapsed().unwrap().as_secs() - 3600);
    let mut node = Regtest::start(&[NODE, &[&clock]].concat()).unwrap();
    node.faucet_rate = Market::CALM as u64;
    let mut crowd = Crowd::gather(&mut node, 2000).unwrap();
    let rates = WOBBLE.iter().cycle().take(PAST_BLOCKS).map(|wobble| wobble * Market::CALM);
    crowd.make_past(&node, rates).unwrap();
    (node.into_snapshot().unwrap(), crowd)
});

pub struct Market {
    pub crowd: Crowd,
    /// What the rate wanders about, in sat/vB.
    level: f64,
    /// What the next block will ask.
    pub rate: f64,
    blocks: usize,
}

impl Market {
    /// The level of the past, in sat/vB. Its blocks cleared between 4.2 and 7.8.
    pub const CALM: f64 = 6.0;

    /// The options are added to the market's own, or override them.
    pub fn open(options: &[&str]) -> (Regtest, Self) {
        let (snapshot, crowd) = &*PAST;
        let node = Regtest::start_from(snapshot, &[NODE, options].concat()).unwrap();
        let (level, rate) = (Self::CALM, Self::CALM);
        let mut market = Self { crowd: crowd.clone(), level, rate, blocks: 0 };
        market.refill(&[&node]);
        (node, market)
    }

    /// Gives an empty mempool the next block's transactions, and two blocks of cheaper ones.
    pub fn refill(&mut self, nodes: &[&Regtest]) {
        self.crowd.send(nodes, 15_000, [2.0, 2.5]).unwrap();
        self.arrive(nodes);
    }

    /// The next block asks this rate, and later ones wander about it.
    pub fn move_to(&mut self, nodes: &[&Regtest], rate: f64) {
        (self.level, self.rate, self.blocks) = (rate, rate, 0);
        self.arrive(nodes);
    }

    /// The last of the nodes mines. Transactions that are not the crowd's must pay `others`.
    pub fn mine(&mut self, nodes: &[&Regtest], others: f64) -> Vec<Txid> {
        let (miner, rest) = nodes.split_last().unwrap();
        let block = self.crowd.mine_at(miner, self.rate, others).unwrap();
        rest.iter().for_each(|node| node.wait_for_tip_of(miner).unwrap());
        self.blocks += 1;
        self.rate = self.level * WOBBLE[self.blocks % WOBBLE.len()];
        self.arrive(nodes);
        block
    }

    fn arrive(&mut self, nodes: &[&Regtest]) {
        let rates = spread(ARRIVALS, self.rate, self.rate * 1.1);
        self.crowd.send(nodes, ARRIVAL_VBYTES, rates).unwrap();
    }
}

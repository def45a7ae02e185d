//! A moving fee market: past blocks, a backlog, and strangers who fill each new block.

use anyhow::{Context, Result};
use bitcoin::Txid;

use super::{Crowd, Regtest, spread};

const PAST_BLOCKS: usize = 80;
const ARRIVALS: usize = 4;
const ARRIVAL_VBYTES: u64 = 3450;
const BACKLOG_VBYTES: u64 = 15_000;
/// How the rate wanders about its level from block to block, in parts of its swing.
const WOBBLE: [f64; 11] = [0.0, 0.67, -0.33, -1.0, 0.33, 1.0, -0.67, 0.0, -0.83, 0.83, -0.17];

/// Rates are in sat/vB.
#[derive(Clone)]
pub struct Market {
    pub crowd: Crowd,
    /// What the next block will ask.
    pub rate: f64,
    level: f64,
    /// The share of the level by which a block's rate may differ from it.
    swing: f64,
    /// The place in `WOBBLE` of the block after the next.
    phase: usize,
}

impl Market {
    /// The node's options. Its templates hold 14 kvB, so that a few transactions make a market.
    pub const NODE: &[&str] = &["-blockmaxweight=64000", "-checkmempool=0"];

    /// Mines past blocks that clear at about `level`, and leaves the mempool empty.
    pub fn with_past(node: &mut Regtest, level: f64, swing: f64, coins: u32) -> Result<Self> {
        node.faucet_rate = level.ceil() as u64;
        let crowd = Crowd::gather(node, coins)?;
        let mut market = Self { crowd, rate: level, level, swing, phase: 1 };
        market.crowd.make_past(node, market.about(level).take(PAST_BLOCKS))?;
        Ok(market)
    }

    /// Mines a rush at this many times the level, which keeps usual bids waiting, and as many calm
    /// blocks. The node's estimate takes longer than that to come down.
    pub fn add_rush(&mut self, node: &Regtest, times: f64, blocks: usize) -> Result<()> {
        let (least, most) = (self.level * (1.0 - self.swing), self.level * times);
        for rate in self.about(most).take(blocks) {
            self.crowd.send(&[node], 0, spread(8, least, most))?;
            self.crowd.make_past(node, [rate])?;
        }
        self.crowd.make_past(node, self.about(self.level).take(blocks))
    }

    fn about(&self, level: f64) -> impl Iterator<Item = f64> + use<> {
        let swing = self.swing;
        WOBBLE.iter().cycle().map(move |wobble| level * (1.0 + swing * wobble))
    }

    /// Gives an empty mempool the next block's transactions, and two blocks of cheaper ones.
    pub fn refill(&mut self, nodes: &[&Regtest]) -> Result<()> {
        self.crowd.send(nodes, BACKLOG_VBYTES, [self.level / 3.0, self.level / 2.4])?;
        self.arrive(nodes)
    }

    /// The next block asks this rate, and later ones wander about it.
    pub fn move_to(&mut self, nodes: &[&Regtest], rate: f64) -> Result<()> {
        (self.level, self.rate, self.phase) = (rate, rate, 1);
        self.arrive(nodes)
    }

    /// The same from the block after the next.
    pub fn head_for(&mut self, rate: f64) {
        (self.level, self.phase) = (rate, 0);
    }

    /// The last of the nodes mines. Transactions that are not the crowd's must pay `others`.
    pub fn mine(&mut self, nodes: &[&Regtest], others: f64) -> Result<Vec<Txid>> {
        let (miner, rest) = nodes.split_last().context("there is no node")?;
        let block = self.crowd.mine_at(miner, self.rate, others)?;
        rest.iter().try_for_each(|node| node.wait_for_tip_of(miner))?;
        self.rate = self.level * (1.0 + self.swing * WOBBLE[self.phase]);
        self.phase = (self.phase + 1) % WOBBLE.len();
        self.arrive(nodes)?;
        Ok(block)
    }

    fn arrive(&mut self, nodes: &[&Regtest]) -> Result<()> {
        let rates = spread(ARRIVALS, self.rate, self.rate * 1.1);
        self.crowd.send(nodes, ARRIVAL_VBYTES, rates).map(drop)
    }
}

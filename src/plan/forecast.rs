//! What to bid with so many blocks left, fitted on the rates that past blocks took.
//!
//! Each bid is a multiple of the market's level, a moving average of the clearing rate. The
//! multiples come from backward induction: with one block left, the best one weighs its price
//! against a penalty for being late; with two, against what the last block then cost; and so on.

use std::sync::OnceLock;

use crate::model::{FeeRate, Priority};

/// Ratios are in parts of this.
const ONE: i64 = 1 << 12;
/// No cost counts for more, so that sums cannot overflow.
const MOST: i64 = ONE << 24;
/// Fewer blocks than this say too little about the rare dear ones.
const MIN_BLOCKS: usize = 72;
/// With more blocks left than this, the bid is the same.
const HORIZON: usize = 36;
/// The latest block has one part in so many of the level.
const LEVEL_BLOCKS: i64 = 6;
/// While it has time, a bid is at most this many thousandths, divided by the blocks left, of the way
/// up the latest so many blocks. That keeps it from following a spike, since it cannot come down.
const RECENT_THOUSANDTHS: usize = 1500;
const RECENT_BLOCKS: usize = 12;
/// A bid that is never raised should have confirmed in time in this many cases of a thousand.
const FIRM_THOUSANDTHS: usize = 970;

/// How a ladder weighs price against time.
struct Temper {
    /// Missing the deadline counts as paying this many times the level.
    late_penalty: i64,
    /// What a later block's cost counts for. While a batch waits, more payouts come to share it.
    later_percent: i64,
    rungs: usize,
}

const PATIENT: Temper = Temper { late_penalty: 7, later_percent: 85, rungs: HORIZON };
const URGENT: Temper = Temper { late_penalty: 11, later_percent: 100, rungs: 2 };

#[derive(Debug)]
pub(super) struct Forecast {
    level: i64,
    /// The clearing rates of the last `MIN_BLOCKS` and `RECENT_BLOCKS`, lowest first.
    lately: Vec<FeeRate>,
    recent: Vec<FeeRate>,
    blocks: Vec<Block>,
    /// For one block left, two, and so on.
    ladder: Vec<Rung>,
    /// The last rungs again, for what has had too few blocks to be lucky in.
    urgent: Vec<Rung>,
    firm: OnceLock<Vec<i64>>,
}

/// A past block, relative to the level before it.
#[derive(Debug)]
struct Block {
    clearing: i64,
    next_level: i64,
}

#[derive(Clone, Copy, Debug)]
struct Rung {
    bid: i64,
    /// What is paid in the end, on average, by climbing on from here.
    expected: i64,
}

impl Forecast {
    pub fn fit(clearing: &[FeeRate]) -> Option<Self> {
        let rates = clearing.iter().map(|rate| rate.min(&FeeRate::MAX).sat_per_kvb().max(1));
        let mut level = rates.clone().next().filter(|_| clearing.len() >= MIN_BLOCKS)?;
        let relative = |rate: i64| {
            let next = level + (rate - level) / LEVEL_BLOCKS;
            let before = std::mem::replace(&mut level, next);
            Block { clearing: (rate * ONE + before - 1) / before, next_level: next * ONE / before }
        };
        let blocks: Vec<Block> = rates.map(relative).collect();
        let mut cheapest_first: Vec<usize> = (0..blocks.len()).collect();
        cheapest_first.sort_unstable_by_key(|&place| blocks[place].clearing);
        let sorted = |count: usize| {
            let mut rates = clearing[clearing.len() - count..].to_vec();
            rates.sort_unstable();
            rates
        };
        Some(Self {
            level,
            lately: sorted(MIN_BLOCKS),
            recent: sorted(RECENT_BLOCKS),
            ladder: ladder(&blocks, &cheapest_first, &PATIENT),
            urgent: ladder(&blocks, &cheapest_first, &URGENT),
            blocks,
            firm: OnceLock::new(),
        })
    }

    pub fn bid(&self, priority: Priority, blocks_left: usize) -> FeeRate {
        let bid = self.rounded_down(self.rate(self.rung(priority, blocks_left).bid));
        if blocks_left <= 1 || priority == Priority::High {
            return bid;
        }
        bid.min(self.recent[(RECENT_BLOCKS - 1) * (RECENT_THOUSANDTHS / blocks_left) / 1000])
    }

    pub fn expected(&self, priority: Priority, blocks_left: usize) -> FeeRate {
        self.rate(self.rung(priority, blocks_left).expected)
    }

    fn rung(&self, priority: Priority, blocks_left: usize) -> Rung {
        let urgent = self.urgent.get(rung(blocks_left)).filter(|_| priority == Priority::High);
        *urgent.unwrap_or(&self.ladder[rung(blocks_left)])
    }

    /// Blocks clear at the round rates that people pay, so a bid between two of those buys no more
    /// than the lower one.
    fn rounded_down(&self, bid: FeeRate) -> FeeRate {
        let taken = self.lately.partition_point(|&rate| rate <= bid);
        if (1..self.lately.len()).contains(&taken) { self.lately[taken - 1] } else { bid }
    }

    /// A bid that should confirm in time without a raise.
    pub fn firm(&self, blocks_left: usize) -> FeeRate {
        self.rate(self.firm.get_or_init(|| firm_bids(&self.blocks))[rung(blocks_left)])
    }

    fn rate(&self, multiple: i64) -> FeeRate {
        FeeRate::per_kvb((self.level * multiple + ONE - 1) / ONE)
    }
}

fn rung(blocks_left: usize) -> usize {
    blocks_left.clamp(1, HORIZON) - 1
}

/// Turns what each block's successor costs into the terms of that block. The last block has no
/// successor, and is given the first one's.
fn look_ahead(blocks: &[Block], costs: &mut [i64]) {
    costs.rotate_left(1);
    for (cost, block) in costs.iter_mut().zip(blocks) {
        *cost = cost.saturating_mul(block.next_level).min(MOST * ONE) / ONE;
    }
}

fn ladder(blocks: &[Block], cheapest_first: &[usize], temper: &Temper) -> Vec<Rung> {
    // What a transaction that is unconfirmed before each block goes on to cost.
    let mut costs = vec![temper.late_penalty * ONE; blocks.len()];
    let next_rung = |_| {
        look_ahead(blocks, &mut costs);
        let mut if_missed: i64 = costs.iter().sum();
        let totals = cheapest_first.iter().zip(1..).map(|(&place, taken)| {
            if_missed -= costs[place];
            (
                blocks[place].clearing * taken * 100 + if_missed * temper.later_percent,
                blocks[place].clearing,
            )
        });
        let (_, bid) = totals.min().unwrap_or_default();
        for (cost, block) in costs.iter_mut().zip(blocks) {
            *cost = if block.clearing <= bid { bid } else { *cost };
        }
        Rung { bid, expected: bid.max(costs.iter().sum::<i64>() / blocks.len() as i64) }
    };
    (0..temper.rungs).map(next_rung).collect()
}

fn firm_bids(blocks: &[Block]) -> Vec<i64> {
    // The lowest clearing rate from each block on, over ever more blocks.
    let mut lowest: Vec<i64> = blocks.iter().map(|block| block.clearing).collect();
    let next_bid = |_| {
        let bid = *lowest.clone().select_nth_unstable(blocks.len() * FIRM_THOUSANDTHS / 1000).1;
        look_ahead(blocks, &mut lowest);
        lowest.iter_mut().zip(blocks).for_each(|(low, block)| *low = block.clearing.min(*low));
        bid
    };
    (0..HORIZON).map(next_bid).collect()
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn bids_climb_towards_the_deadline_and_seldom_miss_it() {
        let mut rng = rand::rngs::SmallRng::seed_from_u64(1);
        let rates: Vec<_> = (0..700).map(|_| FeeRate::per_vb(rng.random_range(5..50))).collect();
        let forecasts: Vec<_> = (500..700).map(|at| Forecast::fit(&rates[..at]).unwrap()).collect();
        let paid = |start: usize| {
            let bid = |waited: usize| forecasts[start + waited].bid(Priority::Normal, 6 - waited);
            (0..6)
                .find_map(|waited| Some(bid(waited)).filter(|&b| b >= rates[500 + start + waited]))
        };
        let paid: Vec<i64> = (0..190).filter_map(paid).map(FeeRate::sat_per_kvb).collect();
        assert!(paid.len() >= 185, "{} of 190 on time", paid.len());
        assert!(paid.iter().sum::<i64>() / 190 < 27_000, "dearer than the average block");
        let bid = |left| forecasts[0].bid(Priority::Normal, left);
        assert!(bid(36) < bid(3) && bid(3) < bid(1) && bid(6) < forecasts[0].firm(6));
    }

    #[test]
    fn wild_rates_do_not_overflow_and_few_blocks_give_no_forecast() {
        let wild = |at: i64| FeeRate::per_kvb(if at % 97 == 0 { i64::MAX } else { 0 });
        let rates: Vec<_> = (1..2016).map(wild).collect();
        assert!(Forecast::fit(&rates).unwrap().firm(36) > FeeRate::default());
        assert!(Forecast::fit(&rates[..MIN_BLOCKS - 1]).is_none());
    }
}

//! What to bid with so many blocks left, fitted on the rates that past blocks took.
//!
//! Each bid is a multiple of the market's level, a moving average of the clearing rate. The
//! multiples come from backward induction: with one block left, the best one weighs its price
//! against a penalty for being late; with two, against what the last block then cost; and so on.
//! A past block counts the more, the more the blocks before it looked like the latest ones.

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use super::mode::{Need, Odds};
use crate::model::{FeeRate, Priority};

/// Ratios are in parts of this.
const ONE: i64 = 1 << 12;
/// No cost counts for more, so that sums cannot overflow.
const MOST: i64 = ONE << 24;
/// Fewer blocks than this say too little about the rare expensive ones.
const MIN_BLOCKS: usize = 72;
/// With more blocks left than this, the bid is the same.
const HORIZON: usize = 36;
/// How many blocks are "lately". The latest has one part in so many of the level.
pub(super) const LATEST_BLOCKS: usize = 6;
/// While it has time, a bid is at most this many thousandths, divided by the blocks left, of the way
/// up the latest so many blocks. That keeps it from following a spike, since it cannot come down.
const RECENT_THOUSANDTHS: usize = 1500;
const RECENT_BLOCKS: usize = 12;
/// A bid that is never bumped should have confirmed in time in this many cases of a thousand.
const FIRM_THOUSANDTHS: usize = 970;

/// A transaction that is late goes on to pay about this many times the level.
const LATE_FEE: i64 = 2 * ONE;

/// Missing the deadline counts as paying this many times the level. Top-ups raise a bid along the way,
/// so with them it counts half. Near its deadline a `high` payout has had too few blocks to be lucky
/// in, so there it counts a third more.
const LATE_PENALTY: i64 = 9 * ONE;
/// Markets are alike if the latest block, and the cheapest of the last five, stand alike to the level.
/// A past block counts a quarter if one of those differs by one part in so many.
const LIKENESS_PARTS: [i64; 2] = [3, 6];

/// How bids weigh price against time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Ladder {
    is_high: bool,
    late_penalty: i64,
    /// The percentage of its fee that a batch saves by waiting a block, as later payouts then join it.
    waiting_gain: i64,
}

/// Whatever is worked out from the blocks is kept, since it is asked for again and again.
#[derive(Debug)]
pub(super) struct Forecast {
    level: i64,
    /// The clearing rates of the last `MIN_BLOCKS` and `RECENT_BLOCKS`, lowest first.
    lately: Vec<FeeRate>,
    recent: Vec<FeeRate>,
    blocks: Vec<PastBlock>,
    cheapest_first: Vec<usize>,
    /// By the blocks left.
    bid_steps: RefCell<HashMap<(Ladder, usize), Rc<BidStep>>>,
    /// By the blocks left, and by how many of them a bid is left alone for.
    waits: RefCell<HashMap<(Ladder, usize, usize), Rc<Waits>>>,
    firm: OnceCell<Vec<i64>>,
}

/// A past block, relative to the level before it.
#[derive(Debug)]
struct PastBlock {
    clearing: i64,
    next_level: i64,
    /// How like the present the market was before it.
    weight: i64,
}

#[derive(Debug)]
struct BidStep {
    /// The best one for a market like the present.
    bid: i64,
    /// What a transaction that is unconfirmed before each block pays in the end, climbing on from here.
    fees: Vec<i64>,
    /// The same, with the penalty in place of the fee where it is late.
    costs: Vec<i64>,
}

/// For a wait that starts before each block.
#[derive(Debug)]
struct Waits {
    /// The lowest rate that a block took during it.
    lowest: Vec<i64>,
    /// What is paid in the end by climbing on after it.
    afterwards: Vec<i64>,
}

impl Forecast {
    pub fn fit(clearing: &[FeeRate]) -> Option<Self> {
        let rates = clearing.iter().map(|rate| rate.min(&FeeRate::MAX).sat_per_kvb().max(1));
        // An odd first block must not make its successors look like a spike.
        let mut first: Vec<i64> = rates.clone().take(RECENT_BLOCKS).collect();
        first.sort_unstable();
        let mut level = *first.get(RECENT_BLOCKS / 2).filter(|_| clearing.len() >= MIN_BLOCKS)?;
        let rates: Vec<i64> = rates.collect();
        let mut marks = Vec::new();
        let mut mark = |place: usize, level: i64| {
            let before = &rates[place.saturating_sub(LATEST_BLOCKS - 1)..place];
            let rates = [before.last(), before.iter().min()];
            marks.push(rates.map(|rate| rate.map_or(ONE, |rate| rate * ONE / level)));
        };
        let relative = |(place, &rate): (usize, &i64)| {
            mark(place, level);
            let next = level + (rate - level) / LATEST_BLOCKS as i64;
            let before = std::mem::replace(&mut level, next);
            let clearing = (rate * ONE + before - 1) / before;
            PastBlock { clearing, next_level: next * ONE / before, weight: 0 }
        };
        let mut blocks: Vec<PastBlock> = rates.iter().enumerate().map(relative).collect();
        mark(rates.len(), level);
        for (block, &then) in blocks.iter_mut().zip(&marks) {
            block.weight = likeness(then, marks[rates.len()]);
        }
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
            blocks,
            cheapest_first,
            bid_steps: RefCell::default(),
            waits: RefCell::default(),
            firm: OnceCell::new(),
        })
    }

    pub fn bid(&self, ladder: Ladder, blocks_left: usize) -> FeeRate {
        let bid_step = self.bid_step(ladder, blocks_left.clamp(1, HORIZON));
        let bid = self.rounded_down(self.rate(bid_step.bid));
        if blocks_left <= 1 || ladder.is_high {
            return bid;
        }
        bid.min(self.recent[(RECENT_BLOCKS - 1) * (RECENT_THOUSANDTHS / blocks_left) / 1000])
    }

    /// How a bid of `paid` would have fared, had it been left alone for `blocks` and then climbed on.
    pub fn odds(&self, ladder: Ladder, blocks_left: usize, paid: FeeRate, blocks: usize) -> Odds {
        let left = blocks_left.clamp(1, HORIZON);
        let waits = self.waits(ladder, left, blocks.clamp(1, left));
        let paid = (paid.min(FeeRate::MAX).sat_per_kvb() * ONE + self.level - 1) / self.level;
        let (mut all, mut missed, mut cost) = (0, 0, 0);
        let outcomes = waits.lowest.iter().zip(&waits.afterwards);
        for ((&lowest, &afterwards), block) in outcomes.zip(&self.blocks) {
            let weight = block.weight * i64::from(lowest > paid);
            (all, missed) = (all + block.weight, missed + weight);
            cost += weight * afterwards.max(paid).min(MOST);
        }
        Odds {
            stands: 1000 - missed * 1000 / all,
            bumped_to: self.rate(cost.checked_div(missed).unwrap_or(paid)),
        }
    }

    fn bid_step(&self, ladder: Ladder, blocks_left: usize) -> Rc<BidStep> {
        if let Some(known) = self.bid_steps.borrow().get(&(ladder, blocks_left)) {
            return known.clone();
        }
        let bid_step = Rc::new(match blocks_left.checked_sub(1) {
            None => {
                let each = |cost| vec![cost; self.blocks.len()];
                BidStep { bid: 0, fees: each(LATE_FEE), costs: each(ladder.late_penalty) }
            }
            Some(0) => self.bid_step_before(0, &self.bid_step(ladder, 0)),
            Some(later) => self.bid_step_before(ladder.waiting_gain, &self.bid_step(ladder, later)),
        });
        self.bid_steps.borrow_mut().insert((ladder, blocks_left), bid_step.clone());
        bid_step
    }

    /// One step of the induction: the bid that would have cost least, had `later` followed a miss.
    fn bid_step_before(&self, waiting_gain: i64, later: &BidStep) -> BidStep {
        let (blocks, mut fees, mut costs) = (&self.blocks, later.fees.clone(), later.costs.clone());
        look_ahead(blocks, &mut fees);
        look_ahead(blocks, &mut costs);
        let best = |weight: fn(&PastBlock) -> i64| {
            let if_missed = |place: usize| costs[place] * weight(&blocks[place]);
            let (mut taken, mut missed) = (0, (0..blocks.len()).map(if_missed).sum::<i64>());
            let totals = self.cheapest_first.iter().map(|&place| {
                (taken, missed) = (taken + weight(&blocks[place]), missed - if_missed(place));
                let bid = blocks[place].clearing;
                (bid.min(MOST) * taken + missed / 100 * (100 - waiting_gain), bid)
            });
            totals.min().unwrap_or_default().1
        };
        // What follows a miss is reckoned with one bid for all markets, or each would need its own fit.
        let (bid, usual) = (best(|block| block.weight), best(|_| 1));
        for (place, _) in blocks.iter().enumerate().filter(|(_, block)| block.clearing <= usual) {
            (fees[place], costs[place]) = (usual, usual);
        }
        BidStep { bid, fees, costs }
    }

    fn waits(&self, ladder: Ladder, blocks_left: usize, blocks: usize) -> Rc<Waits> {
        if let Some(known) = self.waits.borrow().get(&(ladder, blocks_left, blocks)) {
            return known.clone();
        }
        let (mut lowest, mut afterwards) = match blocks - 1 {
            0 => {
                (vec![MOST; self.blocks.len()], self.bid_step(ladder, blocks_left - 1).fees.clone())
            }
            rest => {
                let rest = self.waits(ladder, blocks_left - 1, rest);
                (rest.lowest.clone(), rest.afterwards.clone())
            }
        };
        look_ahead(&self.blocks, &mut afterwards);
        one_block_earlier(&self.blocks, &mut lowest);
        let waits = Rc::new(Waits { lowest, afterwards });
        self.waits.borrow_mut().insert((ladder, blocks_left, blocks), waits.clone());
        waits
    }

    /// Blocks clear at the round rates that people pay, so a bid between two of those buys no more
    /// than the lower one.
    fn rounded_down(&self, bid: FeeRate) -> FeeRate {
        let taken = self.lately.partition_point(|&rate| rate <= bid);
        if (1..self.lately.len()).contains(&taken) { self.lately[taken - 1] } else { bid }
    }

    /// A bid that should confirm in time without a fee bump.
    pub fn firm(&self, blocks_left: usize) -> FeeRate {
        self.rate(
            self.firm.get_or_init(|| firm_bids(&self.blocks))[blocks_left.clamp(1, HORIZON) - 1],
        )
    }

    fn rate(&self, multiple: i64) -> FeeRate {
        FeeRate::per_kvb((self.level * multiple + ONE - 1) / ONE)
    }
}

impl Ladder {
    pub fn new(need: Need, waiting_gain: i64) -> Self {
        let (is_high, late_penalty) = (need.priority == Priority::High, LATE_PENALTY);
        match is_high && need.is_near() {
            true => Self { is_high, late_penalty: late_penalty * 4 / 3, waiting_gain: 0 },
            false if waiting_gain > 0 => {
                Self { is_high, late_penalty: late_penalty / 2, waiting_gain }
            }
            false => Self { is_high, late_penalty, waiting_gain },
        }
    }
}

/// From 1 to `ONE`, for two markets' latest and lowest rates.
fn likeness(one: [i64; 2], other: [i64; 2]) -> i64 {
    let gap = |(place, parts): (usize, i64)| {
        let (one, other) = (one[place], other[place]);
        (2 * parts * ONE * (one - other) / (one + other).max(1)).pow(2) / ONE
    };
    let distance = ONE + LIKENESS_PARTS.into_iter().enumerate().map(gap).sum::<i64>();
    (ONE.pow(3) / distance.pow(2)).max(1)
}

/// Turns what each block's successor costs into the terms of that block. The last block has no
/// successor, and is given the first one's.
fn look_ahead(blocks: &[PastBlock], costs: &mut [i64]) {
    costs.rotate_left(1);
    for (cost, block) in costs.iter_mut().zip(blocks) {
        *cost = cost.saturating_mul(block.next_level).min(MOST * ONE) / ONE;
    }
}

/// Extends by one block the spans over which `lowest` has the lowest clearing rates.
fn one_block_earlier(blocks: &[PastBlock], lowest: &mut [i64]) {
    look_ahead(blocks, lowest);
    lowest.iter_mut().zip(blocks).for_each(|(low, block)| *low = block.clearing.min(*low));
}

fn firm_bids(blocks: &[PastBlock]) -> Vec<i64> {
    // The lowest clearing rate from each block on, over ever more blocks.
    let mut lowest: Vec<i64> = blocks.iter().map(|block| block.clearing).collect();
    let next_bid = |_| {
        let bid = *lowest.clone().select_nth_unstable(blocks.len() * FIRM_THOUSANDTHS / 1000).1;
        one_block_earlier(blocks, &mut lowest);
        bid
    };
    (0..HORIZON).map(next_bid).collect()
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    const NORMAL: Ladder = Ladder { is_high: false, late_penalty: LATE_PENALTY, waiting_gain: 0 };

    #[test]
    fn the_last_bid_goes_by_what_followed_blocks_like_the_latest() {
        // Rates climb for twelve blocks and then drop back.
        let rates: Vec<_> = (0..1200).map(|at| FeeRate::per_vb(10 + at % 12 * 5)).collect();
        for end in 1100..1112 {
            let bid = Forecast::fit(&rates[..end]).unwrap().bid(NORMAL, 1);
            assert!(bid >= rates[end] || end % 12 < 3, "{bid} for {}", rates[end]);
        }
    }

    #[test]
    fn bids_climb_towards_the_deadline_and_seldom_miss_it() {
        let mut rng = rand::rngs::SmallRng::seed_from_u64(1);
        let rates: Vec<_> = (0..700).map(|_| FeeRate::per_vb(rng.random_range(5..50))).collect();
        let forecasts: Vec<_> = (500..700).map(|at| Forecast::fit(&rates[..at]).unwrap()).collect();
        let paid = |start: usize| {
            let bid = |waited: usize| forecasts[start + waited].bid(NORMAL, 6 - waited);
            (0..6)
                .find_map(|waited| Some(bid(waited)).filter(|&b| b >= rates[500 + start + waited]))
        };
        let paid: Vec<i64> = (0..190).filter_map(paid).map(FeeRate::sat_per_kvb).collect();
        assert!(paid.len() >= 185, "{} of 190 on time", paid.len());
        assert!(paid.iter().sum::<i64>() / 190 < 27_000, "costlier than the average block");
        let bid = |left| forecasts[0].bid(NORMAL, left);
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

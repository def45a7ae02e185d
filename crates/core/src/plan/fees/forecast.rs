//! What to bid with so many blocks left.
//!
//! The coming blocks are taken to be like the last day's, and most like the latest. With more blocks
//! left, a bid can wait for a cheaper one, and the latest say less about which will come.

use super::deadline::MARGIN;
use super::mode::{Odds, percent};
use crate::model::FeeRate;
use crate::plan::BLOCKS_PER_DAY;

/// Fewer blocks than this say too little about the rare expensive ones.
const MIN_BLOCKS: usize = 72;
/// With more blocks left than this, the bid is the same.
const HORIZON: usize = 36;
/// A bid that is never bumped is as safe with so many blocks as a last bid with one.
const FIRM_BLOCKS: usize = 6;

#[derive(Debug)]
pub(super) struct Forecast {
    /// Clearing rates, the latest first.
    recent: Vec<FeeRate>,
    /// The same, lowest first, each with its age.
    sorted: Vec<(FeeRate, usize)>,
    /// The bid with one block left, with two, and so on.
    ladder: Vec<FeeRate>,
}

/// How much a past block says about the next so many. The latest has the age zero.
fn weight(age: usize, blocks: usize) -> i64 {
    (1 << 22) / (age + blocks + 1).pow(2) as i64
}

impl Forecast {
    pub fn new(clearing: &[FeeRate]) -> Option<Self> {
        let recent = clearing.iter().rev().take(BLOCKS_PER_DAY);
        let recent: Vec<_> = recent.map(|&rate| rate.min(FeeRate::MAX)).collect();
        let mut sorted: Vec<_> = recent.iter().copied().zip(0..).collect();
        sorted.sort_unstable();
        let is_enough = recent.len() >= MIN_BLOCKS;
        let mut forecast = is_enough.then_some(Self { recent, sorted, ladder: Vec::new() })?;
        let rung = |left: usize| {
            let share = 300 / (left as i64 + 2);
            let cheapest = forecast.mean(forecast.sorted.iter(), share, left);
            percent(cheapest, 100 + (MARGIN - 100) * share / 100)
        };
        forecast.ladder = (1..=HORIZON).map(rung).collect();
        Some(forecast)
    }

    /// Of the first of these blocks, as far as they have `share` percent of the weight.
    fn mean<'a>(
        &self,
        rates: impl Iterator<Item = &'a (FeeRate, usize)>,
        share: i64,
        blocks: usize,
    ) -> FeeRate {
        let wanted =
            (0..self.recent.len()).map(|age| weight(age, blocks)).sum::<i64>() * share / 100;
        let mut lacking = wanted;
        let part = |&(rate, age): &(FeeRate, usize)| {
            let taken = weight(age, blocks).min(lacking);
            lacking -= taken;
            i128::from(taken) * i128::from(rate.sat_per_kvb())
        };
        FeeRate::per_kvb((rates.map(part).sum::<i128>() / i128::from(wanted)) as i64)
    }

    /// With a later block to try for, and less this percentage.
    pub fn bid(&self, blocks_left: usize, discount: i64) -> FeeRate {
        self.neighbours(percent(self.ladder[blocks_left.clamp(1, HORIZON) - 1], 100 - discount))[0]
    }

    /// For the last block, going by the dearest `share` percent of those before it.
    pub fn last_bid(&self, share: i64) -> FeeRate {
        let bid = percent(self.mean(self.sorted.iter().rev(), share, 1), MARGIN);
        let off_by = |rate: &FeeRate| rate.sat_per_kvb().abs_diff(bid.sat_per_kvb());
        let [lower, higher] = self.neighbours(bid);
        std::cmp::min_by_key(lower, higher, off_by).max(self.recent[0])
    }

    /// A bid that should confirm in time without a fee bump.
    pub fn firm(&self, blocks_left: usize) -> FeeRate {
        match blocks_left / FIRM_BLOCKS {
            0 | 1 => self.last_bid((100 * blocks_left.pow(2) / FIRM_BLOCKS.pow(2)).min(100) as i64),
            tries => self.bid(tries, 0),
        }
    }

    /// How a bid of `paid` would have fared over each past stretch of blocks, had it been left alone
    /// for `blocks` and then climbed the ladder.
    pub fn odds(&self, blocks_left: usize, paid: FeeRate, blocks: usize) -> Odds {
        let left = blocks_left.clamp(1, HORIZON);
        let (mut all, mut missed, mut cost) = (0, 0, 0);
        for (age, stretch) in self.recent.windows(left).enumerate() {
            let (weight, (alone, later)) =
                (weight(age, left), stretch.split_at(blocks.clamp(1, left)));
            all += weight;
            if alone.iter().all(|&rate| rate > paid) {
                let bids = self.ladder[..later.len()].iter().rev().map(|&bid| bid.max(paid));
                let taken = bids.zip(later).find_map(|(bid, &rate)| (bid >= rate).then_some(bid));
                let in_the_end = taken.unwrap_or(self.ladder[0].max(stretch[left - 1]));
                missed += weight;
                cost += i128::from(weight) * i128::from(in_the_end.sat_per_kvb());
            }
        }
        // Those stretches run into the past, where a spike that has just begun would be over.
        let lasting = self.recent[..left.div_ceil(2)].iter().copied().min();
        let bumped_to =
            cost.checked_div(missed.into()).map(|it| FeeRate::per_kvb(it as i64)).max(lasting);
        Odds { stands: 1000 - missed * 1000 / all, bumped_to: bumped_to.unwrap_or(paid) }
    }

    /// Blocks clear at the round rates that people pay, so a bid between two of those buys no more
    /// than the lower one. Where they are more than twofold apart, the market has jumped instead.
    fn neighbours(&self, bid: FeeRate) -> [FeeRate; 2] {
        let taken = self.sorted.partition_point(|&(rate, _)| rate <= bid);
        let is_between = (1..self.sorted.len()).contains(&taken);
        let rates = is_between.then(|| [taken - 1, taken].map(|place| self.sorted[place].0));
        rates.filter(|&[lower, higher]| higher <= percent(lower, 200)).unwrap_or([bid; 2])
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn the_last_bid_keeps_up_with_a_climbing_market() {
        // Rates climb for twelve blocks and then drop back.
        let rates: Vec<_> = (0..1200).map(|at| FeeRate::per_vb(10 + at % 12 * 5)).collect();
        for end in 1100..1112 {
            let bid = Forecast::new(&rates[..end]).unwrap().last_bid(20);
            assert!(bid >= rates[end], "{bid} for {}", rates[end]);
        }
    }

    #[test]
    fn bids_climb_towards_the_deadline_and_seldom_miss_it() {
        let mut rng = rand::rngs::SmallRng::seed_from_u64(1);
        let rates: Vec<_> = (0..700).map(|_| FeeRate::per_vb(rng.random_range(5..50))).collect();
        let forecasts: Vec<_> = (500..700).map(|at| Forecast::new(&rates[..at]).unwrap()).collect();
        let paid = |start: usize| {
            let bid = |waited: usize| match &forecasts[start + waited] {
                forecast if waited == 5 => forecast.last_bid(75),
                forecast => forecast.bid(6 - waited, 0),
            };
            (0..6)
                .find_map(|waited| Some(bid(waited)).filter(|&b| b >= rates[500 + start + waited]))
        };
        let paid: Vec<i64> = (0..190).filter_map(paid).map(FeeRate::sat_per_kvb).collect();
        assert!(paid.len() >= 185, "{} of 190 on time", paid.len());
        assert!(paid.iter().sum::<i64>() / 190 < 27_000, "costlier than the average block");
        let bid = |left| forecasts[0].bid(left, 0);
        assert!(bid(36) < bid(3) && bid(3) < bid(1) && bid(6) < forecasts[0].firm(6));
    }

    #[test]
    fn a_spike_that_has_lasted_is_not_expected_to_end_in_time() {
        let rates = [vec![FeeRate::per_vb(5); 100], vec![FeeRate::per_vb(100); 3]].concat();
        let odds = |left| Forecast::new(&rates).unwrap().odds(left, FeeRate::per_vb(5), 1);
        assert_eq!(odds(6).bumped_to, FeeRate::per_vb(100));
        assert!(odds(36).bumped_to < FeeRate::per_vb(10));
    }

    #[test]
    fn a_bid_is_not_rounded_down_to_a_market_that_is_long_gone() {
        let rates = [vec![FeeRate::per_vb(5); 100], vec![FeeRate::per_vb(100); 40]].concat();
        assert!(Forecast::new(&rates).unwrap().bid(6, 0) > FeeRate::per_vb(50));
    }

    #[test]
    fn wild_rates_do_not_overflow_and_few_blocks_give_no_forecast() {
        let wild = |at: i64| FeeRate::per_kvb(if at % 13 == 0 { i64::MAX } else { 0 });
        let rates: Vec<_> = (1..2016).map(wild).collect();
        let forecast = Forecast::new(&rates).unwrap();
        assert!(forecast.firm(1) > FeeRate::default());
        assert!(forecast.odds(1, FeeRate::default(), 1).bumped_to >= FeeRate::MAX);
        assert!(Forecast::new(&rates[..MIN_BLOCKS - 1]).is_none());
    }
}

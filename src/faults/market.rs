//! The fee market of a run: its past, its jumps, and its trend once the faults have stopped.

use rand::RngExt;

use super::run::Run;
use super::scenario::{Trend, one_of};
use super::world::{INCREMENT, OLDER_MINIMUM, Relay};
use crate::model::FeeRate;

/// A trend lasts so many blocks, and then the market is calm.
const TREND_ROUNDS: usize = 12;

fn percent(rate: FeeRate, percent: i64) -> FeeRate {
    FeeRate::per_kvb(rate.sat_per_kvb() * percent / 100)
}

impl Run {
    /// Gives bidding some past blocks to learn from.
    pub fn open_market(&mut self) {
        for _ in 0..self.scenario.past_blocks {
            let share = self.rng.random_range(50..150);
            self.set_rate(share);
            self.node.world.borrow_mut().mine(&[]);
        }
        self.set_rate(100);
    }

    /// What blocks take from now on, as a percentage of the usual rate. The node estimates more.
    pub fn set_rate(&mut self, share: i64) -> FeeRate {
        let least =
            if self.scenario.relay == Relay::OlderMiners { OLDER_MINIMUM } else { INCREMENT };
        let rate = percent(self.scenario.usual_rate, share).max(least);
        self.node.estimate.set(Some(percent(rate, 145)));
        self.node.world.borrow_mut().clearing_rate =
            (self.scenario.past_blocks > 0).then_some(rate);
        rate
    }

    pub fn move_market(&mut self) {
        let share = one_of(&[5, 25, 90, 100, 110, 220, 500, 1300], &mut self.rng);
        let rate = self.set_rate(share);
        self.note(format!("blocks take {rate}"));
        if self.rng.random_ratio(1, 8) {
            self.note("the node has no estimate");
            self.node.estimate.set(None);
        }
    }

    pub fn follow_trend(&mut self, round: usize) {
        let trend = if round <= TREND_ROUNDS { self.scenario.trend } else { Trend::Flat };
        let (share, mempool_min_fee) = match trend {
            Trend::Flat => (100, 0),
            Trend::Rising => (100 + 30 * round as i64, 70),
            Trend::AfterSpike => (100, 400),
        };
        let rate = self.set_rate(share);
        self.node.world.borrow_mut().set_min_fee(percent(rate, mempool_min_fee));
    }
}

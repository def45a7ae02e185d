//! `fees.bidding = "deadline"`: bid low while there is time, and bump so as to confirm in time.
//!
//! Past blocks are the evidence, and the mempool is a hint. It lifts a bid that is near its
//! deadline, and holds one down only as far as the latest blocks bear it out.

use super::PastRates;
use super::forecast::Forecast;
use super::mode::{Bump, FeeMode, NEAR_DEADLINE, Need, Odds, Pending, percent};
use crate::model::{FeeRate, PerPriority, Priority};

/// The mempool fills until the block is found, so meeting it takes a margin. In percent. While there
/// is time, a smaller bump is not worth a new txid either.
pub const MARGIN: i64 = 125;
/// No bid is further above what the next block needs, if blocks have lately taken as little.
const MOST_OVER_MEMPOOL: i64 = 150;
/// How many blocks are "lately".
const LATEST_BLOCKS: usize = 6;
/// A last bid goes by the dearest so many percent of recent blocks. A `high` payout has had few blocks
/// to be lucky in. In a batch that takes top-ups only the first payouts are about to be late, so that
/// goes by all blocks.
const DEAREST_FOR_HIGH: i64 = 20;
const DEAREST_WITHOUT_TOP_UPS: i64 = 70;

#[derive(Clone, Copy)]
pub(super) struct ByDeadline<'a> {
    pub past: &'a PastRates,
    /// What is paid where there are too few blocks for a forecast.
    pub stand_in: PerPriority<FeeRate>,
    pub next_block: Option<FeeRate>,
    pub mempool_min_fee: FeeRate,
    pub is_signed_by_hand: bool,
    /// The percentage of its fee that a new batch saves by waiting, as later payouts then join it.
    pub waiting_gain: i64,
    /// The blocks that a `normal` payout has.
    pub target_blocks: i64,
}

impl ByDeadline<'_> {
    fn by_past_blocks(&self, forecast: &Forecast, need: Need) -> FeeRate {
        match (need.blocks(), need.priority) {
            (1, Priority::High) => forecast.last_bid(DEAREST_FOR_HIGH),
            (1, _) if self.waiting_gain == 0 => forecast.last_bid(DEAREST_WITHOUT_TOP_UPS),
            (1, _) => forecast.last_bid(100),
            // The gain runs out as the batch grows. `low` payouts have gathered in the queue already.
            (left, Priority::Normal) if !need.is_near() => {
                let (spare, all) =
                    (need.blocks_left - NEAR_DEADLINE, self.target_blocks - NEAR_DEADLINE);
                forecast.bid(left, self.waiting_gain * spare / all.max(spare))
            }
            (left, _) => forecast.bid(left, 0),
        }
    }

    /// For a transaction that a block has passed over. Near its deadline it no longer trusts a
    /// mempool that has room for it, and on its last block it heeds the latest one too.
    fn passed_over(self, need: Need) -> Self {
        let next_block = match self.next_block {
            Some(needed) if need.is_near() && needed <= self.mempool_min_fee => None,
            Some(needed) if need.blocks_left <= 1 => self.past.latest().max(Some(needed)),
            seen => seen,
        };
        Self { next_block, ..self }
    }

    fn within_mempool(&self, rate: FeeRate, need: Need, is_final: bool) -> FeeRate {
        // One cheap block makes a low bid worth trying. A bid with no second try needs them all.
        let lately = self.past.last(LATEST_BLOCKS).map(Option::unwrap_or_default);
        let borne_out = if is_final { lately.max() } else { lately.min() }.unwrap_or_default();
        let most = self.next_block.map(|needed| percent(needed, MOST_OVER_MEMPOOL).max(borne_out));
        let rate = most.map_or(rate, |most| rate.min(most));
        match need.is_near() {
            true => rate.max(percent(self.next_block.unwrap_or(self.mempool_min_fee), MARGIN)),
            false => rate,
        }
    }

    /// A bid with no second try must suit every miner.
    fn floor(&self, need: Need) -> FeeRate {
        if need.blocks_left <= 1 { self.past.strictest_floor() } else { FeeRate::default() }
    }

    fn market_bump(&self, need: Need, pending: Pending) -> Option<Bump> {
        let (wanted, paid) = (self.bid(need, false), pending.paid);
        if pending.is_below_min_fee {
            // With time in hand it stays out of the mempool, until the min fee falls or its own bid rises.
            return match need.is_near() {
                true => Some(Bump::Pressing(wanted)),
                false => (wanted >= self.mempool_min_fee).then_some(Bump::Market(wanted)),
            };
        }
        let is_time = if self.is_signed_by_hand {
            need.is_late()
        } else if need.is_near() {
            self.next_block.is_none_or(|needed| paid <= needed) || paid < self.floor(need)
        } else {
            !pending.is_exact && wanted >= percent(paid, MARGIN)
        };
        let is_outbid = paid < self.floor(need)
            || need.is_near() && self.next_block.is_some_and(|needed| paid < needed);
        (is_time && wanted > paid).then_some(if is_outbid {
            Bump::Pressing(wanted)
        } else {
            Bump::Market(wanted)
        })
    }
}

impl FeeMode for ByDeadline<'_> {
    fn bid(&self, need: Need, is_final: bool) -> FeeRate {
        let (stand_in, is_final) =
            (self.stand_in[need.priority], is_final || self.is_signed_by_hand);
        let rate = match (self.past.forecast(), self.past.latest()) {
            (Some(forecast), _) if is_final => forecast.firm(need.blocks()),
            (Some(forecast), _) => self.by_past_blocks(forecast, need),
            (None, Some(latest)) if need.is_near() => stand_in.max(percent(latest, MARGIN)),
            (None, _) => stand_in,
        };
        self.within_mempool(rate, need, is_final).max(self.floor(need))
    }

    fn odds(&self, need: Need, paid: FeeRate, blocks: usize) -> Odds {
        let Some(forecast) = self.past.forecast().filter(|_| !self.is_signed_by_hand) else {
            return Odds::by_going_rate(paid, self.bid(need, false));
        };
        let after = |blocks| forecast.odds(need.blocks(), paid, blocks);
        let Odds { mut stands, bumped_to } = after(blocks);
        // A mempool only fills until the block is found, so one that outbids it rules that block out.
        if self.next_block.is_some_and(|needed| paid < needed) {
            let at_once = after(1).stands;
            stands = (stands - at_once) * 1000 / (1000 - at_once).max(1);
        }
        Odds { stands, bumped_to: bumped_to.max(self.bid(need, false)) }
    }

    fn bump(&self, need: Need, pending: Pending) -> Option<Bump> {
        let mode = if pending.waited > 0 { self.passed_over(need) } else { *self };
        let relay = pending.relay_bump(need, mode.bid(Need::NEXT_BLOCK, true));
        Bump::merge(relay, mode.market_bump(need, pending))
    }

    /// Bumps are to be expected as well.
    fn max_versions(&self) -> usize {
        5
    }
}

//! The rate to offer for a group of payouts: at first, and as their deadline nears.

use super::{Bidding, Market, PastRates, Policy, Request};
use crate::model::{FeeRate, Height, NoRate, PerPriority, Priority};

/// With this many blocks left or fewer, a bid meets what the mempool asks.
const NEAR_DEADLINE: i64 = 2;
/// The mempool fills until the block is found, so meeting it takes a margin. In percent.
const MEET_MEMPOOL: i64 = 125;
/// No bid is further above what the next block needs.
const MOST_OVER_MEMPOOL: i64 = 150;
/// While there is time, a smaller raise is not worth a new txid.
const LEAST_RAISE: i64 = 125;

/// A bid is firm if what it should cost in the end is within this of it.
const FIRM_MARGIN: i64 = 110;
/// Fewer blocks with transactions than this are no evidence of a market.
const MIN_BLOCKS: usize = 24;

/// How soon some payouts must confirm.
#[derive(Clone, Copy, Debug)]
pub(super) struct Need {
    pub priority: Priority,
    /// The next block included. It is late at zero.
    pub blocks_left: i64,
}

#[derive(Clone, Copy)]
pub struct Bids<'a> {
    /// What is paid where the past says nothing. It may be above `max_rate`.
    base: PerPriority<FeeRate>,
    /// `None` if the base is paid whatever the deadline.
    past: Option<&'a PastRates>,
    next_block: Option<FeeRate>,
    floor: FeeRate,
    max_rate: FeeRate,
    tip: Height,
    is_signed_by_hand: bool,
}

pub(super) fn percent(rate: FeeRate, percent: i64) -> FeeRate {
    FeeRate::per_kvb(rate.sat_per_kvb().saturating_mul(percent) / 100)
}

/// What a new payout of each priority would bid now.
pub fn going_rates(
    policy: &Policy,
    market: &Market,
    past: &PastRates,
) -> Result<PerPriority<FeeRate>, NoRate> {
    let bids = Bids::new(policy, market, past)?;
    Ok(PerPriority::from_fn(|priority| bids.opening(Need::when_due(policy, priority))))
}

impl Need {
    /// Of a payout that falls due now.
    pub fn when_due(policy: &Policy, priority: Priority) -> Self {
        Self { priority, blocks_left: policy.urgency[priority].target_blocks.into() }
    }

    pub const NEXT_BLOCK: Self = Self { priority: Priority::High, blocks_left: 1 };

    fn is_late(self) -> bool {
        self.blocks_left <= 0
    }

    pub fn is_near(self) -> bool {
        self.blocks_left <= NEAR_DEADLINE
    }

    fn blocks(self) -> usize {
        self.blocks_left.max(1) as usize
    }
}

impl<'a> Bids<'a> {
    pub fn flat(rates: PerPriority<FeeRate>) -> Self {
        let (floor, max_rate) = (FeeRate::default(), FeeRate::MAX);
        let (past, next_block, tip, is_signed_by_hand) = Default::default();
        Self { base: rates, past, next_block, floor, max_rate, tip, is_signed_by_hand }
    }

    pub(super) fn new(
        policy: &Policy,
        market: &Market,
        past: &'a PastRates,
    ) -> Result<Self, NoRate> {
        let (fees, floor) = (&policy.fees, market.floor);
        if floor > fees.max_rate {
            return Err(NoRate::FloorAboveMax(floor));
        }
        let busy_mempool = market.next_block.filter(|&rate| rate > floor);
        let usual = past.quantile(MIN_BLOCKS, 500).filter(|_| past.clearing.len() >= MIN_BLOCKS);
        let estimates = market.estimates();
        let is_by_deadline = fees.bidding == Bidding::Deadline
            && fees.fixed_rate.is_none()
            && (estimates.is_some() || usual.or(busy_mempool).is_some());
        let stand_in = match is_by_deadline {
            true => usual.or(fees.fallback_rate).or(busy_mempool),
            false => fees.fallback_rate,
        };
        let all = |rate| PerPriority::from_fn(|_| rate);
        let base = fees.fixed_rate.map(all).or(estimates).or(stand_in.map(all));
        Ok(Self {
            past: is_by_deadline.then_some(past),
            next_block: market.next_block.filter(|_| is_by_deadline),
            floor,
            max_rate: fees.max_rate,
            ..Self::flat(base.ok_or(NoRate::NoEstimate)?)
        })
    }

    pub(super) fn at(self, tip: Height, is_signed_by_hand: bool) -> Self {
        Self { tip, is_signed_by_hand, ..self }
    }

    /// The past blocks, if bids go by deadline.
    pub(super) fn past(&self) -> Option<&'a PastRates> {
        self.past
    }

    /// The earliest deadline and the highest priority of these payouts, if there are any.
    pub(super) fn need(&self, payouts: &[Request]) -> Option<Need> {
        let deadline = payouts.iter().map(|request| request.deadline).min()?;
        let priority = payouts.iter().map(|request| request.priority).min()?;
        Some(Need { priority, blocks_left: i64::from(deadline) - i64::from(self.tip) })
    }

    /// The rate of a new transaction for these payouts. Fee bearers may leave nothing to raise with.
    pub(super) fn for_payouts(&self, payouts: &[Request]) -> FeeRate {
        let need = self.need(payouts).unwrap_or(Need::NEXT_BLOCK);
        let is_once = self.is_signed_by_hand || payouts.iter().any(|request| request.bears_fee);
        self.uncapped(need, is_once).min(self.max_rate)
    }

    pub(super) fn opening(&self, need: Need) -> FeeRate {
        self.uncapped(need, self.is_signed_by_hand).min(self.max_rate)
    }

    /// The rate at which it is likely to confirm in the end, raises included.
    pub(super) fn expected(&self, need: Need) -> FeeRate {
        let forecast = self.past.and_then(PastRates::forecast).filter(|_| !self.is_signed_by_hand);
        let expected = forecast.map(|forecast| forecast.expected(need.priority, need.blocks()));
        let expected = expected.map(|rate| self.within_mempool(rate, need).min(self.max_rate));
        self.opening(need).max(expected.unwrap_or_default())
    }

    /// Whether the opening bid is likely to confirm as it is.
    pub(super) fn is_firm(&self, need: Need) -> bool {
        percent(self.opening(need), FIRM_MARGIN) >= self.expected(need)
    }

    /// Whether payouts have time to wait for another transaction to confirm.
    pub(super) fn can_hold(&self, need: Need) -> bool {
        self.past.is_none() || need.blocks_left > NEAR_DEADLINE + 1
    }

    /// These bids, for a transaction that a block has passed over. Near its deadline it no longer
    /// trusts a mempool that has room for it, and on its last block it heeds the latest one too.
    pub(super) fn passed_over(self, need: Need) -> Self {
        let latest = self.past.and_then(PastRates::latest).unwrap_or_default();
        let next_block = match self.next_block {
            Some(needed) if need.is_near() && needed <= self.floor => None,
            Some(needed) if need.blocks_left <= 1 => Some(needed.max(latest)),
            seen => seen,
        };
        Self { next_block, ..self }
    }

    pub(super) fn tip(&self) -> Height {
        self.tip
    }

    /// The rate to raise to, if `paid` will no longer do. It may be above `max_rate`.
    pub(super) fn raise(&self, need: Need, paid: FeeRate) -> Option<FeeRate> {
        let wanted = self.uncapped(need, self.is_signed_by_hand);
        let is_time = if self.past.is_none() || self.is_signed_by_hand {
            need.is_late()
        } else if need.is_near() {
            self.next_block.is_none_or(|needed| paid <= needed)
        } else {
            wanted >= percent(paid, LEAST_RAISE)
        };
        (is_time && wanted > paid).then_some(wanted)
    }

    /// Whether a raise cannot wait for the next block.
    pub(super) fn is_overtaken(&self, need: Need, paid: FeeRate) -> bool {
        need.is_near() && self.next_block.is_some_and(|needed| paid < needed)
    }

    /// A rate between the mempool's floor and a little more than the next block needs.
    pub(super) fn within_mempool(&self, rate: FeeRate, need: Need) -> FeeRate {
        let Some(needed) = self.next_block else { return rate.max(self.floor) };
        let least = if need.is_near() { percent(needed, MEET_MEMPOOL) } else { self.floor };
        rate.min(percent(needed, MOST_OVER_MEMPOOL)).max(least).max(self.floor)
    }

    fn uncapped(&self, need: Need, is_once: bool) -> FeeRate {
        let base = self.base[need.priority];
        let Some(past) = self.past else { return base.max(self.floor) };
        let rate = match (past.forecast(), past.latest()) {
            (Some(forecast), _) if is_once => forecast.firm(need.blocks()),
            (Some(forecast), _) => forecast.bid(need.priority, need.blocks()),
            (None, Some(latest)) if need.is_near() => base.max(percent(latest, MEET_MEMPOOL)),
            (None, _) => base,
        };
        self.within_mempool(rate, need)
    }
}

//! The rate to offer for a group of payouts: the fee mode's, within the min fee and the limits.

use super::deadline::{ByDeadline, MARGIN};
use super::mode::{Bump, FeeMode, Flat, Need, OLDER_RELAY_RATE, Odds, Pending, percent};
use super::{Market, PastRates};
use crate::model::{FeeRate, Height, NoRate, PerPriority};
use crate::plan::{BLOCKS_PER_DAY, Policy, Recent, Request};

/// Fewer blocks with transactions than this are no evidence of a market.
const MIN_BLOCKS: usize = 24;

#[derive(Clone, Copy)]
pub struct Bids<'a> {
    mode: Mode<'a>,
    /// The mempool min fee, or `fees.min_rate` if that is higher.
    least: FeeRate,
    most: FeeRate,
    tip: Height,
}

#[derive(Clone, Copy)]
enum Mode<'a> {
    ByDeadline(ByDeadline<'a>),
    Flat(Flat),
}

/// What a new payout of each priority would bid now.
pub fn going_rates(
    policy: &Policy,
    market: &Market,
    past: &PastRates,
) -> Result<PerPriority<FeeRate>, NoRate> {
    let bids = Bids::new(policy, market, past, Recent::default(), false)?;
    Ok(PerPriority::from_fn(|priority| bids.opening(Need::when_due(policy, priority))))
}

/// The percentage of its fee that a new batch saves by waiting: the chance that payouts come and join
/// it, times the share of it that they would otherwise have paid again. Half of that is lost, as they
/// then pay its higher final rate.
fn waiting_gain(policy: &Policy, recent: Recent) -> i64 {
    let (daily, day, kind) = (recent.payouts as u64, BLOCKS_PER_DAY as u64, policy.change_kind);
    if !policy.top_up || 2 * daily > policy.batch_size as u64 * day {
        return 0;
    }
    let overhead = policy.overhead();
    let usual = overhead + kind.output_weight() * (day + 2 * daily) / day;
    (50 * daily / (daily + day) * overhead.to_wu() / usual.to_wu()) as i64
}

impl<'a> Bids<'a> {
    pub fn fixed(rate: FeeRate) -> Self {
        let mode = Mode::Flat(Flat { rates: PerPriority::from_fn(|_| rate), is_fixed: true });
        Self { mode, least: FeeRate::default(), most: FeeRate::MAX, tip: 0 }
    }

    pub fn new(
        policy: &Policy,
        market: &Market,
        past: &'a PastRates,
        recent: Recent,
        is_signed_by_hand: bool,
    ) -> Result<Self, NoRate> {
        let (fees, &Market { mempool_min_fee, next_block, .. }) = (&policy.fees, market);
        if mempool_min_fee > fees.max_rate {
            return Err(NoRate::MinFeeAboveMax(mempool_min_fee));
        }
        let usual = past.quantile(MIN_BLOCKS, 500).filter(|_| past.blocks() >= MIN_BLOCKS);
        let busy_mempool = next_block.filter(|&rate| rate > mempool_min_fee);
        let seen = usual.or(busy_mempool.map(|busy| fees.fallback_rate.unwrap_or(busy)));
        let stand_in = market.estimates().or(seen.map(|rate| PerPriority::from_fn(|_| rate)));
        let mode = match stand_in.filter(|_| fees.is_by_deadline()) {
            Some(stand_in) => Mode::ByDeadline(ByDeadline {
                past,
                stand_in,
                next_block,
                mempool_min_fee,
                is_signed_by_hand,
                waiting_gain: waiting_gain(policy, recent),
                target_blocks: policy.urgency.normal.target_blocks.into(),
            }),
            None => {
                Mode::Flat(Flat { rates: market.rates(fees)?, is_fixed: fees.fixed_rate.is_some() })
            }
        };
        Ok(Self { mode, least: fees.least_rate(mempool_min_fee), most: fees.max_rate, tip: 0 })
    }

    pub fn at(self, tip: Height) -> Self {
        Self { tip, ..self }
    }

    fn mode(&self) -> &dyn FeeMode {
        match &self.mode {
            Mode::ByDeadline(mode) => mode,
            Mode::Flat(mode) => mode,
        }
    }

    fn limited(&self, rate: FeeRate) -> FeeRate {
        rate.max(self.least).min(self.most)
    }

    /// No bid is lower.
    pub fn least(&self) -> FeeRate {
        self.least
    }

    /// The earliest deadline and the highest priority of these payouts, if there are any.
    pub fn need(&self, payouts: &[Request]) -> Option<Need> {
        let of_one = |request: &Request| Need {
            priority: request.priority,
            blocks_left: i64::from(request.deadline) - i64::from(self.tip),
        };
        payouts.iter().map(of_one).reduce(Need::and)
    }

    /// The rate of a new transaction for these payouts. Fee bearers may leave nothing to bump with.
    pub fn for_payouts(&self, payouts: &[Request]) -> FeeRate {
        let need = self.need(payouts).unwrap_or(Need::NEXT_BLOCK);
        self.limited(self.mode().bid(need, payouts.iter().any(|request| request.bears_fee)))
    }

    pub fn opening(&self, need: Need) -> FeeRate {
        self.limited(self.mode().bid(need, false))
    }

    /// The opening bid and the higher ones that it would climb through, with those half way.
    /// To start at one of those can be the cheaper way to keep an exact fit.
    pub fn bid_steps(&self, need: Need) -> Vec<FeeRate> {
        let sooner = |&left: &i64| (left > 1).then(|| (left - 1).min(left * 3 / 4));
        let blocks_left = std::iter::successors(Some(need.blocks_left), sooner);
        let opening = self.opening(need);
        let mut rates: Vec<FeeRate> = blocks_left
            .map(|blocks_left| self.opening(Need { blocks_left, ..need }).max(opening))
            .collect();
        rates.sort_unstable();
        let between = |pair: &[FeeRate]| {
            FeeRate::per_kvb(pair[0].sat_per_kvb().midpoint(pair[1].sat_per_kvb()))
        };
        rates.extend(rates.windows(2).map(between).collect::<Vec<_>>());
        rates.sort_unstable();
        rates.dedup();
        rates
    }

    pub fn odds(&self, need: Need, paid: FeeRate, blocks: usize) -> Odds {
        let odds = self.mode().odds(need, paid, blocks);
        let stands = if paid < self.least { 0 } else { odds.stands };
        Odds { stands, bumped_to: self.limited(odds.bumped_to).max(paid) }
    }

    /// The rate at which a new transaction is likely to confirm in the end, bumps included.
    pub fn expected(&self, need: Need) -> FeeRate {
        let opening = self.opening(need);
        let odds = self.odds(need, opening, 1);
        FeeRate::per_kvb(odds.weigh(opening.sat_per_kvb(), odds.bumped_to.sat_per_kvb()))
    }

    /// Its rate may be above `fees.max_rate`.
    pub fn bump(&self, need: Need, pending: Pending) -> Option<Bump> {
        self.mode().bump(need, pending).map(|bump| bump.at_least(self.least))
    }

    /// For `payoutd bump` without a rate: what the next block should take, and enough more than `paid`
    /// that it makes a difference and that every peer takes the replacement.
    pub fn asked_bump(&self, need: Need, paid: FeeRate) -> FeeRate {
        let relayed = FeeRate::per_kvb(paid.sat_per_kvb() + OLDER_RELAY_RATE.sat_per_kvb());
        self.opening(Need { blocks_left: 1, ..need }).max(percent(paid, MARGIN)).max(relayed)
    }

    /// Whether the miners that a payout with this need must count on would never see this transaction.
    pub fn is_filtered(&self, need: Need, rate: FeeRate) -> bool {
        matches!(self.mode, Mode::ByDeadline(mode) if need.is_near() && rate < mode.past.strictest_floor())
    }

    pub fn max_versions(&self) -> usize {
        self.mode().max_versions()
    }
}

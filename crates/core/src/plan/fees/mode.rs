//! The one interface of the fee modes, and the two modes that pay a flat rate.

use crate::model::{FeeRate, NotBumped, PerPriority, Priority, Sat};
use crate::plan::Policy;

/// With this many blocks left or fewer, a bid meets what the mempool asks.
pub(super) const NEAR_DEADLINE: i64 = 2;
/// What Bitcoin Core asked before 29.1, both to relay a transaction and on top of one that it
/// replaces (BIP125 rule 4). Many peers and miners still do.
pub const OLDER_RELAY_RATE: FeeRate = FeeRate::per_vb(1);
/// So many blocks may have been found before a transaction got around.
pub const OVERTAKEN_BY_CHANCE: usize = 1;

pub(super) trait FeeMode {
    /// The rate of a new transaction, before the min fee and the limits. `is_final` if its fee cannot
    /// be bumped later.
    fn bid(&self, need: Need, is_final: bool) -> FeeRate;
    /// What becomes of a bid of `paid` that is left alone for so many blocks.
    fn odds(&self, need: Need, paid: FeeRate, blocks: usize) -> Odds;
    /// The fee bump that an unconfirmed transaction calls for, if any.
    fn bump(&self, need: Need, pending: Pending) -> Option<Bump>;
    /// A batch with this many txids takes no more top-ups.
    fn max_versions(&self) -> usize;
}

/// How soon some payouts must confirm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Need {
    pub priority: Priority,
    /// The next block included. It is late at zero.
    pub blocks_left: i64,
}

/// How an unconfirmed transaction has fared.
#[derive(Clone, Copy, Debug)]
pub struct Pending {
    /// By its package.
    pub paid: FeeRate,
    /// By itself, which is what relay policy looks at.
    pub paid_alone: FeeRate,
    /// The rate at which it would pay as much as the costliest earlier spend of its coins.
    pub replaced: Option<FeeRate>,
    /// The blocks that were found since it was signed.
    pub waited: usize,
    pub is_below_min_fee: bool,
    /// The node has peers, and none has fetched it.
    pub is_unbroadcast: bool,
    /// Some of those blocks took cheaper transactions.
    pub times_overtaken: usize,
    /// It has no change, or a held transaction is built on its change. A bump ends either.
    pub is_exact: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bump {
    /// The market asks this rate. Once a block is soon enough.
    Market(FeeRate),
    /// The same, and the next block will pass it over otherwise.
    Pressing(FeeRate),
    /// Miners lack this version, so no child can help it: it must be replaced at this rate.
    Unrelayed(FeeRate),
    /// They lack it, and no bump is made, for this reason.
    Refused(NotBumped),
}

#[derive(Clone, Copy, Debug)]
pub struct Odds {
    /// That it is mined as it stands, in thousandths.
    pub stands: i64,
    /// What it pays in the end if it is not, on average.
    pub bumped_to: FeeRate,
}

/// `fees.bidding = "estimate"` and `fees.fixed_rate`: the going rate, bumped only when late.
#[derive(Clone, Copy)]
pub(super) struct Flat {
    pub rates: PerPriority<FeeRate>,
    /// Whether the operator chose the rate, so that payoutd may not judge it too low.
    pub is_fixed: bool,
}

pub fn percent(rate: FeeRate, percent: i64) -> FeeRate {
    FeeRate::per_kvb(rate.sat_per_kvb().saturating_mul(percent) / 100)
}

impl Need {
    pub const NEXT_BLOCK: Self = Self { priority: Priority::High, blocks_left: 1 };

    /// Of a payout that falls due now.
    pub fn when_due(policy: &Policy, priority: Priority) -> Self {
        Self { priority, blocks_left: policy.urgency[priority].target_blocks.into() }
    }

    /// What is needed to serve both.
    pub fn and(self, other: Self) -> Self {
        Self {
            priority: self.priority.min(other.priority),
            blocks_left: self.blocks_left.min(other.blocks_left),
        }
    }

    pub fn after(self, blocks: usize) -> Self {
        Self { blocks_left: self.blocks_left - blocks as i64, ..self }
    }

    pub(super) fn is_late(self) -> bool {
        self.blocks_left <= 0
    }

    pub fn is_near(self) -> bool {
        self.blocks_left <= NEAR_DEADLINE
    }

    /// How long a bid can be left alone, and still be bumped in time.
    pub fn spare_blocks(self) -> usize {
        (self.blocks_left - NEAR_DEADLINE).max(1) as usize
    }

    pub(super) fn blocks(self) -> usize {
        self.blocks_left.max(1) as usize
    }
}

impl Pending {
    /// The bump that gets it to miners who lack it. `going` is what the next block should take.
    pub(super) fn relay_bump(self, need: Need, going: FeeRate) -> Option<Bump> {
        let tolerated = if need.is_near() { 0 } else { OVERTAKEN_BY_CHANCE };
        let is_filtered = self.is_unbroadcast && self.paid_alone < OLDER_RELAY_RATE;
        if is_filtered && (self.waited > 0 || need.is_near()) {
            return Some(Bump::Unrelayed(OLDER_RELAY_RATE));
        }
        let older_rates = |times: i64, rate: FeeRate| {
            FeeRate::per_kvb(rate.sat_per_kvb() + times * OLDER_RELAY_RATE.sat_per_kvb())
        };
        let next = older_rates(1, self.paid_alone);
        // An earlier spend may be in the way, such as a sweep with a large fee. That is costly to outbid, so small steps come first.
        let outbidding = self.replaced.filter(|&rate| self.paid_alone < older_rates(1, rate));
        let is_near_market = self.paid_alone <= older_rates(2, going);
        (self.times_overtaken > tolerated).then(|| match outbidding {
            Some(rate) if need.is_late() || !is_near_market => {
                Bump::Unrelayed(next.max(older_rates(1, rate)))
            }
            _ if is_near_market => Bump::Unrelayed(next),
            _ => Bump::Refused(NotBumped::Unrelayed),
        })
    }
}

impl Bump {
    pub fn rate(self) -> Option<FeeRate> {
        match self {
            Self::Market(rate) | Self::Pressing(rate) | Self::Unrelayed(rate) => Some(rate),
            Self::Refused(_) => None,
        }
    }

    pub(super) fn at_least(self, least: FeeRate) -> Self {
        match self {
            Self::Market(rate) => Self::Market(rate.max(least)),
            Self::Pressing(rate) => Self::Pressing(rate.max(least)),
            Self::Unrelayed(rate) => Self::Unrelayed(rate.max(least)),
            Self::Refused(_) => self,
        }
    }

    /// One bump that answers both the relay's cause and the market's.
    pub(super) fn merge(relay: Option<Self>, market: Option<Self>) -> Option<Self> {
        match (relay, market) {
            (Some(relay @ Self::Unrelayed(_)), Some(market)) => {
                Some(relay.at_least(market.rate().unwrap_or_default()))
            }
            _ => market.or(relay),
        }
    }
}

impl Odds {
    /// For a market of which only the going rate is known.
    pub(super) fn by_going_rate(paid: FeeRate, going: FeeRate) -> Self {
        Self { stands: if paid >= going { 1000 } else { 0 }, bumped_to: going }
    }

    pub fn weigh(self, if_it_stands: i64, otherwise: i64) -> i64 {
        let sum = i128::from(if_it_stands) * i128::from(self.stands)
            + i128::from(otherwise) * i128::from(1000 - self.stands);
        (sum / 1000) as i64
    }

    pub fn weigh_fees(self, if_it_stands: Sat, otherwise: Sat) -> Sat {
        Sat(self.weigh(if_it_stands.0, otherwise.0))
    }
}

impl FeeMode for Flat {
    fn bid(&self, need: Need, _: bool) -> FeeRate {
        self.rates[need.priority]
    }

    fn odds(&self, need: Need, paid: FeeRate, _: usize) -> Odds {
        Odds::by_going_rate(paid, self.rates[need.priority])
    }

    fn bump(&self, need: Need, pending: Pending) -> Option<Bump> {
        let going = self.rates[need.priority];
        if pending.is_below_min_fee {
            return Some(if need.is_near() { Bump::Pressing(going) } else { Bump::Market(going) });
        }
        let relay = pending.relay_bump(need, going).map(|bump| match bump {
            Bump::Unrelayed(_) if self.is_fixed => Bump::Refused(NotBumped::UnrelayedAtLimit),
            bump => bump,
        });
        Bump::merge(relay, (need.is_late() && going > pending.paid).then_some(Bump::Market(going)))
    }

    fn max_versions(&self) -> usize {
        10
    }
}

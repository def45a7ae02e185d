//! Why a payout that should go does not, and why a batch is not raised.

use super::draft::Obstacle;
use crate::model::{FeeRate, Sat};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Wait {
    #[error("insufficient funds: the wallet is short by {} sat; top it up", .0.0)]
    Shortfall(Sat),
    #[error("waiting for the wallet's change to confirm")]
    Change,
    #[error("waiting for a deposit to confirm")]
    Deposit,
    #[error(
        "it needs some of the {} sat in coins that are locked, immature, reused or of unknown weight; `payoutd coins` says which",
        .0.0
    )]
    UnusableCoins(Sat),
    #[error(
        "it needs coins that cost more to spend than they hold; wait for a lower rate, or add a larger coin"
    )]
    UneconomicCoins,
    #[error(
        "it needs more small coins than fit in one transaction; add a large coin, or run `payoutd consolidate`"
    )]
    TooManyCoins,
    #[error("its fee would pass fees.max_batch_fee; wait for a lower rate, or raise that setting")]
    FeeCap,
    #[error("it would pass the 24-hour cap on outflow; wait, or raise controls.daily_cap")]
    DailyCap,
    #[error("it alone is above the 24-hour cap on outflow; raise controls.daily_cap, or cancel it")]
    AboveDailyCap,
    #[error(
        "its share of the fee would leave less than the dust limit; wait for a lower rate, or cancel it"
    )]
    DustRemainder,
}

/// Where there are several reasons, the first of these is given.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub(super) enum NotRaised {
    #[error("{0}")]
    Halted(String),
    #[error("it already pays {0}; ask for a higher rate")]
    Pays(FeeRate),
    #[error("a higher fee would pass fees.max_batch_fee; raise that setting, or wait")]
    MaxBatchFee,
    #[error("a higher fee would pass fees.max_rate; raise that setting, or wait")]
    MaxRate,
    #[error(
        "a higher fee would pass consolidation.max_rate or consolidation.daily_budget; raise them, or wait"
    )]
    SweepLimits,
    #[error(
        "it is pinned: outbidding its recipients' children would cost {0}, more than fees.max_pin_multiple times its going fee; raise that setting, or wait"
    )]
    Pinned(Sat),
    #[error(
        "the wallet has no confirmed coin to pay a higher fee with; top it up, or wait for its change"
    )]
    NoCoin,
    #[error(
        "replacing it would undo a payment that was made from the wallet by hand; raise that payment with the node's bumpfee"
    )]
    OperatorPayment,
    #[error("the mempool takes no more relatives of it, and it cannot be replaced; wait")]
    FamilyFull,
    #[error("it is too large to take another coin; wait for a lower rate")]
    TooHeavy,
    #[error("a later batch spends its change, and is not in the mempool yet; wait for that batch")]
    LaterPayouts,
    #[error("the batch whose change it spends is not in the mempool; see that batch")]
    ParentAbsent,
    #[error("it is not payoutd's transaction; raise it where it was made")]
    Adopted,
    #[error("a batch that it is chained to is being replaced; try again after that")]
    Relative,
}

impl Obstacle {
    /// What it means for payouts that are not yet sent.
    pub fn wait(self) -> Wait {
        match self {
            Self::MaxRate | Self::MaxFee => Wait::FeeCap,
            Self::NoCoin => Wait::Change,
            Self::TooHeavy => Wait::TooManyCoins,
            Self::Dust(_) => Wait::DustRemainder,
        }
    }
}

//! What keeps the planner from paying, bumping a fee, sweeping, or holding on to a batch.

use super::WaitKind;
use crate::model::{FeeRate, Sat};

/// Why a queued payout that should go does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Wait {
    #[error("insufficient funds: the wallet is short by {} sat for the whole queue; refill it", .0.0)]
    Shortfall(Sat),
    #[error("waiting for the wallet's change to confirm")]
    Change,
    #[error("waiting for a deposit to confirm, or the change of a payment that was made outside")]
    Deposit,
    #[error(
        "it needs some of the {} sat in coins that are frozen, too small, locked, immature, reused or of unknown weight; `payoutd coins` says which",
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
    #[error(
        "it waits until the wallet has that much in confirmed coins, beyond what the queue needs"
    )]
    NoSpareFunds,
    #[error(
        "treasury.cold is not set, or gives an address that is the hot wallet's own or that the node does not confirm; correct it, or cancel the transfer"
    )]
    NoColdStorage,
    #[error(
        "an automatic transfer keeps to consolidation.max_rate and consolidation.daily_budget; wait for a lower rate, raise them, or run `payoutd transfer`"
    )]
    SweepLimits,
    #[error("an earlier automatic transfer can still be mined; it follows once that is decided")]
    EarlierTransfer,
}

/// Why a batch gets no fee bump. Where there are several reasons, the first of these is given.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum NotBumped {
    #[error(transparent)]
    Halted(Halt),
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
        "the wallet has no confirmed coin to pay a higher fee with; refill it, or wait for its change"
    )]
    NoCoin,
    #[error(
        "replacing it would undo a payment that was made from the wallet by hand; bump that payment with the node's bumpfee"
    )]
    OperatorPayment,
    #[error("the mempool takes no more relatives of it, and it cannot be replaced; wait")]
    ClusterFull,
    #[error("it is too large to take another coin; wait for a lower rate")]
    TooHeavy,
    #[error("a later batch spends its change, and is not in the mempool yet; wait for that batch")]
    LaterPayouts,
    #[error("the batch whose change it spends is not in the mempool; see that batch")]
    ParentAbsent,
    #[error("it is not payoutd's transaction; bump it where it was made")]
    Adopted,
    #[error("a batch that it is chained to is being replaced; try again after that")]
    Relative,
    #[error(
        "blocks take cheaper transactions, so the miners seem to lack it though it pays more than any relay policy asks; check the node's peers"
    )]
    Unrelayed,
    #[error(
        "it has not reached the miners, as some peers and miners ask 1 sat/vB to relay and as much again to replace; fees.fixed_rate, fees.max_rate or fees.max_batch_fee forbids paying that, so raise that setting or add a peer"
    )]
    UnrelayedAtLimit,
}

/// Why the sweep that was ordered is not made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum NotSwept {
    #[error(transparent)]
    Halted(Halt),
    #[error("{0} is above {1}; wait for a lower rate, or raise that setting")]
    AboveMax(FeeRate, &'static str),
    #[error("the mempool takes nothing below {0}; ask for that rate or more")]
    BelowMinFee(FeeRate),
    #[error(
        "its fee would pass consolidation.daily_budget or fees.max_batch_fee; wait, or raise that setting"
    )]
    Budget,
    #[error(
        "there is nothing to sweep: no two coins are worth their input at {0}, besides those that the queue needs and consolidation.keep_coins"
    )]
    NoCoins(FeeRate),
}

/// Why nothing can be bid for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Halt {
    #[error("payouts are paused; run `payoutd resume`")]
    Paused,
    #[error(transparent)]
    NoRate(NoRate),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum NoRate {
    #[error("the node has no fee estimate; wait for one, or set fees.fallback_rate")]
    NoEstimate,
    #[error("the mempool's floor of {0} is above fees.max_rate; wait, or raise that setting")]
    MinFeeAboveMax(FeeRate),
}

/// Why a held batch was given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Dissolved {
    #[error("it was held for selection.max_hold")]
    MaxHold,
    #[error("its payouts are near their deadline")]
    NearDeadline,
    #[error("its fee no longer suits the going rate")]
    RateMoved,
    #[error("its parent was replaced, or its change was needed")]
    ParentNeeded,
    #[error("its parent was replaced, conflicted or bumped")]
    ParentChanged,
    #[error("one of its coins was spent or locked")]
    CoinGone,
    #[error("an older transaction can pay one of its payouts again")]
    OlderCarrier,
    #[error("the node rejected it")]
    Rejected,
}

impl Wait {
    pub fn kind(self) -> WaitKind {
        match self {
            Self::Shortfall(_) => WaitKind::Funds,
            Self::NoSpareFunds | Self::SweepLimits | Self::EarlierTransfer => WaitKind::Spare,
            Self::NoColdStorage => WaitKind::Control,
            Self::Change | Self::Deposit => WaitKind::Confirmation,
            Self::DailyCap | Self::AboveDailyCap | Self::FeeCap => WaitKind::Cap,
            Self::UnusableCoins(_)
            | Self::UneconomicCoins
            | Self::TooManyCoins
            | Self::DustRemainder => WaitKind::Coins,
        }
    }
}

impl NotBumped {
    pub fn kind(self) -> WaitKind {
        match self {
            Self::Halted(Halt::Paused) => WaitKind::Pause,
            Self::Halted(Halt::NoRate(NoRate::NoEstimate)) => WaitKind::Trouble,
            Self::Halted(Halt::NoRate(NoRate::MinFeeAboveMax(_)))
            | Self::MaxBatchFee
            | Self::MaxRate
            | Self::SweepLimits
            | Self::UnrelayedAtLimit
            | Self::Pinned(_) => WaitKind::Cap,
            Self::NoCoin => WaitKind::Coins,
            Self::OperatorPayment | Self::Adopted => WaitKind::Outside,
            Self::Pays(_)
            | Self::ClusterFull
            | Self::TooHeavy
            | Self::LaterPayouts
            | Self::ParentAbsent
            | Self::Unrelayed
            | Self::Relative => WaitKind::Mempool,
        }
    }
}

//! Why a payout that should go does not.

use crate::model::Sat;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Wait {
    #[error("insufficient funds: the wallet is short by {} sat; top it up", .0.0)]
    Shortfall(Sat),
    #[error("waiting for the wallet's change to confirm")]
    Change,
    #[error(
        "it needs more small coins than fit in one transaction; add a large coin, or let consolidation merge them"
    )]
    TooManyCoins,
    #[error("its fee would pass fees.max_batch_fee; wait for a lower rate, or raise that setting")]
    FeeCap,
    #[error("it would pass the 24-hour cap on outflow; wait, or raise controls.daily_cap")]
    DailyCap,
}

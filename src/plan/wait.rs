//! What an obstacle to building a transaction means for those who wait for it.

use super::draft::Obstacle;
use crate::model::Wait;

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

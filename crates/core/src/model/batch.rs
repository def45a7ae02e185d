//! Batches: one transaction's worth of payouts, through all of its versions.

use std::fmt;

use bitcoin::OutPoint;
use serde::Serialize;

use super::{CoinType, Sat};

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    utoipa::ToSchema,
    serde::Deserialize,
)]
pub struct BatchId(pub i64);

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    utoipa::ToSchema,
    strum::Display,
    strum::EnumString,
)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Method {
    Knapsack,
    LeverageFirst,
    LeverageSecond,
    Fallback,
    Consolidation,
    /// Moves money to cold storage.
    Transfer,
    /// Spends a stuck batch's change to pay for it.
    Child,
    /// Someone else's transaction, which a person declared to be a payout's payment.
    Adopted,
}

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Serialize,
    utoipa::ToSchema,
    strum::Display,
    strum::EnumString,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum BatchState {
    /// A plan, not yet signed.
    Held,
    /// Signed, or handed to a signer.
    Sent,
    Confirmed,
    /// A plan that was given up.
    Dissolved,
    /// Another transaction took its coins for good.
    Conflicted,
}

/// A coin of the wallet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WalletCoin {
    pub outpoint: OutPoint,
    pub value: Sat,
    pub kind: CoinType,
}

impl fmt::Display for BatchId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

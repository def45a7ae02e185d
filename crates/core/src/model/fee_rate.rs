//! Fee rates, in integers.

use std::fmt;
use std::str::FromStr;

use bitcoin::Weight;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::decimal::parse_scaled;
use super::{Sat, parsed, quoted};

/// Satoshis per 1,000 virtual bytes, which people read as sat/vB with three decimals.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FeeRate(i64);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("fee rate {0} is not valid; give sat/vB from 0.001 to 10000, with up to three decimals")]
pub struct FeeRateError(String);

impl FeeRate {
    /// The node refuses to broadcast above this.
    pub const MAX: Self = Self::per_vb(10_000);

    pub const fn per_vb(sat: i64) -> Self {
        Self(sat * 1000)
    }

    pub const fn per_kvb(sat: i64) -> Self {
        Self(sat)
    }

    pub const fn sat_per_kvb(self) -> i64 {
        self.0
    }

    /// The rate at which `fee` pays for a transaction of this weight, rounded down.
    pub fn paid_by(fee: Sat, weight: Weight) -> Self {
        Self(fee.0.saturating_mul(1000) / weight.to_vbytes_ceil().max(1) as i64)
    }

    /// The fee for one part of a transaction. It rounds up, so parts never add up to too little.
    pub fn fee(self, weight: Weight) -> Sat {
        Sat(self.0.saturating_mul(weight.to_wu() as i64).saturating_add(3999) / 4000)
    }

    /// The fee for a whole transaction, which the node measures in whole virtual bytes.
    pub fn whole_fee(self, weight: Weight) -> Sat {
        self.fee(Weight::from_vb_unchecked(weight.to_vbytes_ceil()))
    }

    /// The number of sat/vB, without the unit.
    pub fn decimal(self) -> String {
        let text = format!("{}.{:03}", self.0 / 1000, self.0 % 1000);
        text.trim_end_matches('0').trim_end_matches('.').to_owned()
    }
}

impl FromStr for FeeRate {
    type Err = FeeRateError;

    fn from_str(text: &str) -> Result<Self, FeeRateError> {
        match parse_scaled(text.trim(), 3) {
            Ok(rate) if (1..=Self::MAX.0).contains(&rate) => Ok(Self(rate)),
            _ => Err(FeeRateError(quoted(text))),
        }
    }
}

impl fmt::Display for FeeRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} sat/vB", self.decimal())
    }
}

impl Serialize for FeeRate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let number: serde_json::Number =
            self.decimal().parse().map_err(serde::ser::Error::custom)?;
        number.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for FeeRate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parsed(deserializer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_keep_three_decimals_and_fees_round_up() {
        let rate: FeeRate = "1.001".parse().unwrap();
        assert_eq!(rate.to_string(), "1.001 sat/vB");
        assert_eq!(FeeRate::per_vb(100).to_string(), "100 sat/vB");
        assert_eq!(rate.fee(Weight::from_wu(400)), Sat(101));
        assert_eq!(FeeRate::per_vb(10).whole_fee(Weight::from_wu(401)), Sat(1010));
        for bad in ["0", "-1", "1.0001", "10001", "fast"] {
            assert!(bad.parse::<FeeRate>().is_err(), "{bad}");
        }
    }
}

//! Amounts of money.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, AddAssign, Mul, Sub, SubAssign};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::decimal::{DecimalError, parse_scaled};
use super::quoted;

/// Satoshis. Signed, so that differences need no care; sums saturate, so that no queue overflows.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    utoipa::ToSchema,
)]
pub struct Sat(pub i64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Unit {
    Sat,
    Btc,
    /// 100,000 sat, Electrum's default
    Mbtc,
    /// 100 sat
    Bits,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum AmountError {
    #[error("amount {0} has no unit; write it like 15000sat or 0.01btc")]
    NoUnit(String),
    #[error("amount {0} is not a number in sat or btc; write it like 15000sat or 0.01btc")]
    Malformed(String),
    #[error("amount {0} has a fraction of a satoshi; round it to whole satoshis")]
    Fraction(String),
    #[error("amount {0} is more than the 21 million bitcoin that can exist; check its unit")]
    TooLarge(String),
}

impl Sat {
    pub const ZERO: Self = Self(0);
    pub const MAX_MONEY: Self = Self(21_000_000 * 100_000_000);
    /// More than any sum, as the start of a search for the least, or as room that nothing bounds.
    pub const UNLIMITED: Self = Self(i64::MAX);

    /// Reads a bare number, which may be negative, in the given unit.
    pub fn parse_in(number: &str, unit: Unit) -> Result<Self, AmountError> {
        let places = match unit {
            Unit::Sat => 0,
            Unit::Bits => 2,
            Unit::Mbtc => 5,
            Unit::Btc => 8,
        };
        let shown = || quoted(&format!("{number} {unit}"));
        match parse_scaled(number, places) {
            Ok(sat) if sat.abs() <= Self::MAX_MONEY.0 => Ok(Self(sat)),
            Ok(_) | Err(DecimalError::TooLarge) => Err(AmountError::TooLarge(shown())),
            Err(DecimalError::TooPrecise) => Err(AmountError::Fraction(shown())),
            Err(DecimalError::Malformed) => Err(AmountError::Malformed(quoted(number))),
        }
    }

    /// The digits in groups of three, without the unit.
    pub fn grouped(self) -> String {
        let sign = if self.0 < 0 { "-" } else { "" };
        format!("{sign}{}", indicatif::HumanCount(self.0.unsigned_abs()))
    }
}

impl Unit {
    pub fn from_name(name: &str) -> Option<Self> {
        match name.to_lowercase().as_str() {
            "sat" | "sats" | "satoshi" | "satoshis" => Some(Self::Sat),
            "btc" | "bitcoin" | "xbt" | "₿" => Some(Self::Btc),
            "mbtc" => Some(Self::Mbtc),
            "bits" | "bit" | "ubtc" | "µbtc" | "μbtc" => Some(Self::Bits),
            _ => None,
        }
    }

    /// Splits `0.01 BTC` into its number and the unit that follows it, if one does.
    pub fn split_off(text: &str) -> (&str, Option<Self>) {
        let number = text.trim_end_matches(char::is_alphabetic);
        match Self::from_name(&text[number.len()..]) {
            Some(unit) => (number.trim_end(), Some(unit)),
            None => (text, None),
        }
    }
}

impl FromStr for Sat {
    type Err = AmountError;

    fn from_str(text: &str) -> Result<Self, AmountError> {
        match Unit::split_off(text.trim()) {
            (number, Some(unit @ (Unit::Sat | Unit::Btc))) => Self::parse_in(number, unit),
            (_, Some(_)) => Err(AmountError::Malformed(quoted(text))),
            (number, None) if parse_scaled(number, 0) == Err(DecimalError::Malformed) => {
                Err(AmountError::Malformed(quoted(text)))
            }
            _ => Err(AmountError::NoUnit(quoted(text))),
        }
    }
}

impl fmt::Display for Sat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} sat", self.grouped())
    }
}

impl From<bitcoin::Amount> for Sat {
    fn from(amount: bitcoin::Amount) -> Self {
        Self(i64::try_from(amount.to_sat()).unwrap_or(i64::MAX))
    }
}

impl From<Sat> for bitcoin::Amount {
    fn from(sat: Sat) -> Self {
        Self::from_sat(u64::try_from(sat.0).unwrap_or(0))
    }
}

impl Add for Sat {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Sat {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl Mul<usize> for Sat {
    type Output = Self;
    fn mul(self, count: usize) -> Self {
        Self(self.0.saturating_mul(count as i64))
    }
}

impl AddAssign for Sat {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl SubAssign for Sat {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

impl Sum for Sat {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self::ZERO, Add::add)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_amount_carries_its_unit() {
        assert_eq!("15000sat".parse(), Ok(Sat(15_000)));
        assert_eq!("0.29 BTC".parse(), Ok(Sat(29_000_000)));
        assert!(matches!("15000".parse::<Sat>(), Err(AmountError::NoUnit(_))));
        assert!(matches!("0.5".parse::<Sat>(), Err(AmountError::NoUnit(_))));
        assert!(matches!("1.5sat".parse::<Sat>(), Err(AmountError::Fraction(_))));
        assert!(matches!("21000001btc".parse::<Sat>(), Err(AmountError::TooLarge(_))));
        assert!(matches!("5mbtc".parse::<Sat>(), Err(AmountError::Malformed(_))));
        assert!(matches!("1,000sat".parse::<Sat>(), Err(AmountError::Malformed(_))));
    }

    #[test]
    fn a_huge_queue_does_not_overflow() {
        let total: Sat = std::iter::repeat_n(Sat::MAX_MONEY, 10_000).sum();
        assert_eq!(total, Sat::UNLIMITED);
    }
}

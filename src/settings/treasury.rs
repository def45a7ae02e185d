//! `[treasury]` and `[coins]`: how much the wallet holds, and which deposits it may spend.

use anyhow::{Context, ensure};
use bitcoin::Network;
use serde::Deserialize;

use super::values::some_parsed;
use crate::ledger::Levels;
use crate::model::{Cold, Sat, parsed};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Treasury {
    #[serde(deserialize_with = "some_parsed")]
    pub cold: Option<Cold>,
    #[serde(deserialize_with = "some_parsed")]
    low: Option<Sat>,
    #[serde(deserialize_with = "some_parsed")]
    target: Option<Sat>,
    #[serde(deserialize_with = "some_parsed")]
    high: Option<Sat>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Coins {
    /// Smaller deposits are left alone.
    #[serde(deserialize_with = "parsed")]
    pub min_value: Sat,
    /// Whether each new deposit is frozen until a person releases it.
    pub screening: bool,
}

impl Treasury {
    pub fn levels(&self) -> Levels {
        Levels { low: self.low, target: self.target, high: self.high }
    }

    pub(super) fn validate(&self, network: Network) -> anyhow::Result<()> {
        if let Some(cold) = &self.cold {
            cold.check(network).context("treasury.cold cannot be used")?;
        }
        ensure!(
            self.high.is_none() || self.cold.is_some() && self.target.is_some(),
            "treasury.high needs treasury.cold and treasury.target; set them, or remove it"
        );
        let levels = [self.low, self.target, self.high].into_iter().flatten();
        ensure!(
            levels.clone().is_sorted() && levels.clone().all(|level| level >= Sat::ZERO),
            "treasury.low, target and high must be in that order, and not negative"
        );
        ensure!(
            self.target != Some(Sat::ZERO),
            "treasury.target must be above zero, since a transfer's fee comes out of it"
        );
        Ok(())
    }
}

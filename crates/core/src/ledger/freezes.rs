//! Rule 15: which coins are frozen, and what that asks of a batch that has one.

use std::collections::{HashMap, HashSet};

use bitcoin::OutPoint;
use strum::VariantArray;

use super::{Ledger, Purpose, TxRecord};
use crate::model::{BatchId, CoinName, PayoutKey};

/// Each is its own record, and is lifted by itself (rule 10).
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    PartialOrd,
    Ord,
    serde::Deserialize,
    serde::Serialize,
    utoipa::ToSchema,
    clap::ValueEnum,
    strum::Display,
    strum::EnumString,
    VariantArray,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum FreezeReason {
    /// A person ran `payoutd freeze`
    Manual,
    /// It is a new deposit, and coins.screening is on
    Screening,
}

/// What was last decided on coins and on whole transactions: whether each is frozen for a reason.
#[derive(Clone, Debug, Default)]
pub struct Freezes(pub HashMap<(CoinName, FreezeReason), bool>);

impl Freezes {
    /// `None` if nothing was ever decided on it. A word on a coin goes before one on its transaction.
    pub fn verdict(&self, coin: impl Into<CoinName>, reason: FreezeReason) -> Option<bool> {
        let coin = coin.into();
        let whole = CoinName { vout: None, ..coin };
        self.0.get(&(coin, reason)).or_else(|| self.0.get(&(whole, reason))).copied()
    }

    pub fn is_frozen(&self, coin: OutPoint) -> bool {
        !self.0.is_empty()
            && FreezeReason::VARIANTS.iter().any(|&it| self.verdict(coin, it) == Some(true))
    }

    /// Those for which it, or any coin that it names, is frozen.
    pub fn reasons(&self, name: CoinName) -> Vec<FreezeReason> {
        let binds_a_part = |reason| {
            self.0.iter().any(|(&(coin, of), &is)| is && (coin.txid, of) == (name.txid, reason))
        };
        let binds = |&reason: &FreezeReason| match name.vout {
            Some(_) => self.verdict(name, reason) == Some(true),
            None => binds_a_part(reason),
        };
        FreezeReason::VARIANTS.iter().copied().filter(binds).collect()
    }

    pub fn is_spent_by(&self, entry: &TxRecord) -> bool {
        !self.0.is_empty() && entry.inputs().any(|coin| self.is_frozen(coin))
    }
}

impl Ledger {
    /// Narrows the `inputs` of a batch's next version to the coins that are not frozen, if those can
    /// rule the earlier versions out. Otherwise it keeps the clean ones out where it can, since the
    /// freeze passes to all that they are mixed with.
    pub(super) fn part_frozen(
        &self,
        batch: BatchId,
        inputs: &mut Vec<OutPoint>,
        payouts: &HashSet<PayoutKey>,
        must_stop_a_payout: bool,
    ) -> Option<Purpose> {
        let (frozen, clean): (Vec<_>, Vec<_>) =
            inputs.iter().partition(|&&coin| self.freezes.is_frozen(coin));
        let first = *frozen.first()?;
        let live = self.versions(batch).filter(|version| self.graph.is_live(version));
        // A sweep may have dropped coins before, and nobody is paid if such a version is mined.
        let rivals = live.clone().filter(|it| !it.payments.is_empty() || self.graph.in_mempool(it));
        // So may an automatic transfer, and then the frozen coin is no help against that version.
        let rivals: Vec<_> = rivals.filter(|it| self.graph.would_exclude(inputs, it.key)).collect();
        let rules_out = |coins: &[OutPoint]| {
            !coins.is_empty() && rivals.iter().all(|it| self.graph.would_exclude(coins, it.key))
        };
        if rules_out(&clean) && self.may_carry(&clean, payouts.iter().copied()) {
            *inputs = clean;
            return Some(Purpose::DropFrozen);
        }
        // A parent that pays with frozen money is replaced itself, and takes this batch along.
        let falls_with_parent =
            frozen.iter().filter_map(|it| self.graph.named(it.txid)).any(|it| {
                !it.is_outside()
                    && !it.is_mined()
                    && !it.payments.is_empty()
                    && self.freezes.is_spent_by(it)
            });
        let pays = live.clone().any(|version| !version.payments.is_empty());
        if !must_stop_a_payout && (!pays || falls_with_parent) {
            return Some(Purpose::Impossible(first));
        }
        if rules_out(&frozen) {
            *inputs = frozen;
        }
        Some(Purpose::RecallFrozen)
    }
}

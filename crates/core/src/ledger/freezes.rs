//! Which coins are frozen, and whether a batch that has one can do without it.

use std::collections::{HashMap, HashSet};

use bitcoin::OutPoint;

use super::{Ledger, TxRecord};
use crate::model::{BatchId, CoinName, PayoutKey};

/// What was last decided on coins and on whole transactions: whether each is frozen.
#[derive(Clone, Debug, Default)]
pub struct Freezes(pub HashMap<CoinName, bool>);

/// What a frozen coin in a batch's newest version means for the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrozenInput {
    /// The next version leaves it out.
    Dropped,
    /// Without it the next version could be mined beside an earlier one (rule 1). So there is none,
    /// and nothing is sent again.
    Binding(OutPoint),
    /// The same, but a payout must be stopped, which comes before the freeze.
    Overruled,
}

impl Freezes {
    /// `None` if nothing was ever decided on it. A word on the coin goes before one on its transaction.
    pub fn verdict(&self, coin: OutPoint) -> Option<bool> {
        let whole = CoinName { txid: coin.txid, vout: None };
        self.0.get(&coin.into()).or_else(|| self.0.get(&whole)).copied()
    }

    pub fn is_frozen(&self, coin: OutPoint) -> bool {
        self.verdict(coin) == Some(true)
    }

    pub fn is_spent_by(&self, entry: &TxRecord) -> bool {
        !self.0.is_empty() && entry.inputs().any(|coin| self.is_frozen(coin))
    }
}

impl Ledger {
    /// Takes the frozen coins out of the `inputs` of a batch's next version, if they can be spared.
    pub(super) fn drop_frozen(
        &self,
        batch: BatchId,
        inputs: &mut Vec<OutPoint>,
        payouts: &HashSet<PayoutKey>,
        must_stop_a_payout: bool,
    ) -> Option<FrozenInput> {
        let frozen = *inputs.iter().find(|&&coin| self.freezes.is_frozen(coin))?;
        let mut rest = inputs.clone();
        rest.retain(|&coin| !self.freezes.is_frozen(coin));
        // A sweep may have dropped coins before, and nobody is paid if such a version is mined.
        let mut to_rule_out = self.versions(batch).filter(|version| {
            self.graph.is_live(version)
                && (!version.payments.is_empty() || self.graph.in_mempool(version))
        });
        let can_be_spared = !rest.is_empty()
            && to_rule_out.all(|version| self.graph.would_exclude(&rest, version.key))
            && self.may_carry(&rest, payouts.iter().copied());
        Some(match can_be_spared {
            true => {
                *inputs = rest;
                FrozenInput::Dropped
            }
            false if must_stop_a_payout => FrozenInput::Overruled,
            false => FrozenInput::Binding(frozen),
        })
    }
}

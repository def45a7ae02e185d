//! The automatic transfer is an option, and no debt (rule 16): a sweep with an output to cold storage.
//!
//! It has no deadline, and keeps to the limits of `[consolidation]`. Any new version of its batch is
//! funded without it, and keeps it only if the excess is still there and the coins cover it.

use crate::model::{FeeRate, Height, Wait};
use crate::plan::builder::PlanBuilder;
use crate::plan::fees::{MARGIN, OLDER_RELAY_RATE, OVERTAKEN_BY_CHANCE, percent};
use crate::plan::outlook::{Presence, Unconfirmed};
use crate::plan::tx_builder::TxBuilder;
use crate::plan::{BLOCKS_PER_DAY, Batch, Request};

impl<'a> PlanBuilder<'a> {
    pub(super) fn is_excess(&self, transfer: &Request) -> bool {
        self.outlook.excess.queued == Some(transfer.key)
    }

    /// The batch that may still move an earlier excess. A new one must take its place.
    pub(in crate::plan) fn excess_batch(&self) -> Option<&'a Unconfirmed> {
        self.graph.get(self.outlook.excess.batch?)
    }

    /// What a transfer bids. The automatic one stays within a sweep's limit, even if that is too little.
    pub(super) fn transfer_rate(&self, transfer: Request) -> Result<FeeRate, Wait> {
        let rate = self.bids.for_payouts(&[transfer]);
        let most = self.policy.consolidation.max_rate;
        match self.is_excess(&transfer) {
            false => Ok(rate),
            true if most < self.bids.least() => Err(Wait::SweepLimits),
            true => Ok(rate.min(most)),
        }
    }

    /// As one more output of a batch of payouts, which gets no further coin for it.
    pub(super) fn ride_in(&self, host: &'a Unconfirmed, excess: Request) -> Option<Batch> {
        let draft = TxBuilder { excess: Some(excess), ..self.replacement(host, host.own.rate()) };
        let batch = draft.fund_from(self.policy, std::iter::empty()).ok()?;
        (self.can_host(host, 1) && batch.payouts.contains(&excess)).then_some(batch)
    }

    /// The batch whose transfer is no longer in excess, or whose bid needs renewing, and the new bid.
    pub(in crate::plan) fn excess_to_revise(&self) -> Option<(&'a Unconfirmed, FeeRate)> {
        let batch = self.excess_batch()?;
        let (excess, paid) = (batch.excess?, batch.own.rate());
        if self.graph.is_claimed(batch) || !self.graph.has_footing(batch) {
            return None;
        }
        if self.outlook.excess.is_gone {
            return Some((batch, paid.max(self.bids.least())));
        }
        let rate = if self.times_overtaken(batch) > OVERTAKEN_BY_CHANCE {
            FeeRate::per_kvb(paid.sat_per_kvb() + OLDER_RELAY_RATE.sat_per_kvb())
        } else if self.outlook.tip >= batch.signed_at + BLOCKS_PER_DAY as Height {
            Some(self.bids.for_payouts(&[excess])).filter(|&rate| rate >= percent(paid, MARGIN))?
        } else {
            return None;
        };
        let is_signed = !matches!(batch.presence, Presence::WithSigner);
        (batch.is_sweep() && is_signed).then_some((batch, rate))
    }

    pub(in crate::plan) fn revise_excess(&mut self) {
        let Some((old, rate)) = self.excess_to_revise() else { return };
        if let Ok(option) = self.replace(old, rate) {
            self.add_to_clusters(&[old], vec![option.choice]);
        }
    }
}

//! Stops the payouts that a person must look at first.
//!
//! A signed payout is blocked like any other, as long as it is in no block. Its batch is then
//! replaced by a version without it.

use std::collections::HashSet;

use anyhow::Result;
use tracing::warn;

use crate::daemon::Daemon;
use crate::daemon::cycle::Cycle;
use crate::ledger::{BlockReason, Gate, Limits, PayoutRecord, Status};
use crate::model::{Payee, PayoutKey};
use crate::node::Node;
use crate::store::{Blocked, Queued};

impl<N: Node> Cycle<'_, N> {
    /// Returns whether any payout was blocked.
    pub(in crate::daemon) async fn screen_in_flight(&self) -> Result<bool> {
        let is_in_flight =
            |payout: &&PayoutRecord| matches!(payout.status, Status::Held(_) | Status::Sent { .. });
        let in_flight: Vec<_> = self.ledger.payouts.values().filter(is_in_flight).collect();
        // A control cannot stop a payment that was made outside, and its reason would hide the true one.
        let ours = in_flight
            .iter()
            .filter(|payout| !self.ledger.is_paid_only_outside(payout.payee.key, &payout.status));
        let ours = ours.map(|payout| (&payout.payee, payout.is_approved));
        Ok(!in_flight.is_empty() && !self.screen(ours).await?.is_empty())
    }

    /// The queued payouts that may go, in order of arrival. The others are blocked.
    pub(in crate::daemon) async fn screened_queue(&self) -> Result<Vec<Queued>> {
        // Read first: a payout that arrived after the check must not be planned unchecked.
        let mut queue = self.daemon.store.queued().await?;
        let blocked =
            self.screen(queue.iter().map(|payout| (&payout.payee, payout.is_approved))).await?;
        self.screen_blocked().await?;
        queue.retain(|payout| !blocked.contains(&payout.payee.key));
        Ok(queue)
    }

    /// Applies the controls to these payouts, each with whether it is approved. They were applied on
    /// entry too, but may have changed since. Unexplained outputs are held against all payouts.
    async fn screen(
        &self,
        payouts: impl Iterator<Item = (&Payee, bool)>,
    ) -> Result<HashSet<PayoutKey>> {
        let suspects = self.daemon.store.block_suspects(self.seen.now).await?;
        if !suspects.is_empty() {
            for payout in self.daemon.store.payouts_keyed(&suspects).await? {
                warn!(payout = payout.id, "blocked: it may be paid already");
            }
        }
        self.daemon.settings.controls.refresh();
        let objected = |(payee, is_approved): (&Payee, bool)| {
            Some((payee.key, self.daemon.objection(payee, is_approved)?))
        };
        let forbidden: Vec<_> = payouts.filter_map(objected).collect();
        self.daemon.store.add_blocks(&forbidden, self.seen.now).await?;
        Ok(forbidden.into_iter().map(|(key, _)| key).chain(suspects).collect())
    }

    /// A payout that is blocked for one reason still collects the others.
    async fn screen_blocked(&self) -> Result<()> {
        let (controls, mut more) = (&self.daemon.settings.controls, Vec::new());
        if controls.can_object() {
            for Blocked { payee, is_approved, blocks } in self.daemon.store.blocked().await? {
                let objections = controls.objections(&payee, is_approved).into_iter();
                more.extend(objections.filter(|&it| !blocks.has(it)).map(|it| (payee.key, it)));
            }
        }
        Ok(self.daemon.store.add_blocks(&more, self.seen.now).await?)
    }

    /// The gate again, with what can change within a cycle: a pause and the block-list.
    pub(in crate::daemon) async fn refreshed<'a>(&self, gate: Gate<'a>) -> Result<Gate<'a>> {
        self.daemon.settings.controls.refresh();
        Ok(Gate { is_paused: self.daemon.store.is_paused().await?, ..gate })
    }
}

impl<N: Node> Daemon<N> {
    pub(in crate::daemon) fn objection(
        &self,
        payee: &Payee,
        is_approved: bool,
    ) -> Option<BlockReason> {
        self.settings.controls.objections(payee, is_approved).first().copied()
    }
}

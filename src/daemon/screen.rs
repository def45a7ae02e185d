//! Stops unsigned payouts that a person must look at first.

use anyhow::Result;
use tracing::warn;

use super::{Daemon, View};
use crate::node::Node;
use crate::store::{Block, OpenBatch, Queued};

impl<N: Node> Daemon<N> {
    /// Dissolves the holds that have a payout which may not go.
    pub(super) async fn screen_held(&self, view: &View, held: &[OpenBatch]) -> Result<()> {
        self.store.block_lookalikes(self.final_height(view.tip), view.now).await?;
        let is_forbidden = |batch: &&OpenBatch| {
            batch.payees.iter().any(|payee| self.settings.controls.blocks(&payee.script))
        };
        let forbidden: Vec<_> = held
            .iter()
            .filter(is_forbidden)
            .map(|batch| (batch.id, "an address is on the block-list"))
            .collect();
        Ok(self.store.dissolve(&forbidden, view.now).await?)
    }

    /// The queued payouts that may go, in order of arrival. The others are blocked.
    pub(super) async fn screened_queue(&self, view: &View) -> Result<Vec<Queued>> {
        // Read first: a payout that arrived after the check must not be planned unchecked.
        let queued = self.store.queued().await?;
        if queued.is_empty() {
            return Ok(queued);
        }
        let lookalikes = self.store.block_lookalikes(self.final_height(view.tip), view.now).await?;
        let mut passed = Vec::with_capacity(queued.len());
        for payout in queued {
            match self.objection(&payout) {
                _ if lookalikes.contains(&payout.payee.key) => {
                    warn!(seq = payout.payee.key.0, "blocked: it may be paid already")
                }
                Some(why) => self.store.block(payout.payee.key, why, view.now).await?,
                None => passed.push(payout),
            }
        }
        Ok(passed)
    }

    /// What the controls hold against a queued payout. They are also applied on entry, but the
    /// settings may have changed since.
    pub(super) fn objection(&self, payout: &Queued) -> Option<Block> {
        Block::by(
            &self.settings.controls,
            &payout.payee.script,
            payout.payee.amount,
            payout.is_approved,
        )
    }
}

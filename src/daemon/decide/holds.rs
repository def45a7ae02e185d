//! Asks the wallet about the coins of the held batches, for the ledger to describe them.

use anyhow::Result;

use super::in_flight::Numbering;
use crate::daemon::cycle::Cycle;
use crate::daemon::observe::CLOCK_SKEW;
use crate::ledger::outlook::KnownCoins;
use crate::model::{BatchId, Dissolved, Timestamp};
use crate::node::Node;
use crate::plan::outlook::Held;

impl<N: Node> Cycle<'_, N> {
    /// The held batches whose coins are still as planned, and the others, each with what became of them.
    pub(in crate::daemon) async fn held(
        &mut self,
        numbering: &mut Numbering,
    ) -> Result<(Vec<Held>, Vec<(BatchId, Dissolved)>)> {
        let (mut change, mut needed) = (KnownCoins::new(), Vec::new());
        for batch in self.ledger.held_batches() {
            let Some(awaited) = self.ledger.awaited_change(batch) else { continue };
            let coin = self.daemon.as_change(awaited.outpoint, awaited.output).await?;
            change.extend(coin.map(|coin| (coin.outpoint, coin)));
            if awaited.parent.is_mined() {
                needed.extend(batch.coins.iter().chain(&coin).map(|coin| coin.outpoint));
            }
        }
        let spendable = self.daemon.spendable(&self.seen.node.mark, needed).await?;
        let since = |made: Timestamp| (made.since(self.seen.now) <= CLOCK_SKEW).then_some(made);
        Ok(self.describe(numbering, |it| it.held(&change, &spendable, since)))
    }
}

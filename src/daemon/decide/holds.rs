//! Asks the wallet about the coins of the held batches, for the ledger to describe them.

use anyhow::Result;

use super::in_flight::InFlight;
use crate::daemon::Daemon;
use crate::daemon::observe::CLOCK_SKEW;
use crate::ledger::outlook::KnownCoins;
use crate::model::{BatchId, Dissolved, Timestamp};
use crate::node::Node;
use crate::plan::outlook::Held;

impl<N: Node> Daemon<N> {
    /// The held batches whose coins are still as planned, and the others, each with what became of them.
    pub(in crate::daemon) async fn held(
        &mut self,
        flight: &mut InFlight<'_>,
    ) -> Result<(Vec<Held>, Vec<(BatchId, Dissolved)>)> {
        let (seen, ledger) = (flight.seen, flight.ledger);
        let (mut change, mut needed) = (KnownCoins::new(), Vec::new());
        for batch in ledger.held_batches() {
            let Some(awaited) = ledger.awaited_change(batch) else { continue };
            let coin = self.as_change(awaited.outpoint, awaited.output).await?;
            change.extend(coin.map(|coin| (coin.outpoint, coin)));
            if awaited.parent.height.is_some() {
                needed.extend(batch.coins.iter().chain(&coin).map(|coin| coin.outpoint));
            }
        }
        let spendable = self.spendable(&seen.node.mark, needed).await?;
        // One that was made while the clock was fast may have been held for any time.
        let since =
            |made: Timestamp| if made.since(seen.now) > CLOCK_SKEW { Timestamp(0) } else { made };
        Ok(self.describe(flight, |it| it.held(&change, &spendable, since)))
    }
}

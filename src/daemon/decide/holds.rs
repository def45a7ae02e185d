//! Describes to the planner the held second transactions, if their coins are still as planned.

use anyhow::Result;
use bitcoin::OutPoint;

use super::in_flight::InFlight;
use crate::daemon::Daemon;
use crate::daemon::observe::CLOCK_SKEW;
use crate::ledger::{BatchRecord, Prospect};
use crate::model::{BatchId, BatchState, Dissolved, Moment};
use crate::node::Node;
use crate::plan::outlook::Held;

impl<N: Node> Daemon<N> {
    /// The held batches whose coins are still as planned, and the others, each with what became of them.
    pub(in crate::daemon) async fn held(
        &mut self,
        flight: &mut InFlight<'_>,
    ) -> Result<(Vec<Held>, Vec<(BatchId, Dissolved)>)> {
        let (mut sound, mut broken) = (Vec::new(), Vec::new());
        for batch in
            flight.ledger.batches.values().filter(|batch| batch.standing.state == BatchState::Held)
        {
            match self.check_hold(flight, batch).await? {
                Ok(held) => sound.push(held),
                Err(reason) => broken.push((batch.id, reason)),
            }
        }
        Ok((sound, broken))
    }

    async fn check_hold(
        &mut self,
        flight: &mut InFlight<'_>,
        batch: &BatchRecord,
    ) -> Result<Result<Held, Dissolved>> {
        let (seen, ledger, graph) = (flight.seen, flight.ledger, &flight.ledger.graph);
        let changed = Ok(Err(Dissolved::ParentChanged));
        let Some(parent) = batch.parent else { return changed };
        let [first] = ledger.versions(parent).collect::<Vec<_>>()[..] else { return changed };
        let Some((vout, output)) = first.other_outputs().next() else { return changed };
        // An unsigned parent's change has no outpoint yet. Any will do that is its own, as it is not spent so.
        let outpoint =
            OutPoint::new(first.txid.unwrap_or_else(|| first.transaction.compute_txid()), vout);
        if graph.prospect(first) > Prospect::Minable
            || graph.opponent(first).is_some()
            || graph.spenders(outpoint).next().is_some()
        {
            return changed;
        }
        let Some(change) = self.as_change(outpoint, output).await? else { return changed };
        let coins: Vec<_> = std::iter::once(change).chain(batch.coins.iter().copied()).collect();
        for coin in &coins {
            let is_spent = graph.spenders(coin.outpoint).any(|spender| graph.is_live(spender));
            if is_spent
                || first.height.is_some()
                    && self.spendable(&seen.node.mark, coin.outpoint).await?.is_none()
            {
                return Ok(Err(Dissolved::CoinGone));
            }
        }
        let payouts: Vec<_> = ledger
            .members(batch.id)
            .filter(|payout| payout.standing.batch == Some(batch.id))
            .collect();
        if payouts.iter().any(|payout| payout.standing.is_signed) {
            return Ok(Err(Dissolved::OlderCarrier));
        }
        Ok(Ok(Held {
            id: batch.id,
            parent,
            payouts: payouts
                .into_iter()
                .map(|payout| self.request_in_flight(seen, payout))
                .collect(),
            inputs: coins.into_iter().map(|coin| flight.index.set_aside(coin)).collect(),
            fee: batch.standing.fee_sat,
            since: if batch.created_at.since(seen.now) > CLOCK_SKEW {
                Moment(0)
            } else {
                batch.created_at
            },
            is_parent_confirmed: first.height.is_some(),
        }))
    }
}

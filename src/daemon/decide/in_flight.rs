//! Asks the node about what is signed and in no block, for the ledger to describe it.

use std::collections::{HashMap, HashSet};

use anyhow::Result;
use bitcoin::OutPoint;

use crate::daemon::Daemon;
use crate::daemon::explain::Outcomes;
use crate::daemon::observe::Observation;
pub(in crate::daemon) use crate::ledger::outlook::asked;
use crate::ledger::outlook::{CoinIndex, Describer, KnownCoins, Rejection};
use crate::ledger::{Ledger, PayoutRecord};
use crate::node::{Fault, Node};
use crate::plan::outlook::{LeftOut, Unconfirmed};

/// Gathers what is in flight, numbering its coins on the way.
pub(in crate::daemon) struct InFlight<'a> {
    pub seen: &'a Observation,
    pub ledger: &'a Ledger,
    /// Coins that no new transaction may spend.
    pub taken: HashSet<OutPoint>,
    pub index: CoinIndex,
}

impl<'a> InFlight<'a> {
    pub fn new(seen: &'a Observation, ledger: &'a Ledger) -> Self {
        Self { seen, ledger, taken: HashSet::new(), index: CoinIndex::default() }
    }
}

impl<N: Node> Daemon<N> {
    pub(super) fn describe<T>(
        &self,
        flight: &mut InFlight<'_>,
        part: impl FnOnce(&mut Describer) -> T,
    ) -> T {
        let InFlight { seen, ledger, index, .. } = flight;
        let request = &|payout: &PayoutRecord| self.request_in_flight(seen, payout);
        part(&mut Describer {
            ledger,
            tip: seen.tip,
            is_paused: seen.wallet.paused,
            request,
            index,
        })
    }

    pub(in crate::daemon) async fn unconfirmed(
        &self,
        flight: &mut InFlight<'_>,
        outcomes: &Outcomes,
    ) -> Result<Vec<Unconfirmed>> {
        let ledger = flight.ledger;
        let (mut relatives, mut change) = (HashMap::new(), KnownCoins::new());
        let versions = ledger.graph.entries().filter(|entry| entry.batch.is_some());
        for version in versions.filter(|version| ledger.graph.in_mempool(version)) {
            let Some(txid) = version.txid else { continue };
            let Ok(Some(mut found)) = self.isolate(self.node.relatives(txid).await).await? else {
                continue;
            };
            // Without peers nothing is fetched at any rate, and that has a warning of its own.
            found.is_unbroadcast &= flight.seen.node.peers > 0;
            relatives.insert(txid, found);
            let free = ledger.free_change(version).filter(|(coin, _)| !flight.taken.contains(coin));
            for (outpoint, output) in free {
                let coin = self.isolate(self.as_change(outpoint, output).await).await?;
                change.extend(coin.unwrap_or_default().map(|coin| (outpoint, coin)));
            }
        }
        let rejection_of = |batch| {
            let fault = outcomes.deliveries.get(&batch)?.refusal.as_ref()?.fault;
            Some(if fault == Fault::Fee { Rejection::Fee } else { Rejection::Other })
        };
        Ok(self.describe(flight, |it| it.unconfirmed(&relatives, &change, rejection_of)))
    }

    pub(in crate::daemon) async fn left_out(
        &mut self,
        flight: &mut InFlight<'_>,
    ) -> Result<Vec<LeftOut>> {
        let groups = flight.ledger.left_out();
        let coins = groups.iter().flat_map(|group| group.spare.iter().chain([&group.required]));
        let spendable = self.spendable(&flight.seen.node.mark, coins.copied().collect()).await?;
        Ok(self.describe(flight, |it| it.left_out(groups, &spendable)))
    }
}

//! The wallet's balance, which is not always the node's figure for it.

use std::collections::{BTreeMap, HashSet};

use anyhow::Result;

use super::cycle::Cycle;
use crate::ledger::{Prospect, TxRecord};
use crate::model::Sat;
use crate::node::Node;

impl<N: Node> Cycle<'_, N> {
    /// Once a transaction is evicted, the node's wallet counts neither its inputs nor its outputs.
    /// Those coins have not left, so they are added back.
    pub(super) async fn count_balance(&mut self) -> Result<()> {
        let graph = &self.ledger.graph;
        let is_present = |entry: &TxRecord| entry.is_mined() || graph.in_mempool(entry);
        let is_absent =
            |entry: &&TxRecord| !is_present(entry) && graph.prospect(entry) == Prospect::Minable;
        let mut tied_up = BTreeMap::new();
        for batch in self.ledger.batches.values() {
            for version in self.ledger.versions(batch.id).filter(is_absent) {
                let inputs: HashSet<_> = version.inputs().collect();
                let coins = batch.coins.iter().filter(|coin| {
                    inputs.contains(&coin.outpoint)
                        && graph.named(coin.outpoint.txid).is_none_or(is_present)
                        && !graph.spenders(coin.outpoint).any(is_present)
                });
                let coins: Vec<_> = coins.collect();
                let is_known = match version.txid().filter(|_| !coins.is_empty()) {
                    Some(txid) if self.daemon.cache.listed.contains(&txid) => true,
                    Some(txid) => self.daemon.confirmations(txid).await? == Some(0),
                    None => false,
                };
                for coin in coins {
                    tied_up.entry(coin.outpoint).or_insert((coin.value, false)).1 |= is_known;
                }
            }
        }
        let known = tied_up.iter().filter(|(_, (_, is_known))| *is_known);
        // An abandoned transaction has given its coins back.
        let listed = self
            .daemon
            .spendable(&self.seen.node.mark, known.clone().map(|it| *it.0).collect())
            .await?;
        let uncounted: Sat =
            known.filter(|it| !listed.contains_key(it.0)).map(|(_, &(value, _))| value).sum();
        if uncounted > Sat::ZERO {
            let counted = match self.daemon.report.balance {
                Some(counted) => counted,
                None => self.daemon.node.balance().await?,
            };
            self.daemon.report.balance = Some(counted + uncounted);
        }
        self.daemon.report.tied_up = Some(tied_up.values().map(|&(value, _)| value).sum());
        Ok(())
    }
}

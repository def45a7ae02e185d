//! Brings the database up to date with the node.

use std::collections::HashSet;

use anyhow::Result;
use bitcoin::Script;

use super::{Daemon, View};
use crate::model::{Height, Moment, PerPriority};
use crate::node::{Changes, Keys, Node, NodeError, Sighting};
use crate::plan::Market;
use crate::store::WalletRow;

/// How many outside transactions are fetched before they are written.
const FETCH_CHUNK: usize = 500;

#[derive(Debug, thiserror::Error)]
#[error(
    "the node's wallet is not the one that this database belongs to, though it has its name; load the right wallet, or use another database"
)]
pub struct WrongWallet;

impl<N: Node> Daemon<N> {
    pub(super) async fn observe(&mut self, now: Moment) -> Result<View> {
        let status = self.node.status().await?;
        let wallet = self.store.wallet().await?;
        let is_fresh_start = self.memory.observed.is_none();
        let mut tip = wallet.tip_height.unwrap_or(0);
        if self.memory.observed.as_ref() != Some(&status.mark) {
            self.identify(&wallet).await?;
            tip = self.catch_up(&wallet).await?;
            self.report.balance = Some(self.node.balance().await?);
            if wallet.coins.is_none() {
                self.coins(&status.mark).await?;
            }
            self.memory.observed = Some(status.mark.clone());
        }

        let market = self.market().await?;
        let rates = market.rates(&self.policy.fees);
        (self.report.rates, self.report.trouble) =
            (rates.ok(), rates.err().map(|why| why.to_string()));
        let is_new_market = match rates {
            Ok(rates) => self.store.record_rate(tip, rates.normal).await?,
            Err(_) => false,
        };
        if is_new_market || is_fresh_start {
            self.memory.history = self.store.fee_history().await?;
        }
        let keys =
            if self.settings.signer.command.is_empty() { status.keys } else { Keys::Elsewhere };
        let rates = rates.ok().filter(|_| !wallet.paused && keys != Keys::Locked);
        Ok(View { now, wallet, mark: status.mark, keys, tip, market, rates, is_new_market })
    }

    pub async fn market(&self) -> Result<Market, NodeError> {
        let targets = PerPriority::from_fn(|priority| self.policy.urgency[priority].target_blocks);
        self.node.market(self.policy.fees.fixed_rate.is_none().then_some(targets)).await
    }

    /// The highest block that can no longer be undone.
    pub(super) fn final_height(&self, tip: Height) -> Option<Height> {
        (tip + 1).checked_sub(self.settings.chain.finality)
    }

    /// Ties the database to the wallet at first sight, and holds it to that wallet afterwards.
    async fn identify(&self, wallet: &WalletRow) -> Result<()> {
        match &wallet.anchor {
            Some(anchor) if self.node.owns(Script::from_bytes(anchor)).await? => Ok(()),
            Some(_) => Err(WrongWallet.into()),
            None => {
                let anchor = self.node.change_script(self.policy.change_kind.script).await?;
                Ok(self.store.bind_wallet(&self.settings.node.wallet, &anchor).await?)
            }
        }
    }

    /// Records every spend of the wallet's coins since the last tip, and returns the new height.
    async fn catch_up(&self, wallet: &WalletRow) -> Result<Height> {
        let since = wallet.tip_hash.as_ref().map(|hash| hash.0);
        let Changes { sightings, tip, height } = match self.node.changes(since).await {
            // A standby node may never have seen a block that was reorganised away.
            Err(NodeError::UnknownBlock) => {
                let mut all = self.node.changes(None).await?;
                if Some(all.height) < wallet.tip_height {
                    return Err(NodeError::Syncing(
                        "it is behind the last block that payoutd saw".to_owned(),
                    )
                    .into());
                }
                let listed: HashSet<_> = all.sightings.iter().map(|seen| seen.txid).collect();
                let unlisted = self
                    .store
                    .mined_txids()
                    .await?
                    .into_iter()
                    .filter(|txid| !listed.contains(txid));
                all.sightings.extend(unlisted.map(|txid| Sighting { txid, mined: None }));
                all
            }
            changes => changes?,
        };
        let unknown = self.store.unknown_txids(sightings.iter().map(|seen| seen.txid)).await?;
        for txids in unknown.chunks(FETCH_CHUNK) {
            let mut outside = Vec::new();
            for &txid in txids {
                outside.extend(
                    self.node.transaction(txid).await?.map(|found| (found.transaction, found.fee)),
                );
            }
            self.store.record_outside(&outside).await?;
        }
        let placings: Vec<_> = sightings.iter().map(|seen| (seen.txid, seen.mined)).collect();
        self.store.advance(&placings, (tip, height), self.final_height(height)).await?;
        Ok(height)
    }
}

//! Records every spend of the wallet's coins, whoever made it. Nothing is signed until that is done.

use std::collections::{BTreeSet, HashSet};

use anyhow::Result;
use bitcoin::{BlockHash, Txid};
use tracing::info;

use super::outside::FETCH_CHUNK;
use crate::daemon::Daemon;
use crate::ledger::TxRecord;
use crate::model::{Height, Timestamp};
use crate::node::{
    Changes, Checkpoint, Checkpoints, HandedOut, Listing, Node, NodeError, NodeStatus, Sighting,
};
use crate::store::{Placing, Progress, WalletRow};

/// A look after the first reads one block's news, so only a node that is catching up outruns so many.
const MAX_LOOKS: usize = 10;

#[derive(Debug, thiserror::Error)]
#[error(
    "the node's wallet has forgotten transaction {txid}{}, so it may lack payments too; run `bitcoin-cli rescanblockchain`",
    .mined_at.map(|time| format!(" of {time}")).unwrap_or_default()
)]
struct Forgotten {
    txid: Txid,
    mined_at: Option<Timestamp>,
}

fn behind() -> anyhow::Error {
    NodeError::Syncing("it is behind the last block that payoutd saw".to_owned()).into()
}

impl<N: Node> Daemon<N> {
    /// Reads the wallet and its balance, and again if a block came meanwhile. So they and `node` are
    /// all of one tip, whose height this returns.
    pub(in crate::daemon) async fn sync(&mut self, node: &mut NodeStatus) -> Result<Height> {
        for _ in 0..MAX_LOOKS {
            let read_to = self.look(&self.store.wallet().await?, node).await?;
            self.report.balance = Some(self.node.balance().await?);
            let after = self.node.status().await?;
            if read_to == node.mark.tip && read_to == after.mark.tip {
                return Ok(node.height);
            }
            self.cache.confirmations.clear();
            *node = after;
        }
        Err(NodeError::Syncing("blocks come faster than its wallet can be read".to_owned()).into())
    }

    /// Returns the block up to which the wallet has been read.
    async fn look(&mut self, wallet: &WalletRow, node: &NodeStatus) -> Result<BlockHash> {
        // The last leader may have had another node. To follow one that lags would undo confirmations.
        let is_new_node = self.store.is_shared() && self.cache.synced.is_none();
        if is_new_node && Some(node.height) < wallet.tip_height {
            return Err(behind());
        }
        let handed_out = self.check_descriptors(wallet).await?;
        self.check_memory(wallet).await?;
        let (Listing { changes, unconfirmed, .. }, older) =
            match self.recent_changes(wallet, node).await? {
                Some(recent) => recent,
                None => self.read_everything(wallet, node).await?,
            };
        let placings = self.record_sightings(&changes.sightings).await?;
        let Changes { tip, height, settled, checkpoints, .. } = changes;
        let progress = Progress {
            tip,
            height,
            settled_count: older + settled,
            checkpoints: wallet.checkpoints.followed_by(&checkpoints),
            unconfirmed,
        };
        self.store.advance(&placings, &progress).await?;
        self.note_handed_out(wallet, &handed_out).await?;
        self.cache.listed = placings.into_iter().map(|(txid, _)| txid).collect();
        Ok(tip)
    }

    /// Handing out an address is no news of the wallet, so this is for the cycles without any.
    pub(in crate::daemon) async fn follow_descriptors(&self, wallet: &WalletRow) -> Result<()> {
        self.note_handed_out(wallet, &self.check_descriptors(wallet).await?).await
    }

    /// Returns how far they are now known to reach.
    async fn check_descriptors(&self, wallet: &WalletRow) -> Result<HandedOut> {
        let descriptors = self.node.descriptors().await?;
        if let Err(short) = wallet.handed_out.check(&descriptors) {
            self.store.mark_unread().await?;
            return Err(short.into());
        }
        Ok(wallet.handed_out.extended_by(&descriptors))
    }

    async fn note_handed_out(&self, wallet: &WalletRow, handed_out: &HandedOut) -> Result<()> {
        if *handed_out != wallet.handed_out {
            self.store.note_handed_out(handed_out).await?;
        }
        Ok(())
    }

    /// Records what was paid by hand since the cycle began. Returns whether there was anything.
    pub(in crate::daemon) async fn catch_up(&self, since: BlockHash) -> Result<bool> {
        let changes = self.node.changes(since).await?;
        self.record_outside(changes.sightings.iter().map(|seen| seen.txid)).await
    }

    /// A wallet that was rebuilt from its descriptors knows nothing until it is rescanned. If it knows
    /// the newest transaction that we saw in a block of this chain, it has scanned all that came after.
    /// Another node may have watched too few addresses at the time, so that is asked about the others too.
    async fn check_memory(&self, wallet: &WalletRow) -> Result<()> {
        let is_new_node = self.cache.synced.is_none();
        for &Checkpoint { txid, block, height, mined_at } in &wallet.checkpoints.0 {
            match self.node.transaction(txid).await? {
                Some(known) if known.mined == Some((height, mined_at)) && !is_new_node => break,
                None if self.node.is_in_chain(block).await? => {
                    self.store.mark_unread().await?;
                    return Err(Forgotten { txid, mined_at: Some(mined_at) }.into());
                }
                // A reorg has undone it. A new wallet may know it from the mempool or a later block.
                _ => {}
            }
        }
        Ok(())
    }

    /// A reorg can undo every checkpoint. The wallet has still forgotten its past if it lacks one of
    /// these deposits, while the node finds all the coins of the version that spends them.
    pub(in crate::daemon) async fn check_memory_of(
        &mut self,
        version: &TxRecord,
        deposits: &[Txid],
    ) -> Result<()> {
        for &txid in deposits {
            if self.confirmations(txid).await?.is_none() {
                if self.finds_inputs_of(version).await? {
                    self.store.mark_unread().await?;
                    return Err(Forgotten { txid, mined_at: None }.into());
                }
                break;
            }
        }
        Ok(())
    }

    /// What has changed since the last tip, and how many older transactions the wallet has. `None` if
    /// that does not tell the whole story: a rescan adds old transactions, which no such listing shows.
    async fn recent_changes(
        &self,
        wallet: &WalletRow,
        node: &NodeStatus,
    ) -> Result<Option<(Listing, i64)>> {
        let Some(since) = wallet.tip_hash else { return Ok(None) };
        match self.node.listing(since).await {
            // A standby node may never have seen a block that was reorganised away.
            Err(NodeError::UnknownBlock) if Some(node.height) >= wallet.tip_height => Ok(None),
            Err(NodeError::UnknownBlock) => Err(behind()),
            Err(error) => Err(error.into()),
            Ok(listing) => {
                let (waited, changes) = (self.store.unconfirmed().await?, &listing.changes);
                let lost = self.count_lost(waited, &listing, wallet.tip_height).await?;
                let expected = wallet.settled_count.map(|count| count + lost - changes.removed);
                if let Some(older) = expected.filter(|count| changes.unlisted.contains(count)) {
                    return Ok(Some((listing, older)));
                }
                // Only this listing shows a spend that pays nothing but change, such as a recall.
                self.store.mark_unread().await?;
                self.record_outside(changes.sightings.iter().map(|seen| seen.txid)).await?;
                Ok(None)
            }
        }
    }

    /// How many deposits have lost to a rival in a block above `since`. The wallet still counts those,
    /// and lists them nowhere. They are among those that `waited` for a block, or that a winner names.
    async fn count_lost(
        &self,
        waited: HashSet<Txid>,
        now: &Listing,
        since: Option<Height>,
    ) -> Result<i64> {
        let new_blocks = i64::from(now.changes.height) - i64::from(since.unwrap_or(0));
        let suspects: BTreeSet<_> = waited.iter().chain(&now.beaten).collect();
        let mut lost = 0;
        for &txid in suspects.into_iter().filter(|txid| !now.listed.contains(*txid)) {
            let depth = self.node.transaction(txid).await?.map_or(0, |found| -found.confirmations);
            lost += i64::from(depth > 0 && (depth <= new_blocks || waited.contains(&txid)));
        }
        Ok(lost)
    }

    /// Reads the whole history in pages, and then returns what has changed meanwhile.
    async fn read_everything(
        &self,
        wallet: &WalletRow,
        node: &NodeStatus,
    ) -> Result<(Listing, i64)> {
        info!("reading the wallet's history");
        if wallet.settled_count.is_some() {
            self.store.mark_unread().await?;
        }
        // Counted first, so that a rescan during the reading shows in the next cycle.
        let before = self.node.listing(node.mark.tip).await?;
        let (mut start, mut checkpoints) = (Some(0), Checkpoints::default());
        while let Some(first) = start {
            let page = self.node.history_page(first).await?;
            let sends = page.sends.chunk_by(|one, next| one.txid == next.txid).map(|it| &it[0]);
            let sends = sends.map(|it| Sighting { txid: it.txid, fee: it.fee, mined: it.mined });
            for sightings in Vec::from_iter(sends.chain(page.to_change)).chunks(FETCH_CHUNK) {
                self.store.place(&self.record_sightings(sightings).await?).await?;
            }
            (start, checkpoints) = (page.next, checkpoints.followed_by(&page.checkpoints));
        }
        self.look_up_open_transactions(node.height).await?;
        let mut after = self.node.listing(node.mark.tip).await?;
        let lost = self.count_lost(before.unconfirmed, &after, Some(before.changes.height)).await?;
        let (before, changes) = (before.changes, &mut after.changes);
        let older = before.unlisted.start() + lost + before.removed - changes.removed;
        changes.checkpoints = checkpoints.followed_by(&changes.checkpoints);
        Ok((after, older))
    }

    /// Returns where they are, for the caller to record.
    async fn record_sightings(&self, sightings: &[Sighting]) -> Result<Vec<Placing>> {
        self.store.correct_outside_fees(sightings.iter().map(|it| (it.txid, it.fee))).await?;
        self.record_outside(sightings.iter().map(|it| it.txid)).await?;
        Ok(sightings.iter().map(|it| (it.txid, it.mined)).collect())
    }

    /// The pages leave out what pays only change, and what this wallet has never seen.
    async fn look_up_open_transactions(&self, tip: Height) -> Result<()> {
        let (mut placings, mut rivals, mut unknown_since) = (Vec::new(), Vec::new(), Vec::new());
        for txid in self.store.open_txids().await? {
            let found = self.node.transaction(txid).await?;
            placings.push((txid, found.as_ref().and_then(|found| found.mined)));
            match found {
                Some(found) => rivals.extend(found.conflicts),
                None => unknown_since.extend(self.store.awaited_since(txid).await?),
            }
        }
        // A wallet names no rivals for what it has never seen. Any such was mined after it was made,
        // give or take a reorg.
        if let Some(&made_at) = unknown_since.iter().min() {
            let height = made_at.min(tip).saturating_sub(self.settings.chain.finality);
            let since = self.node.changes(self.node.block_at(height).await?).await?;
            rivals.extend(since.sightings.iter().map(|seen| seen.txid));
        }
        self.record_outside(rivals.into_iter()).await?;
        Ok(self.store.place(&placings).await?)
    }
}

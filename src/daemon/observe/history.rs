//! Records every spend of the wallet's coins, whoever made it. Nothing is signed until that is done.

use std::collections::HashSet;

use anyhow::Result;
use bitcoin::{BlockHash, ScriptBuf, Transaction, Txid};
use tracing::info;

use crate::daemon::Daemon;
use crate::daemon::service::feed_watchdog;
use crate::ledger::{Finality, TxRecord};
use crate::model::{Height, Timestamp};
use crate::node::{
    Changes, Checkpoint, Checkpoints, HandedOut, Node, NodeError, NodeStatus, SentOutput,
    WalletTransaction,
};
use crate::plan::transaction::spends;
use crate::store::{OutsideTransaction, Placing, Progress, WalletRow};

/// How many outside transactions are fetched before they are written.
const FETCH_CHUNK: usize = 500;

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
    /// Returns the height up to which the wallet has been read.
    pub(in crate::daemon) async fn sync(
        &mut self,
        wallet: &WalletRow,
        node: &NodeStatus,
    ) -> Result<Height> {
        // The last leader may have had another node. To follow one that lags would undo confirmations.
        let is_new_node = self.store.is_shared() && self.cache.synced.is_none();
        if is_new_node && Some(node.height) < wallet.tip_height {
            return Err(behind());
        }
        let handed_out = self.check_descriptors(wallet).await?;
        self.check_memory(wallet).await?;
        let (changes, older) = match self.recent_changes(wallet, node).await? {
            Some(recent) => recent,
            None => self.read_everything(wallet, node).await?,
        };
        self.record_outside(changes.sightings.iter().map(|seen| seen.txid)).await?;
        let placings: Vec<Placing> =
            changes.sightings.iter().map(|seen| (seen.txid, seen.mined)).collect();
        let Changes { tip, height, settled, checkpoints, .. } = changes;
        let progress = Progress {
            tip,
            height,
            settled_count: older + settled,
            checkpoints: wallet.checkpoints.followed_by(&checkpoints),
        };
        self.store.advance(&placings, &progress).await?;
        self.note_handed_out(wallet, &handed_out).await?;
        self.cache.listed = placings.into_iter().map(|(txid, _)| txid).collect();
        Ok(height)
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
    ) -> Result<Option<(Changes, i64)>> {
        let Some(since) = wallet.tip_hash else { return Ok(None) };
        match self.node.changes(since).await {
            // A standby node may never have seen a block that was reorganised away.
            Err(NodeError::UnknownBlock) if Some(node.height) >= wallet.tip_height => Ok(None),
            Err(NodeError::UnknownBlock) => Err(behind()),
            Err(error) => Err(error.into()),
            Ok(changes) => {
                let expected = wallet.settled_count.map(|count| count - changes.removed);
                if let Some(older) = expected.filter(|count| changes.unlisted.contains(count)) {
                    return Ok(Some((changes, older)));
                }
                // Only this listing shows a spend that pays nothing but change, such as a recall.
                self.store.mark_unread().await?;
                self.record_outside(changes.sightings.iter().map(|seen| seen.txid)).await?;
                Ok(None)
            }
        }
    }

    /// Reads the whole history in pages, and then returns what has changed meanwhile.
    async fn read_everything(
        &self,
        wallet: &WalletRow,
        node: &NodeStatus,
    ) -> Result<(Changes, i64)> {
        info!("reading the wallet's history");
        if wallet.settled_count.is_some() {
            self.store.mark_unread().await?;
        }
        // Counted first, so that a rescan during the reading shows in the next cycle.
        let before = self.node.changes(node.mark.tip).await?;
        let (mut start, mut checkpoints) = (Some(0), Checkpoints::default());
        while let Some(first) = start {
            let page = self.node.history_page(first).await?;
            self.record_sends(&page.sends).await?;
            (start, checkpoints) = (page.next, checkpoints.followed_by(&page.checkpoints));
        }
        self.look_up_open_transactions(node.height).await?;
        let changes = self.node.changes(node.mark.tip).await?;
        let older = before.unlisted.start() + before.removed - changes.removed;
        Ok((
            Changes { checkpoints: checkpoints.followed_by(&changes.checkpoints), ..changes },
            older,
        ))
    }

    async fn record_sends(&self, outputs: &[SentOutput]) -> Result<()> {
        let sends: Vec<_> =
            outputs.chunk_by(|one, next| one.txid == next.txid).map(|it| &it[0]).collect();
        for chunk in sends.chunks(FETCH_CHUNK) {
            let (placings, fees): (Vec<Placing>, Vec<_>) =
                chunk.iter().map(|send| ((send.txid, send.mined), (send.txid, send.fee))).unzip();
            self.record_outside(chunk.iter().map(|send| send.txid)).await?;
            self.store.place(&placings).await?;
            self.store.correct_outside_fees(&fees).await?;
        }
        Ok(())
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

    /// Returns whether any was new.
    async fn record_outside(&self, txids: impl Iterator<Item = Txid>) -> Result<bool> {
        let (mut has_recorded, mut new_change) = (false, None);
        for unread in self.store.unread_txids(txids).await?.chunks(FETCH_CHUNK) {
            let mut outside = Vec::new();
            for &txid in unread {
                let Some(mut found) = self.node.transaction(txid).await? else { continue };
                if found.own_vouts.is_none()
                    && self.is_ours(&found.transaction, &mut new_change).await?
                {
                    found.own_vouts = Some(self.own_vouts(&found.transaction).await?);
                }
                outside.extend(self.as_outside(found));
            }
            if !outside.is_empty() {
                self.store.record_outside(&outside).await?;
                has_recorded = true;
            }
            feed_watchdog();
        }
        Ok(has_recorded)
    }

    /// Rule 11: a node that never saw the coins of a spend calls it a deposit. It is ours if it spends
    /// a coin on record, or pays a change address that no stranger can have known.
    async fn is_ours(
        &self,
        deposit: &Transaction,
        new_change: &mut Option<HashSet<ScriptBuf>>,
    ) -> Result<bool> {
        if new_change.is_none() {
            let before = self.store.wallet().await?.handed_out;
            *new_change = Some(self.node.change_since(&before).await?.into_iter().collect());
        }
        for script in deposit.output.iter().map(|output| &output.script_pubkey) {
            let is_new = new_change.as_ref().is_some_and(|new| new.contains(script));
            if is_new && !self.store.is_change_used(script).await? {
                return Ok(true);
            }
        }
        Ok(self.store.has_had_any(spends(deposit)).await?)
    }

    async fn own_vouts(&self, transaction: &Transaction) -> Result<Vec<u32>> {
        let mut own = Vec::new();
        for (vout, output) in (0..).zip(&transaction.output) {
            own.extend(self.node.owns(&output.script_pubkey).await?.then_some(vout));
        }
        Ok(own)
    }

    /// `None` for a deposit.
    fn as_outside(&self, found: WalletTransaction) -> Option<OutsideTransaction> {
        let WalletTransaction {
            transaction, fee, confirmations, mined, seen_at, own_vouts, ..
        } = found;
        let final_depth = i64::from(self.settings.chain.finality);
        let finality = match confirmations {
            depth if depth >= final_depth => Finality::Final,
            depth if depth <= -final_depth => Finality::Dead,
            _ => Finality::Open,
        };
        Some(OutsideTransaction {
            transaction,
            fee,
            mined,
            seen_at,
            own_vouts: own_vouts?,
            finality,
        })
    }
}

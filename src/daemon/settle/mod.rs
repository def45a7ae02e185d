//! Loads the ledger, holds it against the chain and the mempool, and records what follows.

pub(super) mod rebroadcast;
pub(super) mod screen;

use std::collections::{BTreeMap, BTreeSet, HashSet};

use anyhow::{Result, bail};
use bitcoin::{OutPoint, Txid};
use tracing::info;

use super::Daemon;
use super::cycle::Cycle;
use crate::ledger::{Chain, Finality, Home, Ledger, Prospect, TakeOver, TxRecord};
use crate::node::Node;
use crate::store::Vault;

/// Each round records something or meets a person's decision, so a few are plenty.
const MAX_ROUNDS: usize = 100;

impl<N: Node> Cycle<'_, N> {
    /// Brings the ledger and the database into agreement with the chain.
    pub(super) async fn reconcile(&mut self) -> Result<()> {
        let settings = &self.daemon.settings;
        if let Some(cold) = &settings.treasury.cold {
            let vault = Vault { cold, network: settings.node.network };
            self.daemon.store.aim_transfers(vault, self.seen.now).await?;
        }
        for _ in 0..MAX_ROUNDS {
            self.load_ledger().await?;
            // Outputs are claimed first, or a payout would be doubted over its own payment.
            if !self.book_outside_transactions().await?
                && self.settle().await?
                && !self.match_forgotten().await?
                && !self.screen_in_flight().await?
            {
                return Ok(());
            }
        }
        bail!("the records kept changing while they were read; the next cycle tries again")
    }

    /// Returns whether the ledger is now out of date.
    async fn match_forgotten(&self) -> Result<bool> {
        Ok(self.seen.wallet.restore.is_some()
            && self.daemon.store.match_forgotten(self.seen.now).await?)
    }

    /// Changes nothing in the database.
    pub(super) async fn load_ledger(&mut self) -> Result<()> {
        let known = std::mem::replace(&mut self.ledger, Ledger::empty()).into_records();
        let mut records = self.daemon.store.records(known).await?;
        self.daemon.notice_freezes().await?;
        // All that can oppose one of these spends the wallet's coins, and so is one of them.
        let unmined = records
            .entries
            .iter()
            .filter(|entry| !entry.is_mined() && entry.finality != Finality::Dead);
        let first_inputs: BTreeSet<OutPoint> =
            unmined.filter_map(|entry| entry.inputs().next()).collect();
        let mempool = self.daemon.node.mempool_spenders(&Vec::from_iter(first_inputs)).await?;
        let depths = self.daemon.settings.chain;
        records.chain = Chain {
            tip: self.seen.tip,
            confirmations: depths.confirmations,
            finality: depths.finality,
            mempool,
            ..Chain::default()
        };
        self.ledger = Ledger::new(records);
        self.ask_about_absentees().await
    }

    /// A transaction that is nowhere to be seen may rest on a deposit that was undone.
    async fn ask_about_absentees(&mut self) -> Result<()> {
        let graph = &self.ledger.graph;
        let is_absent = |entry: &&TxRecord| {
            !graph.in_mempool(entry)
                && matches!(graph.prospect(entry), Prospect::Minable | Prospect::Conflicted)
        };
        // While a rival is in the mempool or in a block, the coins that they share exist.
        let is_present = |rival: &TxRecord| rival.is_mined() || graph.in_mempool(rival);
        let (mut own, mut deposits) = (BTreeSet::new(), BTreeSet::new());
        let mut present: HashSet<OutPoint> = HashSet::new();
        for entry in graph.entries().filter(is_absent) {
            let doubtful = entry.inputs().filter(|&coin| {
                graph.named(coin.txid).is_none() && !graph.spenders(coin).any(is_present)
            });
            let doubtful: Vec<Txid> =
                doubtful.filter(|coin| !present.contains(coin)).map(|coin| coin.txid).collect();
            if self.daemon.vouches_for(entry, &doubtful).await? {
                present.extend(entry.inputs());
            } else {
                // An outside transaction may have other people's coins.
                if !entry.is_outside() {
                    self.daemon.check_memory_of(entry, &doubtful).await?;
                }
                deposits.extend(doubtful);
            }
            own.extend(entry.txid().filter(|_| entry.is_outside()));
        }
        let (mut conflicted, mut vanished) = (BTreeMap::new(), BTreeSet::new());
        for &txid in deposits.union(&own) {
            match self.daemon.confirmations(txid).await? {
                Some(depth @ ..0) => {
                    _ = conflicted.insert(txid, u32::try_from(-depth).unwrap_or(u32::MAX))
                }
                Some(0)
                    if deposits.contains(&txid) && self.daemon.lacks_its_inputs(txid).await? =>
                {
                    _ = vanished.insert(txid)
                }
                // A rebuilt wallet never learns of a deposit that is in no block.
                None if deposits.contains(&txid) => _ = vanished.insert(txid),
                _ => {}
            }
        }
        self.ledger.graph.learn(conflicted, vanished);
        Ok(())
    }

    /// Returns whether the ledger is now out of date.
    async fn book_outside_transactions(&self) -> Result<bool> {
        let claims = self.ledger.claims();
        if !claims.is_empty() {
            self.daemon.store.claim_outputs(&claims, self.ledger.revision).await?;
            return Ok(true);
        }
        // Two may each be fit for one batch, or for one coin. The second is judged after the first.
        let (mut taken, mut homes) = (HashSet::<OutPoint>::new(), HashSet::new());
        for take_over in self.ledger.take_overs() {
            let coins = || self.ledger.graph.entry(take_over.tx).inputs();
            let home = if let Home::Batch(id) = take_over.home { Some(id) } else { None };
            let is_first = !coins().any(|coin| taken.contains(&coin))
                && home.is_none_or(|id| !homes.contains(&id));
            if is_first && self.take_over(&take_over).await? {
                taken.extend(coins());
                homes.extend(home);
            }
        }
        Ok(!taken.is_empty())
    }

    /// It stays an outside transaction if it has a coin that the wallet cannot sign for, or an output
    /// that is neither a payout nor change.
    async fn take_over(&self, take_over: &TakeOver) -> Result<bool> {
        for script in &take_over.change {
            if self.daemon.isolate(self.daemon.node.is_change(script).await).await? != Ok(true) {
                return Ok(false);
            }
        }
        let mut added = Vec::new();
        for &outpoint in &take_over.added {
            let source = self.daemon.node.transaction(outpoint.txid).await?;
            let output = source
                .as_ref()
                .and_then(|source| source.transaction.output.get(outpoint.vout as usize));
            let Some(output) = output else { return Ok(false) };
            let Ok(Some(coin)) =
                self.daemon.isolate(self.daemon.as_coin(outpoint, output).await).await?
            else {
                return Ok(false);
            };
            added.push(coin);
        }
        let (revision, now) = (self.ledger.revision, self.seen.now);
        let batch = self.daemon.store.take_over(take_over, &added, revision, now).await?;
        if let Some(batch) = batch {
            let txid = self.ledger.graph.entry(take_over.tx).txid().map(tracing::field::display);
            info!(%batch, txid, "took over a version that was not on record");
        }
        Ok(batch.is_some())
    }

    /// `false` if the ledger must be loaded again, as when a person's decision came first.
    async fn settle(&mut self) -> Result<bool> {
        let verdicts = self.ledger.judge_all();
        if verdicts.is_empty() {
            return Ok(true);
        }
        for (id, status) in verdicts.batches.iter().filter(|(_, status)| status.watched) {
            let txid = status.txid.map(tracing::field::display);
            info!(batch = %id, state = %status.state, txid, height = status.height, "settled");
        }
        // Losing its transaction ends the approval that a restore gave it, so it must be read again.
        let is_stranded =
            verdicts.payouts.iter().any(|(_, it)| it.is_signed() && it.txid().is_none());
        let is_written = self.daemon.store.settle(verdicts, &self.ledger, self.seen.now).await?;
        if !is_written {
            // It has taken in verdicts that the database has not.
            self.ledger = Ledger::empty();
        }
        // A batch that has ended may have freed the coins of a forgotten one.
        Ok(is_written && !is_stranded && self.ledger.take_overs().is_empty())
    }
}

impl<N: Node> Daemon<N> {
    pub(super) async fn confirmations(&mut self, txid: Txid) -> Result<Option<i64>> {
        if let Some(&known) = self.cache.confirmations.get(&txid) {
            return Ok(known);
        }
        let depth = self.node.transaction(txid).await?.map(|found| found.confirmations);
        self.cache.confirmations.insert(txid, depth);
        Ok(depth)
    }

    async fn lacks_its_inputs(&self, txid: Txid) -> Result<bool> {
        let Some(deposit) = self.node.transaction(txid).await? else { return Ok(false) };
        let refusal =
            self.isolate(self.node.test(&deposit.transaction).await).await?.unwrap_or_default();
        Ok(deposit.confirmations == 0
            && refusal.is_some_and(|refusal| refusal.is_of_a_missing_input()))
    }
}

//! The operator's routine, and what the operator does when a disk or a wallet is lost.

use anyhow::{Context, Result};
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::client::address_of;
use super::operator;
use crate::faults::checks::Knowledge;
use crate::faults::disk::Saved;
use crate::faults::run::{Run, setting_of};
use crate::faults::scenario::{Signer, Step, one_of};
use crate::faults::world::{Author, signed};
use crate::ledger::{Memory, WalletMark};
use crate::model::{BatchId, FeeRate, PayoutState};
use crate::node::{Keys, Label};
use crate::plan::outlook::AskedRate;
use crate::store::PayoutView;
use bitcoin::OutPoint;

pub struct Backup {
    image: Saved,
    knowledge: Knowledge,
    is_paused: bool,
}

impl Run {
    /// The batch of some payout that is shown as sent.
    async fn sent_batch(&mut self) -> Result<Option<BatchId>> {
        let sent = self.list().await?.into_iter().filter(|p| p.state == PayoutState::Sent);
        Ok(sent.filter_map(|payout| payout.batch).choose(&mut self.rng))
    }

    fn some_rate(&mut self) -> AskedRate {
        let exactly = |rate| AskedRate::Exactly(FeeRate::per_vb(rate));
        one_of(
            &[AskedRate::Going, exactly(5), exactly(30), exactly(90), exactly(900)],
            &mut self.rng,
        )
    }

    /// The command waits for a cycle to answer it.
    pub async fn bump(&mut self) -> Result<()> {
        let Some(batch) = self.sent_batch().await? else { return Ok(()) };
        let rate = self.some_rate();
        self.note(format!("bump batch {batch}: {rate:?}"));
        self.store.order_bump(batch, rate, &operator(), self.now).await?;
        self.cycle().await.map(drop)
    }

    pub async fn recall(&mut self) -> Result<()> {
        let Some(batch) = self.sent_batch().await? else { return Ok(()) };
        self.recall_batch(batch).await
    }

    pub async fn recall_batch(&mut self, batch: BatchId) -> Result<()> {
        let shown = self.list().await?;
        let refusal = self.store.order_recall(batch, &operator(), self.now).await?;
        self.note(format!("recall batch {batch}: {refusal:?}"));
        if refusal.is_none() {
            self.judge.note_recall(batch, &shown);
        }
        Ok(())
    }

    pub async fn consolidate(&mut self) -> Result<()> {
        let rate = self.some_rate();
        self.note(format!("consolidate: {rate:?}"));
        Ok(self.store.order_sweep(rate, &operator(), self.now).await?)
    }

    pub fn list_or_unlist(&mut self) {
        if let Some(number) = (0..self.truth.owed.len()).choose(&mut self.rng) {
            self.set_listed(number, !self.truth.is_listed(number));
        }
    }

    /// Puts the payout's address on the block-list, or takes it off.
    pub fn set_listed(&mut self, number: usize, is_listed: bool) {
        let (script, list) =
            (&self.truth.owed[number].output.script_pubkey, &mut self.truth.blocklist);
        if if is_listed { list.insert(script.clone()) } else { list.remove(script) } {
            let lines: String = list.iter().map(|it| format!("{}\n", address_of(it))).collect();
            std::fs::write(&self.blocklist, format!("# blocked\n{lines}")).unwrap();
            self.note(format!("the address of payout {number} is listed: {is_listed}"));
        }
    }

    pub fn lock(&mut self, is_locked: bool) {
        let keys = if is_locked { Keys::Locked } else { Keys::Ready };
        if self.scenario.signer == Signer::Wallet && self.node.keys.replace(keys) != keys {
            self.note(format!("the keys become {keys:?}"));
        }
    }

    pub async fn pause(&mut self, is_paused: bool) -> Result<()> {
        if !is_paused {
            self.end_restore().await?;
        }
        if std::mem::replace(&mut self.is_paused, is_paused) != is_paused {
            self.note(if is_paused { "pause" } else { "resume" });
            self.store.set_paused(is_paused, &operator(), self.now).await?;
        }
        Ok(())
    }

    /// What is offered to a person for signing may be signed at once, and go anywhere. That person
    /// notes which payouts it is for, since `list` has no txid for them yet.
    pub async fn export_psbts(&mut self, shown: &[PayoutView]) -> Result<()> {
        if self.scenario.signer != Signer::Person {
            return Ok(());
        }
        self.settings.controls.refresh();
        for offer in self.store.free_to_sign(&self.settings.controls, None, self.now).await? {
            let txid =
                self.node.world.borrow_mut().release(&signed(&offer.transaction), Author::Daemon);
            for (number, payout) in shown.iter().enumerate() {
                let is_in_it = payout.batch == Some(offer.batch)
                    && offer.transaction.output.iter().any(|it| self.truth.fits(it, number));
                self.truth.owed[number].txids.extend(is_in_it.then_some(txid));
            }
        }
        Ok(())
    }

    /// The answer may come late, when that version is no longer wanted.
    pub async fn import_signatures(&mut self) -> Result<()> {
        if self.scenario.signer == Signer::Person {
            for offer in self.store.unsigned().await? {
                let answer = signed(&offer.transaction);
                let txid = answer.compute_txid();
                if self.node.world.borrow().let_out.contains_key(&txid)
                    && self.rng.random_ratio(3, 4)
                {
                    self.note(format!("import {txid:.8}"));
                    self.store.add_signatures(offer.version, &answer, self.now).await?;
                }
            }
        }
        Ok(())
    }

    /// Raises each cap that a payout names as its remedy. `Rule::OnTime` has judged that claim.
    pub async fn raise_caps(&mut self, shown: &[PayoutView]) -> Result<()> {
        for line in [
            "fees.max_pin_multiple = 10000",
            "fees.max_rate = 5000",
            "fees.max_batch_fee = '0.1btc'",
        ] {
            let mut reasons = shown.iter().filter_map(|payout| payout.reason.as_deref());
            if reasons.any(|reason| reason.contains(setting_of(line))) {
                self.set(line).await?;
            }
        }
        Ok(())
    }

    /// It is rescanned at once, or else in a later step.
    pub fn rebuild_wallet(&mut self) {
        self.forget_history();
        if self.rng.random_ratio(1, 3) {
            self.rescan();
        }
    }

    pub fn forget_history(&mut self) {
        self.note("the wallet is rebuilt");
        self.node.world.borrow_mut().rebuild_wallet();
        self.judge.note_rebuilt_wallet();
        self.needs_rescan = true;
    }

    pub fn rescan(&mut self) {
        if std::mem::take(&mut self.needs_rescan) {
            self.note("rescan");
            self.node.world.borrow_mut().rescan();
        }
    }

    /// The daemon is started anew, with the second node in its settings.
    pub async fn move_node(&mut self) -> Result<()> {
        self.node.world.borrow_mut().move_to_second_node();
        self.needs_rescan = false;
        self.note(format!("move to a second node (short: {})", self.is_wallet_blind()));
        self.judge.note_rebuilt_wallet();
        self.restart().await.map(drop)
    }

    pub fn repair_wallet(&mut self) {
        self.rescan();
        if self.is_wallet_blind() {
            self.note("the descriptors are widened");
            self.node.world.borrow_mut().widen_descriptor();
        }
    }

    pub async fn back_up_or_restore(&mut self) -> Result<()> {
        if self.backup.is_none() {
            self.back_up().await;
            return Ok(());
        }
        let is_announced = self.rng.random_ratio(2, 3);
        self.put_back(is_announced).await?;
        if self.scenario.has(Step::RebuildOrRescan) && self.rng.random() {
            self.rebuild_wallet();
        } else if self.scenario.has(Step::MoveOrWiden) && self.rng.random() {
            self.move_node().await?;
        }
        self.resubmit().await?;
        if self.rng.random_ratio(3, 4) {
            self.end_restore().await?;
        }
        Ok(())
    }

    pub async fn back_up(&mut self) {
        self.note("back up");
        let (knowledge, is_paused) = (self.judge.knowledge.clone(), self.is_paused);
        self.backup = Some(Backup { image: self.disk.back_up().await, knowledge, is_paused });
    }

    /// By `payoutd restore`.
    pub async fn restore(&mut self) -> Result<()> {
        self.put_back(true).await
    }

    /// A copy that is not announced is just put in the database's place, and the service started.
    pub async fn put_back(&mut self, is_announced: bool) -> Result<()> {
        self.note(if is_announced { "restore" } else { "a copy is put back" });
        let backup = self.backup.take().context("there is no backup")?;
        self.replaced = self.disk.set_aside().await;
        self.disk.restore(&backup.image).await;
        self.is_paused = backup.is_paused;
        self.judge.note_restore(backup.knowledge, &self.node.world.borrow());
        self.deposed = None;
        self.restart().await?;
        if is_announced {
            self.store.begin_restore(None, self.now).await?;
        } else {
            self.daemon.keep_stops(self.now).await?;
            self.note_kept_freezes().await?;
        }
        Ok(())
    }

    pub async fn is_restoring(&self) -> Result<bool> {
        Ok(self.store.wallet().await?.restore.is_some())
    }

    /// The freezes in the wallet's mark bind a restored database from the moment that it can read them.
    async fn note_kept_freezes(&mut self) -> Result<()> {
        if !self.is_restoring().await? {
            return Ok(());
        }

        let mark = self.node.world.borrow().labels[Label::Mark as usize]
            .as_deref()
            .and_then(WalletMark::from_label);
        let frozen = mark.and_then(|mark| mark.stops).into_iter().flat_map(|stops| stops.frozen);
        self.judge.knowledge.frozen.extend(frozen.map(|coin| coin.parse::<OutPoint>().unwrap()));
        Ok(())
    }

    /// `payoutd resume`, if a restore is under way. The operator vouches for a wallet that is whole.
    pub async fn end_restore(&mut self) -> Result<()> {
        if self.is_restoring().await? {
            self.read_wallet().await;
            self.note_kept_freezes().await?;
            self.repeat_cancellations().await?;
            let ended =
                self.store.end_restore(!self.is_wallet_blind(), &operator(), self.now).await?;
            self.note(format!("end the restore: {ended:?}"));
            self.judge.before_resume = self.node.world.borrow().let_out.keys().copied().collect();
            self.is_paused |= ended == Ok(true);
            if ended.is_ok() {
                self.start_second_database().await?;
            }
        }
        Ok(())
    }

    /// The manual asks this of whoever vouches for a wallet that has no mark.
    async fn repeat_cancellations(&mut self) -> Result<()> {
        let restore = self.store.wallet().await?.restore;
        if restore.is_some_and(|it| matches!(it.memory, Memory::Lost { .. })) {
            let shown = self.list().await?.into_iter().zip(&self.truth.owed);
            let open =
                shown.filter(|(it, owed)| owed.is_cancelled && it.state == PayoutState::Queued);
            let open: Vec<_> = open.map(|(it, _)| it.seq).collect();
            self.store.block_by_hand(&open, None, &operator(), self.now).await?;
        }
        Ok(())
    }

    /// What a command does before it decides.
    pub async fn read_wallet(&mut self) {
        if self.daemon.read_wallet(self.now).await.is_ok() {
            self.judge.knowledge.read(&self.node.world.borrow());
        }
    }

    /// The client submits again all but what it was told is cancelled. A payout's number is its place in
    /// `list`, so the operator enters each of those that the copy lacks, as blocked.
    pub async fn resubmit(&mut self) -> Result<()> {
        let shown = self.list().await?;
        if !self.is_restoring().await? {
            // No mark was made since the copy, so nothing shows that it is one.
            for (owed, payout) in self.truth.owed.iter_mut().zip(&shown) {
                owed.is_cancelled = payout.state == PayoutState::Cancelled;
            }
        }
        self.submit_from(0).await?;
        self.ask_for_transfers().await
    }
}

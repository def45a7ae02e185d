//! The operator's routine, and what the operator does when a disk or a wallet is lost.

use anyhow::Result;
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::operator;
use crate::faults::checks::Knowledge;
use crate::faults::disk::Saved;
use crate::faults::run::Run;
use crate::faults::scenario::{Signer, Step, one_of};
use crate::faults::world::{Author, signed};
use crate::model::{BatchId, FeeRate, PayoutState};
use crate::node::Keys;
use crate::plan::outlook::AskedRate;
use crate::store::PayoutView;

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
        let refusal = self.store.order_recall(batch, &operator(), self.now).await?;
        self.note(format!("recall batch {batch}: {refusal:?}"));
        Ok(())
    }

    pub async fn consolidate(&mut self) -> Result<()> {
        let rate = self.some_rate();
        self.note(format!("consolidate: {rate:?}"));
        Ok(self.store.order_sweep(rate, &operator(), self.now).await?)
    }

    pub fn lock(&mut self, is_locked: bool) {
        let keys = if is_locked { Keys::Locked } else { Keys::Ready };
        if self.scenario.signer == Signer::Wallet && self.node.keys.replace(keys) != keys {
            self.note(format!("the keys become {keys:?}"));
        }
    }

    pub async fn pause(&mut self, is_paused: bool) -> Result<()> {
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
        for offer in self.store.unsigned().await?.iter().filter(|offer| offer.is_wanted) {
            let txid =
                self.node.world.borrow_mut().release(&signed(&offer.transaction), Author::Daemon);
            for (owed, payout) in self.truth.owed.iter_mut().zip(shown) {
                let is_in_it = payout.batch == Some(offer.batch)
                    && offer.transaction.output.contains(&owed.output);
                owed.txids.extend(is_in_it.then_some(txid));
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

    /// It is rescanned at once, or else in a later step.
    pub fn rebuild_wallet(&mut self) {
        self.note("the wallet is rebuilt");
        self.node.world.borrow_mut().rebuild_wallet();
        self.judge.note_rebuilt_wallet();
        self.needs_rescan = true;
        if self.rng.random_ratio(1, 3) {
            self.rescan();
        }
    }

    pub fn rescan(&mut self) {
        if std::mem::take(&mut self.needs_rescan) {
            self.note("rescan");
            self.node.world.borrow_mut().rescan();
        }
    }

    pub async fn back_up_or_restore(&mut self) -> Result<()> {
        if let Some(backup) = self.backup.take() {
            return self.restore(backup).await;
        }
        self.note("back up");
        let (knowledge, is_paused) = (self.judge.knowledge.clone(), self.is_paused);
        self.backup = Some(Backup { image: self.disk.back_up().await, knowledge, is_paused });
        Ok(())
    }

    /// A careful operator repeats the cancellations that the backup has forgotten, while paused. A
    /// payout whose cancellation is not repeated, or is refused, is owed again.
    async fn restore(&mut self, backup: Backup) -> Result<()> {
        self.note("restore");
        self.disk.restore(&backup.image).await;
        self.is_paused = backup.is_paused;
        self.judge.note_restore(backup.knowledge, &self.node.world.borrow());
        self.deposed = None;
        self.restart().await?;
        if self.scenario.has(Step::RebuildOrRescan) && self.rng.random() {
            self.rebuild_wallet();
        }
        self.submit_from(0).await?;
        let mut forgotten = Vec::new();
        for (number, payout) in self.list().await?.iter().enumerate() {
            let is_cancelled = payout.state == PayoutState::Cancelled;
            let owed = &mut self.truth.owed[number];
            forgotten.extend((owed.is_cancelled && !is_cancelled).then_some(number));
            owed.is_cancelled = is_cancelled;
        }
        if self.rng.random() {
            self.pause(true).await?;
            self.cycle().await?;
            self.rescan();
            for number in forgotten {
                self.cancel(number).await?;
            }
            self.pause(false).await?;
        }
        Ok(())
    }
}

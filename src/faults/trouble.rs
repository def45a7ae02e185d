//! Cycles that do not go undisturbed.

use std::cell::Cell;
use std::rc::Rc;

use anyhow::Result;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::checks::{Reached, Rule};
use super::disk::Disk;
use super::fuse::Fuse;
use super::meddle::Meddling;
use super::mishap::{Mishap, Trigger};
use super::people;
use super::run::{Run, leader};
use super::scenario::one_of;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    Outage,
    Kill,
    FalseRefusal,
    Meanwhile(Meddling),
    /// After so many commits.
    FullDisk(i64),
    RacingCancel(usize),
    RacingPause,
    RacingBlock(usize),
    /// A standby takes over and runs a whole cycle, while this one waits for the node.
    RacingLeader,
}

impl Run {
    pub async fn troubled_cycle(&mut self) -> Result<()> {
        let (trouble, trigger) = self.pick_trouble();
        if matches!(trigger, Trigger::Signature(_)) {
            self.submit().await?;
        }
        self.cycle_with(trouble, trigger).await
    }

    pub async fn cycle_with(&mut self, trouble: Trouble, trigger: Trigger) -> Result<()> {
        self.note(format!("cycle with {trouble:?} at {trigger:?}"));
        let (disk, has_won) = (self.disk.fit_fuse().await, Rc::new(Cell::new(false)));
        if let Some(mishap) = self.arrange(trouble, &disk, has_won.clone()) {
            self.node.line.plan(trigger, mishap);
        }
        let before = self.before_cycle().await?;

        _ = self.daemon.run_cycle(self.now).await;

        self.node.line.repair();
        disk.allow(i64::MAX);
        match (trouble, has_won.get()) {
            (Trouble::Kill, _) | (Trouble::RacingLeader, true) => drop(self.restart().await?),
            (Trouble::RacingCancel(number), true) => self.note_cancelled(number),
            _ => {}
        }
        self.after_cycle(&before).await?;
        if let (Trouble::RacingBlock(number), true) = (trouble, has_won.get()) {
            self.judge.note_block(number);
        }
        if trouble == Trouble::RacingPause && has_won.get() {
            self.store.set_paused(self.is_paused, &people::operator(), self.now).await?;
        }
        Ok(())
    }

    fn pick_trouble(&mut self) -> (Trouble, Trigger) {
        use Trouble::*;
        let rng = &mut self.rng;
        let meanwhile = Meanwhile(self.scenario.meddling(rng));
        let full_disk = FullDisk(rng.random_range(0..8));
        let cancel = RacingCancel(rng.random_range(0..self.truth.owed.len().max(1)));
        let by_hand = Meanwhile(Meddling::PaySupplier);
        let kinds = [
            Outage,
            Kill,
            FalseRefusal,
            meanwhile,
            by_hand,
            full_disk,
            cancel,
            RacingPause,
            RacingBlock(rng.random_range(0..self.truth.owed.len().max(1))),
            RacingLeader,
        ];
        let trigger = match rng.random_range(0..5) {
            0 | 1 => Trigger::Call(rng.random_range(0..24)),
            2 => Trigger::Signature(rng.random_range(0..2)),
            _ => Trigger::Broadcast(rng.random_range(0..2)),
        };
        match one_of(&kinds, rng) {
            trouble if trouble == by_hand && rng.random() => (trouble, Trigger::Signature(0)),
            trouble => (trouble, trigger),
        }
    }

    /// `has_won` is set if a race takes place and the rival has its way.
    fn arrange(
        &mut self,
        trouble: Trouble,
        disk: &Fuse,
        has_won: Rc<Cell<bool>>,
    ) -> Option<Mishap> {
        let (has_acted, mut rng) = (self.rng.random(), StdRng::from_rng(&mut self.rng));
        let (node, store, settings, now) =
            (self.node.clone(), self.store.clone(), self.settings.clone(), self.now);
        Some(match trouble {
            Trouble::Outage => Mishap::Outage { has_acted },
            Trouble::Kill => Mishap::Kill { has_acted, disk: disk.clone() },
            Trouble::FalseRefusal => Mishap::FalseRefusal,
            Trouble::Meanwhile(meddling) => {
                Mishap::Meanwhile(Box::new(move |world| _ = meddling.apply(world, &mut rng)))
            }
            Trouble::FullDisk(commits) => {
                disk.allow(commits);
                return None;
            }
            Trouble::RacingCancel(number) => Mishap::Race(Box::pin(async move {
                has_won.set(people::cancel(&store, number, now).await.unwrap().is_none());
            })),
            Trouble::RacingBlock(number) => Mishap::Race(Box::pin(async move {
                let id = number.to_string();
                let view = async || store.payouts_named([id.as_str()]).await.unwrap().pop();
                let Some(payout) = view().await else { return };
                store.block_by_hand(&[payout.seq], None, &people::operator(), now).await.unwrap();
                has_won.set(
                    view().await.is_some_and(|it| it.state == crate::model::PayoutState::Blocked),
                );
            })),
            Trouble::RacingPause => Mishap::Race(Box::pin(async move {
                store.set_paused(true, &people::operator(), now).await.unwrap();
                let mut trace = node.trace.borrow_mut();
                trace.paused_after = Some(trace.signatures.len());
                has_won.set(true);
            })),
            Trouble::RacingLeader => Mishap::Race(Box::pin(async move {
                _ = leader(&node, &store, &settings, rng).await.unwrap().run_cycle(now).await;
                has_won.set(true);
            })),
        })
    }

    /// The first time a standby takes over. The next time the old leader wakes up.
    pub async fn take_over(&mut self) -> Result<()> {
        let Some(mut deposed) = self.deposed.take() else {
            self.note("a standby takes over");
            self.deposed = Some(self.restart().await?);
            return Ok(());
        };
        self.note("cycle of the old leader");
        let (before, events) = (self.before_cycle().await?, self.store.last_event().await?);
        let outcome = deposed.run_cycle(self.now).await;
        if outcome.is_ok() || self.store.last_event().await? != events {
            self.breach(Rule::Works, "a deposed leader wrote to the database".to_owned());
        }
        self.after_cycle(&before).await.map(drop)
    }

    /// The host that was given up for lost comes back with its own database, once the restore has ended.
    pub async fn start_second_database(&mut self) -> Result<()> {
        let Some(replaced) = self.replaced.take() else { return Ok(()) };
        self.daemon.keep_stops(self.now).await?;
        self.note("a second database runs a cycle");
        let mut second = Disk::new().await;
        second.restore(&replaced).await;
        let rng = StdRng::seed_from_u64(0);
        let mut daemon = leader(&self.node, &second.store, &self.settings, rng).await?;
        let signed = self.node.trace.borrow().signatures.len();
        // It may refuse the wallet, which stops it as well.
        if daemon.run_cycle(self.now).await.is_ok() {
            self.judge.reach(Reached::SecondDatabase);
        }
        if self.node.trace.borrow().signatures.len() != signed {
            self.breach(Rule::SignsOnce, "a second database signs".to_owned());
        }
        Ok(())
    }
}

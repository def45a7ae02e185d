//! One seeded life of a wallet: faults for a while, then peace until everything has confirmed.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::NamedTempFile;

use super::checks::{Judge, Rule};
use super::disk::Disk;
use super::meddle::Meddling;

use super::node::{Model, ModelNode};
use super::people::{self, Backup};
use super::scenario::{Scenario, Signer, Step, one_of};
use super::truth::Truth;
use super::world::INCREMENT;
use super::{START, settings};
use crate::daemon::Daemon;
use crate::model::{BLOCK_INTERVAL, FeeRate, Moment, Sat};
use crate::node::Keys;
use crate::settings::Settings;
use crate::store::{Page, PayoutView, Store};

const STEPS: usize = 30;

pub struct Run {
    pub scenario: Scenario,
    pub node: ModelNode,
    pub disk: Disk,
    pub store: Store,
    pub backup: Option<Backup>,
    pub truth: Truth,
    pub judge: Judge,
    pub is_paused: bool,
    pub needs_rescan: bool,
    pub rng: StdRng,
    /// The time that has really passed.
    pub elapsed: Duration,
    /// What the host's clock shows.
    pub now: Moment,
    pub log: Vec<String>,
    pub daemon: Daemon<ModelNode>,
    /// The leader before this one, if it is still running.
    pub deposed: Option<Daemon<ModelNode>>,
    pub settings: Arc<Settings>,
    _blocklist: Option<NamedTempFile>,
}

/// A new daemon, which deposes any other.
pub async fn leader(
    node: &ModelNode,
    store: &Store,
    settings: &Arc<Settings>,
    rng: StdRng,
) -> Result<Daemon<ModelNode>> {
    Ok(Daemon::new(node.clone(), store.lead("model").await?, settings.clone(), rng))
}

impl Run {
    pub async fn new(seed: u64, mut disk: Disk) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let scenario = Scenario::new(&mut rng);
        let keys = if scenario.signer == Signer::Wallet { Keys::Ready } else { Keys::Elsewhere };
        let node = Model::new(keys);
        node.has_signer_command.set(scenario.signer == Signer::Command);
        node.world.borrow_mut().limit = scenario.limit;
        let (mut text, blocklist) =
            (scenario.settings(), scenario.has_blocklist.then(people::blocklist));
        if let Some(file) = &blocklist {
            text += &format!("\ncontrols.blocklist_file = '{}'", file.path().display());
        }
        disk.wipe().await;
        let (settings, store) = (settings(&text), disk.store.clone());
        Self {
            daemon: leader(&node, &store, &settings, StdRng::from_rng(&mut rng)).await.unwrap(),
            deposed: None,
            scenario,
            node,
            disk,
            store,
            backup: None,
            truth: Truth::default(),
            judge: Judge::default(),
            is_paused: false,
            needs_rescan: false,
            rng,
            elapsed: Duration::ZERO,
            now: START,
            log: Vec::new(),
            settings,
            _blocklist: blocklist,
        }
    }

    /// Plays on after a rule is broken, since what follows shows what that would have cost.
    pub async fn play(&mut self) {
        let life = async {
            self.open_market();
            self.deposit();
            for _ in 0..STEPS {
                self.step().await?;
            }
            self.heal().await
        };
        if let Err(error) = life.await {
            self.breach(Rule::Works, format!("{error:#}"));
        }
    }

    pub fn note(&mut self, line: impl Into<String>) {
        self.log.push(line.into());
    }

    /// What `payoutd list` shows. A payout's number is its place.
    pub async fn list(&self) -> Result<Vec<PayoutView>> {
        Ok(self.store.payouts(None, Page::ALL).await?)
    }

    /// Returns the daemon that ran until now.
    pub async fn restart(&mut self) -> Result<Daemon<ModelNode>> {
        let rng = StdRng::from_rng(&mut self.rng);
        let next = leader(&self.node, &self.store, &self.settings, rng).await?;
        Ok(std::mem::replace(&mut self.daemon, next))
    }

    async fn step(&mut self) -> Result<()> {
        match self.scenario.step(&mut self.rng) {
            Step::Cycle => drop(self.cycle().await?),
            Step::TroubledCycle => self.troubled_cycle().await?,
            Step::Submit => self.submit().await?,
            Step::Cancel => self.cancel_any().await?,
            Step::Deposit => self.deposit(),
            Step::Meddle(meddling) => self.meddle(meddling),
            Step::MoveMarket => {
                let rate = one_of(&[0, 3, 10, 10, 11, 25, 60, 150], &mut self.rng);
                self.move_market(rate);
            }
            Step::LoseOrFindPeers => {
                let peers = one_of(&[0, 8], &mut self.rng);
                self.connect(peers);
            }
            Step::JumpClock => self.step_clock(),
            Step::Bump => self.bump().await?,
            Step::Recall => self.recall().await?,
            Step::Consolidate => self.consolidate().await?,
            Step::TakeOver => self.take_over().await?,
            Step::LockOrUnlock => self.lock(self.node.keys.get() == Keys::Ready),
            Step::PauseOrResume => self.pause(!self.is_paused).await?,
            Step::PayByHand => self.pay_by_hand().await?,
            Step::Gift => self.give(),
            Step::Decide => self.decide_all().await?,
            Step::BackUpOrRestore => self.back_up_or_restore().await?,
            Step::RebuildOrRescan if self.needs_rescan => self.rescan(),
            Step::RebuildOrRescan => self.rebuild_wallet(),
        }
        Ok(())
    }

    pub fn wait(&mut self, span: Duration) {
        (self.elapsed, self.now) = (self.elapsed + span, self.now + span);
        self.node.world.borrow_mut().now = START + self.elapsed;
    }

    fn step_clock(&mut self) {
        let hours = one_of(&[-24_i64, -1, 1, 24], &mut self.rng);
        self.note(format!("the clock steps by {hours} hours"));
        self.now = Moment(self.now.0 + hours * 3_600_000);
        self.judge.note_clock_step();
    }

    fn meddle(&mut self, meddling: Meddling) {
        meddling.apply(&mut self.node.world.borrow_mut(), &mut self.rng);
        let height = self.node.world.borrow().height();
        self.note(format!("{meddling:?}, at height {height}"));
        self.wait(BLOCK_INTERVAL);
    }

    /// Gives bidding some past blocks to learn from.
    fn open_market(&mut self) {
        let mut world = self.node.world.borrow_mut();
        for _ in 0..self.scenario.past_blocks {
            world.clearing_rate = Some(FeeRate::per_kvb(self.rng.random_range(2000..14_000)));
            world.mine(&[]);
        }
    }

    pub fn connect(&mut self, peers: u32) {
        if std::mem::replace(&mut self.node.world.borrow_mut().peers, peers) != peers {
            self.log.push(format!("the node has {peers} peers"));
        }
    }

    /// At zero the node has no estimate.
    pub fn move_market(&mut self, rate: i64) {
        self.note(format!("the going rate becomes {rate}"));
        self.node.estimate.set((rate > 0).then_some(FeeRate::per_vb(rate)));
        if self.scenario.past_blocks > 0 {
            self.node.world.borrow_mut().clearing_rate =
                Some(FeeRate::per_kvb(rate * 700).max(INCREMENT));
        }
    }

    fn deposit(&mut self) {
        let amounts: Vec<Sat> = (0..one_of(&[1, 1, 2, 3, 4, 6, 8, 14], &mut self.rng))
            .map(|_| Sat(self.rng.random_range(20_000..400_000)))
            .collect();
        let has_parent = self.rng.random();
        self.note(format!("deposit {amounts:?} (with a parent: {has_parent})"));
        self.node.world.borrow_mut().deposit(&amounts, has_parent);
    }

    /// An undisturbed cycle. Returns what `list` shows after it.
    pub async fn cycle(&mut self) -> Result<Vec<PayoutView>> {
        self.note("cycle");
        let before = self.before_cycle();
        let outcome = self.daemon.run_cycle(self.now).await;
        let shown = self.after_cycle(&before).await?;
        let has_read_wallet = outcome.is_ok() || !self.needs_rescan;
        match outcome {
            Err(_) if self.needs_rescan || self.node.keys.get() == Keys::Locked => {}
            Err(error) => self.breach(Rule::Works, format!("a cycle failed: {error:#}")),
            Ok(()) => {}
        }
        self.check_calm_cycle(&shown, has_read_wallet).await?;
        self.import_signatures().await?;
        Ok(shown)
    }
}

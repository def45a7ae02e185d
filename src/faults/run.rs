//! One seeded life of a wallet: faults for a while, then peace until everything has confirmed.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::NamedTempFile;

use super::checks::{Judge, Reached, Rule};
use super::disk::{Disk, Saved};
use super::meddle::Meddling;
use super::node::{Model, ModelNode};
use super::people::Backup;
use super::scenario::{Scenario, Signer, Step, one_of};
use super::truth::Truth;
use super::world::LOOK_AHEAD;
use super::{START, settings};
use crate::daemon::Daemon;
use crate::model::{BLOCK_INTERVAL, Sat, Timestamp};
use crate::node::Keys;
use crate::plan::Policy;
use crate::settings::Settings;
use crate::store::{Page, PayoutView, Store};

const STEPS: usize = 30;
/// More than a run has transfers.
const COLD_ADDRESSES: u32 = 30;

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
    pub now: Timestamp,
    pub log: Vec<String>,
    pub daemon: Daemon<ModelNode>,
    /// The leader before this one, if it is still running.
    pub deposed: Option<Daemon<ModelNode>>,
    /// The database that a restore replaced.
    pub replaced: Option<Saved>,
    pub settings: Arc<Settings>,
    pub policy: Policy,
    pub blocklist: NamedTempFile,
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

pub fn setting_of(line: &str) -> &str {
    line.split(' ').next().unwrap_or(line)
}

fn settings_of(scenario: &Scenario, blocklist: &NamedTempFile) -> Arc<Settings> {
    let mut text = scenario.settings.join("\n");
    text += &format!("\ncontrols.blocklist_file = '{}'", blocklist.path().display());
    if scenario.signer == Signer::Command {
        text += "\nsigner.command = ['cat']";
    }
    settings(&text)
}

impl Run {
    pub async fn new(seed: u64, disk: Disk) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let scenario = Scenario::new(&mut rng);
        let scenario =
            if rng.random_ratio(1, 3) { scenario.with_treasury(&mut rng) } else { scenario };
        Self::of(scenario, rng, disk).await
    }

    pub async fn of(scenario: Scenario, mut rng: StdRng, mut disk: Disk) -> Self {
        let keys = if scenario.signer == Signer::Wallet { Keys::Ready } else { Keys::Elsewhere };
        let node = Model::new(keys);
        node.has_signer_command.set(scenario.signer == Signer::Command);
        node.world.borrow_mut().limit = scenario.limit;
        node.world.borrow_mut().network.relay = scenario.relay;
        let blocklist = NamedTempFile::new().unwrap();
        std::fs::write(&blocklist, "# none yet").unwrap();
        disk.wipe().await;
        let (settings, store) = (settings_of(&scenario, &blocklist), disk.store.clone());
        let cold = settings.treasury.cold.as_ref().map(|cold| cold.scripts(0..COLD_ADDRESSES));
        Self {
            daemon: leader(&node, &store, &settings, StdRng::from_rng(&mut rng)).await.unwrap(),
            deposed: None,
            replaced: None,
            scenario,
            node,
            disk,
            store,
            backup: None,
            truth: Truth { cold: cold.unwrap_or_default(), ..Truth::default() },
            judge: Judge::default(),
            is_paused: false,
            needs_rescan: false,
            rng,
            elapsed: Duration::ZERO,
            now: START,
            log: Vec::new(),
            policy: settings.policy(),
            settings,
            blocklist,
        }
    }

    /// Plays on after a rule is broken, since what follows shows what that would have cost.
    pub async fn play(&mut self) {
        let life = async {
            self.open_market();
            self.deposit_any();
            if self.scenario.small_coins > 0 {
                self.deposit_between(self.scenario.small_coins, 8000..30_000);
            }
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

    /// Restarts the daemon with this line in its settings.
    pub async fn set(&mut self, line: &'static str) -> Result<()> {
        if self.scenario.settings.contains(&line) {
            return Ok(());
        }
        self.note(format!("set {line}"));
        self.scenario.settings.retain(|old| setting_of(old) != setting_of(line));
        self.scenario.settings.push(line);
        self.settings = settings_of(&self.scenario, &self.blocklist);
        self.policy = self.settings.policy();
        self.restart().await.map(drop)
    }

    async fn step(&mut self) -> Result<()> {
        match self.scenario.step(&mut self.rng) {
            Step::Cycle => drop(self.cycle().await?),
            Step::TroubledCycle => self.troubled_cycle().await?,
            Step::Submit => self.submit().await?,
            Step::ExactFit => self.exact_fit().await?,
            Step::Cancel => self.cancel_any().await?,
            Step::Deposit => self.deposit_any(),
            Step::Meddle(meddling) => self.meddle(meddling),
            Step::MoveMarket => self.move_market(),
            Step::LoseOrFindPeers => {
                let peers = one_of(&[0, 8], &mut self.rng);
                self.connect(peers);
            }
            Step::JumpClock => {
                let hours = one_of(&[-24, -1, 1, 24], &mut self.rng);
                self.step_clock(hours);
            }
            Step::Bump => self.bump().await?,
            Step::Recall => self.recall().await?,
            Step::Consolidate => self.consolidate().await?,
            Step::TakeOver => self.take_over().await?,
            Step::LockOrUnlock => self.lock(self.node.keys.get() == Keys::Ready),
            Step::PauseOrResume => self.pause(!self.is_paused).await?,
            Step::PayByHand => self.pay_by_hand().await?,
            Step::Transfer => self.transfer_any().await?,
            Step::FreezeOrUnfreeze => self.freeze_or_unfreeze().await?,
            Step::Screen => self.screen_deposits().await?,
            Step::Block => self.block_any().await?,
            Step::Gift => self.give(),
            Step::Decide => self.decide_all().await?,
            Step::Dismiss => self.dismiss_any().await?,
            Step::ListOrUnlist => self.list_or_unlist(),
            Step::BackUpOrRestore => self.back_up_or_restore().await?,
            Step::RebuildOrRescan if self.needs_rescan => self.rescan(),
            Step::RebuildOrRescan => self.rebuild_wallet(),
            Step::MoveOrWiden if self.is_wallet_blind() => self.repair_wallet(),
            Step::MoveOrWiden => self.move_node().await?,
        }
        Ok(())
    }

    pub fn wait(&mut self, span: Duration) {
        (self.elapsed, self.now) = (self.elapsed + span, self.now + span);
        self.node.world.borrow_mut().now = START + self.elapsed;
    }

    pub fn step_clock(&mut self, hours: i64) {
        self.note(format!("the clock steps by {hours} hours"));
        self.now = Timestamp(self.now.0 + hours * 3_600_000);
        self.judge.note_clock_step();
    }

    pub fn meddle(&mut self, meddling: Meddling) {
        meddling.apply(&mut self.node.world.borrow_mut(), &mut self.rng);
        let (height, mempool_min_fee) =
            (self.node.world.borrow().height(), self.node.world.borrow().mempool_min_fee);
        self.note(format!("{meddling:?}, at height {height} and a floor of {mempool_min_fee}"));
        self.wait(BLOCK_INTERVAL);
    }

    pub fn connect(&mut self, peers: u32) {
        if std::mem::replace(&mut self.node.world.borrow_mut().network.peers, peers) != peers {
            self.log.push(format!("the node has {peers} peers"));
        }
    }

    fn deposit_any(&mut self) {
        let count = one_of(&[1, 1, 2, 3, 4, 6, 8, 14], &mut self.rng);
        if self.scenario.has(Step::MoveOrWiden) && self.rng.random() {
            self.note("many deposit addresses go unused");
            self.node.world.borrow_mut().hand_out(LOOK_AHEAD + 100);
        }
        self.deposit_between(count, 20_000..400_000);
    }

    fn deposit_between(&mut self, count: usize, sat: Range<i64>) {
        let amounts: Vec<_> = (0..count).map(|_| Sat(self.rng.random_range(sat.clone()))).collect();
        let has_parent = self.rng.random();
        self.note(format!("deposit {amounts:?} (with a parent: {has_parent})"));
        self.node.world.borrow_mut().deposit(&amounts, has_parent);
    }

    /// Whether the wallet lacks a part of its history or of its addresses.
    pub fn is_wallet_blind(&self) -> bool {
        self.needs_rescan || self.node.world.borrow().is_descriptor_short()
    }

    /// An undisturbed cycle. Returns what `list` shows after it.
    pub async fn cycle(&mut self) -> Result<Vec<PayoutView>> {
        self.note("cycle");
        let before = self.before_cycle().await?;
        let outcome = self.daemon.run_cycle(self.now).await;
        let shown = self.after_cycle(&before).await?;
        let has_read_wallet = outcome.is_ok() || !self.is_wallet_blind();
        match outcome {
            Err(_) if self.is_wallet_blind() => self.judge.reach(Reached::BlindWalletRefused),
            Err(_) if self.node.keys.get() == Keys::Locked => {}
            Err(error) => self.breach(Rule::Works, format!("a cycle failed: {error:#}")),
            Ok(()) => {}
        }
        self.check_calm_cycle(&shown, has_read_wallet).await?;
        self.import_signatures().await?;
        Ok(shown)
    }
}

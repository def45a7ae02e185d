//! What a seed fixes at its start: the settings, and the kinds of step that may happen.

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::meddle::Meddling::{self, *};
use super::world::Limit;
use crate::model::{FeeRate, Sat};

pub const MAX_SWEEP_RATE: FeeRate = FeeRate::per_vb(12);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Cycle,
    TroubledCycle,
    Submit,
    Cancel,
    Deposit,
    Meddle(Meddling),
    MoveMarket,
    LoseOrFindPeers,
    JumpClock,
    Bump,
    Recall,
    Consolidate,
    /// A standby takes over, and the old leader has yet to notice.
    TakeOver,
    LockOrUnlock,
    PauseOrResume,
    PayByHand,
    /// A payment by hand to a customer, which is no payout's.
    Gift,
    Decide,
    BackUpOrRestore,
    RebuildOrRescan,
}

/// Each step with its weight.
const ROUTINE: &[(Step, u32)] = &[
    (Step::Cycle, 24),
    (Step::Submit, 14),
    (Step::Deposit, 4),
    (Step::Meddle(MineAtMarket), 3),
    (Step::Meddle(MineNothing), 4),
    (Step::Decide, 4),
];

/// A seed has about half of these, so that rare combinations are not drowned by the rest.
const OPTIONAL: &[(Step, u32)] = &[
    (Step::Meddle(MineAtMarket), 8),
    (Step::TroubledCycle, 16),
    (Step::Cancel, 4),
    (Step::MoveMarket, 8),
    (Step::LoseOrFindPeers, 2),
    (Step::JumpClock, 2),
    (Step::Bump, 10),
    (Step::Recall, 3),
    (Step::Consolidate, 2),
    (Step::TakeOver, 2),
    (Step::LockOrUnlock, 1),
    (Step::PauseOrResume, 2),
    (Step::PayByHand, 10),
    (Step::Gift, 2),
    (Step::BackUpOrRestore, 8),
    (Step::RebuildOrRescan, 3),
    (Step::Meddle(MineAnything), 4),
    (Step::Meddle(ChangeTxid), 3),
    (Step::Meddle(Reorg), 3),
    (Step::Meddle(UndoDeposit), 3),
    (Step::Meddle(Evict), 3),
    (Step::Meddle(RaiseFloor), 2),
    (Step::Meddle(SpendUnconfirmed), 4),
    (Step::Meddle(WalletResends), 3),
    (Step::Meddle(BumpByHand), 3),
    (Step::Meddle(SpendByHand), 3),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signer {
    Wallet,
    /// Through `psbt export` and `psbt import`.
    Person,
    Command,
}

#[derive(Debug)]
pub struct Scenario {
    steps: Vec<(Step, u32)>,
    pub signer: Signer,
    pub limit: Limit,
    /// How long the fee market has run. Without one, blocks have room for everything.
    pub past_blocks: usize,
    pub max_rate: FeeRate,
    pub max_batch_fee: Sat,
    pub approval_above: Option<Sat>,
    pub daily_cap: Option<Sat>,
    pub has_blocklist: bool,
    /// The percentage of payouts that go to an address which has had one before.
    pub repeat_custom: u32,
    /// The percentage that one coin can pay without change.
    pub good_fits: u32,
    strategy: &'static str,
    bidding: &'static str,
    top_up: bool,
    deposit_confirmations: u32,
    batch_size: u32,
    pub make_change_vbytes: u64,
}

pub fn one_of<T: Copy>(choices: &[T], rng: &mut StdRng) -> T {
    *choices.choose(rng).unwrap()
}

impl Scenario {
    pub fn new(rng: &mut StdRng) -> Self {
        let optional = OPTIONAL.iter().filter(|_| rng.random());
        Self {
            steps: ROUTINE.iter().chain(optional).copied().collect(),
            signer: match rng.random_range(0..32) {
                0 => Signer::Command,
                1..5 => Signer::Person,
                _ => Signer::Wallet,
            },
            limit: one_of(
                &[Limit::Chain(25), Limit::Chain(3), Limit::Cluster(64), Limit::Cluster(4)],
                rng,
            ),
            past_blocks: one_of(&[0, 0, 0, 30, 30, 80], rng),
            max_rate: FeeRate::per_vb(one_of(&[200, 200, 40], rng)),
            max_batch_fee: Sat(one_of(&[10_000_000, 10_000_000, 40_000], rng)),
            approval_above: rng.random_ratio(1, 8).then_some(Sat(120_000)),
            daily_cap: rng.random_ratio(1, 8).then_some(Sat(500_000)),
            has_blocklist: rng.random_ratio(1, 16),
            repeat_custom: one_of(&[0, 30, 70], rng),
            good_fits: one_of(&[0, 20, 70], rng),
            strategy: one_of(&["leverage", "regroup"], rng),
            bidding: one_of(&["deadline", "deadline", "estimate"], rng),
            top_up: rng.random_ratio(3, 4),
            deposit_confirmations: one_of(&[1, 1, 1, 2], rng),
            batch_size: rng.random_range(1..7),
            // A wide threshold lets a small wallet find pairs and change-free matches.
            make_change_vbytes: one_of(&[1500, 1500, 34], rng),
        }
    }

    pub fn step(&self, rng: &mut StdRng) -> Step {
        self.steps.choose_weighted(rng, |&(_, weight)| weight).unwrap().0
    }

    pub fn has(&self, step: Step) -> bool {
        self.steps.iter().any(|&(possible, _)| possible == step)
    }

    pub fn meddling(&self, rng: &mut StdRng) -> Meddling {
        loop {
            if let Step::Meddle(meddling) = self.step(rng) {
                return meddling;
            }
        }
    }

    /// The lines of the settings file that differ between seeds.
    pub fn settings(&self) -> String {
        let amount = |key, amount: Sat| format!("{key} = '{}sat'", amount.0);
        let mut lines = vec![
            format!("selection.strategy = '{}'", self.strategy),
            format!("selection.batch_size = {}", self.batch_size),
            format!("selection.make_change_vbytes = {}", self.make_change_vbytes),
            "selection.second_min = 1".to_owned(),
            format!("selection.top_up = {}", self.top_up),
            format!("chain.deposit_confirmations = {}", self.deposit_confirmations),
            format!("fees.bidding = '{}'", self.bidding),
            format!("consolidation.max_rate = {}", MAX_SWEEP_RATE.decimal()),
            "consolidation.keep_coins = 2".to_owned(),
            format!("fees.max_rate = {}", self.max_rate.decimal()),
            amount("fees.max_batch_fee", self.max_batch_fee),
        ];
        lines.extend(self.approval_above.map(|most| amount("controls.approval_above", most)));
        lines.extend(self.daily_cap.map(|most| amount("controls.daily_cap", most)));

        lines.extend((self.signer == Signer::Command).then(|| "signer.command = ['cat']".into()));
        lines.join("\n")
    }
}

//! What a seed fixes at its start: the settings, and the kinds of step that may happen.

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::meddle::Meddling::{self, *};
use super::world::{Limit, Relay};
use crate::model::FeeRate;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Cycle,
    TroubledCycle,
    Submit,
    /// Payouts that need no change, and some of what can then befall them.
    ExactFit,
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
    /// A transaction that is no payout's, or all history until now.
    Dismiss,
    ListOrUnlist,
    BackUpOrRestore,
    RebuildOrRescan,
    /// To a second node, whose descriptors may stop short. Or they are widened.
    MoveOrWiden,
    Transfer,
    FreezeOrUnfreeze,
    Block,
    Screen,
}

/// Each step with its weight.
const ROUTINE: &[(Step, u32)] = &[
    (Step::Cycle, 28),
    (Step::Submit, 16),
    (Step::Deposit, 4),
    (Step::Meddle(MineAtMarket), 3),
    (Step::Meddle(MineNothing), 4),
    (Step::Decide, 4),
];

/// A seed has about half of these, so that rare combinations are not drowned by the rest.
const OPTIONAL: &[(Step, u32)] = &[
    (Step::Meddle(MineAtMarket), 8),
    (Step::TroubledCycle, 16),
    (Step::ExactFit, 5),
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
    (Step::Gift, 4),
    (Step::Dismiss, 5),
    (Step::ListOrUnlist, 3),
    (Step::BackUpOrRestore, 8),
    (Step::RebuildOrRescan, 3),
    (Step::MoveOrWiden, 2),
    (Step::Meddle(MineAnything), 4),
    (Step::Meddle(MineReplaced), 3),
    (Step::Meddle(ChangeTxid), 3),
    (Step::Meddle(Reorg), 3),
    (Step::Meddle(UndoDeposit), 3),
    (Step::Meddle(Evict), 3),
    (Step::Meddle(MoveMinFee), 2),
    (Step::Meddle(CreepMinFee), 3),
    (Step::Meddle(StaleTemplate), 2),
    (Step::Meddle(SkewBlocks), 1),
    (Step::Meddle(SpendUnconfirmed), 4),
    (Step::Meddle(WalletResends), 3),
    (Step::Meddle(BumpByHand), 3),
    (Step::Meddle(SpendByHand), 3),
    (Step::Meddle(PaySupplier), 2),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signer {
    Wallet,
    /// Through `psbt export` and `psbt import`.
    Person,
    Command,
}

/// What the market does once the faults have stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trend {
    Flat,
    /// Each block takes more than the last, and the min fee follows.
    Rising,
    /// Blocks are cheap again, but a spike has left the min fee high.
    AfterSpike,
}

#[derive(Debug)]
pub struct Scenario {
    pub steps: Vec<(Step, u32)>,
    pub signer: Signer,
    pub limit: Limit,
    pub relay: Relay,
    /// How long the fee market has run. Without one, blocks have room for everything.
    pub past_blocks: usize,
    /// Past blocks took from half of this to half as much again.
    pub usual_rate: FeeRate,
    pub trend: Trend,
    /// How many small coins the wallet starts with.
    pub small_coins: usize,
    /// The percentage of payouts that go to an address which has had one before.
    pub repeat_custom: u32,
    /// The percentage that go to one of the wallet's own deposit addresses.
    pub own_addresses: u32,
    /// The percentage whose recipient bears the fee.
    pub bearers: u32,
    /// Where the settings differ from the defaults.
    pub settings: Vec<&'static str>,
}

/// Short waits and targets, so that a short run gets to see them pass.
pub const HURRIED: &str = "priority.high = { target_blocks = 1 }
    priority.normal = { max_wait = '0s', target_blocks = 2 }
    priority.low = { max_wait = '1200s', target_blocks = 4 }";

/// A seed with settings of its own takes one line of each row, one time in so many.
const SETTINGS: &[(u32, &[&str])] = &[
    (3, &[HURRIED]),
    (
        1,
        &[
            "selection.batch_size = 1",
            "selection.batch_size = 2",
            "selection.batch_size = 3",
            "selection.batch_size = 6",
        ],
    ),
    (2, &["selection.second_min = 1"]),
    (
        3,
        &[
            "selection.strategy = 'regroup'",
            "selection.strategy = 'knapsack'",
            "selection.strategy = 'fallback'",
        ],
    ),
    // A wide threshold lets a small wallet find change-free matches by chance.
    (2, &["selection.make_change_vbytes = 1500"]),
    (4, &["selection.top_up = false"]),
    (4, &["chain.deposit_confirmations = 2"]),
    (4, &["fees.bidding = 'estimate'"]),
    (3, &["fees.max_rate = 40", "fees.max_rate = 200"]),
    (6, &["fees.min_rate = 1"]),
    (3, &["fees.max_batch_fee = '40000sat'"]),
    (
        2,
        &[
            "consolidation.max_rate = 4",
            "consolidation.daily_budget = '9000sat'",
            "consolidation.enabled = false",
        ],
    ),
    (2, &["consolidation.keep_coins = 2"]),
    (5, &["controls.approval_above = '120000sat'"]),
    (5, &["controls.daily_cap = '500000sat'"]),
];

pub const COLD_ADDRESS: &str = "treasury.cold = 'mrCDrCybB6J1vRfbwM5hemdJz73FwDBC8r'";
pub const COLD_DESCRIPTOR: &str = "treasury.cold = 'pkh(tpubD6NzVbkrYhZ4XgiXtGrdW5XDAPFCL9h7we1vwNCpn8tGbBcgfVYjXyhWo4E1xkh56hjod1RhGjxbaTLV3X4FyWuejifB9jusQ46QzG87VKp/0/*)'";
const LEVELS: &str = "treasury.low = '150000sat'
    treasury.target = '400000sat'
    treasury.high = '700000sat'";

pub fn one_of<T: Copy>(choices: &[T], rng: &mut StdRng) -> T {
    *choices.choose(rng).unwrap()
}

impl Default for Scenario {
    /// What ships, in a calm market with a past.
    fn default() -> Self {
        Self {
            steps: ROUTINE.to_vec(),
            signer: Signer::Wallet,
            limit: Limit::Cluster(64),
            relay: Relay::Current,
            past_blocks: 80,
            usual_rate: FeeRate::per_vb(8),
            trend: Trend::Flat,
            small_coins: 0,
            repeat_custom: 0,
            own_addresses: 0,
            bearers: 0,
            settings: Vec::new(),
        }
    }
}

impl Scenario {
    pub fn new(rng: &mut StdRng) -> Self {
        let optional = OPTIONAL.iter().filter(|_| rng.random());
        let steps = ROUTINE.iter().chain(optional).copied().collect();
        let has_own_settings = rng.random();
        let pick = |&(odds, lines): &(u32, &[&'static str])| {
            (has_own_settings && rng.random_ratio(1, odds)).then(|| one_of(lines, rng))
        };
        let settings = SETTINGS.iter().filter_map(pick).collect();
        let relay =
            one_of(&[Relay::Current, Relay::Current, Relay::OlderMiners, Relay::OlderPeers], rng);
        // The older policy makes a difference only at low rates.
        let rates = if relay == Relay::Current { [8000, 8000, 500] } else { [8000, 1500, 500] };
        Self {
            steps,
            settings,
            relay,
            signer: match rng.random_range(0..32) {
                0 => Signer::Command,
                1..5 => Signer::Person,
                _ => Signer::Wallet,
            },
            limit: one_of(
                &[Limit::Chain(25), Limit::Chain(3), Limit::Cluster(64), Limit::Cluster(4)],
                rng,
            ),
            past_blocks: one_of(&[80, 80, 80, 80, 30, 0], rng),
            usual_rate: FeeRate::per_kvb(one_of(&rates, rng)),
            trend: one_of(&[Trend::Flat, Trend::Flat, Trend::Rising, Trend::AfterSpike], rng),
            small_coins: one_of(&[0, 0, 0, 0, 0, 50], rng),
            repeat_custom: one_of(&[0, 30, 70], rng),
            own_addresses: one_of(&[0, 0, 40], rng),
            bearers: one_of(&[0, 0, 30], rng),
        }
    }

    /// Adds cold storage, and people who transfer, freeze, screen and block.
    pub fn with_treasury(mut self, rng: &mut StdRng) -> Self {
        self.settings.push(one_of(&[COLD_ADDRESS, COLD_DESCRIPTOR], rng));
        self.settings.extend(rng.random::<bool>().then_some(LEVELS));
        let steps = [
            (Step::Transfer, 14),
            (Step::FreezeOrUnfreeze, 14),
            (Step::Block, 6),
            (Step::BackUpOrRestore, 14),
        ];
        self.steps.extend(steps.into_iter().filter(|_| rng.random_ratio(2, 3)));
        if rng.random_ratio(1, 4) {
            self.settings.push("coins.screening = true");
            self.steps.push((Step::Screen, 14));
        }
        Self { small_coins: one_of(&[0, 50], rng), ..self }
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
}

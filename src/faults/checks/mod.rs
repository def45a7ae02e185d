//! What must hold whatever happens. The world is the judge: nothing that the daemon says excuses it
//! unless the world bears that out.

mod audit;
mod books;
mod controls;
mod fees;
mod holds;
mod memory;
mod obstacles;
mod once;
mod outputs;
mod reach;
mod reasons;
mod seconds;
mod sweeps;
mod timely;
mod treasury;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Result;
use bitcoin::{BlockHash, OutPoint, Transaction, Txid};
pub use reach::Reached;

use super::run::Run;
use super::world::{Author, World, signed};
use crate::model::{FeeRate, PayoutKey, PayoutState, Sat};
use crate::store::PayoutView;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rule {
    /// The daemon lets nothing out that could share a chain with a payment that it can know of.
    SignsOnce,
    /// If others make a second payment possible, the next undisturbed cycle opposes or reports it.
    OpposesOrReports,
    /// It opposes a version of its own that must not be mined, unless an obstacle really stands.
    CancelsStopped,
    /// A second payment that was mined is reported, as is the payment of a cancelled payout.
    ReportsDoublePayment,
    /// No payout is cancelled while a payment that the daemon can know of may confirm.
    CancelsOnlyUnpaid,
    /// Nothing is paid while the wallet lacks a transaction or an address that the database has seen.
    AwaitsWholeWallet,
    /// A block is lifted only by the decision that names it.
    KeepsBlocks,
    /// Each output is a payout's, or goes to a change address.
    Outputs,
    /// A recipient bears no more than their payout would cost alone.
    FeeShares,
    /// The daemon replaces no payment that was made by hand.
    SparesHandPayments,
    /// The records agree with the chain.
    Books,
    /// The audit names each payout that was paid twice.
    AuditMissesNothing,
    /// It raises no false alarm.
    AuditIsRight,
    FeeCaps,
    /// An automatic sweep is cheap by past blocks, and each keeps the limits of `[consolidation]`.
    Sweeps,
    /// A transfer is made once, and only with money that the queue and `treasury.target` leave. Each
    /// version of an automatic one is so, and keeps to a sweep's caps.
    Transfers,
    /// Nothing that spends a frozen coin is let out, and what does is replaced unless an obstacle stands.
    Freezes,
    /// Pause, approvals, the block-list and the daily cap.
    Controls,
    /// No fundable payout is more than a few blocks late while the caps allow the market's rate.
    OnTime,
    /// A payout that is late has a reason.
    Explains,
    /// Once the faults stop, every payable payout confirms.
    Finishes,
    /// Nothing fails unless a fault was injected.
    Works,
}

/// What a database has had its chance to record. A backup has its own.
#[derive(Clone, Default)]
pub struct Knowledge {
    /// The wallet's spends.
    spends: BTreeSet<Txid>,
    /// The wallet's mined transactions, with their blocks.
    mined: BTreeMap<Txid, BlockHash>,
    /// How many deposit addresses had been handed out.
    handed_out: u32,
    holds: holds::Holds,
    pub frozen: BTreeSet<OutPoint>,
}

/// What the checks remember.
#[derive(Default)]
pub struct Judge {
    /// The first breach of each rule, with its place in the log.
    pub breaches: BTreeMap<Rule, (usize, String)>,
    pub reached: BTreeSet<Reached>,
    pub knowledge: Knowledge,
    /// The spends that the wallet held when a backup was restored. The copy must expect to lack some of it.
    inherited: BTreeSet<Txid>,
    /// The deposits that screening has passed.
    pub cleared: BTreeSet<OutPoint>,
    /// What had been let out when a restore last ended.
    pub before_resume: BTreeSet<Txid>,
    /// Those that a person has dealt with, which ends a finding: by dismissing an output, or by naming
    /// it as the payment of a payout that they know to be refunded.
    pub dismissed: BTreeSet<Txid>,
    /// Payments that doubled another through no fault of the daemon's.
    surplus: BTreeSet<Txid>,
    /// After a restore, the books rightly lack what only the lost database knew.
    is_restored: bool,
    has_clock_stepped: bool,
    /// When each transaction was signed, or went to a signer, since the last restore or step of the clock.
    signed_at: BTreeMap<Txid, Duration>,
    /// What the last cycle broadcast, or offered to a person for signing.
    just_let_out: Vec<Txid>,
    sweeps: BTreeSet<Txid>,
    /// The versions that were stored for a signer, and whether a sweep had been ordered then. A pause
    /// can keep one from being exported.
    stored: BTreeMap<Txid, (Transaction, bool)>,
    waits: BTreeMap<usize, reasons::Wait>,
    delays: BTreeMap<usize, timely::Delay>,
}

/// The world as a cycle began.
pub struct Before {
    let_out: BTreeSet<Txid>,
    mempool: Vec<Txid>,
    /// What the database or the wallet could have told the daemon.
    knowable: BTreeSet<Txid>,
    is_sweep_ordered: bool,
    is_restoring: bool,
    queued: BTreeSet<PayoutKey>,
    /// The amounts of the transfers that were signed, or with a signer.
    stored_transfers: Vec<Sat>,
    mined_funds: Sat,
    /// What half of the past blocks took, or less.
    median_rate: Option<FeeRate>,
}

impl Judge {
    pub fn note_restore(&mut self, knowledge: Knowledge, world: &World) {
        self.inherited = sends(world).collect();
        (self.knowledge, self.is_restored) = (knowledge, true);
        self.signed_at.clear();
        self.waits.clear();
    }

    pub fn note_rebuilt_wallet(&mut self) {
        self.inherited.clear();
    }

    pub fn note_clock_step(&mut self) {
        self.has_clock_stepped = true;
        self.signed_at.clear();
    }
}

/// What the wallet shows as its own spending.
fn sends(world: &World) -> impl Iterator<Item = Txid> {
    world.wallet.iter().copied().filter(|&txid| world.is_send(txid))
}

impl Run {
    pub fn breach(&mut self, rule: Rule, what: String) {
        if !self.judge.breaches.contains_key(&rule) {
            self.judge.breaches.insert(rule, (self.log.len() + 1, what.clone()));
            self.note(format!("BROKEN {rule:?}: {what}"));
        }
    }

    fn enforce(&mut self, rule: Rule, outcome: Result<()>) {
        if let Err(error) = outcome {
            self.breach(rule, format!("{error:#}"));
        }
    }

    pub async fn before_cycle(&self) -> Result<Before> {
        let is_sweep_ordered = self.store.wallet().await?.sweep_order.is_some();
        let is_restoring = self.is_restoring().await?;
        let queued = self.store.queued().await?.iter().map(|it| it.payee.key).collect();
        let stored = self.list_transfers().await?.into_iter();
        // A confirmed one may be replaced too, after a reorg.
        let stored =
            stored.filter(|it| !matches!(it.state, PayoutState::Queued | PayoutState::Cancelled));
        let world = self.node.world.borrow();
        self.node.trace.take();
        Ok(Before {
            let_out: world.let_out.keys().copied().collect(),
            mempool: world.mempool.clone(),
            knowable: self.judge.knowledge.spends.iter().copied().chain(sends(&world)).collect(),
            is_sweep_ordered,
            is_restoring,
            queued,
            stored_transfers: stored.map(|it| it.amount_sat).collect(),
            mined_funds: treasury::mined_funds(&world),
            median_rate: sweeps::median_rate(&world),
        })
    }

    /// Judges what any cycle let out, and gives the client its news. Returns what `list` shows.
    pub async fn after_cycle(&mut self, before: &Before) -> Result<Vec<PayoutView>> {
        let shown = self.list().await?;
        for offer in self.store.unsigned().await? {
            let version = signed(&offer.transaction);
            self.judge
                .stored
                .entry(version.compute_txid())
                .or_insert((version, before.is_sweep_ordered));
        }
        self.export_psbts(&shown).await?;
        self.node.world.borrow_mut().stale_template = None;
        let authors = self.node.world.borrow().authors.clone();
        let is_new =
            |txid: &Txid| authors[txid] == Author::Daemon && !before.let_out.contains(txid);
        let new: Vec<Txid> = authors.keys().copied().filter(is_new).collect();

        for (owed, payout) in self.truth.owed.iter_mut().zip(&shown) {
            owed.txids.extend(payout.txid.as_ref().and_then(|txid| txid.parse::<Txid>().ok()));
        }
        self.judge.knowledge.spends.extend(&new);
        self.judge.just_let_out.clone_from(&new);
        let knowable = before.knowable.iter().chain(&new).copied().collect();
        for &txid in &new {
            self.note(format!("  the daemon lets out {txid:.8}"));
            self.judge.signed_at.entry(txid).or_insert(self.elapsed);
            if self.is_sweep(txid).await? {
                self.judge.sweeps.insert(txid);
            }
        }
        // The cap binds at the signature, which a crash can part from the broadcast by any time.
        for signed in self.node.trace.borrow().signatures.iter().map(|it| it.txid) {
            if !before.let_out.contains(&signed) {
                self.judge.signed_at.insert(signed, self.elapsed);
            }
        }
        for &txid in &new {
            let outcome = self.check_signature(txid, &knowable);
            self.enforce(Rule::SignsOnce, outcome);
            self.enforce(Rule::Outputs, self.check_outputs(txid));
            self.enforce(Rule::FeeShares, self.check_shares(txid));
            self.enforce(Rule::FeeCaps, self.check_fee(txid));
            self.enforce(Rule::Sweeps, self.check_sweep(txid, before));
            self.enforce(Rule::Controls, self.check_controls(txid, before));
            let outcome = self.check_transfers(txid, before, &shown);
            self.enforce(Rule::Transfers, outcome);
            let outcome = self.check_frozen_are_kept(txid);
            self.enforce(Rule::Freezes, outcome);
        }
        if let Some(txid) = new.first().filter(|_| before.is_restoring) {
            self.breach(Rule::AwaitsWholeWallet, format!("{txid:.8} is let out during a restore"));
        }
        self.enforce(Rule::Controls, self.check_pause());
        self.enforce(Rule::AwaitsWholeWallet, self.check_memory());
        self.enforce(Rule::SparesHandPayments, self.check_displaced(before));
        self.check_holds(&shown, &new).await?;
        self.note_reach(&new, before, &shown);
        Ok(shown)
    }

    /// After an undisturbed cycle the daemon has seen all that the wallet shows, unless it has
    /// stopped to wait for a rescan.
    pub async fn check_calm_cycle(
        &mut self,
        shown: &[PayoutView],
        has_read_wallet: bool,
    ) -> Result<()> {
        if has_read_wallet {
            self.judge.knowledge.read(&self.node.world.borrow());
        }
        // Until a restore ends, nothing may be signed, not even to stop a payment.
        if self.is_restoring().await? {
            return Ok(());
        }
        if has_read_wallet {
            self.check_second_payments(shown).await?;
            self.check_listed_get_a_cancellation().await?;
            self.check_frozen_are_dropped().await?;
        }
        self.enforce(Rule::Books, self.check_books(shown));
        let outcome = self.check_reasons(shown);
        self.enforce(Rule::Explains, outcome);
        Ok(())
    }
}

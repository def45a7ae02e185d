//! What must hold whatever happens. The chain is the judge.

mod audit;
mod books;
mod limits;
mod once;
mod reasons;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Result;
use bitcoin::Txid;
use reasons::Wait;

use super::run::Run;

use super::world::{Author, World};
use crate::store::PayoutView;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rule {
    /// The daemon lets nothing out that could share a chain with a payment that it can know of.
    SignsOnce,
    /// If others make a second payment possible, the next undisturbed cycle opposes or reports it.
    OpposesOrReports,
    /// If one of the two is its own, it opposes that one, or says why it cannot.
    Withdraws,
    /// A second payment that was mined is reported.
    ReportsDoublePayment,
    /// No payout is cancelled while a payment that the daemon can know of may confirm.
    CancelsOnlyUnpaid,
    /// Nothing is paid while the wallet has forgotten a payment that the database has as final.
    AwaitsRescan,
    /// The records agree with the chain.
    Books,
    /// The audit names each payout that was paid twice.
    AuditMissesNothing,
    /// It raises no false alarm.
    AuditIsRight,
    FeeCaps,
    /// Pause, approvals, the block-list and the daily cap.
    Controls,
    /// A payout that is late has a reason.
    Explains,
    /// Once the faults stop, every payable payout confirms.
    Finishes,
    /// Nothing fails unless a fault was injected.
    Works,
}

/// The transactions that a database has had its chance to record. A backup has its own.
pub type Knowledge = BTreeSet<Txid>;

/// What the checks remember.
#[derive(Default)]
pub struct Judge {
    /// The first breach of each rule, with its place in the log.
    pub breaches: BTreeMap<Rule, (usize, String)>,
    pub knowledge: Knowledge,
    /// The spends that the wallet held when a backup was restored. The copy must expect to lack some of it.
    inherited: Knowledge,
    /// Payments that doubled another through no fault of the daemon's.
    surplus: BTreeSet<Txid>,
    /// After a restore, the books rightly lack what only the lost database knew.
    is_restored: bool,
    has_clock_stepped: bool,
    /// When each transaction was signed, or went to a signer, since the last restore or step of the clock.
    signed_at: BTreeMap<Txid, Duration>,
    waits: BTreeMap<usize, Wait>,
}

/// The world as a cycle began.
pub struct Before {
    let_out: BTreeSet<Txid>,
    /// What the database or the wallet could have told the daemon.
    knowable: Knowledge,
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

    pub fn before_cycle(&self) -> Before {
        let world = self.node.world.borrow();
        _ = (self.node.signatures.take(), self.node.paused_after.take());
        Before {
            let_out: world.let_out.keys().copied().collect(),
            knowable: self.judge.knowledge.iter().copied().chain(sends(&world)).collect(),
        }
    }

    /// Judges what any cycle let out, and gives the client its news. Returns what `list` shows.
    pub async fn after_cycle(&mut self, before: &Before) -> Result<Vec<PayoutView>> {
        let shown = self.list().await?;
        self.export_psbts(&shown).await?;
        let authors = self.node.world.borrow().authors.clone();
        let is_new =
            |txid: &Txid| authors[txid] == Author::Daemon && !before.let_out.contains(txid);
        let new: Vec<Txid> = authors.keys().copied().filter(is_new).collect();

        for (owed, payout) in self.truth.owed.iter_mut().zip(&shown) {
            owed.txids.extend(payout.txid.as_ref().and_then(|txid| txid.parse::<Txid>().ok()));
        }
        self.judge.knowledge.extend(&new);
        let knowable = before.knowable.iter().chain(&new).copied().collect();
        for &txid in &new {
            self.note(format!("  the daemon lets out {txid:.8}"));
            self.judge.signed_at.entry(txid).or_insert(self.elapsed);
        }
        // The cap binds at the signature, which a crash can part from the broadcast by any time.
        for signed in self.node.signatures.borrow().iter().map(|it| it.compute_txid()) {
            if !before.let_out.contains(&signed) {
                self.judge.signed_at.insert(signed, self.elapsed);
            }
        }
        for &txid in &new {
            let outcome = self.check_signature(txid, &knowable);
            self.enforce(Rule::SignsOnce, outcome);
            self.enforce(Rule::FeeCaps, self.check_fee(txid, self.is_sweep(txid).await?));
            self.enforce(Rule::Controls, self.check_controls(txid, before));
        }
        self.enforce(Rule::Controls, self.check_pause());
        self.enforce(Rule::AwaitsRescan, self.check_memory(&shown));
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
            self.judge.knowledge.extend(sends(&self.node.world.borrow()));
            self.check_second_payments(shown).await?;
        }
        self.enforce(Rule::Books, self.check_books(shown));
        let outcome = self.check_reasons(shown);
        self.enforce(Rule::Explains, outcome);
        Ok(())
    }
}

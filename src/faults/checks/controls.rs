//! No transaction of the daemon's passes a control.

use std::time::Duration;

use anyhow::{Result, ensure};
use bitcoin::{TxOut, Txid};

use super::Before;
use crate::faults::START;
use crate::faults::run::Run;
use crate::faults::scenario::Signer;
use crate::faults::world::{Author, World};
use crate::model::Sat;

const DAY: Duration = Duration::from_hours(24);
/// The wallet dates a transaction by its block, if that is earlier.
const BLOCK_TIME_SLACK: Duration = Duration::from_hours(2);

impl Run {
    /// What this cycle had signed and let out, from a place on. A withdrawal pays nobody, and so does
    /// not count.
    pub(super) fn payments_signed(&self, first: usize) -> Vec<Txid> {
        let (world, trace) = (self.node.world.borrow(), self.node.trace.borrow());
        let is_payment = |&txid: &Txid| {
            world.let_out.contains_key(&txid) && world.payments(txid).next().is_some()
        };
        trace.signatures[first..].iter().map(|it| it.txid).filter(is_payment).collect()
    }

    pub(super) fn check_pause(&self) -> Result<()> {
        let first = self.is_paused.then_some(0).or(self.node.trace.borrow().paused_after);
        let late = first.map(|first| self.payments_signed(first)).unwrap_or_default();
        // A signer command may have been about to start.
        let excused = usize::from(!self.is_paused && self.scenario.signer == Signer::Command);
        ensure!(late.len() <= excused, "{:.8} is signed while paused", late[0]);
        Ok(())
    }

    pub(super) fn check_controls(&self, txid: Txid, before: &Before) -> Result<()> {
        let (truth, world) = (&self.truth, self.node.world.borrow());
        let mut has_new_payout = false;
        for number in truth.distinct() {
            let (owed, payments) = (&truth.owed[number], truth.payments(&world, txid, number));
            let approved = truth.twins(number).filter(|&n| truth.owed[n].is_approved).count();
            let is_large =
                self.settings.controls.approval_above.is_some_and(|it| owed.amount() > it);
            // To a restored database a payment by hand is a forgotten batch, and its next version adds nothing.
            let bumped =
                self.judge.before_resume.iter().copied().filter(|&it| world.share_a_coin(it, txid));
            let bumped = bumped.map(|it| truth.fitting(&world, it, number)).max().unwrap_or(0);
            ensure!(
                !is_large || payments <= approved.max(bumped),
                "{txid:.8} pays {number} unapproved"
            );
            ensure!(
                !truth.is_listed(number) || payments == 0,
                "{txid:.8} pays {number}, which is listed"
            );
            has_new_payout |= payments > 0
                && before.let_out.iter().all(|&old| truth.payments(&world, old, number) == 0);
        }
        if has_new_payout && self.policy.daily_cap.is_some() {
            let paid = self.paid_today(&world, |txid| before.knowable.contains(&txid));
            ensure!(
                !self.policy.exceeds_daily_cap(paid),
                "with {txid:.8}, {paid} left within a day"
            );
        }
        Ok(())
    }

    pub(super) fn is_signed_within(&self, txid: Txid, span: Duration) -> bool {
        self.judge.signed_at.get(&txid).is_some_and(|&at| self.elapsed - at < span)
    }

    /// What has left within the last day and stands, payments by hand included if they are `known`. A
    /// payout counts on the day of its first signature.
    fn paid_today(&self, world: &World, is_known: impl Fn(Txid) -> bool) -> Sat {
        let is_recent = |txid: Txid| match world.authors[&world.original(txid)] {
            Author::Operator => {
                let age = (START + self.elapsed).since(world.released_at[&world.original(txid)]);
                is_known(txid) && !self.judge.has_clock_stepped && age < DAY - BLOCK_TIME_SLACK
            }
            _ => self.is_signed_within(txid, DAY),
        };
        let is_of_an_earlier_day = |output: &TxOut| {
            let here = |&n: &usize| self.truth.owed[n].output.script_pubkey == output.script_pubkey;
            let mut carriers =
                self.truth.distinct().filter(here).flat_map(|n| self.truth.carriers(world, n));
            // To a restored database, a gift of a payout's amount is its first version.
            let is_first =
                |&old: &Txid| !is_recent(old) && world.let_out[&old].output.contains(output);
            carriers.any(|carrier| !is_recent(carrier.txid))
                || self.judge.before_resume.iter().any(is_first)
        };
        let present =
            world.let_out.keys().copied().filter(|&it| world.is_present(it) && is_recent(it));
        let outputs = present.flat_map(|txid| world.payments(txid));
        let left = outputs.filter(|it| {
            !world.is_mine(&it.script_pubkey)
                && !self.is_cold(&it.script_pubkey)
                && !is_of_an_earlier_day(it)
        });
        left.map(|output| Sat::from(output.value)).sum()
    }
}

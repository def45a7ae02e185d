//! No transaction of the daemon's passes a fee cap or a control.

use std::time::Duration;

use anyhow::{Result, ensure};
use bitcoin::{Txid, Weight};

use super::Before;
use crate::faults::people::forbidden_script;
use crate::faults::run::Run;
use crate::faults::scenario::{MAX_SWEEP_RATE, Signer};
use crate::faults::world::{Owner, World};
use crate::model::{Method, Sat};
use crate::store::PayoutView;

/// An input is planned at 148 vB, and signed at 147.
const SPARE_PER_INPUT: Weight = Weight::from_vb_unchecked(1);
const DUST_VBYTES: u64 = 182;
const CHANGE_VBYTES: u64 = 34;

/// The weight of a transaction and of the unconfirmed ancestors that it may pay for. A block that
/// came during the cycle does not count.
fn package_weight(world: &World, txid: Txid) -> Weight {
    let mut package = vec![txid];
    for place in 0.. {
        let Some(&child) = package.get(place) else { break };
        for parent in world.inputs(child).map(|coin| coin.txid) {
            let is_open = world.let_out.contains_key(&parent) && world.depth(parent) == 0;
            package.extend((is_open && !package.contains(&parent)).then_some(parent));
        }
    }
    let planned = |txid: &Txid| {
        let transaction = &world.let_out[txid];
        transaction.weight() + SPARE_PER_INPUT * transaction.input.len() as u64
    };
    package.iter().map(planned).sum()
}

impl Run {
    /// Whether it belongs to a batch that only ever swept coins.
    pub(super) async fn is_sweep(&self, txid: Txid) -> Result<bool> {
        if self.node.world.borrow().outputs_to(Owner::Recipient, txid).next().is_some() {
            return Ok(false);
        }
        let Some(id) = self.store.find_batch(&txid.to_string()).await? else { return Ok(false) };
        let batch = self.store.batch(id).await?;
        Ok(batch.is_some_and(|it| it.method == Method::Consolidation && it.payouts.is_empty()))
    }

    pub(super) fn check_fee(&self, txid: Txid, is_sweep: bool) -> Result<()> {
        let (scenario, world) = (&self.scenario, self.node.world.borrow());
        let fee = world.fee(&world.let_out[&txid]);
        ensure!(fee <= scenario.max_batch_fee, "{txid:.8} pays {fee}, above max_batch_fee");
        // A remainder too small for change goes to the miner, on top of the rate.
        let remainder = match world.outputs_to(Owner::Wallet, txid).next() {
            Some(_) => 0,
            None => scenario.make_change_vbytes.max(DUST_VBYTES) + CHANGE_VBYTES,
        };
        let weight = package_weight(&world, txid) + Weight::from_vb_unchecked(remainder);
        let max_rate = if is_sweep { MAX_SWEEP_RATE } else { scenario.max_rate };
        let most = max_rate.whole_fee(weight);
        ensure!(fee <= most, "{txid:.8} pays {fee}, and {max_rate} allows {most}");
        Ok(())
    }

    /// What this cycle had signed and let out, from a place on. A withdrawal pays nobody, and so does
    /// not count.
    fn payments_signed(&self, first: usize) -> Vec<Txid> {
        let (world, signatures) = (self.node.world.borrow(), self.node.signatures.borrow());
        let is_payment = |&txid: &Txid| {
            world.let_out.contains_key(&txid)
                && world.outputs_to(Owner::Recipient, txid).next().is_some()
        };
        signatures[first..].iter().map(|it| it.compute_txid()).filter(is_payment).collect()
    }

    pub(super) fn check_pause(&self) -> Result<()> {
        let first = self.is_paused.then_some(0).or(self.node.paused_after.get());
        let late = first.map(|first| self.payments_signed(first)).unwrap_or_default();
        // A signer command may have been about to start.
        let excused = usize::from(!self.is_paused && self.scenario.signer == Signer::Command);
        ensure!(late.len() <= excused, "{:.8} is signed while paused", late[0]);
        Ok(())
    }

    pub(super) fn check_memory(&self, shown: &[PayoutView]) -> Result<()> {
        let Some(txid) = self.payments_signed(0).pop() else { return Ok(()) };
        for payout in shown.iter().filter(|payout| payout.is_final) {
            let is_known =
                self.node.world.borrow().knows(payout.txid.as_deref().unwrap_or_default().parse()?);
            ensure!(
                is_known,
                "{txid:.8} is signed, though the wallet has forgotten payout {}",
                payout.id
            );
        }
        Ok(())
    }

    pub(super) fn check_controls(&self, txid: Txid, before: &Before) -> Result<()> {
        let (scenario, truth, world) = (&self.scenario, &self.truth, self.node.world.borrow());
        let mut has_new_payout = false;
        for number in truth.distinct() {
            let (owed, payments) = (&truth.owed[number], truth.payments(&world, txid, number));
            let approved = truth.twins(number).filter(|&n| truth.owed[n].is_approved).count();
            let is_large = scenario.approval_above.is_some_and(|most| owed.amount() > most);
            ensure!(!is_large || payments <= approved, "{txid:.8} pays {number} unapproved");
            let is_forbidden = owed.output.script_pubkey == forbidden_script();
            ensure!(!is_forbidden || payments == 0, "{txid:.8} pays a block-listed address");
            has_new_payout |= payments > 0
                && before.let_out.iter().all(|&old| truth.payments(&world, old, number) == 0);
        }
        if let Some(cap) = scenario.daily_cap.filter(|_| has_new_payout) {
            let paid = self.paid_today(&world);
            ensure!(paid <= cap, "with {txid:.8}, {paid} left within a day");
        }
        Ok(())
    }

    /// The payouts that were first signed within the last day, and stand.
    fn paid_today(&self, world: &World) -> Sat {
        let is_recent = |txid: &Txid| {
            let at = self.judge.signed_at.get(txid);
            at.is_some_and(|&at| self.elapsed - at < Duration::from_hours(24))
        };
        let paid = |number| {
            let mut carriers = self.truth.carriers(world, number);
            if !carriers.iter().all(|carrier| is_recent(&carrier.txid)) {
                return Sat::ZERO;
            }
            carriers.retain(|carrier| world.is_present(carrier.txid));
            let payments: usize = carriers.iter().map(|carrier| carrier.payments).sum();
            Sat(self.truth.owed[number].amount().0 * payments as i64)
        };
        self.truth.distinct().map(paid).sum()
    }
}

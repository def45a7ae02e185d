//! No payout is paid twice, and if it could be, whose doing that is.
//!
//! The daemon answers for whatever it lets out, given what its database and the wallet could tell
//! it. People can still double a payment, by hand or by restoring a backup. Then the daemon answers
//! for what it does at its next undisturbed cycle.

use anyhow::{Result, ensure};
use bitcoin::Txid;

use super::{Judge, Knowledge, Rule};
use crate::faults::people::txids_in;
use crate::faults::run::Run;
use crate::faults::truth::{Carrier, Truth, most_payments};
use crate::faults::world::{World, signed};
use crate::model::PayoutState;
use crate::node::Keys;
use crate::store::PayoutView;

fn names(carriers: &[&Carrier]) -> String {
    let names: Vec<_> = carriers.iter().map(|carrier| format!("{:.8}", carrier.txid)).collect();
    names.join(", ")
}

/// Whether a batch's reason names something that really stops it from being replaced.
fn is_good_excuse(reason: &Option<String>) -> bool {
    const OBSTACLES: &[&str] = &[
        "fees.max_",
        "controls.daily_cap",
        "whose change it spends is not in the mempool",
        "signature",
        "no confirmed coin",
        "by hand",
        "the node rejects it",
        "is being replaced",
        "a deposit that a reorg undid",
    ];
    reason.as_ref().is_some_and(|reason| OBSTACLES.iter().any(|words| reason.contains(words)))
}

impl Judge {
    /// Call it before the payment goes on record.
    pub fn note_hand_payment(&mut self, truth: &Truth, world: &World, txid: Txid, paid: &[usize]) {
        let Some(lineage) = world.lineage(txid) else { return };
        let is_doubled = |&number: &usize| {
            truth.carriers(world, number).iter().any(|other| {
                other.txid != txid
                    && other.lineage.agrees_with(&lineage)
                    && truth.is_payment_of(world, other.txid, number)
            })
        };
        self.surplus.extend(paid.iter().any(is_doubled).then_some(txid));
    }
}

impl Run {
    /// Rule 1, for a transaction that the daemon has just let out.
    pub(super) fn check_signature(&mut self, txid: Txid, knowable: &Knowledge) -> Result<()> {
        let (truth, world) = (&self.truth, self.node.world.borrow());
        for number in truth.distinct().filter(|&n| truth.payments(&world, txid, n) > 0) {
            let carriers = truth.carriers(&world, number);
            let Some(new) = carriers.iter().find(|carrier| carrier.txid == txid) else { continue };
            let (mut known, unknown): (Vec<_>, Vec<_>) =
                carriers.iter().partition(|carrier| knowable.contains(&carrier.txid));
            let doubled = unknown.iter().filter(|other| other.lineage.agrees_with(&new.lineage));
            self.judge.surplus.extend(doubled.map(|other| world.original(other.txid)));
            // One payout's surplus is no reason to withhold its twin.
            if truth.twins(number).count() > 1 {
                known.retain(|other| !self.judge.surplus.contains(&world.original(other.txid)));
            }
            let (most, due) = (most_payments(&mut vec![new], &known), truth.due(number));
            ensure!(
                most <= due,
                "payout {number} is owed {due} times, and {txid:.8} makes it {most} among {}",
                names(&known)
            );
        }
        Ok(())
    }

    pub(super) async fn check_second_payments(&mut self, shown: &[PayoutView]) -> Result<()> {
        for number in self.truth.distinct().collect::<Vec<_>>() {
            let Some((rule, txids, what)) = self.second_payment(number) else { continue };
            let excuses = self.excuses(&txids).await?;
            let has_twins = self.truth.twins(number).count() > 1;
            let could_withdraw = !has_twins && self.node.keys.get() != Keys::Locked;
            excuses.iter().flatten().for_each(|excuse| self.note(format!("  {what}: {excuse}")));
            if let Some(excuse) = excuses.iter().find(|it| could_withdraw && !is_good_excuse(it)) {
                self.breach(Rule::Withdraws, format!("{what}, and its batch says {excuse:?}"));
            }
            let (_, findings) = self.store.findings(u32::MAX).await?;
            // A cancelled payout has no payment to double, so what goes to its address is unexplained.
            let owed = &self.truth.owed[number];
            let is_unexplained = owed.is_cancelled
                && self.store.wallet().await?.unexplained_sat >= owed.output.value.into();
            // A person saw the operator's own second payment, and then rightly released a twin.
            let was_shown =
                |txid: &Txid| self.judge.surplus.contains(txid) && owed.suspects.contains(txid);
            let is_reported = is_unexplained
                || has_twins && rule == Rule::OpposesOrReports && txids.iter().any(was_shown)
                || findings.iter().any(|finding| txids.contains(&finding.txid))
                || self.is_put_to_a_person(number, &txids, shown)
                || txids.iter().all(|txid| self.truth.owed[number].suspects.contains(txid))
                || excuses.iter().any(Option::is_some);
            if !is_reported {
                self.breach(rule, what);
            }
        }
        Ok(())
    }

    /// For each of these that is an unmined version of a batch, the reason that `status` gives for it.
    async fn excuses(&self, txids: &[Txid]) -> Result<Vec<Option<String>>> {
        let (offers, mut excuses) = (self.store.unsigned().await?, Vec::new());
        for &txid in txids.iter().filter(|&&txid| self.node.world.borrow().depth(txid) == 0) {
            let offer = offers.iter().find(|it| signed(&it.transaction).compute_txid() == txid);
            let named = self.store.find_batch(&txid.to_string()).await?;
            if let Some(id) = named.or(offer.map(|it| it.batch)) {
                excuses.extend(self.store.batch(id).await?.map(|batch| batch.reason));
            }
        }
        Ok(excuses)
    }

    /// Whether a payout is blocked over it: this one, a twin, or another to the same address if the
    /// output has an odd amount and so might be that one's.
    fn is_put_to_a_person(&self, number: usize, txids: &[Txid], shown: &[PayoutView]) -> bool {
        let (output, world) = (&self.truth.owed[number].output, self.node.world.borrow());
        let is_odd =
            |txid: &Txid| txids.contains(txid) && !world.let_out[txid].output.contains(output);
        let blocked =
            self.truth.owed.iter().zip(shown).filter(|(_, it)| it.state == PayoutState::Blocked);
        blocked.into_iter().any(|(owed, payout)| {
            let named = txids_in(payout.reason.as_deref().unwrap_or_default());
            owed.output == *output
                || owed.output.script_pubkey == output.script_pubkey && named.iter().any(is_odd)
        })
    }

    /// The known payments that nothing stands in the way of, if they are too many.
    fn second_payment(&self, number: usize) -> Option<(Rule, Vec<Txid>, String)> {
        let (world, due) = (self.node.world.borrow(), self.truth.due(number));
        let carriers = self.truth.carriers(&world, number);
        let is_open = |carrier: &&Carrier| {
            self.judge.knowledge.contains(&carrier.txid) && !world.opposes(&carrier.lineage)
        };
        let open: Vec<_> = carriers.iter().filter(is_open).collect();
        let most = Some(most_payments(&mut Vec::new(), &open)).filter(|&most| most > due)?;
        let mined = open.iter().filter(|carrier| world.depth(carrier.txid) > 0);
        let (rule, tense) = match mined.map(|carrier| carrier.payments).sum::<usize>() > due {
            true => (Rule::ReportsDoublePayment, "is"),
            false => (Rule::OpposesOrReports, "can be"),
        };
        let what = format!(
            "payout {number} is owed {due} times and {tense} paid {most} times, by {}",
            names(&open)
        );
        Some((rule, open.iter().map(|carrier| carrier.txid).collect(), what))
    }

    /// Cancelling needs no node, so it goes by what the database has had its chance to record.
    pub fn check_cancellation(&mut self, number: usize) {
        let (known, unknown): (Vec<Txid>, Vec<Txid>) = {
            let (world, Judge { knowledge, inherited, .. }) =
                (self.node.world.borrow(), &self.judge);
            let carriers = self.truth.carriers(&world, number).into_iter().map(|c| c.txid);
            carriers
                .filter(|&txid| self.truth.is_payment_of(&world, txid, number))
                .partition(|txid| knowledge.contains(txid) || inherited.contains(txid))
        };
        self.truth.owed[number].is_paid_anyway = !unknown.is_empty();
        // Equal payouts cannot be told apart, so a twin that is still owed may account for it.
        let is_too_many = {
            let carriers = self.truth.carriers(&self.node.world.borrow(), number);
            let carriers: Vec<_> = carriers.iter().filter(|it| known.contains(&it.txid)).collect();
            let others = self.truth.twins(number).filter(|&n| !self.truth.owed[n].is_cancelled);
            most_payments(&mut Vec::new(), &carriers) > others.count()
        };
        if let Some(txid) = known.first().filter(|_| is_too_many) {
            let what = format!("payout {number} is cancelled, though {txid:.8} may pay it");
            self.breach(Rule::CancelsOnlyUnpaid, what);
        }
    }
}

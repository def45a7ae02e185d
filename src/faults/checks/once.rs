//! The daemon answers for whatever it lets out or cancels, given what its database and the wallet could
//! tell it.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, ensure};
use bitcoin::Txid;

use super::{Judge, Rule};
use crate::faults::run::Run;
use crate::faults::truth::{Carrier, Truth, most_payments};
use crate::faults::world::World;

/// A cancellation rests on a reading of the wallet that is no older.
const RECENT: Duration = Duration::from_mins(10);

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
    pub(super) fn check_signature(&mut self, txid: Txid, knowable: &BTreeSet<Txid>) -> Result<()> {
        let (truth, world) = (&self.truth, self.node.world.borrow());
        for number in truth.distinct().filter(|&n| truth.payments(&world, txid, n) > 0) {
            let carriers = truth.carriers(&world, number);
            let Some(new) = carriers.iter().find(|carrier| carrier.txid == txid) else { continue };
            let (mut known, unknown): (Vec<_>, Vec<_>) =
                carriers.iter().partition(|carrier| knowable.contains(&carrier.txid));
            let doubled = unknown.iter().filter(|other| other.lineage.agrees_with(&new.lineage));
            self.judge.surplus.extend(doubled.map(|other| world.original(other.txid)));
            let replaces_surplus = |other: &&Carrier| {
                other.payments >= new.payments
                    && world.share_a_coin(other.txid, txid)
                    && self.judge.surplus.contains(&world.original(other.txid))
            };
            // A restore may match a surplus payment to a twin, and its next version adds nothing.
            if truth.twins(number).count() > 1 && known.iter().any(replaces_surplus) {
                self.judge.surplus.insert(txid);
                continue;
            }
            // One payout's surplus is no reason to withhold its twin.
            if truth.twins(number).count() > 1 {
                known.retain(|other| !self.judge.surplus.contains(&world.original(other.txid)));
            }
            // A twin that was cancelled after it was paid has that payment. Other rules judge the
            // cancellation, and ask for a finding.
            let was_paid = |&twin: &usize| {
                let mut earlier = known.iter().filter(|it| it.txid != txid);
                truth.owed[twin].is_cancelled
                    && truth.due(number) > 0
                    && earlier.any(|it| truth.is_on_record(&world, it.txid, twin))
            };
            let due = truth.due(number) + truth.twins(number).filter(was_paid).count();
            let most = most_payments(&mut vec![new], &known);
            ensure!(
                most <= due,
                "payout {number} is owed {due} times, and {txid:.8} makes it {most} among {:.8?}",
                Vec::from_iter(known.iter().map(|it| it.txid))
            );
        }
        Ok(())
    }

    /// Cancelling needs no node, so it may miss a payment of the last minutes. That one must then be
    /// reported.
    pub fn check_cancellation(&mut self, number: usize) {
        let known: Vec<Txid> = {
            let (world, judge) = (self.node.world.borrow(), &self.judge);
            let is_old = |txid: Txid| {
                world.knows(txid)
                    && world.is_send(txid)
                    && !judge.has_clock_stepped
                    && world.now.since(world.received_at[&txid]) > RECENT
            };
            let carriers = self.truth.carriers(&world, number).into_iter().map(|it| it.txid);
            carriers
                .filter(|&txid| self.truth.is_payment_of(&world, txid, number))
                .filter(|&it| {
                    judge.knowledge.spends.contains(&it)
                        || judge.inherited.contains(&it)
                        || is_old(it)
                })
                .collect()
        };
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

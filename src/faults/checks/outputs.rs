//! Where the daemon's transactions send money, and what they push aside.

use anyhow::{Context, Result, ensure};
use bitcoin::{TxOut, Txid};

use super::Before;
use super::fees::planned_weight;
use crate::faults::run::Run;
use crate::faults::world::{Author, World};
use crate::model::Sat;

/// What the output's payout would cost alone: at this transaction's rate, from its largest coins.
fn cost_alone(world: &World, txid: Txid, amount: Sat) -> Sat {
    let mut coins: Vec<Sat> = world.inputs(txid).map(|coin| world.value(coin)).collect();
    coins.sort_unstable_by(|one, other| other.cmp(one));
    let needed =
        (1..coins.len()).find(|&count| coins[..count].iter().copied().sum::<Sat>() >= amount);
    let transaction = &world.let_out[&txid];
    let alone = world.rate(transaction).whole_fee(planned_weight(needed.unwrap_or(coins.len()), 2));
    // The rate is rounded down.
    (alone + Sat(1)).min(world.fee(transaction))
}

/// Whether it is one of the daemon's versions in all but name, which the daemon then takes over.
fn is_copy_of_ours(world: &World, txid: Txid) -> bool {
    let sorted = |txid| {
        let mut payments: Vec<&TxOut> = world.payments(txid).collect();
        payments.sort();
        payments
    };
    world.other_versions(txid).any(|ours| {
        world.inputs(ours).all(|coin| world.inputs(txid).any(|it| it == coin))
            && sorted(ours) == sorted(txid)
    })
}

impl Run {
    pub(super) fn check_outputs(&self, txid: Txid) -> Result<()> {
        let world = self.node.world.borrow();
        for output in world.payments(txid).filter(|it| !self.is_cold(&it.script_pubkey)) {
            let sat = output.value.to_sat();
            let stray = || format!("{txid:.8} sends {sat} to no payout and no change address");
            self.truth.payee(output).with_context(stray)?;
        }
        Ok(())
    }

    /// A share is fixed when the payout is signed, so an earlier version that can still be mined may
    /// account for it.
    pub(super) fn check_shares(&self, txid: Txid) -> Result<()> {
        let world = self.node.world.borrow();
        for output in world.payments(txid) {
            let Some(number) = self.truth.payee(output) else { continue };
            let amount = self.truth.owed[number].amount();
            let share = amount - output.value.into();
            let has_it = |other: &Txid| {
                world.let_out[other].output.contains(output) && world.lineage(*other).is_some()
            };
            // A share is fixed while any transaction that charges it can be mined.
            let is_inherited = world.let_out.keys().any(|other| *other != txid && has_it(other));
            ensure!(
                share == Sat::ZERO || is_inherited || share <= cost_alone(&world, txid, amount),
                "in {txid:.8} payout {number} bears {share}, and alone it would cost {}",
                cost_alone(&world, txid, amount)
            );
        }
        Ok(())
    }

    /// Nothing can spare a payment that is made between the daemon's last look and its broadcast. That
    /// look comes after the signature.
    pub(super) fn check_displaced(&self, before: &Before) -> Result<()> {
        let (world, trace) = (self.node.world.borrow(), self.node.trace.borrow());
        for &(by, victim) in &trace.displaced {
            let signature = trace.signatures.iter().find(|signature| signature.txid == by);
            let was_there = signature.map_or(&before.mempool, |it| &it.mempool).contains(&victim);
            let is_operators = |txid| world.authors[&world.original(txid)] == Author::Operator;
            let is_by_hand = is_operators(victim)
                && world.payments(victim).next().is_some()
                && !is_copy_of_ours(&world, world.original(victim))
                // To a restored database, one that pays just what payouts ask for is a forgotten batch, as are its bumps.
                && !(self.judge.before_resume.iter().any(|&it| is_operators(it) && world.share_a_coin(it, victim))
                    && world.payments(victim).all(|it| self.truth.payee(it).is_some()));
            ensure!(!(was_there && is_by_hand), "{by:.8} replaces the hand payment {victim:.8}");
        }
        Ok(())
    }
}

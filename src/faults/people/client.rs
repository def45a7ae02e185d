//! The program that submits and cancels payouts.

use std::io::Write;

use anyhow::Result;
use bitcoin::{Address, Network, Script, ScriptBuf, TxOut};
use rand::RngExt;
use rand::seq::IndexedRandom;
use tempfile::NamedTempFile;

use super::client;
use crate::faults::entry;
use crate::faults::run::Run;
use crate::faults::scenario::one_of;
use crate::faults::truth::{Owed, UNFUNDABLE};
use crate::faults::world::Owner;
use crate::model::Priority::{High, Low, Normal};
use crate::model::{Moment, Sat};
use crate::store::{Decision, Objection, Store, Submission};

/// What one input and one output cost at 10 sat/vB, and a little more.
const LONE_FEE: Sat = Sat(2000);

fn address_of(script: &Script) -> Address {
    Address::from_script(script, Network::Regtest).unwrap()
}

/// The one entry of the block-list, in the seeds that have one.
pub fn forbidden_script() -> ScriptBuf {
    Owner::Recipient.script(usize::MAX)
}

pub fn blocklist() -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    writeln!(file, "{}", address_of(&forbidden_script())).unwrap();
    file
}

pub async fn cancel(store: &Store, number: usize, now: Moment) -> Result<Option<Objection>> {
    Ok(store.decide(&number.to_string(), Decision::Cancel, &client(), now).await?)
}

impl Run {
    pub async fn submit(&mut self) -> Result<()> {
        let first = self.truth.owed.len();
        for number in first..first + self.rng.random_range(1..4) {
            let output = self.invent_payout(number);
            let priority = one_of(&[High, Low, Normal, Normal, Normal, Normal], &mut self.rng);
            let is_same = |owed: &Owed| owed.output.script_pubkey == output.script_pubkey;
            let customer = self.truth.owed.iter().position(is_same).unwrap_or(number);
            let sat = output.value.to_sat();
            self.note(format!("submit {number}: {sat} to customer {customer}, {priority}"));
            self.truth.owed.push(Owed::new(output, priority));
        }
        self.submit_from(first.saturating_sub(1)).await
    }

    fn invent_payout(&mut self, number: usize) -> TxOut {
        let (scenario, rng) = (&self.scenario, &mut self.rng);
        let coins = self.node.world.borrow().listed_coins();
        let fit = coins.choose(rng).map(|coin| coin.value - LONE_FEE).filter(|&fit| fit > LONE_FEE);
        let fit = fit.filter(|_| rng.random_ratio(scenario.good_fits, 100));
        let amount = fit.unwrap_or(Sat(rng.random_range(10_000..150_000)));
        let earlier = self.truth.owed.choose(rng).map(|earlier| &earlier.output);
        let earlier = earlier.filter(|_| rng.random_ratio(scenario.repeat_custom, 100));
        let to = |script_pubkey, amount: Sat| TxOut { value: amount.into(), script_pubkey };
        match (rng.random_range(0..40), earlier) {
            (0, _) => to(Owner::Shunned.script(number), amount),
            (1, _) => to(Owner::Recipient.script(number), UNFUNDABLE),
            (2..6, _) if scenario.has_blocklist => to(forbidden_script(), amount),
            (..20, Some(earlier)) => earlier.clone(),
            (_, Some(earlier)) => to(earlier.script_pubkey.clone(), amount),
            (_, None) => to(Owner::Recipient.script(number), amount),
        }
    }

    /// Submitting a payout again is harmless, and after a restore it is the client's duty.
    pub async fn submit_from(&mut self, first: usize) -> Result<()> {
        let entries = self.truth.owed.iter().enumerate().skip(first).map(|(number, owed)| {
            entry(number, address_of(&owed.output.script_pubkey), owed.amount(), owed.priority)
        });
        let submission = Submission { entries: entries.collect(), actor: client() };
        self.store.submit(&[submission], self.now, false).await?;
        Ok(())
    }

    pub async fn cancel_any(&mut self) -> Result<()> {
        let number = self.rng.random_range(0..self.truth.owed.len().max(1));
        self.cancel(number).await
    }

    pub async fn cancel(&mut self, number: usize) -> Result<()> {
        match cancel(&self.store, number, self.now).await? {
            None => self.note_cancelled(number),
            Some(objection) => self.note(format!("cancel {number}: {objection:?}")),
        }
        Ok(())
    }

    pub fn note_cancelled(&mut self, number: usize) {
        self.note(format!("payout {number} is cancelled"));
        if !std::mem::replace(&mut self.truth.owed[number].is_cancelled, true) {
            self.check_cancellation(number);
        }
    }
}

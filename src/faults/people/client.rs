//! The program that submits and cancels payouts.

use anyhow::Result;
use bitcoin::{Address, Network, Script, TxOut};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::client;
use crate::faults::run::Run;
use crate::faults::scenario::one_of;
use crate::faults::truth::{Owed, UNFUNDABLE};
use crate::faults::world::Owner;
use crate::ledger::BlockReason;
use crate::model::Priority::{self, High, Low, Normal};
use crate::model::{NewPayout, Sat, Timestamp};
use crate::store::{Decision, Objection, Store, Submission, Submitted};

pub fn address_of(script: &Script) -> Address {
    Address::from_script(script, Network::Regtest).unwrap()
}

fn entry(number: usize, owed: &Owed) -> Submitted {
    let payout = NewPayout {
        id: number.to_string().parse().unwrap(),
        address: address_of(&owed.output.script_pubkey),
        amount: owed.amount(),
        priority: owed.priority,
        subtract_fee: owed.bears_fee,
        metadata: None,
    };
    Submitted {
        payout,
        blocks: owed.is_cancelled.then_some(BlockReason::Manual).into_iter().collect(),
    }
}

pub async fn cancel(store: &Store, number: usize, now: Timestamp) -> Result<Option<Objection>> {
    Ok(store.decide(&number.to_string(), Decision::Cancel, &client(), now).await?)
}

impl Run {
    /// Mostly the clock then runs until a `normal` payout is due.
    pub async fn submit(&mut self) -> Result<()> {
        let first = self.truth.owed.len();
        for _ in 0..self.rng.random_range(1..4) {
            let priority = one_of(&[High, Low, Normal, Normal, Normal, Normal], &mut self.rng);
            let owed = self.invent_payout(priority);
            self.owe(owed);
        }
        self.submit_from(first.saturating_sub(1)).await?;
        if self.rng.random_ratio(3, 4) {
            self.wait(self.policy.urgency[Normal].max_wait);
        }
        Ok(())
    }

    pub fn owe(&mut self, owed: Owed) {
        let (number, Owed { output, priority, bears_fee, .. }) = (self.truth.owed.len(), &owed);
        let is_same = |other: &Owed| other.output.script_pubkey == output.script_pubkey;
        let customer = self.truth.owed.iter().position(is_same).unwrap_or(number);
        let own = if Owner::Deposit.owns(&output.script_pubkey) { ", ours" } else { "" };
        let (sat, net) = (output.value.to_sat(), if *bears_fee { ", less its fee" } else { "" });
        self.note(format!("submit {number}: {sat} to customer {customer}{own}, {priority}{net}"));
        self.truth.owed.push(owed);
    }

    /// A new customer's address, or one that has had a payout before.
    pub fn address_for(&mut self, amount: Sat) -> TxOut {
        let (scenario, rng) = (&self.scenario, &mut self.rng);
        let earlier = self.truth.owed.choose(rng).map(|earlier| &earlier.output.script_pubkey);
        if let Some(script) = earlier.filter(|_| rng.random_ratio(scenario.repeat_custom, 200)) {
            return TxOut { value: amount.into(), script_pubkey: script.clone() };
        }
        let is_own = rng.random_ratio(scenario.own_addresses, 100);
        let owner = if is_own { Owner::Deposit } else { Owner::Recipient };
        self.node.world.borrow_mut().fresh_output(owner, amount)
    }

    pub fn invent_payout(&mut self, priority: Priority) -> Owed {
        let is_repeat = self.rng.random_ratio(self.scenario.repeat_custom, 200);
        if let Some(twin) = self.truth.owed.choose(&mut self.rng).filter(|_| is_repeat) {
            return Owed { bears_fee: twin.bears_fee, ..Owed::new(twin.output.clone(), priority) };
        }
        let amount = Sat(self.rng.random_range(10_000..150_000));
        let output = match self.rng.random_range(0..40) {
            0 => self.node.world.borrow_mut().fresh_output(Owner::Shunned, amount),
            1 => self.node.world.borrow_mut().fresh_output(Owner::Recipient, UNFUNDABLE),
            _ => self.address_for(amount),
        };
        let is_bearer = |it: &Owed| it.bears_fee && it.output.script_pubkey == output.script_pubkey;
        let bears_fee = self.rng.random_ratio(self.scenario.bearers, 100)
            && Sat::from(output.value) != UNFUNDABLE
            && !self.truth.owed.iter().any(is_bearer);
        Owed { bears_fee, ..Owed::new(output, priority) }
    }

    /// Submitting a payout again is harmless, and after a restore it is the client's duty.
    pub async fn submit_from(&mut self, first: usize) -> Result<()> {
        let entries = self.truth.owed.iter().enumerate().skip(first);
        let known = self.list().await?.len();
        let entries = entries.filter(|&(number, owed)| !owed.is_cancelled || number >= known);
        let entries = entries.map(|(number, owed)| entry(number, owed));
        let submission = Submission { entries: entries.collect(), actor: client(), limit: None };
        self.store.submit(&[submission], self.now, false).await?;
        Ok(())
    }

    pub async fn cancel_any(&mut self) -> Result<()> {
        let number = self.rng.random_range(0..self.truth.owed.len().max(1));
        self.cancel(number).await
    }

    pub async fn cancel(&mut self, number: usize) -> Result<()> {
        self.read_wallet().await;
        let objection = cancel(&self.store, number, self.now).await?;
        self.daemon.keep_stops(self.now).await?;
        match objection {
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

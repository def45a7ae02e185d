//! What is really owed, and what each transaction was really for. The client and the operator keep
//! these records, and the daemon never sees them.

use std::collections::{BTreeMap, BTreeSet};

use bitcoin::{ScriptBuf, TxOut, Txid};

use super::world::{Lineage, Owner, World};
use crate::model::{Priority, Sat};

pub const UNFUNDABLE: Sat = Sat(1_000_000_000_000);

/// A payout as its client knows it. Its id is its place in the list.
pub struct Owed {
    pub output: TxOut,
    pub priority: Priority,
    /// `subtract_fee`. All such payouts to one address have one amount.
    pub bears_fee: bool,
    pub is_cancelled: bool,
    pub is_approved: bool,
    /// Every txid that payoutd ever gave for it.
    pub txids: BTreeSet<Txid>,
    /// The transactions that a person was shown when it was blocked.
    pub suspects: BTreeSet<Txid>,
    /// The one that they last named as its payment.
    pub named: Option<Txid>,
}

#[derive(Default)]
pub struct Truth {
    pub owed: Vec<Owed>,
    /// The payouts that the operator meant each transaction to settle, whatever its amounts.
    pub by_hand: BTreeMap<Txid, Vec<usize>>,
    pub blocklist: BTreeSet<ScriptBuf>,
    /// The amounts of the transfers that were asked for. A transfer's name is its place.
    pub transfers: Vec<Sat>,
    /// Cold storage's first addresses.
    pub cold: Vec<ScriptBuf>,
}

/// A transaction that pays some of a set of equal payouts, and is mined or still could be.
pub struct Carrier {
    pub txid: Txid,
    pub payments: usize,
    pub lineage: Lineage,
}

impl Owed {
    pub fn new(output: TxOut, priority: Priority) -> Self {
        let (bears_fee, is_cancelled, is_approved, txids, suspects, named) = Default::default();
        Self { output, priority, bears_fee, is_cancelled, is_approved, txids, suspects, named }
    }

    pub fn amount(&self) -> Sat {
        self.output.value.into()
    }

    pub fn is_payable(&self) -> bool {
        !self.is_cancelled
            && self.amount() < UNFUNDABLE
            && !Owner::Shunned.owns(&self.output.script_pubkey)
    }
}

/// The most payments that one chain could hold, if it holds those `chosen` and any of `others`.
pub fn most_payments<'a>(chosen: &mut Vec<&'a Carrier>, others: &[&'a Carrier]) -> usize {
    let mut most = chosen.iter().map(|carrier| carrier.payments).sum();
    for (place, &next) in others.iter().enumerate() {
        if chosen.iter().all(|c| c.txid != next.txid && c.lineage.agrees_with(&next.lineage)) {
            chosen.push(next);
            most = most_payments(chosen, &others[place + 1..]).max(most);
            chosen.pop();
        }
    }
    most
}

impl Truth {
    /// The payouts with this one's address and amount, itself included. Nothing on the chain tells
    /// them apart, so they are counted together.
    pub fn twins(&self, number: usize) -> impl Iterator<Item = usize> {
        (0..self.owed.len())
            .filter(move |&other| self.owed[other].output == self.owed[number].output)
    }

    /// One payout for each set of twins.
    pub fn distinct(&self) -> impl Iterator<Item = usize> {
        (0..self.owed.len()).filter(|&number| self.twins(number).next() == Some(number))
    }

    /// How often the payout and its twins may be paid.
    pub fn due(&self, number: usize) -> usize {
        let twins = self.twins(number).map(|twin| &self.owed[twin]);
        twins.filter(|twin| !twin.is_cancelled).count()
    }

    pub fn meant_for(&self, world: &World, txid: Txid) -> Option<&Vec<usize>> {
        self.by_hand.get(&world.original(txid))
    }

    /// Whether the output is what this payout asks for, less any fee that it bears.
    pub fn fits(&self, output: &TxOut, number: usize) -> bool {
        let owed = &self.owed[number];
        let is_net = || {
            output.script_pubkey == owed.output.script_pubkey
                && output.value < owed.output.value
                && self.owed.iter().all(|other| other.output != *output)
        };
        *output == owed.output || owed.bears_fee && is_net()
    }

    /// The first of the equal payouts that the output fits.
    pub fn payee(&self, output: &TxOut) -> Option<usize> {
        (0..self.owed.len()).find(|&number| self.fits(output, number))
    }

    pub fn is_listed(&self, number: usize) -> bool {
        self.blocklist.contains(&self.owed[number].output.script_pubkey)
    }

    /// How often the transaction pays the payout or a twin.
    pub fn payments(&self, world: &World, txid: Txid, number: usize) -> usize {
        let output = &self.owed[number].output;
        match self.meant_for(world, txid) {
            Some(meant) => meant.iter().filter(|&&n| self.owed[n].output == *output).count(),
            None => self.fitting(world, txid, number),
        }
    }

    /// How often it seems to, which is all that a restored database can go by.
    pub fn fitting(&self, world: &World, txid: Txid, number: usize) -> usize {
        world.payments(txid).filter(|paid| self.fits(paid, number)).count()
    }

    pub fn carriers(&self, world: &World, number: usize) -> Vec<Carrier> {
        let carrier = |&txid: &Txid| {
            let payments = Some(self.payments(world, txid, number)).filter(|&count| count > 0)?;
            Some(Carrier { txid, payments, lineage: world.lineage(txid)? })
        };
        world.let_out.keys().filter_map(carrier).collect()
    }

    /// Whether the records name this transaction, or a copy of it, for the payout.
    pub fn is_on_record(&self, world: &World, txid: Txid, number: usize) -> bool {
        let is_same = |&other: &Txid| {
            world.let_out.contains_key(&other) && world.original(other) == world.original(txid)
        };
        self.meant_for(world, txid).is_some_and(|meant| meant.contains(&number))
            || self.owed[number].txids.iter().any(is_same)
    }

    /// What a person makes of a transaction, with the records at hand. One that the client never
    /// heard of is the payout's if it has a fitting output that no twin accounts for.
    pub fn is_payment_of(&self, world: &World, txid: Txid, number: usize) -> bool {
        let is_on_record = self.is_on_record(world, txid, number);
        if is_on_record || self.meant_for(world, txid).is_some() {
            return is_on_record;
        }
        let is_rival = |&other: &Txid| world.share_a_coin(txid, other);
        let accounts_for_one = |&twin: &usize| {
            self.is_on_record(world, txid, twin) || self.owed[twin].txids.iter().any(is_rival)
        };
        let others = self.twins(number).filter(|&twin| twin != number);
        self.payments(world, txid, number) > others.filter(accounts_for_one).count()
    }
}

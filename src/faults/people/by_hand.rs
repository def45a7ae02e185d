//! The operator pays customers with transactions of their own making.

use std::collections::BTreeSet;

use anyhow::Result;
use bitcoin::{Amount, OutPoint, TxOut, Txid};
use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom, SliceRandom};

use super::decisions::txids_in;
use crate::faults::run::Run;
use crate::faults::scenario::one_of;
use crate::faults::truth::Truth;
use crate::faults::world::{Author, Owner, World, spending};
use crate::model::{BatchState, PayoutState, Sat};
use crate::store::{Page, PayoutView};

/// On top of the fees of what it replaces.
const FEE: Sat = Sat(12_000);
const LEAST_CHANGE: Sat = Sat(1000);

/// Which of the rescued batches' coins the payment spends. Free coins make up what is missing.
#[derive(Clone, Copy, Debug)]
enum Coins {
    All,
    AnyOne,
    Unrelated,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Amounts {
    Exact,
    /// One output for each address, as `createrawtransaction` demands.
    Merged,
    /// The customer is sent less, and the rest is settled some other way.
    Short,
}

/// What an operator pays who gets the amount wrong.
pub fn short_of(owed: Amount) -> Amount {
    owed / 3 * 2
}

/// An unspent coin of the wallet that an absent transaction rests on.
fn mined_coin_under(world: &World, txid: Txid) -> Option<OutPoint> {
    if !world.let_out.contains_key(&txid) || world.is_present(txid) {
        return None;
    }
    let unspent = world.unspent();
    let own = world.inputs(txid).find(|coin| unspent.contains(coin));
    own.or_else(|| world.inputs(txid).find_map(|coin| mined_coin_under(world, coin.txid)))
}

impl Run {
    /// Settles all or some of the payouts of up to three batches, or else one unsigned payout.
    pub async fn pay_by_hand(&mut self) -> Result<()> {
        let mut open: Vec<(usize, PayoutView)> =
            self.list().await?.into_iter().enumerate().collect();
        open.retain(|(number, payout)| {
            payout.state != PayoutState::Confirmed
                && self.truth.owed[*number].is_payable()
                && !self.truth.by_hand.values().flatten().any(|paid| paid == number)
        });
        let count = one_of(&[1, 1, 2, 3], &mut self.rng);
        let picked: Vec<_> = open.sample(&mut self.rng, count).collect();
        let is_rescued = |(number, payout): &&(usize, PayoutView)| {
            let is_with = |other: &PayoutView| other.txid.is_some() && other.txid == payout.txid;
            picked.iter().any(|(picked, other)| picked == number || is_with(other))
        };
        let is_whole = self.rng.random_ratio(3, 4);
        let rescued =
            if is_whole { open.iter().filter(is_rescued).collect() } else { picked.clone() };
        let numbers: Vec<usize> = rescued.iter().map(|(number, _)| *number).collect();
        let txids = rescued.iter().filter_map(|(_, payout)| payout.txid.as_ref()?.parse().ok());

        let choice = one_of(
            &[Coins::All, Coins::All, Coins::AnyOne, Coins::AnyOne, Coins::Unrelated],
            &mut self.rng,
        );
        let amounts = one_of(
            &[Amounts::Exact, Amounts::Exact, Amounts::Merged, Amounts::Merged, Amounts::Short],
            &mut self.rng,
        );
        let coins = self.coins_of(txids.collect(), choice);
        self.pay_from(coins, &numbers, amounts);
        Ok(())
    }

    /// Free coins make up what these lack.
    pub fn pay_from(
        &mut self,
        coins: Vec<OutPoint>,
        numbers: &[usize],
        amounts: Amounts,
    ) -> Option<Txid> {
        self.pay_outputs(coins, self.outputs_for(numbers, amounts), numbers)
    }

    pub fn pay_outputs(
        &mut self,
        coins: Vec<OutPoint>,
        outputs: Vec<TxOut>,
        numbers: &[usize],
    ) -> Option<Txid> {
        let txid = self.send_by_hand(coins, outputs)?;
        self.note(format!("{txid:.8} pays {numbers:?} by hand"));
        self.judge.note_hand_payment(&self.truth, &self.node.world.borrow(), txid, numbers);
        self.truth.by_hand.insert(txid, numbers.to_vec());
        Some(txid)
    }

    /// The daemon leaves a transaction that is not its own to the operator, who pays a miner to take it.
    pub async fn speed_up_outside_payments(&mut self, shown: &[PayoutView]) -> Result<()> {
        let asks = |it: &String| it.contains("made outside payoutd") || it.contains("bumpfee");
        let is_left = |it: &&PayoutView| it.reason.iter().any(asks);
        let payments = shown.iter().filter(is_left).filter_map(|it| it.txid.as_ref()?.parse().ok());
        let reasons = shown.iter().filter_map(|it| it.reason.as_deref());
        let rivals = reasons.filter(|it| it.contains("spent one of its coins")).flat_map(txids_in);
        let batches = self.store.batches_in(BatchState::Sent, Page::ALL).await?;
        let ancestors = batches.iter().filter_map(|it| it.reason.as_ref()).filter(|it| asks(it));
        for txid in payments.chain(rivals).chain(ancestors.flat_map(|it| txids_in(it))) {
            let mut world = self.node.world.borrow_mut();
            let package = world.with_ancestors([txid].into());
            let block: Vec<_> =
                world.mempool.iter().copied().filter(|it| package.contains(it)).collect();
            world.mine(&block);
        }
        Ok(())
    }

    /// An outside payment that no node takes could still be mined, so one of its coins is spent.
    pub fn void_absent_payments(&mut self, shown: &[PayoutView]) {
        let texts = shown.iter().flat_map(|it| [&it.reason, &it.txid]).flatten();
        for txid in texts.flat_map(|text| txids_in(text)).collect::<BTreeSet<_>>() {
            let Some(coin) = mined_coin_under(&self.node.world.borrow(), txid) else { continue };
            let output = self.node.world.borrow_mut().fresh_output(Owner::Change, LEAST_CHANGE);
            if let Some(rival) = self.send_by_hand(vec![coin], vec![output]) {
                self.note(format!("{rival:.8} takes a coin of {txid:.8}"));
                self.truth.by_hand.insert(rival, Vec::new());
            }
        }
    }

    /// A customer is sent money for some other cause, even the very amount of a payout.
    pub fn give(&mut self) {
        let Some(owed) = self.truth.owed.choose(&mut self.rng) else { return };
        let mut output = owed.output.clone();
        if self.rng.random() {
            output.value = Sat(self.rng.random_range(5000..9000)).into();
        }
        self.give_output(output);
    }

    pub fn give_output(&mut self, output: TxOut) -> Option<Txid> {
        let sat = output.value.to_sat();
        let txid = self.send_by_hand(Vec::new(), vec![output.clone()])?;
        // Versions that conflict are one payment, so a rival's equal output is this gift from now on.
        let (world, Truth { owed, by_hand, .. }) = (self.node.world.borrow(), &mut self.truth);
        for (_, meant) in by_hand.iter_mut().filter(|(old, _)| world.share_a_coin(**old, txid)) {
            meant.retain(|&number| owed[number].output != output);
        }
        drop(world);
        self.note(format!("{txid:.8} gives {sat} to a customer"));
        self.truth.by_hand.insert(txid, Vec::new());
        Some(txid)
    }

    fn coins_of(&mut self, batches: BTreeSet<Txid>, choice: Coins) -> Vec<OutPoint> {
        let world = self.node.world.borrow();
        let coins: BTreeSet<_> = batches.into_iter().flat_map(|txid| world.inputs(txid)).collect();
        match choice {
            Coins::All => coins.into_iter().collect(),
            Coins::AnyOne => coins.into_iter().choose(&mut self.rng).into_iter().collect(),
            Coins::Unrelated => Vec::new(),
        }
    }

    fn outputs_for(&self, numbers: &[usize], amounts: Amounts) -> Vec<TxOut> {
        let mut outputs: Vec<TxOut> = Vec::new();
        for output in numbers.iter().map(|&number| self.truth.owed[number].output.clone()) {
            let same = outputs.iter_mut().find(|other| other.script_pubkey == output.script_pubkey);
            match (amounts, same) {
                (Amounts::Merged, Some(same)) => same.value += output.value,
                (Amounts::Short, _) => {
                    outputs.push(TxOut { value: short_of(output.value), ..output })
                }
                _ => outputs.push(output),
            }
        }
        outputs
    }

    /// `None` if the wallet lacks the money, or the node refuses.
    fn send_by_hand(&mut self, mut coins: Vec<OutPoint>, mut outputs: Vec<TxOut>) -> Option<Txid> {
        outputs.first()?;
        let mut world = self.node.world.borrow_mut();
        let rivals = coins.iter().filter_map(|&coin| world.mempool_spender(coin)).collect();
        let displaced = world.with_descendants(rivals);
        let fee = world.total_fee(&displaced) * 2 + FEE;
        let needed = outputs.iter().map(|output| Sat::from(output.value)).sum::<Sat>() + fee;
        let mut free: Vec<OutPoint> =
            world.listed_coins().iter().map(|coin| coin.outpoint).collect();
        free.retain(|coin| !coins.contains(coin) && !displaced.contains(&coin.txid));
        free.shuffle(&mut self.rng);
        let change = loop {
            let change = coins.iter().map(|&coin| world.value(coin)).sum::<Sat>() - needed;
            if change >= LEAST_CHANGE {
                break change;
            }
            coins.push(free.pop()?);
        };
        outputs.push(world.fresh_output(Owner::Change, change));
        world.offer(&spending(&coins, outputs), Author::Operator)
    }
}

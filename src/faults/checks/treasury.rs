//! A transfer is made once, to cold storage, and with money that nobody is owed. A frozen coin stays.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use bitcoin::{OutPoint, Script, Transaction, TxOut, Txid};

use super::fees::{planned_weight, weight_of};
use super::{Before, Reached, Rule};
use crate::faults::run::Run;
use crate::faults::truth::{Carrier, most_payments};
use crate::faults::world::{Author, Owner, World};
use crate::model::{NotBumped, PayoutState, Sat, Stall};
use crate::plan::transaction::spends;
use crate::store::PayoutView;

/// The most that the daemon can count on: the wallet's coins as the chain has them. Its unconfirmed
/// change is no more than that, unless it rests on a deposit which a reorg has undone and may return.
pub fn mined_funds(world: &World) -> Sat {
    let spent = world
        .let_out
        .keys()
        .filter(|&&it| world.lineage(it).is_some())
        .flat_map(|&it| world.inputs(it));
    let is_undone = |coin: &OutPoint| {
        world.depth(coin.txid) == 0
            && !world.is_send(coin.txid)
            && world.own_outputs(coin.txid).any(|own| own == *coin)
    };
    let undone: BTreeSet<OutPoint> =
        spent.filter(|coin| world.let_out.contains_key(&coin.txid)).filter(is_undone).collect();
    // A wallet that misses a deposit still counts the change that comes of it.
    let own = |&txid: &Txid| {
        let outputs = (0..).zip(&world.let_out[&txid].output);
        let is_own = |script| Owner::Deposit.owns(script) || Owner::Change.owns(script);
        outputs
            .filter(move |(_, it)| is_own(&it.script_pubkey))
            .map(move |(vout, _)| OutPoint::new(txid, vout))
    };
    let coins = world.heights.keys().flat_map(own).chain(undone);

    let is_spent =
        |coin: &OutPoint| world.heights.keys().any(|&it| world.inputs(it).any(|it| it == *coin));
    coins.filter(|coin| !is_spent(coin)).map(|coin| world.value(coin)).sum()
}

impl Run {
    pub fn is_cold(&self, script: &Script) -> bool {
        self.truth.cold.iter().any(|cold| cold.as_script() == script)
    }

    fn transfers_in<'a>(&'a self, world: &'a World, txid: Txid) -> impl Iterator<Item = &'a TxOut> {
        world.payments(txid).filter(|output| self.is_cold(&output.script_pubkey))
    }

    /// The transactions that send this amount to any cold address, and are mined or still could be.
    pub fn transfer_carriers(&self, world: &World, amount: Sat) -> Vec<Carrier> {
        let carrier = |&txid: &Txid| {
            let outputs = self.transfers_in(world, txid).filter(|it| Sat::from(it.value) == amount);
            let payments = Some(outputs.count()).filter(|&count| count > 0)?;
            Some(Carrier { txid, payments, lineage: world.lineage(txid)? })
        };
        world.let_out.keys().filter_map(carrier).collect()
    }

    pub(super) fn check_transfers(
        &mut self,
        txid: Txid,
        before: &Before,
        shown: &[PayoutView],
    ) -> Result<()> {
        let (world, mut reached) = (self.node.world.borrow(), Vec::new());
        for output in self.transfers_in(&world, txid) {
            let amount = Sat::from(output.value);
            let carriers = self.transfer_carriers(&world, amount);
            let Some(new) = carriers.iter().find(|it| it.txid == txid) else { continue };
            let known = carriers.iter().filter(|it| {
                before.knowable.contains(&it.txid) || !before.let_out.contains(&it.txid)
            });
            let most = most_payments(&mut vec![new], &known.collect::<Vec<_>>());
            ensure!(most == 1, "with {txid:.8}, the transfer of {amount} can be made {most} times");

            let is_asked = self.truth.transfers.contains(&amount);
            let levels = self.settings.treasury.levels();
            ensure!(is_asked || levels.high.is_some(), "nobody asked for the transfer of {amount}");
            reached.push(if is_asked { Reached::Transfer } else { Reached::ExcessMoved });
            let signatures = &self.node.trace.borrow().signatures;
            if !is_asked && signatures.iter().any(|it| it.txid == txid) {
                self.check_excess(&world, txid, amount, before, shown)?;
            }
            // A version that was stored earlier was planned for the queue of its own time.
            if before.stored_transfers.contains(&amount) {
                continue;
            }
            let queue = still_queued(before, shown);
            let kept = levels.target.filter(|_| !is_asked).unwrap_or_default();
            let funds = before.mined_funds.max(mined_funds(&world));
            ensure!(
                funds - amount >= queue + kept,
                "{txid:.8} moves {amount} of {funds}, though {queue} is queued and {kept} must stay"
            );
        }
        drop(world);
        self.judge.reached.extend(reached);
        Ok(())
    }

    /// Rule 16: each version moves only what is still in excess, give or take a tenth of the target.
    /// Unless it pays someone else too, it keeps to a sweep's caps.
    fn check_excess(
        &self,
        world: &World,
        txid: Txid,
        amount: Sat,
        before: &Before,
        shown: &[PayoutView],
    ) -> Result<()> {
        let target = self.settings.treasury.levels().target.unwrap_or_default();
        let is_there = |coin: &&OutPoint| world.depth(coin.txid) > 0 && world.exists(**coin, &[]);
        let frozen = self.frozen_money();
        let frozen = frozen.iter().filter(is_there);
        let frozen: Sat = frozen.map(|&coin| world.value(coin)).sum();
        let funds =
            before.mined_funds.max(mined_funds(world)) - frozen - still_queued(before, shown);
        ensure!(
            funds - amount >= Sat(target.0 / 10 * 9),
            "{txid:.8} moves {amount} automatically, of {funds} that is neither frozen nor queued"
        );
        let (limits, fee) = (&self.policy.consolidation, world.fee(&world.let_out[&txid]));
        // A remainder too small for change goes to the miner, on top of the rate.
        let remainder = if world.has_change(txid) { Sat::ZERO } else { Sat(546) };
        let most =
            limits.max_rate.whole_fee(weight_of(world, txid) + planned_weight(0, 1)) + remainder;
        ensure!(
            world.payments(txid).count() > 1 || fee <= most.min(limits.daily_budget),
            "the automatic transfer {txid:.8} pays {fee}, more than a sweep may"
        );
        Ok(())
    }

    /// What automatic transfers are about to move. They must give way to a payout that needs it.
    pub(super) fn optional_funds(&self, world: &World) -> Sat {
        let is_free = |&&txid: &&Txid| {
            world.authors[&txid] == Author::Daemon
                && world.payments(txid).count() == 1
                && world.with_descendants([txid].into()).len() == 1
        };
        let moved =
            world.mempool.iter().filter(is_free).flat_map(|&it| self.transfers_in(world, it));
        moved.map(|it| Sat::from(it.value)).filter(|it| !self.truth.transfers.contains(it)).sum()
    }

    /// The coins that people have frozen, and all that the wallet gets from any spend of those.
    pub(super) fn frozen_money(&self) -> BTreeSet<OutPoint> {
        let (world, mut frozen) = (self.node.world.borrow(), self.judge.knowledge.frozen.clone());
        let mut new = Vec::from_iter(frozen.clone());
        while let Some(coin) = new.pop() {
            let spenders =
                world.let_out.keys().filter(|&&it| world.inputs(it).any(|it| it == coin));
            // A wallet that has forgotten the coin takes its spend for a deposit.
            let spenders = spenders
                .filter(|&&it| world.is_send(it) || self.judge.knowledge.spends.contains(&it));
            new.extend(
                spenders.flat_map(|&it| world.own_outputs(it)).filter(|&it| frozen.insert(it)),
            );
        }
        frozen
    }

    /// Only to stop a payment that spends it already may a frozen coin be spent again, and then
    /// nobody is paid.
    pub(super) fn check_frozen_are_kept(&mut self, txid: Txid) -> Result<()> {
        let world = self.node.world.borrow();
        let frozen = &self.frozen_money();
        for coin in world.inputs(txid).filter(|coin| frozen.contains(coin)) {
            ensure!(
                self.stops_a_payment(&world, txid, coin),
                "{txid:.8} spends the frozen coin {coin}"
            );
            ensure!(
                world.payments(txid).next().is_none(),
                "{txid:.8} pays from the frozen coin {coin}"
            );
        }
        let is_dropped = |coin| frozen.contains(&coin) && world.inputs(txid).all(|it| it != coin);
        for old in world.other_versions(txid).filter(|&old| world.inputs(old).any(is_dropped)) {
            self.judge.reached.insert(match world.payments(old).next() {
                Some(_) => Reached::FrozenCoinLeavesBatch,
                None => Reached::FrozenCoinLeavesSweep,
            });
        }
        Ok(())
    }

    /// To a restored database, a payment by hand can be a forgotten batch.
    fn stops_a_payment(&self, world: &World, txid: Txid, coin: OutPoint) -> bool {
        let is_stopped = |(old, _): &(Transaction, bool)| {
            let is_dropped = |paid: &TxOut| {
                !Owner::Change.owns(&paid.script_pubkey)
                    && world.payments(txid).all(|it| it != paid)
            };
            spends(old).any(|spent| spent == coin) && old.output.iter().any(is_dropped)
        };
        self.judge.stored.values().any(is_stopped)
            || world.let_out.keys().any(|&old| {
                (world.authors[&world.original(old)] == Author::Daemon
                    || self.judge.before_resume.contains(&old))
                    && world.inputs(old).any(|spent| spent == coin)
                    && world.payments(old).any(|paid| {
                        let count = |txid| world.payments(txid).filter(|it| *it == paid).count();
                        count(old) > count(txid)
                    })
            })
    }

    /// After an undisturbed cycle, a version in the mempool that spends a frozen coin has a true excuse.
    pub(super) async fn check_frozen_are_dropped(&mut self) -> Result<()> {
        let mempool = self.node.world.borrow().mempool.clone();
        for txid in mempool {
            let frozen = &self.frozen_money();
            let coin = self.node.world.borrow().inputs(txid).find(|coin| frozen.contains(coin));
            let Some(coin) = coin else { continue };
            let Some(id) = self.batch_of(txid).await? else { continue };
            let Some(batch) = self.store.batch(id).await? else { continue };
            let gives =
                |cause: String| batch.reason.as_ref().is_some_and(|it| it.ends_with(&cause));
            let is_excused = {
                let world = self.node.world.borrow();
                let versions: Vec<Txid> = world
                    .let_out
                    .keys()
                    .copied()
                    .filter(|&it| it == txid || world.share_a_coin(it, txid))
                    .collect();
                let meet_only_in_frozen = |one: Txid, other: Txid| {
                    let mut shared =
                        world.inputs(one).filter(|&it| world.inputs(other).any(|own| own == it));
                    shared.all(|coin| frozen.contains(&coin))
                };
                let is_binding = versions
                    .iter()
                    .any(|&one| versions.iter().any(|&it| meet_only_in_frozen(one, it)));
                let is_named = frozen.iter().any(|&coin| gives(Stall::Frozen(coin).to_string()));
                let unfrozen = world.inputs(txid).filter(|coin| !frozen.contains(coin));
                let means =
                    unfrozen.map(|coin| world.value(coin)).sum::<Sat>() + self.spare_funds(&world);
                let paid: Sat = world.payments(txid).map(|it| Sat::from(it.value)).sum();
                let fee = world.total_fee(&world.with_descendants([txid].into()));
                is_binding
                    && (is_named
                        || versions.iter().any(|&it| self.stops_a_payment(&world, it, coin)))
                    || gives(NotBumped::NoCoin.to_string()) && means < paid + fee * 4
                    || gives(NotBumped::SweepLimits.to_string())
                        && world.payments(txid).next().is_none()
                    || self.confirmed_obstacle(&batch, txid).is_some()
            };
            if !is_excused {
                let what =
                    format!("{txid:.8} still spends the frozen coin {coin}: {:?}", batch.reason);
                self.breach(Rule::Freezes, what);
            }
        }
        Ok(())
    }

    /// Whether each transfer that was asked for is in the chain, and on record as confirmed.
    pub async fn are_transfers_made(&self) -> Result<bool> {
        let (shown, world) = (self.list_transfers().await?, self.node.world.borrow());
        let is_made = |&amount: &Sat| {
            let is_confirmed =
                |it: &PayoutView| it.amount_sat == amount && it.state == PayoutState::Confirmed;
            let carriers = self.transfer_carriers(&world, amount);
            carriers.iter().any(|it| world.depth(it.txid) > 0) && shown.iter().any(is_confirmed)
        };
        Ok(self.truth.transfers.iter().all(is_made))
    }
}

fn still_queued(before: &Before, shown: &[PayoutView]) -> Sat {
    let is_waiting =
        |it: &&PayoutView| it.state == PayoutState::Queued && before.queued.contains(&it.seq);
    shown.iter().filter(is_waiting).map(|it| it.amount_sat).sum()
}

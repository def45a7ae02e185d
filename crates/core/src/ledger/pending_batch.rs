//! What a batch's next version must be.

use std::collections::{HashMap, HashSet};

use bitcoin::OutPoint;

use super::Ledger;
use super::graph::Prospect;
use super::records::{BatchRecord, PayoutRecord, TxRecord};
use super::status::Status;
use super::task::{Purpose, Task};
use crate::model::{BatchId, PayoutKey};

/// A batch that is in no block and can still get into one.
pub struct PendingBatch<'a> {
    /// The newest version that nothing stands in the way of.
    pub newest: &'a TxRecord,
    pub in_mempool: Option<&'a TxRecord>,
    /// The versions that may be sent, newest first.
    pub sendable: Vec<&'a TxRecord>,
    pub task: Task<'a>,
}

pub struct CoinsAtStake {
    /// The inputs, and the change of all that they are known to replace.
    pub own: Vec<OutPoint>,
    /// The payouts' outputs in what is replaced. Those to the wallet's own addresses are its coins too.
    pub paid: Vec<OutPoint>,
}

/// A payment that descends from the version in the mempool, and that a replacement would evict.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Dependant {
    LaterPayouts,
    HandPayment,
}

impl<'a> PendingBatch<'a> {
    /// The version that stands for the batch.
    pub fn current(&self) -> &'a TxRecord {
        self.in_mempool.unwrap_or(self.newest)
    }

    pub fn has_unwanted_version_in_mempool(&self) -> bool {
        self.in_mempool.is_some_and(|it| self.sendable.iter().all(|clean| clean.key != it.key))
    }

    /// For when nothing with a payout may be signed, or can be funded: no version yet can stop the exposed one.
    pub fn needs_whole_cancellation(&self) -> bool {
        let falls_short = match self.newest.payments.is_empty() {
            true => self.task.spend.len() < self.newest.transaction.input.len(),
            false => !self.task.is_met || self.to_sign().is_some(),
        };
        self.task.purpose.stops_a_payment() && falls_short
            || self.task.purpose == Purpose::DropFrozen
    }

    pub fn to_sign(&self) -> Option<&'a TxRecord> {
        self.sendable
            .first()
            .copied()
            .filter(|version| !version.is_signed() && version.key == self.newest.key)
    }
}

impl Ledger {
    pub fn pending_batch<'a>(&'a self, batch: &BatchRecord) -> Option<PendingBatch<'a>> {
        let graph = &self.graph;
        let has_coins = |version: &TxRecord| match graph.prospect(version) {
            Prospect::Minable => true,
            // What is left of its coins can make it impossible, should the deposit return.
            Prospect::MissingInputs => {
                self.has_long_lacked_inputs(version) && !self.sound_inputs(version).is_empty()
            }
            _ => false,
        };
        let is_open = |version: &&TxRecord| has_coins(version) && graph.opponent(version).is_none();
        let open: Vec<&TxRecord> = self.versions(batch.id).rev().filter(is_open).collect();
        let newest = *open.first()?;
        let (mut inputs, carried) =
            (self.sound_inputs(newest), HashSet::<_>::from_iter(newest.payouts()));
        // One that only a later version had may be paid by what beat that version.
        let can_rejoin = |key| carried.contains(&key) || self.may_carry(&inputs, [key].into_iter());
        let is_next = |it: &&PayoutRecord| self.is_wanted(it, batch) && can_rejoin(it.payee.key);
        // An automatic transfer that the newest version left out is not taken up again. Nor need
        // the versions that have it be stopped.
        let has_lapsed = |it: &PayoutRecord| it.is_automatic && !carried.contains(&it.payee.key);
        let is_harmless = |key| {
            self.payouts.get(&key).is_some_and(|it| has_lapsed(it) && self.is_wanted(it, batch))
        };
        let mut payouts: Vec<_> =
            self.members(batch.id).filter(|it| is_next(it) && !has_lapsed(it)).collect();
        let mut wanted: HashSet<PayoutKey> = payouts.iter().map(|it| it.payee.key).collect();
        let minable =
            open.iter().copied().filter(|version| graph.prospect(version) == Prospect::Minable);
        let is_all_wanted = |version: &TxRecord| {
            version.payouts().all(|key| wanted.contains(&key) || is_harmless(key))
        };
        let frozen =
            self.part_frozen(batch.id, &mut inputs, &wanted, !minable.clone().all(is_all_wanted));
        let is_recalled = frozen == Some(Purpose::RecallFrozen);
        if is_recalled {
            (payouts, wanted) = Default::default();
        }
        let is_clean = |version: &TxRecord| {
            version.payouts().all(|key| wanted.contains(&key) || !is_recalled && is_harmless(key))
        };
        let purpose = match (frozen, minable.clone().all(is_clean)) {
            (None | Some(Purpose::RecallFrozen), true) => Purpose::Pay,
            (frozen, _) => frozen.unwrap_or(Purpose::Stop),
        };
        let is_met = is_clean(newest)
            && newest.payments.len() >= wanted.len()
            && inputs.len() >= newest.transaction.input.len();
        let may_go = |version: &&TxRecord| {
            is_clean(version) && (is_recalled || !self.freezes.is_spent_by(version))
        };
        Some(PendingBatch {
            newest,
            in_mempool: open.iter().copied().find(|version| graph.in_mempool(version)),
            sendable: minable.filter(may_go).collect(),
            task: Task { pay: payouts, spend: inputs, spare: Vec::new(), purpose, is_met },
        })
    }

    /// What came to rest on the batch since its newest version was planned, and now keeps that from
    /// being sent. Our own payouts give way to a cancellation or a freeze, since we can send them again.
    pub fn withheld_for(&self, batch: &PendingBatch) -> Option<Dependant> {
        let replaced = batch.in_mempool.filter(|it| it.key != batch.newest.key)?;
        let dependant = self.dependant_of(replaced, batch.newest);
        let only_pays = batch.task.purpose == Purpose::Pay && !self.freezes.is_spent_by(replaced);
        dependant.filter(|&it| it == Dependant::HandPayment || only_pays)
    }

    /// The planner has weighed the batches that are older than the replacement.
    fn dependant_of(&self, version: &TxRecord, replacement: &TxRecord) -> Option<Dependant> {
        let (graph, children) = (&self.graph, self.graph.children(version));
        let weigh = |child: &TxRecord| match child.batch() {
            None => Some(Dependant::HandPayment),
            Some(_) => {
                let is_later = !child.payments.is_empty() && child.key > replacement.key;
                is_later
                    .then_some(Dependant::LaterPayouts)
                    .max(self.dependant_of(child, replacement))
            }
        };
        children.filter(|child| graph.in_mempool(child)).filter_map(weigh).max()
    }

    /// Whether the batch should still pay it.
    fn is_wanted(&self, payout: &PayoutRecord, batch: &BatchRecord) -> bool {
        let carriers = self.live_carriers(payout.payee.key).map(|(entry, _)| entry);
        let ours = carriers.clone().filter(|entry| entry.batch() == Some(batch.id));
        // As when a payment by hand spends only the coin that a fee bump added: it and the first
        // version could both be mined, so the batch gives way.
        let could_pay_too =
            |outside: &TxRecord| ours.clone().any(|version| !self.graph.excludes(version, outside));
        payout.status.is_in_flight()
            && payout.last_batch == Some(batch.id)
            && !self.is_withdrawn(payout, Some(batch.id))
            && !self.is_paid(payout)
            && !carriers.clone().filter(|entry| entry.is_outside()).any(could_pay_too)
    }

    /// Whether its deposit has been gone for as long as a reorg is taken to last.
    pub(super) fn has_long_lacked_inputs(&self, version: &TxRecord) -> bool {
        let chain = &self.graph.chain;
        self.graph.prospect(version) == Prospect::MissingInputs
            && chain.tip >= version.made_at().saturating_add(chain.finality)
    }

    pub(super) fn sound_inputs(&self, version: &TxRecord) -> Vec<OutPoint> {
        let is_sound =
            |&coin: &OutPoint| self.graph.prospect_of_spending(coin) == Prospect::Minable;
        version.inputs().filter(is_sound).collect()
    }

    /// Whether a payout that stands so counts on an outside transaction, and no version of ours could pay it.
    pub fn is_paid_only_outside(&self, payout: PayoutKey, status: &Status) -> bool {
        status.txid().is_some() && self.live_carriers(payout).all(|(it, _)| it.is_outside())
    }

    /// The coins whose spenders in the mempool a transaction with these inputs would evict.
    pub fn coins_at_stake(&self, inputs: impl Iterator<Item = OutPoint>) -> CoinsAtStake {
        let (mut coins, mut evicted) = (Vec::from_iter(inputs), HashSet::new());
        let (mut paid, mut place) = (Vec::new(), 0);
        while let Some(&coin) = coins.get(place) {
            let spenders = self.graph.spenders(coin).filter(|it| self.graph.in_mempool(it));
            for spender in spenders.filter(|it| evicted.insert(it.key)) {
                let Some(txid) = spender.txid() else { continue };
                coins.extend(spender.other_outputs().map(|(vout, _)| OutPoint::new(txid, vout)));
                paid.extend(spender.payments.iter().map(|it| OutPoint::new(txid, it.vout)));
            }
            place += 1;
        }
        CoinsAtStake { own: coins, paid }
    }

    /// Outside transactions that a payout counts on, and that have dropped out of the mempool.
    pub fn absent_outside_carriers(&self) -> impl Iterator<Item = &TxRecord> {
        let is_counted_on = |entry: &TxRecord, key| {
            let payout = self.payouts.get(&key);
            payout.is_some_and(|payout| {
                payout.status.is_in_flight() && payout.status.txid() == entry.txid()
            })
        };
        let is_absent = |entry: &&TxRecord| {
            entry.is_outside()
                && !entry.is_mined()
                && !self.graph.in_mempool(entry)
                && !self.freezes.is_spent_by(entry)
        };
        self.graph
            .entries()
            .filter(is_absent)
            .filter(move |entry| entry.payouts().any(|key| is_counted_on(entry, key)))
    }

    /// Our batches that stand in the way of a carrier, each with the payouts that can only wait for it
    /// to be mined.
    pub fn in_the_way(&self) -> HashMap<BatchId, Vec<&PayoutRecord>> {
        let mut in_the_way: HashMap<_, Vec<_>> = HashMap::new();
        for payout in
            self.payouts.values().filter(|it| it.status.is_in_flight() && !it.is_automatic)
        {
            let is_stranded = payout.status.txid().is_none();
            let carriers = self.live_carriers(payout.payee.key).filter(|_| is_stranded);
            let opponents =
                carriers.filter_map(|(carrier, _)| self.graph.opponent(carrier)?.batch());
            // Nobody can decide on a recalled payout before the recall is final.
            let recall = payout.last_batch.filter(|&id| self.is_recalled(Some(id)));
            for batch in opponents.chain(recall) {
                in_the_way.entry(batch).or_default().push(payout);
            }
        }
        in_the_way
    }
}

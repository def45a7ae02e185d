//! A txid is not an identity: whatever spends a carrier's coin pays the payouts that it contains.

use std::collections::{BTreeMap, HashMap, HashSet};

use bitcoin::{OutPoint, ScriptBuf};

use super::Ledger;
use super::graph::Prospect;
use super::records::{Finality, Payment, TxKey, TxRecord};
use crate::model::{BatchId, Method, Payee, PayoutKey};
use crate::plan::transaction::locate;

/// Outputs of an outside transaction that pay these payouts.
#[derive(Debug)]
pub struct Claim {
    pub tx: TxKey,
    pub outputs: Vec<(PayoutKey, u32)>,
}

/// An outside transaction that is a version of our batch in all but name, such as a miner's variant
/// the work of `bumpfee`, or one that a restore has forgotten.
#[derive(Debug)]
pub struct TakeOver {
    pub tx: TxKey,
    pub home: Home,
    /// Its inputs that the batch did not have.
    pub added: Vec<OutPoint>,
    /// Its outputs that pay no payout. They are the wallet's, but must be proved to be its change
    /// (rule 11), since one to a deposit address may be a payout that the records have forgotten.
    pub change: Vec<ScriptBuf>,
}

/// The batch that it becomes a version of.
#[derive(Clone, Copy, Debug)]
pub enum Home {
    Batch(BatchId),
    New(Method),
}

impl Ledger {
    /// Only an exact output is claimed. Any other stays unexplained, and so goes to a person.
    pub fn claims(&self) -> Vec<Claim> {
        let mut claimants: HashMap<PayoutKey, Vec<TxKey>> = HashMap::new();
        let claim = |outside: &TxRecord| {
            let mut payees = self.displaced_by(outside);
            // The claims of this round are not yet among the carriers.
            let is_excluded =
                |&other: &TxKey| self.graph.excludes(self.graph.entry(other), outside);
            payees.retain(|payee| claimants.get(&payee.key).into_iter().flatten().all(is_excluded));
            let booked = outside.payments.iter().map(|payment| payment.vout);
            let taken: Vec<u32> = booked
                .chain(outside.outsider().into_iter().flat_map(|it| it.dismissed.clone()))
                .collect();
            let found = payees.iter().zip(locate(&payees, &outside.transaction, &taken));
            let outputs: Vec<_> =
                found.filter_map(|(payee, vout)| Some((payee.key, vout?))).collect();
            for &(payout, _) in &outputs {
                claimants.entry(payout).or_default().push(outside.key);
            }
            (!outputs.is_empty()).then_some(Claim { tx: outside.key, outputs })
        };
        self.live_outside().filter_map(claim).collect()
    }

    pub fn take_overs(&self) -> Vec<TakeOver> {
        let take_over = |outside: &TxRecord| {
            let home =
                self.batch_copied_by(outside).map(Home::Batch).or_else(|| self.home_of(outside))?;
            let batch =
                if let Home::Batch(id) = home { Some(self.batches.get(&id)?) } else { None };
            let is_of_another_batch = |rival: &TxRecord| {
                !rival.is_outside()
                    && rival.batch() != batch.map(|it| it.id)
                    && self.graph.is_live(rival)
            };
            if self.graph.rivals(outside).any(is_of_another_batch) {
                return None;
            }
            let known: HashSet<OutPoint> =
                batch.iter().flat_map(|it| &it.coins).map(|coin| coin.outpoint).collect();
            let added = outside.inputs().filter(|coin| !known.contains(coin)).collect();
            let change = outside.other_outputs().map(|(_, to)| to.script_pubkey.clone()).collect();
            Some(TakeOver { tx: outside.key, home, added, change })
        };
        self.live_outside().filter_map(take_over).collect()
    }

    fn batch_copied_by(&self, outside: &TxRecord) -> Option<BatchId> {
        let batch = self.graph.rivals(outside).find(|ours| is_copy_of(outside, ours))?.batch()?;
        // What a person adopted stays theirs: its amounts need not be the batch's.
        let is_still_ours =
            |key| self.payouts.get(&key).is_some_and(|payout| payout.last_batch == Some(batch));
        outside.payouts().all(is_still_ours).then_some(batch)
    }

    /// A forgotten transaction is ours again if it stands, has nothing but exact payouts and change,
    /// and rules out every other version of its batch and every other carrier of its payouts.
    fn home_of(&self, forgotten: &TxRecord) -> Option<Home> {
        let graph = &self.graph;
        let is_ruled_out = |it: &TxRecord| it.key == forgotten.key || graph.excludes(it, forgotten);
        let is_its_own = |payment: &Payment| {
            let output = forgotten.transaction.output.get(payment.vout as usize);
            self.payouts.get(&payment.payout).is_some_and(|it| output == Some(&it.payee.output()))
                && self.live_carriers(payment.payout).all(|(carrier, _)| is_ruled_out(carrier))
        };
        let vouts: HashSet<u32> = forgotten.payments.iter().map(|payment| payment.vout).collect();
        let is_ours = forgotten.outsider().is_some_and(|it| it.is_forgotten)
            && !graph.has_lost(forgotten)
            && graph.opponent(forgotten).is_none()
            && vouts.len() == forgotten.payments.len()
            && forgotten.payments.iter().all(is_its_own)
            && forgotten.pays_only_payouts();
        if !is_ours {
            return None;
        }
        if let Some(batch) =
            graph.rivals(forgotten).filter(|it| graph.is_live(it)).find_map(|it| it.batch())
        {
            let mut versions = self.versions(batch).filter(|version| graph.is_live(version));
            // One that pays nobody stopped the batch for a reason that is lost, so it is not undone.
            let keeps_paying =
                !forgotten.payments.is_empty() || versions.clone().all(|it| it.payments.is_empty());
            return (keeps_paying && versions.all(is_ruled_out)).then_some(Home::Batch(batch));
        }
        // What is mined needs no fee bump.
        if forgotten.is_mined() {
            return None;
        }
        let is_unmined = |coin: OutPoint| graph.named(coin.txid).is_some_and(|it| !it.is_mined());
        let has_rival = graph.rivals(forgotten).any(|rival| !rival.payments.is_empty());
        match forgotten.adopted().first() {
            Some(&(_, batch)) => {
                self.versions(batch).next().is_none().then_some(Home::Batch(batch))
            }
            None if !forgotten.payments.is_empty() => Some(Home::New(Method::Fallback)),
            None if has_rival => None,
            None if forgotten.inputs().any(is_unmined) => Some(Home::New(Method::Child)),
            None => Some(Home::New(Method::Consolidation)),
        }
    }

    fn live_outside(&self) -> impl Iterator<Item = &TxRecord> {
        let is_live = |entry: &&TxRecord| self.graph.prospect(entry) != Prospect::Dead;
        self.graph.entries().filter(|entry| entry.is_outside()).filter(is_live)
    }

    /// The unpaid payouts whose carriers have a coin in common with this transaction, in the order in
    /// which they take its outputs.
    fn displaced_by(&self, outside: &TxRecord) -> Vec<Payee> {
        // Once another outside transaction has beaten a carrier, its other coins are free for any use.
        let has_won_first = |other: &TxRecord| {
            other.key != outside.key
                && other.is_outside()
                && other.is_mined()
                && !self.graph.excludes(other, outside)
        };
        let rivals = self.graph.rivals(outside).filter(|rival| {
            rival.finality != Finality::Dead && !self.graph.rivals(rival).any(has_won_first)
        });
        let rivals: BTreeMap<TxKey, &TxRecord> = rivals.map(|rival| (rival.key, rival)).collect();
        let displaced = rivals.values().flat_map(|rival| rival.payouts());
        let mut payouts: BTreeMap<_, _> =
            displaced.filter_map(|key| Some((key, self.payouts.get(&key)?))).collect();
        outside.payouts().for_each(|claimed| _ = payouts.remove(&claimed));
        let from_our_versions: HashSet<PayoutKey> = rivals
            .values()
            .filter(|rival| !rival.is_outside())
            .flat_map(|ours| ours.payouts())
            .collect();
        // If it could be mined beside another carrier, one of the two may be meant for an equal payout,
        // which is for a person to say. Only a batch that it took a coin from gives way to it.
        let stands_beside = |key, carrier: &TxRecord| {
            let gives_way = !carrier.is_outside() && from_our_versions.contains(&key);
            !gives_way && !self.graph.excludes(carrier, outside)
        };
        // A payout that may be paid already takes no output but a copy's. A person is being asked about
        // it, and would not see that this one was meant for an equal payout.
        let may_be_a_copy = rivals.values().any(|rival| keeps_inputs_of(outside, rival));
        payouts.retain(|&key, payout| {
            !payout.is_cancelled
                && !self.is_paid(payout)
                && !self.live_carriers(key).any(|(carrier, _)| stands_beside(key, carrier))
                && (may_be_a_copy || !payout.status.is_in_doubt())
        });
        let mut payees: Vec<Payee> = payouts.into_values().map(|it| it.payee.clone()).collect();
        // Of two equal payouts, one that an older version can still pay must not take the output, or
        // the other would be signed anew while that version lives.
        payees.sort_by_cached_key(|payee| {
            self.live_carriers(payee.key).any(|(carrier, _)| !self.graph.excludes(carrier, outside))
        });
        payees
    }
}

/// Whether it keeps every input of our version, and pays the same payouts and nobody else.
fn is_copy_of(outside: &TxRecord, ours: &TxRecord) -> bool {
    if ours.is_outside() || ours.finality == Finality::Dead || !ours.payouts().eq(outside.payouts())
    {
        return false;
    }
    keeps_inputs_of(outside, ours) && outside.pays_only_payouts()
}

fn keeps_inputs_of(outside: &TxRecord, rival: &TxRecord) -> bool {
    let spent: HashSet<OutPoint> = outside.inputs().collect();
    rival.inputs().all(|coin| spent.contains(&coin))
}

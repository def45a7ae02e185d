//! Where each payout and batch stands. Only the chain proves that a payout was not paid.

use std::collections::BTreeSet;

use super::{
    BatchRecord, BatchStatus, BlockReason, BlockReasons, Depth, Finality, Flight, Hitch, Ledger,
    Origin, PaidBy, PayoutRecord, PendingBatch, Presence, Prospect, Status, TxKey, TxRecord,
};
use crate::model::{BatchId, BatchState, PayoutKey, PayoutState, Sat};

/// All that differs from the records.
#[derive(Debug, Default)]
pub struct Verdicts {
    pub payouts: Vec<(PayoutKey, Status)>,
    pub batches: Vec<(BatchId, BatchStatus)>,
    pub transactions: Vec<(TxKey, Finality, Presence)>,
    /// Whether one of these bears on the findings. A transaction that is final leaves the ledger, so
    /// that may be the last chance to notice one.
    pub needs_review: bool,
}

impl Verdicts {
    pub fn is_empty(&self) -> bool {
        self.payouts.is_empty() && self.batches.is_empty() && self.transactions.is_empty()
    }
}

impl Status {
    /// Of a payout that is new, and so has nothing to its name but these.
    pub fn on_arrival(blocks: BlockReasons) -> Self {
        Self::Queued.unless_blocked(blocks.in_force(false, false))
    }

    fn unless_blocked(self, reasons: BlockReasons) -> Self {
        match reasons {
            BlockReasons::NONE => self,
            reasons => Self::Blocked { reasons, is_signed: self.is_signed() },
        }
    }
}

impl Ledger {
    /// Judges everything, and returns what the database must follow with.
    pub fn judge_all(&mut self) -> Verdicts {
        let mut verdicts = self.judge(self.payouts.keys().copied().collect(), |_| true);
        let changed = |entry: &TxRecord| {
            let (finality, presence) = (self.finality(entry), self.presence(entry));
            ((finality, presence) != (entry.finality, entry.presence))
                .then_some((entry.key, finality, presence))
        };
        verdicts.transactions = self.graph.entries().filter_map(changed).collect();
        verdicts.needs_review = self.has_second_payment();
        for &(key, finality, presence) in &verdicts.transactions {
            if let Some(entry) = self.graph.entry_mut(key) {
                verdicts.needs_review |= entry.is_outside();
                (entry.finality, entry.presence) = (finality, presence);
            }
        }
        verdicts
    }

    /// For a decision on these payouts: judges them, those that share a carrier with them, and the
    /// batches of all. Only the leader, who has just read the wallet, may stop following a batch.
    pub fn judge_around(&mut self, keys: &[PayoutKey]) -> Verdicts {
        let carriers = keys.iter().flat_map(|&key| self.live_carriers(key));
        let carriers: BTreeSet<TxKey> = carriers.map(|(entry, _)| entry.key).collect();
        let joined = carriers.iter().flat_map(|&tx| self.graph.entry(tx).payouts());
        let joined: BTreeSet<PayoutKey> = joined.chain(keys.iter().copied()).collect();
        let payouts = joined.iter().filter_map(|key| self.payouts.get(key));
        let batches: BTreeSet<BatchId> =
            payouts.flat_map(|it| [it.status.batch(), it.last_batch]).flatten().collect();
        let mut verdicts = self.judge(joined.into_iter().collect(), |id| batches.contains(&id));
        verdicts.batches.iter_mut().for_each(|(_, verdict)| verdict.watched = true);
        verdicts
    }

    fn judge(&mut self, keys: Vec<PayoutKey>, is_touched: impl Fn(BatchId) -> bool) -> Verdicts {
        let changed = |key| {
            let payout = self.payouts.get(&key)?;
            Some((key, self.judge_payout(payout)?)).filter(|new| new.1 != payout.status)
        };
        let payouts: Vec<_> = keys.into_iter().filter_map(changed).collect();
        for &(key, status) in &payouts {
            self.payouts.entry(key).and_modify(|payout| payout.status = status);
        }
        let batches = self.batches.values().filter(|it| it.status.state != BatchState::Held);
        let changed = |batch: &BatchRecord| {
            Some((batch.id, self.judge_batch(batch))).filter(|new| new.1 != batch.status)
        };
        let batches: Vec<_> = batches.filter(|it| is_touched(it.id)).filter_map(changed).collect();
        for &(id, verdict) in &batches {
            self.batches.entry(id).and_modify(|batch| {
                batch.status = verdict;
                batch.reason.take_if(|_| !verdict.is_pending());
            });
        }
        Verdicts { payouts, batches, ..Verdicts::default() }
    }

    pub(super) fn is_paid(&self, payout: &PayoutRecord) -> bool {
        self.is_settled(payout)
            || self.live_carriers(payout.payee.key).any(|(entry, _)| entry.is_mined())
    }

    /// Whether it was paid for good, by a transaction that the ledger has no more cause to hold.
    fn is_settled(&self, payout: &PayoutRecord) -> bool {
        payout.status.is_final()
            && payout.status.txid().is_some_and(|txid| self.graph.named(txid).is_none())
    }

    /// Whether a mined carrier is not the one on record, as when a payout was paid twice.
    pub fn has_second_payment(&self) -> bool {
        let is_other = |entry: &TxRecord, key| {
            self.payouts.get(&key).is_some_and(|payout| payout.status.txid() != entry.txid())
        };
        let mut mined = self.graph.entries().filter(|entry| entry.is_mined());
        mined.any(|entry| entry.payouts().any(|key| is_other(entry, key)))
    }

    fn finality(&self, entry: &TxRecord) -> Finality {
        let chain = &self.graph.chain;
        match self.graph.prospect(entry) {
            Prospect::Mined if chain.is_deep(entry.height, chain.finality) => Finality::Final,
            Prospect::Dead => Finality::Dead,
            Prospect::MissingInputs if entry.finality == Finality::WrittenOff => {
                Finality::WrittenOff
            }
            _ => Finality::Open,
        }
    }

    fn presence(&self, entry: &TxRecord) -> Presence {
        if self.graph.in_mempool(entry) {
            Presence::Mempool
        } else if self.graph.has_lost(entry) || self.graph.opponent(entry).is_some() {
            Presence::Displaced
        } else {
            Presence::Absent
        }
    }

    /// `None` if its last verdict stands for good.
    fn judge_payout(&self, payout: &PayoutRecord) -> Option<Status> {
        let key = payout.payee.key;
        if self.is_settled(payout) {
            return None;
        }
        // The chain overrules every decision. They are kept until no reorg can bring them back.
        if let Some(paid) = self.judge_mined(payout) {
            return Some(paid);
        }
        let signed_in = payout.last_batch.filter(|_| self.is_signed(key));
        let (free, blocks) = match (payout.held_by, signed_in) {
            _ if payout.is_cancelled => return Some(Status::Cancelled),
            (Some(batch), _) => return Some(Status::Held(batch)),
            (None, None) => (Status::Queued, payout.blocks),
            (None, Some(batch)) if self.rests_on_lost_deposit(key) => {
                (self.judge_pending(payout, batch), payout.blocks.with(BlockReason::Deposit))
            }
            (None, Some(batch)) => (self.judge_pending(payout, batch), payout.blocks),
        };
        let in_force = blocks.in_force(free.is_signed(), self.is_paid_only_outside(key, &free));
        Some(free.unless_blocked(in_force))
    }

    fn judge_mined(&self, payout: &PayoutRecord) -> Option<Status> {
        let (key, chain) = (payout.payee.key, &self.graph.chain);
        let mined = self.live_carriers(key).filter(|(entry, _)| entry.is_mined());
        let (entry, payment) = mined.min_by_key(|(entry, _)| entry.height)?;
        let depth = match entry.height {
            height if chain.is_deep(height, chain.finality) => Depth::Final,
            height if chain.is_deep(height, chain.confirmations) => Depth::Confirmed,
            _ => Depth::Shallow,
        };
        Some(Status::Mined {
            batch: entry.batch_for(key).or(payout.last_batch)?,
            output: PaidBy { txid: entry.txid()?, vout: payment.vout, fee: payment.fee },
            height: entry.height?,
            depth,
        })
    }

    /// No next version can rule out a carrier that is not ours, or has no coin but the vanished ones.
    fn rests_on_lost_deposit(&self, payout: PayoutKey) -> bool {
        let mut carriers = self.live_carriers(payout).map(|(entry, _)| entry);
        carriers.clone().all(|entry| self.has_long_lacked_inputs(entry))
            && carriers.any(|entry| entry.is_outside() || self.sound_inputs(entry).is_empty())
    }

    /// For a payout that has live carriers, none of them mined.
    fn judge_pending(&self, payout: &PayoutRecord, batch: BatchId) -> Status {
        let (graph, carriers) = (&self.graph, self.live_carriers(payout.payee.key));
        let is_hopeful = |entry: &TxRecord| {
            graph.prospect(entry) == Prospect::Minable && graph.opponent(entry).is_none()
        };
        let hopeful = carriers.clone().filter(|(entry, _)| is_hopeful(entry));
        let likeliest = hopeful.max_by_key(|(entry, _)| {
            (graph.in_mempool(entry), entry.is_signed(), !entry.is_outside())
        });
        if let Some((entry, payment)) = likeliest {
            // A batch that is mined has no wait of its own to explain.
            let is_left_out = entry.is_outside() && self.versions(batch).any(|it| it.is_mined());
            let flight = match Flight::of(entry.txid(), payment) {
                Flight::By(output) if is_left_out => Flight::ByOutsider(output),
                flight => flight,
            };
            return Status::Sent { batch, flight };
        }
        let is_recalled = payout.blocks.has(BlockReason::Recalled);
        let hitch = match carriers
            .rev()
            .find_map(|(entry, _)| graph.opponent(entry))
            .map(|it| &it.origin)
        {
            None | Some(Origin::Signed(..)) if self.is_recalled(Some(batch)) => {
                Hitch::Recalled(batch)
            }
            Some(&(Origin::Signed(_, txid) | Origin::Outside(txid, _))) if is_recalled => {
                Hitch::BeatenUnderRecall(txid)
            }
            Some(&Origin::Signed(winner, _)) => Hitch::LeftOut(winner),
            Some(&Origin::Outside(txid, _)) => Hitch::Beaten(txid),
            _ => Hitch::DepositUndone,
        };
        Status::Sent { batch, flight: Flight::Stranded(hitch) }
    }

    fn judge_batch(&self, batch: &BatchRecord) -> BatchStatus {
        let (graph, chain) = (&self.graph, &self.graph.chain);
        let versions = self.versions(batch.id);
        // An adopted payment may yet be mined after its payout has gone on without it.
        let adopted = self.adopted.get(&batch.id).into_iter().flatten();
        let followed = versions.clone().chain(adopted.map(|&key| graph.entry(key)));
        let members = self.members(batch.id).map(|payout| &payout.status);
        let members: Vec<&Status> = members.filter(|it| it.batch() == Some(batch.id)).collect();
        let outside_payer =
            |status: &Status| graph.named(status.txid()?).filter(|payer| payer.is_outside());
        let paid_outside = members.iter().filter(|status| outside_payer(status).is_some());
        let outside_fees: Sat = paid_outside.filter_map(|it| Some(it.output()?.fee)).sum();
        let pending_batch = self.pending_batch(batch);
        let mined = versions.clone().find(|version| version.is_mined());
        let pending = pending_batch.as_ref().map(PendingBatch::current);
        let outside = members.iter().find_map(|status| outside_payer(status));
        let own =
            mined.or(pending.filter(|version| outside.is_none() || graph.in_mempool(version)));
        let current = own.or(outside);

        let had_payouts = versions.clone().any(|version| !version.payments.is_empty());
        let is_confirmed_here = |status: &Status| {
            status.state() == PayoutState::Confirmed && status.batch() == Some(batch.id)
        };
        let mut carried = versions.clone().flat_map(TxRecord::payouts);
        let is_all_paid = !members.is_empty()
            && members.iter().copied().all(is_confirmed_here)
            && carried
                .all(|key| self.payouts.get(&key).is_some_and(|it| is_confirmed_here(&it.status)));
        let is_awaited = members.iter().any(|status| status.is_signed() && !status.is_final());
        let state = match mined {
            // A cancellation that pays nobody has done its work only once it is final.
            Some(version) if had_payouts && version.payments.is_empty() && !is_all_paid => {
                let is_final = chain.is_deep(version.height, chain.finality);
                if is_final { BatchState::Conflicted } else { BatchState::Sent }
            }
            Some(version) if chain.is_deep(version.height, chain.confirmations) => {
                BatchState::Confirmed
            }
            Some(_) => BatchState::Sent,
            None if is_all_paid && pending_batch.is_none() => BatchState::Confirmed,
            None if is_awaited
                || followed.clone().any(|it| !it.is_mined() && graph.is_live(it)) =>
            {
                BatchState::Sent
            }
            None => BatchState::Conflicted,
        };
        let is_unsettled = |version: &TxRecord| {
            matches!(self.finality(version), Finality::Open | Finality::WrittenOff)
        };
        BatchStatus {
            state,
            txid: current.and_then(|entry| entry.txid()),
            height: current.and_then(|entry| entry.height),
            vsize: own
                .filter(|version| version.is_signed())
                .map(|version| version.transaction.vsize() as u32),
            fee_sat: own.map_or(Sat::ZERO, |version| version.fee) + outside_fees,
            to_sign: pending_batch
                .and_then(|pending_batch| pending_batch.to_sign())
                .map(|version| version.key),
            watched: is_awaited || followed.clone().any(is_unsettled),
        }
    }
}

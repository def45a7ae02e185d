//! Where each payout and batch stands. Only the chain proves that a payout was not paid.

use super::Ledger;
use super::blocks::{BlockReason, BlockReasons};
use super::graph::Prospect;
use super::records::{
    BatchRecord, BatchStanding, Finality, PayoutRecord, Standing, TxKey, TxRecord,
};
use crate::model::{BatchId, BatchState, PayoutKey, PayoutState, Sat};

/// All that differs from the records.
#[derive(Debug, Default)]
pub struct Settlement {
    pub payouts: Vec<(PayoutKey, Standing)>,
    pub blocks: Vec<(PayoutKey, BlockReasons)>,
    pub batches: Vec<(BatchId, BatchStanding)>,
    pub finalities: Vec<(TxKey, Finality)>,
    /// A transaction that is final leaves the ledger, so this may be the last chance to notice one.
    pub has_second_payment: bool,
}

impl Settlement {
    pub fn is_empty(&self) -> bool {
        self.payouts.is_empty()
            && self.blocks.is_empty()
            && self.batches.is_empty()
            && self.finalities.is_empty()
    }
}

impl Ledger {
    /// Brings the ledger in line with the chain, and returns what the database must follow with.
    pub fn settle(&mut self) -> Settlement {
        let mut settlement = Settlement::default();
        for (&key, payout) in &self.payouts {
            let (verdict, blocks) = self.judge_payout(payout);
            settlement.payouts.extend((verdict != payout.standing).then_some((key, verdict)));
            settlement.blocks.extend((blocks != payout.blocks).then_some((key, blocks)));
        }
        for (key, blocks) in &settlement.blocks {
            self.payouts.entry(*key).and_modify(|payout| payout.blocks = blocks.clone());
        }
        for (key, verdict) in &settlement.payouts {
            self.payouts.entry(*key).and_modify(|payout| payout.standing = verdict.clone());
        }
        for batch in self.batches.values().filter(|batch| batch.standing.state != BatchState::Held)
        {
            let verdict = self.judge_batch(batch);
            settlement.batches.extend((verdict != batch.standing).then_some((batch.id, verdict)));
        }
        for &(id, verdict) in &settlement.batches {
            self.batches.entry(id).and_modify(|batch| {
                batch.standing = verdict;
                batch.reason.take_if(|_| !verdict.is_pending());
            });
        }
        let changed = |entry: &TxRecord| {
            Some((entry.key, self.finality(entry))).filter(|new| new.1 != entry.finality)
        };
        settlement.finalities = self.graph.entries().filter_map(changed).collect();
        settlement.has_second_payment = self.has_second_payment();
        settlement
    }

    pub(super) fn is_paid(&self, payout: &PayoutRecord) -> bool {
        self.is_settled(payout)
            || self.live_carriers(payout.payee.key).any(|(entry, _)| entry.height.is_some())
    }

    /// Whether it was paid for good, by a transaction that the ledger has no more cause to hold.
    fn is_settled(&self, payout: &PayoutRecord) -> bool {
        payout.standing.is_final
            && payout.standing.txid.is_some_and(|txid| self.graph.named(txid).is_none())
    }

    /// Whether a mined carrier is not the one on record, as when a payout was paid twice.
    pub fn has_second_payment(&self) -> bool {
        let is_other = |entry: &TxRecord, key| {
            self.payouts.get(&key).is_some_and(|payout| payout.standing.txid != entry.txid)
        };
        let mut mined = self.graph.entries().filter(|entry| entry.height.is_some());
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

    fn judge_payout(&self, payout: &PayoutRecord) -> (Standing, BlockReasons) {
        use PayoutState::{Cancelled, Held, Queued};
        let (key, record, blocks) = (payout.payee.key, &payout.standing, payout.blocks.clone());
        if self.is_settled(payout) {
            return (record.clone(), blocks);
        }
        // The chain overrules every block. They are kept until no reorg can bring them back.
        if let Some(paid) = self.judge_mined(payout) {
            let blocks = if paid.is_final { BlockReasons::default() } else { blocks };
            return (paid, blocks);
        }
        let is_signed = self.live_carriers(key).next().is_some();
        if matches!(record.state, Cancelled | Held) || record.state == Queued && !is_signed {
            return (Standing { is_signed, ..record.clone() }, blocks);
        }
        let mut blocks = match is_signed && self.rests_on_lost_deposit(key) {
            true => blocks.with(BlockReason::Deposit),
            false => blocks.without(BlockReason::Deposit),
        };
        if record.is_signed && !is_signed && self.is_recalled(payout.last_batch) {
            blocks = blocks.with(BlockReason::Recalled);
        }
        let free = if is_signed { self.judge_pending(payout) } else { Standing::unsigned(Queued) };
        let in_force = blocks.in_force(is_signed, self.is_paid_only_outside(key, &free));
        (in_force.standing(is_signed).unwrap_or(free), blocks)
    }

    fn judge_mined(&self, payout: &PayoutRecord) -> Option<Standing> {
        let (key, chain) = (payout.payee.key, &self.graph.chain);
        let mined = self.live_carriers(key).filter(|(entry, _)| entry.height.is_some());
        let (entry, payment) = mined.min_by_key(|(entry, _)| entry.height)?;
        let is_confirmed = chain.is_deep(entry.height, chain.confirmations);
        let batch = entry.batch_for(key).or(payout.last_batch);
        Some(Standing {
            state: if is_confirmed { PayoutState::Confirmed } else { PayoutState::Sent },
            height: entry.height,
            is_final: chain.is_deep(entry.height, chain.finality),
            ..Standing::sent(batch, entry.txid.zip(Some(payment)))
        })
    }

    /// No next version can rule out a carrier that is not ours, or has no coin but the vanished ones.
    fn rests_on_lost_deposit(&self, payout: PayoutKey) -> bool {
        let mut carriers = self.live_carriers(payout).map(|(entry, _)| entry);
        carriers.clone().all(|entry| self.has_long_lacked_inputs(entry))
            && carriers.any(|entry| entry.batch.is_none() || self.sound_inputs(entry).is_empty())
    }

    /// For a payout that has live carriers, none of them mined.
    fn judge_pending(&self, payout: &PayoutRecord) -> Standing {
        let (graph, carriers) = (&self.graph, self.live_carriers(payout.payee.key));
        let is_hopeful = |entry: &TxRecord| {
            graph.prospect(entry) == Prospect::Minable && graph.opponent(entry).is_none()
        };
        let hopeful = carriers.clone().filter(|(entry, _)| is_hopeful(entry));
        let likeliest = hopeful.max_by_key(|(entry, _)| {
            (graph.in_mempool(entry), entry.txid.is_some(), entry.batch.is_some())
        });
        if let Some((entry, payment)) = likeliest {
            // A batch that is mined has no wait of its own to explain.
            let mut versions = payout.last_batch.into_iter().flat_map(|id| self.versions(id));
            let is_left_out = entry.batch.is_none() && versions.any(|it| it.height.is_some());
            let reason = entry.txid.filter(|_| is_left_out).map(|txid| {
                format!(
                    "its batch was mined without it, and {txid}, which pays it, was made outside payoutd; if that is slow, bump it with the node's bumpfee"
                )
            });
            let sent = Standing::sent(payout.last_batch, entry.txid.zip(Some(payment)));
            return Standing { reason, ..sent };
        }
        let opponent = carriers.rev().find_map(|(entry, _)| graph.opponent(entry));
        let is_opposed_from_outside = opponent.is_some_and(|it| it.batch.is_none());
        if let Some(batch) = payout.last_batch.filter(|&id| self.is_recalled(Some(id)))
            && !is_opposed_from_outside
        {
            let reason = format!(
                "batch {batch} was recalled; once that is final it will be blocked, to be cancelled or released"
            );
            return Standing { reason: Some(reason), ..Standing::sent(Some(batch), None) };
        }
        let reason = match opponent {
            Some(TxRecord { txid: Some(txid), .. }) if self.is_under_recall(payout) => format!(
                "transaction {txid} spent one of its coins; once that is final it will be blocked, since it was recalled"
            ),
            Some(TxRecord { batch: None, txid: Some(txid), .. }) => format!(
                "transaction {txid} spent one of its coins; unpaid payouts return to the queue once that is final"
            ),
            Some(TxRecord { batch: Some(batch), .. }) => format!(
                "a version of batch {batch} went ahead without it; it follows at once on that one's change or on a coin that was added for it, or else once that version is final"
            ),
            _ => "its batch spends a deposit that a reorg undid; it waits to see whether that returns".to_owned(),
        };
        Standing { reason: Some(reason), ..Standing::sent(payout.last_batch, None) }
    }

    fn judge_batch(&self, batch: &BatchRecord) -> BatchStanding {
        let (graph, chain) = (&self.graph, &self.graph.chain);
        let versions = self.versions(batch.id);
        // An adopted payment may yet be mined after its payout has gone on without it.
        let adopted = self.adopted.get(&batch.id).into_iter().flatten();
        let followed = versions.clone().chain(adopted.map(|&key| graph.entry(key)));
        let members: Vec<&Standing> = self
            .members(batch.id)
            .map(|payout| &payout.standing)
            .filter(|standing| standing.batch == Some(batch.id))
            .collect();
        let outside_payer =
            |standing: &Standing| graph.named(standing.txid?).filter(|payer| payer.batch.is_none());
        let outside_fees: Sat = members
            .iter()
            .filter(|standing| outside_payer(standing).is_some())
            .filter_map(|standing| standing.fee_sat)
            .sum();
        let pending_batch = self.pending_batch(batch);
        let mined = versions.clone().find(|version| version.height.is_some());
        let pending = pending_batch
            .as_ref()
            .map(|pending_batch| pending_batch.in_mempool.unwrap_or(pending_batch.newest));
        let outside = members.iter().find_map(|standing| outside_payer(standing));
        let own =
            mined.or(pending.filter(|version| outside.is_none() || graph.in_mempool(version)));
        let current = own.or(outside);

        let had_payouts = versions.clone().any(|version| !version.payments.is_empty());
        let is_paid_outside = |key| {
            let standing = self.payouts.get(&key).map(|payout| &payout.standing);
            standing.is_some_and(|standing| {
                standing.state == PayoutState::Confirmed && standing.batch == Some(batch.id)
            })
        };
        let is_all_paid = !members.is_empty()
            && members.iter().all(|standing| standing.state == PayoutState::Confirmed)
            && versions.clone().flat_map(TxRecord::payouts).all(is_paid_outside);
        let is_awaited = members.iter().any(|standing| standing.is_signed && !standing.is_final);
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
                || followed.clone().any(|it| it.height.is_none() && graph.is_live(it)) =>
            {
                BatchState::Sent
            }
            None => BatchState::Conflicted,
        };
        let is_unsettled = |version: &TxRecord| {
            matches!(self.finality(version), Finality::Open | Finality::WrittenOff)
        };
        BatchStanding {
            state,
            txid: current.and_then(|entry| entry.txid),
            height: current.and_then(|entry| entry.height),
            vsize: own
                .filter(|version| version.txid.is_some())
                .map(|version| version.transaction.vsize() as u32),
            fee_sat: own.map_or(Sat::ZERO, |version| version.fee) + outside_fees,
            to_sign: pending_batch
                .and_then(|pending_batch| pending_batch.to_sign())
                .map(|version| version.key),
            watched: is_awaited || followed.clone().any(is_unsettled),
        }
    }
}

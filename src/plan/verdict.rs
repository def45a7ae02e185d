//! What the chain says about a signed batch. Only this module decides that a payout was paid, or
//! that it never can be.

use std::collections::HashSet;

use bitcoin::{OutPoint, Transaction, Txid};

use super::transaction::{locate, shares, spends};
use crate::model::{BatchState, Height, Payee, Sat, output_weight};

/// A transaction that spends a coin of the batch.
#[derive(Clone, Debug)]
pub struct Spender {
    /// `None` while it is with an outside signer.
    pub txid: Option<Txid>,
    pub transaction: Transaction,
    pub fee: Sat,
    /// The output that a bump may take from.
    pub change_vout: Option<u32>,
    pub height: Option<Height>,
    /// Outputs that already pay the payouts of other batches.
    pub taken: Vec<u32>,
}

/// The chain as last seen, and how deep is deep enough.
#[derive(Default)]
pub struct Chain {
    pub tip: Height,
    pub confirmations: u32,
    pub finality: u32,
    pub mempool: HashSet<Txid>,
    /// Transactions that the wallet knows to have lost to a final conflict.
    pub void: HashSet<Txid>,
}

pub struct Evidence<'a> {
    pub payees: &'a [Payee],
    /// What we signed, oldest first. An adopted batch has none.
    pub versions: &'a [Spender],
    /// Everything else that spends one of their inputs.
    pub rivals: &'a [Spender],
    /// The part of the first version's fee that swept coins. The payouts do not share it.
    pub sweep_fee: Sat,
}

/// The transaction that pays a payout, or is expected to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Payment {
    pub txid: Txid,
    pub vout: u32,
    pub height: Option<Height>,
    pub fee: Sat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Pending(Option<Payment>),
    Paid(Payment),
    /// Nothing signed can pay it any more, so it returns to the queue.
    Unpaid,
    /// Unpaid, but this transaction sent its address another amount. A person must look.
    Doubtful(Txid),
}

/// What the batch needs next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Course {
    /// Ours to broadcast and to bump.
    Ours,
    /// In a block, or in the mempool as someone else's version: only time is needed.
    Watch,
    /// Another transaction has taken a coin without paying everyone.
    Contested(Txid),
}

#[derive(Debug)]
pub struct Verdict<'a> {
    pub state: BatchState,
    pub course: Course,
    /// The transaction that stands for the batch.
    pub current: Option<&'a Spender>,
    /// One for each payee.
    pub fates: Vec<Fate>,
    pub fee: Sat,
}

impl Fate {
    pub fn payment(&self) -> Option<Payment> {
        match *self {
            Self::Pending(payment) => payment,
            Self::Paid(payment) => Some(payment),
            Self::Unpaid | Self::Doubtful(_) => None,
        }
    }
}

impl Chain {
    fn is_deep(&self, height: Option<Height>, depth: u32) -> bool {
        height.is_some_and(|height| (self.tip + 1).saturating_sub(height) >= depth)
    }

    pub fn in_mempool(&self, spender: &Spender) -> bool {
        spender.txid.is_some_and(|txid| self.mempool.contains(&txid))
    }
}

impl Spender {
    fn conflicts_with(&self, other: &Self) -> bool {
        let mine: HashSet<OutPoint> = spends(&self.transaction).collect();
        self.txid != other.txid && spends(&other.transaction).any(|coin| mine.contains(&coin))
    }
}

impl<'a> Evidence<'a> {
    pub fn judge(&self, chain: &Chain) -> Verdict<'a> {
        if let Some(mined) = self.versions.iter().find(|version| version.height.is_some()) {
            return self.paid_by(&[mined], chain);
        }
        // A txid is not an identity: whatever spent our coins pays the payouts that it contains.
        let mut present: Vec<&Spender> = self.present_rivals(chain).collect();
        present.sort_by_key(|rival| rival.height.is_none());
        let by_rivals = self.paid_by(&present, chain);
        let is_paid = |fate: &Fate| *fate != Fate::Pending(None);
        let stands_in = |rival: &&Spender| {
            let spent: HashSet<OutPoint> = spends(&rival.transaction).collect();
            self.versions
                .first()
                .is_some_and(|first| spends(&first.transaction).all(|coin| spent.contains(&coin)))
        };
        let all_paid = if self.payees.is_empty() {
            present.iter().any(stands_in)
        } else {
            by_rivals.fates.iter().all(is_paid)
        };
        if all_paid {
            return by_rivals;
        }
        let final_rival = |rival: &&Spender| chain.is_deep(rival.height, chain.finality);
        if self.is_dead(chain) && present.iter().all(final_rival) {
            return self.conflicted(by_rivals, &present);
        }
        let open = self.unopposed(chain).into_iter();
        match open.min_by_key(|version| (!chain.in_mempool(version), version.txid.is_none())) {
            Some(ours) if !by_rivals.fates.iter().any(is_paid) => {
                Verdict { course: Course::Ours, ..self.paid_by(&[ours], chain) }
            }
            _ => {
                let rival = present.iter().find_map(|rival| rival.txid);
                let course = rival.map_or(Course::Watch, Course::Contested);
                Verdict { state: BatchState::Sent, course, ..by_rivals }
            }
        }
    }

    /// The carriers that nothing in a block or in the mempool stands in the way of, newest first.
    pub fn unopposed(&self, chain: &Chain) -> Vec<&'a Spender> {
        let is_free = |version: &&Spender| {
            self.present_rivals(chain).all(|rival| !version.conflicts_with(rival))
        };
        self.carriers().rev().filter(is_free).collect()
    }

    /// What is meant to pay the batch: our versions, or else what a person adopted in their place.
    fn carriers(&self) -> impl DoubleEndedIterator<Item = &'a Spender> {
        let is_adopted = |rival: &&Spender| {
            self.versions.is_empty()
                && self.outputs_in(rival, self.payees).iter().any(Option::is_some)
        };
        self.versions.iter().chain(self.rivals.iter().filter(is_adopted))
    }

    fn present_rivals(&self, chain: &Chain) -> impl Iterator<Item = &'a Spender> {
        self.rivals.iter().filter(|rival| rival.height.is_some() || chain.in_mempool(rival))
    }

    /// Whether every transaction that could pay the batch has lost a coin for good.
    fn is_dead(&self, chain: &Chain) -> bool {
        let is_beaten = |carrier: &Spender| {
            let beats = |rival: &Spender| {
                chain.is_deep(rival.height, chain.finality) && carrier.conflicts_with(rival)
            };
            self.rivals.iter().any(beats)
                || spends(&carrier.transaction).any(|coin| chain.void.contains(&coin.txid))
                || carrier.txid.is_some_and(|txid| chain.void.contains(&txid))
        };
        self.carriers()
            .all(|carrier| chain.is_deep(carrier.height, chain.finality) || is_beaten(carrier))
    }

    fn conflicted(&self, mut verdict: Verdict<'a>, rivals: &[&Spender]) -> Verdict<'a> {
        for (fate, payee) in verdict.fates.iter_mut().zip(self.payees) {
            let is_odd = |output: &bitcoin::TxOut| {
                output.script_pubkey == payee.script
                    && !self.payees.iter().any(|other| other.output() == *output)
            };
            let odd = rivals.iter().find(|rival| {
                rival.taken.is_empty() && rival.transaction.output.iter().any(is_odd)
            });
            if *fate == Fate::Pending(None) {
                *fate = odd.and_then(|rival| rival.txid).map_or(Fate::Unpaid, Fate::Doubtful);
            }
        }
        Verdict { state: BatchState::Conflicted, ..verdict }
    }

    /// The verdict if these transactions are the ones that count.
    fn paid_by(&self, payers: &[&'a Spender], chain: &Chain) -> Verdict<'a> {
        let mut fates = vec![Fate::Pending(None); self.payees.len()];
        let (mut current, mut total_fee) = (None, Sat::ZERO);
        for &payer in payers {
            let open: Vec<usize> =
                (0..fates.len()).filter(|&i| fates[i] == Fate::Pending(None)).collect();
            let payees: Vec<Payee> = open.iter().map(|&i| self.payees[i].clone()).collect();
            let outputs = open.into_iter().zip(self.outputs_in(payer, &payees));
            let paid: Vec<(usize, u32)> =
                outputs.filter_map(|(i, vout)| Some((i, vout?))).collect();
            if paid.is_empty() && (current.is_some() || !self.payees.is_empty()) {
                continue;
            }
            current = current.or(Some(payer));
            total_fee += payer.fee;
            let Some(txid) = payer.txid else { continue };
            let weights: Vec<_> =
                paid.iter().map(|&(i, _)| output_weight(&self.payees[i].script)).collect();
            for (&(i, vout), fee) in
                paid.iter().zip(shares(payer.fee - self.swept_part(payer.fee), &weights))
            {
                let payment = Payment { txid, vout, height: payer.height, fee };
                let is_deep = chain.is_deep(payer.height, chain.confirmations);
                fates[i] = if is_deep { Fate::Paid(payment) } else { Fate::Pending(Some(payment)) };
            }
        }
        let confirmed = current
            .is_some_and(|payer| chain.is_deep(payer.height, chain.confirmations))
            && fates.iter().all(|fate| matches!(fate, Fate::Paid(_)));
        let state = if confirmed { BatchState::Confirmed } else { BatchState::Sent };
        Verdict { state, course: Course::Watch, current, fates, fee: total_fee }
    }

    fn swept_part(&self, fee: Sat) -> Sat {
        let first_fee = self.versions.first().map_or(1, |first| first.fee.0.max(1));
        Sat((i128::from(fee.0) * i128::from(self.sweep_fee.0) / i128::from(first_fee)) as i64)
    }

    fn outputs_in(&self, payer: &Spender, payees: &[Payee]) -> Vec<Option<u32>> {
        let mut vouts = locate(payees, &payer.transaction, &payer.taken);
        // Whoever adopts a transaction accepts its amounts.
        for place in (0..payees.len()).filter(|_| self.versions.is_empty()) {
            let is_free = |vout: &u32| !payer.taken.contains(vout) && !vouts.contains(&Some(*vout));
            let to_address = (0..)
                .zip(&payer.transaction.output)
                .filter(|(_, o)| o.script_pubkey == payees[place].script);
            vouts[place] = vouts[place].or(to_address.map(|(vout, _)| vout).find(is_free));
        }
        vouts
    }
}

//! A truthful operator decides on blocked payouts, and looks only at the transactions shown.

use std::collections::BTreeSet;

use anyhow::Result;
use bitcoin::Txid;
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::by_hand::short_of;
use super::operator;
use crate::faults::run::Run;
use crate::faults::truth::Owed;
use crate::ledger::{BlockReason, Decision, Objection};
use crate::model::{PayoutState, WaitKind};
use crate::store::PayoutView;

const RELEASE: Decision = Decision::ReleaseFrom(BlockReason::Duplicate);

pub fn txids_in(text: &str) -> Vec<Txid> {
    text.split(|c: char| !c.is_ascii_hexdigit()).filter_map(|word| word.parse().ok()).collect()
}

impl Run {
    /// What `payoutd show` gives as the causes of a payout's block.
    pub async fn blocks_shown(&self, payout: &PayoutView) -> Result<Vec<BlockReason>> {
        Ok(match payout.state {
            PayoutState::Blocked => self.store.blocks(payout.seq).await?.iter().collect(),
            _ => Vec::new(),
        })
    }

    pub async fn decide_all(&mut self) -> Result<()> {
        let shown = self.list().await?;
        self.decide_on(&shown).await
    }

    pub async fn decide_on(&mut self, shown: &[PayoutView]) -> Result<()> {
        self.decide_on_transfers().await?;
        for payout in shown.iter().filter(|payout| payout.state == PayoutState::Blocked) {
            let number: usize = payout.id.parse()?;
            // An earlier decision of this round may have freed it.
            let blocks = self.blocks_shown(payout).await?;
            let Some(&block) = blocks.choose(&mut self.rng) else { continue };
            match block {
                BlockReason::Duplicate | BlockReason::Deposit => {}
                // The client has told the operator that it was refunded.
                _ if self.truth.owed[number].is_cancelled => {
                    self.cancel(number).await?;
                    continue;
                }
                _ => {}
            }
            match block {
                BlockReason::Approval => self.decide(number, Decision::Approve(1)).await?,
                BlockReason::Blocklist | BlockReason::Recalled | BlockReason::Manual
                    if self.rng.random() =>
                {
                    self.cancel(number).await?
                }
                BlockReason::Blocklist => {
                    self.set_listed(number, false);
                    self.decide(number, Decision::ReleaseFrom(block)).await?;
                }
                BlockReason::Recalled | BlockReason::Manual | BlockReason::Restored => {
                    self.decide(number, Decision::ReleaseFrom(block)).await?
                }
                BlockReason::Deposit => self.look_for_deposit(number).await?,
                BlockReason::Duplicate => self.resolve(number, payout).await?,
            }
        }
        Ok(())
    }

    /// The operator writes a deposit off once a block explorer shows that it cannot return.
    async fn look_for_deposit(&mut self, number: usize) -> Result<()> {
        let mut carriers = self.truth.carriers(&self.node.world.borrow(), number);
        carriers.retain(|it| self.truth.is_payment_of(&self.node.world.borrow(), it.txid, number));
        // One that payoutd has named may have come back since its last cycle.
        let is_named = |txid| self.truth.owed[number].txids.contains(&txid);
        carriers.retain(|it| !self.node.world.borrow().is_present(it.txid) || is_named(it.txid));
        match carriers.first() {
            None => self.decide(number, Decision::ReleaseFrom(BlockReason::Deposit)).await?,
            Some(carrier) => self.node.world.borrow_mut().resend_with_ancestors(carrier.txid),
        }
        Ok(())
    }

    /// `--paid` if a transaction that is shown is its payment and stands. If none can be, it is
    /// released, or a gift is dismissed. Otherwise the operator sends that payment again and waits.
    async fn resolve(&mut self, number: usize, payout: &PayoutView) -> Result<()> {
        let mut shown = BTreeSet::from_iter(txids_in(payout.reason.as_deref().unwrap_or_default()));
        let candidates = self.store.candidates(payout.seq).await?;
        shown.extend(candidates.iter().map(|it| it.txid));
        // Who has named one of two payments before stands by that.
        let Owed { named, suspects, .. } = &self.truth.owed[number];
        let named = named.filter(|_| suspects.is_superset(&shown));
        if let Some(Some(txid)) = self.pending_payment(number, &named.into_iter().collect())
            && self.put(number, Decision::MarkPaid(Some(txid))).await?.is_none()
        {
            return Ok(());
        }
        self.truth.owed[number].suspects.extend(&shown);
        let names: Vec<_> = shown.iter().map(|txid| format!("{txid:.8}")).collect();
        self.note(format!("payout {number} is blocked by {}", names.join(", ")));
        let gift =
            shown.iter().find(|txid| self.truth.by_hand.get(*txid).is_some_and(Vec::is_empty));
        let is_clear = shown.len() == 1 && candidates.len() == 1;
        match (self.pending_payment(number, &shown), gift, self.rng.random_range(0..8)) {
            (Some(Some(_)), _, 0..4) if is_clear => {
                self.decide(number, Decision::MarkPaid(None)).await
            }
            (Some(Some(txid)), ..) => {
                self.truth.owed[number].named = Some(txid);
                let short = short_of(self.truth.owed[number].output.value).into();
                let meant =
                    candidates.iter().find(|it| it.txid == txid && it.unexplained_sat == short);
                self.decide(number, Decision::mark_paid(Some(txid), meant.map(|it| it.vout))).await
            }
            (Some(None), ..) => Ok(()),
            (None, Some(&gift), 0..4) => self.dismiss(gift).await,
            (None, _, 7) => self.decide(number, Decision::ReleaseAndCancel).await,
            (None, ..) => self.decide(number, RELEASE).await,
        }
    }

    /// Its own payment is booked to the twin, so it takes the twin's if that is a candidate.
    async fn resolve_for_twin(&mut self, number: usize, twin: usize) -> Result<()> {
        let candidates = self.store.candidates(self.list().await?[number].seq).await?;
        let may_be_meant = |txid: &Txid| {
            let meant = self.truth.meant_for(&self.node.world.borrow(), *txid);
            meant.is_none_or(|meant| meant.contains(&twin))
        };
        let shown = candidates.iter().map(|it| it.txid).filter(may_be_meant).collect();
        let decision = match self.pending_payment(twin, &shown) {
            Some(Some(txid)) => {
                let owed = self.truth.owed[number].amount();
                let outputs = candidates.iter().filter(|it| it.txid == txid);
                let meant = outputs.min_by_key(|it| (it.unexplained_sat - owed).0.abs());
                Decision::mark_paid(Some(txid), meant.map(|it| it.vout))
            }
            Some(None) => return Ok(()),
            None => RELEASE,
        };
        self.note(format!("payout {number} stands in for its twin {twin}"));
        match self.put(number, decision).await? {
            Some(Objection::Counted(outputs)) => self.count_payments(number, &outputs).await,
            _ => Ok(()),
        }
    }

    /// `None` if none of them can be its payment, and else the one that is mined or in the mempool.
    fn pending_payment(&self, number: usize, shown: &BTreeSet<Txid>) -> Option<Option<Txid>> {
        let mut world = self.node.world.borrow_mut();
        let is_payment = |&txid: &Txid| {
            world.lineage(txid).is_some() && self.truth.is_payment_of(&world, txid, number)
        };
        let payments: Vec<Txid> = shown.iter().copied().filter(is_payment).collect();
        payments.first()?;
        if !payments.iter().any(|&txid| world.is_present(txid)) {
            payments.iter().for_each(|&txid| world.resend_with_ancestors(txid));
        }
        Some(payments.into_iter().find(|&txid| world.is_present(txid)))
    }

    pub async fn decide(&mut self, number: usize, decision: Decision) -> Result<()> {
        match self.put(number, decision).await? {
            Some(Objection::BookedToEqual(twin)) => {
                self.resolve_for_twin(number, twin.parse()?).await
            }
            Some(Objection::Counted(outputs)) => self.count_payments(number, &outputs).await,
            _ => Ok(()),
        }
    }

    /// An output that was meant for none of the equal payouts is dismissed. Otherwise one is its payment.
    async fn count_payments(&mut self, number: usize, outputs: &[bitcoin::OutPoint]) -> Result<()> {
        let is_payment = |output: &&bitcoin::OutPoint| {
            let world = self.node.world.borrow();
            let (owed, value) = (&self.truth.owed, world.value(**output).into());
            let is_for_another = |&it: &usize| {
                [short_of(owed[it].output.value), owed[it].output.value].contains(&value)
                    && owed[it].output != owed[number].output
            };
            let is_for_it = match self.truth.meant_for(&world, output.txid) {
                Some(meant) => !meant.iter().any(is_for_another),
                None => world.output(**output).is_some_and(|it| self.truth.fits(it, number)),
            };
            world.lineage(output.txid).is_some()
                && self.truth.payments(&world, output.txid, number) > 0
                && is_for_it
        };
        let (payments, others): (Vec<_>, Vec<_>) = outputs.iter().partition(is_payment);
        if let Some(&&other) = others.first() {
            let meant = self.truth.meant_for(&self.node.world.borrow(), other.txid).cloned();
            let meant = meant.filter(|_| self.node.world.borrow().lineage(other.txid).is_some());
            let shown = self.list().await?;
            // It may be the part payment of another payout, which is decided on first.
            let is_asked_about = |&it: &usize| {
                it != number
                    && shown[it].address == shown[number].address
                    && shown[it].waits_for == Some(WaitKind::Duplicate)
            };
            if meant.is_some_and(|meant| meant.iter().any(is_asked_about)) {
                return Ok(());
            }
            return self.dismiss_output(other).await;
        }
        payments.iter().for_each(|it| self.node.world.borrow_mut().resend_with_ancestors(it.txid));
        let present = payments.iter().find(|it| self.node.world.borrow().is_present(it.txid));
        match present {
            Some(&&output) => self.put(number, Decision::MarkPaidAt(output)).await.map(drop),
            None => Ok(()),
        }
    }

    pub async fn put(&mut self, number: usize, decision: Decision) -> Result<Option<Objection>> {
        if decision.is_cancelling() {
            self.read_wallet().await;
        }
        let shown = self.blocks_shown(&self.list().await?[number]).await?;
        let objection =
            self.store.decide(&number.to_string(), decision, &operator(), self.now).await?;
        self.note(format!("{decision:.8?} {number}: {objection:?}"));
        if objection.is_none() {
            self.truth.owed[number].is_approved |= decision == Decision::Approve(1);
            self.judge.note_decision(number, decision, &shown);
            if matches!(decision, Decision::MarkPaid(_) | Decision::MarkPaidAt(_))
                && self.truth.owed[number].is_cancelled
            {
                self.judge.dismissed.extend(&self.truth.owed[number].suspects);
            }
            if decision == Decision::ReleaseAndCancel {
                self.note_cancelled(number);
            }
        }
        Ok(objection)
    }
}

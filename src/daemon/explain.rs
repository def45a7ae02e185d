//! The end of a cycle: every wait gets its reason, and every order its answer.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt::Display;

use anyhow::Result;
use tracing::{info, warn};

use super::cycle::Cycle;
use super::observe::Observation;
use crate::ledger::{BatchRecord, Dependant, Ledger, PendingBatch, Prospect, Purpose, TxKey};
use crate::model::{
    BatchId, BatchState, Declined, Dissolved, FeeRate, LateRemedy, Method, NotBumped, PayoutKey,
    Stall, WaitKind, blocks_late,
};
use crate::node::{Fault, Keys, Node, NodeError, Refusal};
use crate::plan::OLDER_RELAY_RATE;
use crate::plan::steps::{Action, Plan};
use crate::store::{NewBatch, NewVersion};

/// What came of a cycle's attempts.
#[derive(Default)]
pub(super) struct Outcomes {
    pub deliveries: HashMap<BatchId, Delivery>,
    /// Why each queued payout waits, or that its old reason no longer holds.
    pub payouts: BTreeMap<PayoutKey, Option<Stall>>,
    pub not_bumped: HashMap<BatchId, Declined>,
    pub not_swept: Option<Declined>,
    /// The queued transfers that were given their address in this cycle.
    pub transfers: HashSet<PayoutKey>,
    /// The one of them that moves the excess.
    pub automatic: Option<PayoutKey>,
    /// The batches that had an order to bump when the planner was asked.
    pub bump_orders: HashSet<BatchId>,
    /// The batches that got a new version or a descendant.
    bumped: HashSet<BatchId>,
    has_swept: bool,
    /// Whether nothing can be bid for, by a pause or for want of a rate.
    is_halted: bool,
    /// Whether what was stored has yet to be signed, sent or judged.
    pub needs_second_look: bool,
}

/// Why a batch's newest version is not in the mempool.
#[derive(Clone, Default)]
pub(super) struct Delivery {
    pub unsigned: Option<(TxKey, Stall)>,
    pub refusal: Option<Refusal>,
}

impl Outcomes {
    pub fn note_plan(&mut self, plan: &Plan, is_retry: bool) {
        self.payouts.extend(plan.waiting.iter().map(|&(key, wait)| (key, Some(Stall::Wait(wait)))));
        if !is_retry {
            let not_bumped = plan.not_bumped.iter();
            self.not_bumped.extend(not_bumped.map(|&(id, why)| (id, Declined::Bump(why))));
            self.not_swept = plan.not_swept.map(Declined::Sweep);
        }
    }

    /// The planner did not have these payouts in its queue, so it gave them no reason.
    pub fn note_dissolved(&mut self, held: &[(BatchId, Dissolved)], ledger: &Ledger) {
        for payout in held.iter().flat_map(|(id, _)| ledger.members(*id)) {
            self.payouts.entry(payout.payee.key).or_insert(Some(Stall::Dissolved));
        }
    }

    pub fn note_stored(
        &mut self,
        id: BatchId,
        batch: &NewBatch,
        version: &NewVersion,
        ledger: &Ledger,
    ) {
        batch.keys().for_each(|key| _ = self.payouts.remove(&key));
        self.has_swept |= batch.method == Method::Consolidation;
        self.needs_second_look |=
            version.txid.is_none() || batch.action != Action::New { parent: None };
        // Whatever lifts a transaction lifts its unconfirmed ancestors too.
        let mut coins: Vec<_> = batch.inputs.iter().map(|coin| coin.outpoint).collect();
        while let Some(coin) = coins.pop() {
            if let Some(parent) = ledger.graph.named(coin.txid).filter(|parent| !parent.is_mined())
                && parent.batch().is_some_and(|parent| self.bumped.insert(parent))
            {
                coins.extend(parent.inputs());
            }
        }
        self.bumped.insert(id);
        self.deliveries.remove(&id);
    }
}

impl<N: Node> Cycle<'_, N> {
    pub(super) async fn explain(&mut self) -> Result<()> {
        self.outcomes.is_halted = self.seen.wallet.paused || self.daemon.report.trouble.is_some();
        let mut changed = Vec::new();
        for batch in
            self.ledger.batches.values().filter(|batch| batch.status.state == BatchState::Sent)
        {
            let stall = stall_of_batch(self, batch);
            if stall.as_ref().map(Stall::to_string) != batch.reason {
                match &stall {
                    Some(stall) if stall.kind().needs_person() => {
                        warn!(batch = %batch.id, reason = stall.to_string(), "stuck")
                    }
                    Some(stall) => info!(batch = %batch.id, reason = stall.to_string(), "waiting"),
                    None => {}
                }
                changed.push((batch.id, stall));
            }
        }
        self.daemon.store.explain_batches(&changed).await?;
        if self.seen.is_news || !changed.is_empty() {
            self.daemon.store.tell_of_late_payouts(self.seen.tip, self.seen.now).await?;
        }
        self.answer_orders().await?;
        self.daemon
            .store
            .explain_payouts(
                &Vec::from_iter(std::mem::take(&mut self.outcomes.payouts)),
                self.seen.now,
            )
            .await?;
        self.review().await
    }

    /// Works out the findings, and tells of money that left, if anything bears on them.
    pub(super) async fn review(&self) -> Result<()> {
        let has_outsiders = self.ledger.graph.entries().any(|entry| entry.is_outside());
        if self.seen.is_news && (has_outsiders || self.ledger.has_second_payment())
            || self.daemon.store.wallet().await?.needs_review
        {
            self.daemon.store.review(self.seen.now).await?;
            if self.seen.wallet.restore.is_some() {
                return Ok(());
            }
            self.daemon
                .store
                .tell_of_outflows(self.daemon.settings.node.network, self.seen.now)
                .await?;
        }
        Ok(())
    }

    async fn answer_orders(&self) -> Result<()> {
        let halted = (self.seen.keys == Keys::Locked).then(|| NodeError::WalletLocked.to_string());
        for (batch, asked) in
            self.ledger.batches.values().filter_map(|batch| Some((batch, batch.bump?)))
        {
            // An order that came after the planner was asked is for the next cycle.
            if !self.outcomes.bump_orders.contains(&batch.id) {
                continue;
            }
            let reason =
                match (self.outcomes.not_bumped.get(&batch.id), stall_of_batch(self, batch)) {
                    (Some(reason), _) => reason.to_string(),
                    (None, Some(stall)) => stall.to_string(),
                    (None, None) => "it has no version that could be bumped".to_owned(),
                };
            let refusal =
                halted.clone().or((!self.outcomes.bumped.contains(&batch.id)).then_some(reason));
            self.daemon.store.answer_bump(batch.id, asked, refusal.as_deref()).await?;
        }
        if let Some(asked) = self.seen.wallet.sweep_order {
            let reason = self
                .outcomes
                .not_swept
                .as_ref()
                .map_or("there is nothing worth sweeping".to_owned(), Declined::to_string);
            self.daemon
                .store
                .answer_sweep(
                    asked,
                    halted.or((!self.outcomes.has_swept).then_some(reason)).as_deref(),
                )
                .await?;
        }
        Ok(())
    }
}

/// The most telling reason why a sent batch is not done, if it should be.
fn stall_of_batch<N>(cycle: &Cycle<N>, batch: &BatchRecord) -> Option<Stall> {
    let Cycle { seen, ledger, outcomes, .. } = cycle;
    let (pending_batch, delivery) = (
        ledger.pending_batch(batch),
        outcomes.deliveries.get(&batch.id).cloned().unwrap_or_default(),
    );
    let purpose = pending_batch.as_ref().map_or(Purpose::Pay, |it| it.task.purpose);
    if let Purpose::Impossible(coin) = purpose {
        return Some(Stall::Frozen(coin));
    }
    let pays_stopped = purpose != Purpose::Pay
        || pending_batch.as_ref().is_some_and(PendingBatch::has_unwanted_version_in_mempool);
    if let Some((_, stall)) =
        delivery.unsigned.filter(|(version, _)| batch.status.to_sign == Some(*version))
    {
        return Some(match stall.kind() {
            WaitKind::Cap if pays_stopped => no_cancellation(stall),
            _ => stall,
        });
    }
    let awaited = ledger.members(batch.id).filter(|payout| payout.status.is_in_flight());
    let awaited: Vec<_> = awaited.collect();
    let lacks_inputs = |version| ledger.graph.prospect(version) == Prospect::MissingInputs;
    if pending_batch.is_none() && ledger.versions(batch.id).any(lacks_inputs) {
        return Some(Stall::DepositUndone);
    }
    if awaited.is_empty() && !pays_stopped {
        return None;
    }
    let late_by = awaited
        .iter()
        .filter(|payout| !payout.is_transfer)
        .filter_map(|payout| blocks_late(payout.deadline?, seen.tip + 1))
        .max();
    let cheap_ancestor =
        pending_batch.as_ref().filter(|_| late_by.is_some() || pays_stopped).and_then(|it| {
            ledger
                .graph
                .cheap_outside_ancestor(it.current(), OLDER_RELAY_RATE)
                .map(Stall::CheapAncestor)
        });
    if cheap_ancestor.is_some() && !pays_stopped {
        return cheap_ancestor;
    }
    let is_helped = outcomes.bumped.contains(&batch.id) && !pays_stopped;
    let not_bumped = outcomes.not_bumped.get(&batch.id).filter(|_| !is_helped);
    let is_order_alone =
        outcomes.bump_orders.contains(&batch.id) && late_by.is_none() && !pays_stopped;
    let is_in_mempool =
        pending_batch.as_ref().is_some_and(|pending_batch| pending_batch.in_mempool.is_some());
    let withheld_for = pending_batch.as_ref().and_then(|it| ledger.withheld_for(it));
    let can_wait = late_by.is_none() && !pays_stopped && !outcomes.is_halted;
    match (
        not_bumped.filter(|_| !is_order_alone),
        delivery.refusal.filter(|_| pending_batch.is_some()),
    ) {
        _ if pays_stopped && seen.keys == Keys::Locked => {
            Some(no_cancellation(NodeError::WalletLocked))
        }
        (Some(same @ Declined::Refused(reason)), Some(refusal))
            if !is_in_mempool && *reason == refusal.reason =>
        {
            Some(Stall::Declined(same.clone()))
        }
        (Some(why), Some(refusal)) if !is_in_mempool => {
            Some(Stall::NotTaken(refusal.reason, Some(why.clone())))
        }
        (Some(why), _) if pays_stopped => Some(no_cancellation(why)),
        (Some(why), _) => Some(Stall::Declined(why.clone())),
        (None, Some(refusal)) if refusal.is_premature() && can_wait => Some(Stall::Premature),
        (None, Some(refusal)) if refusal.fault == Fault::Fee && can_wait => {
            Some(Stall::BelowMinFee)
        }
        (None, Some(refusal)) => Some(Stall::NotTaken(refusal.reason, None)),
        _ if pays_stopped && withheld_for == Some(Dependant::HandPayment) => {
            Some(no_cancellation(NotBumped::OperatorPayment))
        }
        _ if cheap_ancestor.is_some() => cheap_ancestor,
        _ if batch.is_recalled => Some(Stall::Recalling),
        _ if purpose == Purpose::RecallFrozen => Some(Stall::FrozenRecall),
        _ => {
            let contested = awaited
                .iter()
                .find_map(|payout| payout.status.reason())
                .filter(|_| pending_batch.is_none());
            // A payment that was adopted from a block never had a deadline.
            let is_undone =
                pending_batch.is_none() && awaited.iter().any(|it| it.deadline.is_none());
            let rate = pending_batch.map(|it| it.current().rate());
            contested
                .map(|(_, reason)| Stall::Contested(reason))
                .or_else(|| Some(lateness(seen, batch, late_by?, rate)))
                .or_else(|| is_undone.then_some(Stall::PaymentUndone))
        }
    }
}

fn no_cancellation(obstacle: impl Display) -> Stall {
    Stall::NoCancellation(obstacle.to_string())
}

fn lateness(seen: &Observation, batch: &BatchRecord, blocks: u32, bid: Option<FeeRate>) -> Stall {
    let remedy = match bid {
        _ if seen.wallet.paused => LateRemedy::Resume,
        _ if seen.node.peers == 0 => LateRemedy::NoPeers(batch.id),
        Some(_) => LateRemedy::Bump(batch.id),
        None => LateRemedy::Bumpfee,
    };
    Stall::Late { blocks, bid, remedy }
}

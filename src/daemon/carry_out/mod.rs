//! Carries out the planner's steps. Check, sign, store, broadcast: that is the only way that a
//! transaction leaves, and always in that order.

pub(super) mod build;
mod drafter;
mod psbt_size;
pub(super) mod retries;
pub(super) mod signing;

use std::collections::HashSet;

use anyhow::Result;
use bitcoin::{OutPoint, Txid};
use futures_util::{StreamExt, TryStreamExt, stream};
use tracing::{info, warn};

use self::build::{Dropped, PlannedTx};
use self::drafter::{Drafter, queued};
use self::retries::Retries;
use super::PARALLEL;
use super::cycle::{Cycle, Scope};
use super::decide::Brief;
use super::decide::in_flight::Numbering;
use super::observe::coins::CoinIndex;
use crate::ledger::{Gate, PendingBatch, Purpose, TxRecord};
use crate::model::{BatchId, Control, Declined, Dissolved, Method, Stall};
use crate::node::{Keys, Label, Node, NodeError};
use crate::plan::steps::{Action, Choice, Plan, Step};
use crate::plan::transaction::spends;
use crate::plan::{Policy, Request, Strategy};
use crate::store::{NewBatch, NewVersion, Queued};

/// Bounds a cycle in which the node rejects everything.
const MAX_ATTEMPTS: usize = 64;
/// Batches per durable commit.
const CHUNK: usize = 32;

impl<N: Node> Cycle<'_, N> {
    /// Decides on everything, and then again on the payouts of whatever the node rejects.
    pub(super) async fn decide_and_execute(&mut self, scope: Scope) -> Result<()> {
        let broken = self.held(&mut Numbering::default()).await?.1;
        if self.dissolve(&broken).await? {
            self.reconcile().await?;
        }
        self.outcomes.bump_orders.extend(
            self.ledger.batches.values().filter(|batch| batch.bump.is_some()).map(|batch| batch.id),
        );
        let mut queue = self.screened_queue().await?;
        // That may have blocked a signed payout, which would void its batch's next version.
        if self.daemon.store.wallet().await?.decided_at > self.ledger.revision {
            self.reconcile().await?;
        }
        let is_ready =
            |it: &Queued| !it.is_transfer || self.outcomes.transfers.contains(&it.payee.key);
        queue.retain(|payout| scope == Scope::Everything && is_ready(payout));
        if self.seen.keys == Keys::Locked {
            return Ok(());
        }
        self.outcomes.payouts.extend(
            queue.iter().filter(|payout| payout.has_reason).map(|payout| (payout.payee.key, None)),
        );
        let (requests, mut transfers) = self.requests(&queue);
        let mut retries = Retries::new(requests, &mut self.daemon.cache.rejected);
        let mut is_ledger_stale = false;
        for attempt in 0..MAX_ATTEMPTS {
            let Some(group) = retries.groups.pop() else { break };
            if is_ledger_stale {
                self.reconcile().await?;
            }
            let is_retry = attempt > 0;
            let policy = if is_retry { self.plain_policy() } else { self.daemon.policy.clone() };
            let transfers = std::mem::take(&mut transfers);
            let brief = Brief {
                policy: &policy,
                queue: group,
                transfers,
                owed_apart: retries.groups.iter().flatten().map(|it| it.output.amount).sum(),
                shunned: &retries.shunned,
                is_retry,
            };
            let (mut plan, coins) = self.decide_for_signer(brief).await?;
            if scope == Scope::Orders {
                self.keep_only_orders(&mut plan);
            }
            if is_retry {
                let pays_queue = |choice: &Choice| {
                    choice.batch.payouts.iter().any(|request| queued(&queue, request.key).is_some())
                };
                plan.steps.retain(|step| step.choices.first().is_some_and(pays_queue));
            }
            self.outcomes.note_plan(&plan, is_retry);
            self.outcomes.note_dissolved(&plan.dissolve, &self.ledger);
            is_ledger_stale = self.dissolve(&plan.dissolve).await? || !plan.steps.is_empty();
            for (draft, dropped) in self.execute(&queue, &coins, plan.steps).await? {
                self.note_dropped(&queue, &draft, &dropped, &mut retries).await?;
            }
        }
        Ok(())
    }

    /// A bump may be carried out on a descendant of the batch that it was ordered for.
    fn keep_only_orders(&self, plan: &mut Plan) {
        let ledger = &self.ledger;
        let mut ordered = HashSet::new();
        for batch in ledger.batches.values() {
            let is_to_stop = |it: PendingBatch| it.task.purpose != Purpose::Pay;
            let inputs = ledger.versions(batch.id).flat_map(TxRecord::inputs);
            let mut parents = inputs.filter_map(|coin| ledger.graph.named(coin.txid)?.batch());
            let is_bumped = batch.bump.is_some() || parents.any(|it| ordered.contains(&(it, true)));
            if is_bumped || ledger.pending_batch(batch).is_some_and(is_to_stop) {
                ordered.insert((batch.id, is_bumped));
            }
        }
        let is_ordered = |choice: &Choice| match choice.action {
            _ if choice.batch.method == Method::Consolidation
                && self.seen.wallet.sweep_order.is_some() =>
            {
                true
            }
            Action::Replace(id) => ordered.contains(&(id, true)) || ordered.contains(&(id, false)),
            Action::New { parent: Some(id) } => ordered.contains(&(id, true)),
            _ => false,
        };
        plan.steps.retain(|step| step.choices.iter().any(is_ordered));
        plan.dissolve.clear();
    }

    async fn dissolve(&self, held: &[(BatchId, Dissolved)]) -> Result<bool> {
        held.iter()
            .for_each(|(id, reason)| info!(batch = %id, reason = reason.to_string(), "dissolved"));
        self.daemon.store.dissolve(held, self.seen.now).await?;
        Ok(!held.is_empty())
    }

    /// Returns the first choice of each step that came to nothing, with why.
    async fn execute(
        &mut self,
        queue: &[Queued],
        coins: &CoinIndex,
        mut steps: Vec<Step>,
    ) -> Result<Vec<(PlannedTx, Dropped)>> {
        keep_one_step_per_payout(&mut steps);
        let mut failed = Vec::new();
        if steps.is_empty() {
            return Ok(failed);
        }
        // Of two copies of one database, the first to get here stops the other.
        self.daemon.keep_mark(&self.seen.node.mark, true, self.seen.now).await?;
        self.daemon.spare_change.replace(self.daemon.store.spare_change().await?);
        let settings = self.daemon.settings.clone();
        let mut gate = self.daemon.store.gate(&settings.controls, self.seen.now).await?;
        gate.sweep_budget = self.daemon.policy.consolidation.daily_budget
            - self.daemon.store.sweep_fees(self.seen.now).await?;
        for chunk in steps.chunks(CHUNK) {
            let drafter = &Drafter {
                ledger: &self.ledger,
                estimates: self.seen.estimates,
                queue,
                coins,
                automatic: self.outcomes.automatic,
            };
            let signing =
                stream::iter(chunk).map(|step| self.sign_first_choice(drafter, gate, step));
            let mut signed = Vec::new();
            for outcome in
                signing.buffered(PARALLEL).try_collect::<Vec<_>>().await?.into_iter().flatten()
            {
                match outcome {
                    (draft, Ok(version)) => signed.push((draft, version)),
                    (draft, Err(dropped)) => failed.push((draft, dropped)),
                }
            }
            failed.extend(self.store_and_broadcast(&mut gate, signed).await?);
        }
        let spare = self.daemon.spare_change.take();
        if !spare.is_empty() {
            self.daemon.store.keep_spare_change(&spare).await?;
        }
        Ok(failed)
    }

    async fn sign_first_choice(
        &self,
        drafter: &Drafter<'_>,
        gate: Gate<'_>,
        step: &Step,
    ) -> Result<Option<(PlannedTx, Result<NewVersion, Dropped>)>> {
        let mut first_failure = None;
        for choice in &step.choices {
            let draft = drafter.draft(choice)?;
            match self.build(gate, &draft).await? {
                Ok(version) => return Ok(Some((draft, Ok(version)))),
                failure => _ = first_failure.get_or_insert((draft, failure)),
            }
        }
        Ok(first_failure)
    }

    /// Returns the drafts that were overtaken by a control or by a person's decision.
    async fn store_and_broadcast(
        &mut self,
        gate: &mut Gate<'_>,
        mut signed: Vec<(PlannedTx, NewVersion)>,
    ) -> Result<Vec<(PlannedTx, Dropped)>> {
        let mut overtaken = self.spare_hand_payments(&mut signed).await?;
        self.daemon.settings.controls.refresh();
        if signed.is_empty() {
            return Ok(overtaken);
        }
        self.daemon.check_label(Label::Mark, self.seen.now).await?;
        let pairs: Vec<_> = signed.iter().map(|(draft, version)| (&draft.batch, version)).collect();
        let ids =
            self.daemon.store.commit(&pairs, gate, self.ledger.revision, self.seen.now).await?;
        let mut stored = Vec::new();
        for (id, (draft, version)) in ids.into_iter().zip(signed) {
            let id = match id {
                Ok(id) => id,
                Err(control) => {
                    // After a restore, this very cancellation can be on record as an outside transaction.
                    let known =
                        version.txid.filter(|&txid| self.ledger.graph.named(txid).is_some());
                    match (draft.batch.action, known) {
                        (Action::Replace(id), Some(txid)) if draft.batch.payouts.is_empty() => {
                            self.outcomes.needs_second_look = true;
                            stored.push((id, txid, version.transaction));
                        }
                        _ => overtaken.push((draft, Dropped::ByControl(control))),
                    }
                    continue;
                }
            };
            let NewBatch { action, method, fee, .. } = draft.batch;
            let is_new = matches!(action, Action::New { .. });
            info!(batch = %id, %method, payouts = draft.batch.payouts.len(), fee_sat = fee.0, is_new, "stored");
            self.outcomes.note_stored(id, &draft.batch, &version, &self.ledger);
            stored.extend(version.txid.map(|txid| (id, txid, version.transaction)));
        }
        let sending = stream::iter(&stored).map(|(_, _, transaction)| self.broadcast(transaction));
        let refusals: Vec<_> = sending.buffered(PARALLEL).try_collect().await?;
        for ((id, txid, _), refusal) in stored.iter().zip(refusals) {
            match refusal {
                None => info!(batch = %id, %txid, "broadcast"),
                Some(refusal) => {
                    warn!(batch = %id, %txid, reason = refusal.reason, "not taken; it will be sent again");
                    self.outcomes.deliveries.entry(*id).or_default().refusal = Some(refusal);
                    self.outcomes.needs_second_look = true;
                }
            }
        }
        Ok(overtaken)
    }

    /// Drops those that would replace a payment which was made by hand since the cycle began.
    async fn spare_hand_payments(
        &self,
        signed: &mut Vec<(PlannedTx, NewVersion)>,
    ) -> Result<Vec<(PlannedTx, Dropped)>> {
        let evicts_unknown = async |signed: &[(PlannedTx, NewVersion)]| {
            let inputs = signed.iter().flat_map(|(_, version)| spends(&version.transaction));
            let found = self.would_evict_unknown_spend(inputs).await;
            anyhow::Ok(self.daemon.isolate(found).await?.unwrap_or(true))
        };
        let mut dropped = Vec::new();
        if !signed.is_empty() && evicts_unknown(signed).await? {
            for one in std::mem::take(signed) {
                match evicts_unknown(std::slice::from_ref(&one)).await? {
                    true => dropped.push((one.0, Dropped::ByControl(Control::Overtaken))),
                    false => signed.push(one),
                }
            }
        }
        Ok(dropped)
    }

    /// Whether these inputs would evict a spend of the wallet's coins that the ledger lacks.
    async fn would_evict_unknown_spend(
        &self,
        inputs: impl Iterator<Item = OutPoint>,
    ) -> Result<bool, NodeError> {
        let (node, at_stake) = (&self.daemon.node, self.ledger.coins_at_stake(inputs));
        let is_unknown = |txid: &Txid| self.ledger.graph.named(*txid).is_none();
        if node.mempool_spenders(&at_stake.own).await?.iter().any(is_unknown) {
            return Ok(true);
        }
        // Most who spend a payout's output are its recipients, whose children the planner has weighed.
        for txid in node.mempool_spenders(&at_stake.paid).await?.into_iter().filter(is_unknown) {
            if node.transaction(txid).await?.is_some_and(|found| found.own_vouts.is_some()) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn note_dropped(
        &mut self,
        queue: &[Queued],
        draft: &PlannedTx,
        dropped: &Dropped,
        retries: &mut Retries,
    ) -> Result<()> {
        let batch = &draft.batch;
        let why = match dropped {
            Dropped::ByControl(reason) => Declined::Control(*reason),
            Dropped::Refused(refusal) => Declined::Refused(refusal.reason.clone()),
        };
        // A transfer is not tried again within the cycle.
        let requests = |batch: &NewBatch| -> Vec<Request> {
            batch
                .keys()
                .filter_map(|key| queued(queue, key))
                .filter(|payout| !payout.is_transfer)
                .map(|payout| self.request(payout))
                .collect()
        };
        let (own, second) =
            (requests(batch), batch.second.as_deref().map(requests).unwrap_or_default());
        self.outcomes
            .payouts
            .extend(batch.keys().map(|key| (key, Some(Stall::Declined(why.clone())))));
        match batch.action {
            Action::Replace(id) | Action::New { parent: Some(id) } if own.is_empty() => {
                _ = self.outcomes.not_bumped.insert(id, why)
            }
            _ if batch.method == Method::Consolidation => self.outcomes.not_swept = Some(why),
            _ => {}
        }
        if let Dropped::Refused(refusal) = dropped {
            // A recipient may have built on what it was to replace.
            self.daemon.cache.alone.clear();
            if let Action::Release(id) = batch.action {
                self.dissolve(&[(id, Dissolved::Rejected)]).await?;
            }
            self.daemon.cache.rejected.extend(retries.note_refusal(
                batch,
                refusal.fault,
                own,
                second,
                self.seen.now,
            ));
        }
        Ok(())
    }

    /// For retries: no pairs, top-ups or sweeps, so that a rejection has few possible causes.
    fn plain_policy(&self) -> Policy {
        let mut policy =
            Policy { strategy: Strategy::Knapsack, top_up: false, ..self.daemon.policy.clone() };
        policy.consolidation.enabled = false;
        policy
    }
}

/// Rule 1 is checked against the ledger, which knows none of these steps. So it holds among them
/// only if no two have a payout in common, and the planner is not trusted with that.
fn keep_one_step_per_payout(steps: &mut Vec<Step>) {
    let mut planned = HashSet::new();
    steps.retain(|step| {
        let batches = step.choices.iter().flat_map(|choice| choice.batch.with_second());
        let keys: HashSet<_> = batches.flat_map(|it| &it.payouts).map(|it| it.key).collect();
        let is_alone = keys.is_disjoint(&planned);
        match is_alone {
            true => planned.extend(keys),
            false => warn!("a payout was planned twice, so the later step is dropped"),
        }
        is_alone
    });
}

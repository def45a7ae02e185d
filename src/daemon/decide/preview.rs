//! What the next cycle would send, found without signing or deciding anything.

use std::collections::HashSet;

use anyhow::Result;
use serde::Serialize;

use super::Brief;
use crate::daemon::Daemon;
use crate::daemon::cycle::Cycle;
use crate::daemon::observe::Observation;
use crate::ledger::BlockReason;
use crate::model::{BatchId, FeeRate, Method, PayoutKey, Sat, Timestamp};
use crate::node::{Node, NodeStatus};
use crate::plan::steps::{Action, Outcome, Trial};
use crate::plan::{Batch, going_rates};
use crate::store::{DaemonLock, Holder, Queued, WalletRow};

/// Past every payout's. It is the key of a transfer that the cycle has yet to queue.
const LAST_KEY: PayoutKey = PayoutKey(i64::MAX);

#[derive(Debug, Default, Serialize)]
pub struct Preview {
    /// Why nothing at all would be sent.
    pub trouble: Option<String>,
    pub batches: Vec<PlannedBatch>,
    pub waiting: Vec<WaitingPayout>,
    /// Queued payouts that the cycle would block.
    pub blocked: Vec<WaitingPayout>,
    pub not_due: usize,
    /// Why nothing would be swept, however cheap it is.
    pub no_sweeps: Option<String>,
}

#[derive(Debug, Serialize)]
pub struct PlannedBatch {
    pub method: Method,
    /// The batch that it bumps or tops up, if it is not a new one.
    pub replaces: Option<BatchId>,
    pub fee_rate: FeeRate,
    pub payouts: Vec<String>,
    pub amount_sat: Sat,
    pub inputs_sat: Vec<Sat>,
    pub change_sat: Vec<Sat>,
    pub fee_sat: Sat,
    /// The steps that its round tried, in order.
    pub steps: Vec<TriedStep>,
}

#[derive(Debug, Serialize)]
pub struct TriedStep {
    pub step: String,
    pub outcome: &'static str,
    /// How much less it should cost than fallback, or for a top-up than a batch of its own. Negative
    /// if it should cost more, and null if it found nothing to price.
    pub saving_sat: Option<Sat>,
    pub reason: String,
}

impl From<&Trial> for TriedStep {
    fn from(trial: &Trial) -> Self {
        let saving_sat = match trial.outcome {
            Outcome::Taken(saving) => Some(saving),
            Outcome::Costlier(excess) => Some(Sat::ZERO - excess),
            _ => None,
        };
        let (step, reason) = (trial.step.to_string(), trial.to_string());
        Self { step, outcome: trial.outcome.into(), saving_sat, reason }
    }
}

#[derive(Debug, Serialize)]
pub struct WaitingPayout {
    pub id: String,
    pub reason: String,
}

impl<N: Node> Daemon<N> {
    /// With `flush`, as if every payout were due.
    pub async fn preview(&mut self, now: Timestamp, flush: bool) -> Result<Preview> {
        let (status, mut wallet) = (self.node.status().await?, self.store.wallet().await?);
        let halted = |trouble: String| Ok(Preview { trouble: Some(trouble), ..Preview::default() });
        if wallet.restore.is_some() {
            return halted(crate::model::Control::Restoring.to_string());
        }
        if wallet.paused {
            return halted("payouts are paused; run `payoutd resume`".to_owned());
        }
        if flush {
            (wallet.flush_seq, wallet.flush_at) = (LAST_KEY, now);
        }
        let seen = self.look_ahead(now, wallet, status).await?;
        if let Err(why) = going_rates(&self.policy, &seen.market, self.cache.rates.past()) {
            return halted(why.to_string());
        }
        let mut queued = self.store.queued().await?;
        let blocked = self.screen_preview(&mut queued).await?;
        let no_sweeps = self.why_no_sweeps(&seen).map(|why| why.to_string());
        let mut preview = Preview { blocked, no_sweeps, ..Preview::default() };
        let mut cycle = Cycle::new(self, seen);
        cycle.load_ledger().await?;
        cycle.ledger.judge_all();
        queued.extend(cycle.foresee_transfer(LAST_KEY).await?);
        let (queue, transfers) = cycle.requests(&queued);
        let mut not_due: HashSet<PayoutKey> = queue.iter().map(|request| request.key).collect();
        let brief = Brief {
            policy: &cycle.daemon.policy.clone(),
            queue,
            transfers,
            owed_apart: Sat::ZERO,
            shunned: &HashSet::new(),
            is_retry: false,
        };
        let (plan, _) = cycle.decide(brief).await?;

        for choice in plan.steps.iter().filter_map(|step| step.choices.first()) {
            let replaces = if let Action::Replace(id) = choice.action { Some(id) } else { None };
            preview.batches.push(self.preview_batch(&choice.batch, replaces, &[]).await?);
            if let Some(second) = &choice.batch.second {
                preview.batches.push(self.preview_batch(second, None, &choice.batch.change).await?);
            }
            choice
                .batch
                .with_second()
                .flat_map(|batch| &batch.payouts)
                .for_each(|request| _ = not_due.remove(&request.key));
        }
        let (keys, waits): (Vec<_>, Vec<_>) = plan.waiting.into_iter().unzip();
        keys.iter().for_each(|key| _ = not_due.remove(key));
        let waiting = self.ids(&keys).await?.into_iter().zip(waits);
        preview.waiting =
            waiting.map(|(id, wait)| WaitingPayout { id, reason: wait.to_string() }).collect();
        Ok(Preview { not_due: not_due.len(), ..preview })
    }

    /// With no daemon to do so, this first reads the wallet and past blocks into the records, as the
    /// cycle would before it decides.
    async fn look_ahead(
        &mut self,
        now: Timestamp,
        wallet: WalletRow,
        status: NodeStatus,
    ) -> Result<Observation> {
        if let Some(lock) = DaemonLock::take(&self.settings.database, Holder::Command).await? {
            let seen = self.observe(now).await?;
            self.read_older_blocks().await?;
            lock.release().await;
            return Ok(Observation { wallet, ..seen });
        }
        let tip = wallet.tip_height.unwrap_or(status.height);
        self.load_past_rates(tip).await?;
        self.look_at_market(now, wallet, status, tip).await
    }

    /// Takes the payouts that would be blocked out of the queue.
    async fn screen_preview(&self, queued: &mut Vec<Queued>) -> Result<Vec<WaitingPayout>> {
        let suspects: HashSet<PayoutKey> = self.store.suspects().await?.into_iter().collect();
        let mut blocked = Vec::new();
        queued.retain(|payout| {
            let suspicion = suspects.contains(&payout.payee.key).then_some(BlockReason::Duplicate);
            let cause = suspicion.or_else(|| self.objection(&payout.payee, payout.is_approved));
            blocked.extend(cause.map(|cause| (payout.payee.key, cause)));
            cause.is_none()
        });
        let (keys, causes): (Vec<_>, Vec<_>) = blocked.into_iter().unzip();
        let named = self.ids(&keys).await?.into_iter().zip(causes);
        Ok(named
            .map(|(id, cause)| WaitingPayout { id, reason: cause.reason().to_owned() })
            .collect())
    }

    async fn preview_batch(
        &self,
        batch: &Batch,
        replaces: Option<BatchId>,
        parent_change: &[Sat],
    ) -> Result<PlannedBatch> {
        Ok(PlannedBatch {
            method: batch.method,
            replaces,
            fee_rate: batch.rate,
            payouts: self
                .ids(&batch.payouts.iter().map(|request| request.key).collect::<Vec<_>>())
                .await?,
            amount_sat: batch.amount(),
            inputs_sat: parent_change
                .iter()
                .copied()
                .chain(batch.inputs.iter().map(|coin| coin.value))
                .collect(),
            change_sat: batch.change.clone(),
            fee_sat: batch.fee,
            steps: batch.trials.iter().map(TriedStep::from).collect(),
        })
    }

    async fn ids(&self, keys: &[PayoutKey]) -> Result<Vec<String>> {
        let mut ids: Vec<_> =
            self.store.payouts_keyed(keys).await?.into_iter().map(|payout| payout.id).collect();
        if let Some(place) = keys.iter().position(|&key| key == LAST_KEY) {
            ids.insert(place, "transfer:auto".to_owned());
        }
        Ok(ids)
    }
}

//! What the next cycle would send, found without changing anything.

use std::collections::HashSet;

use anyhow::Result;
use serde::Serialize;

use super::Daemon;
use crate::model::{FeeRate, Method, Moment, PayoutKey, Sat};
use crate::node::Node;
use crate::plan::{Batch, Planner, Request};

#[derive(Debug, Default, Serialize)]
pub struct Preview {
    /// Why nothing at all would be sent.
    pub trouble: Option<String>,
    pub batches: Vec<PlannedBatch>,
    pub waiting: Vec<WaitingPayout>,
    pub not_due: usize,
}

#[derive(Debug, Serialize)]
pub struct PlannedBatch {
    pub method: Method,
    pub fee_rate: FeeRate,
    pub payouts: Vec<String>,
    pub amount_sat: Sat,
    pub inputs_sat: Vec<Sat>,
    pub change_sat: Vec<Sat>,
    pub fee_sat: Sat,
}

#[derive(Debug, Serialize)]
pub struct WaitingPayout {
    pub id: String,
    pub reason: String,
}

impl<N: Node> Daemon<N> {
    /// With `flush`, as if every payout were due.
    pub async fn preview(&mut self, now: Moment, flush: bool) -> Result<Preview> {
        let (status, wallet) = (self.node.status().await?, self.store.wallet().await?);
        let halted = |trouble: String| Ok(Preview { trouble: Some(trouble), ..Preview::default() });
        let rates = match self.market().await?.rates(&self.policy.fees) {
            _ if wallet.paused => {
                return halted("payouts are paused; run `payoutd resume`".to_owned());
            }
            Ok(rates) => rates,
            Err(why) => return halted(why.to_string()),
        };
        self.memory.history = self.store.fee_history().await?;
        let mut purse = self.purse(&status.mark, &HashSet::new()).await?;
        let queued = self.store.queued().await?;
        let requests = queued
            .iter()
            .filter(|payout| self.objection(payout).is_none())
            .map(|payout| self.request(payout, &wallet));
        let due = |request: Request| Request {
            due_at: if flush { request.due_at.min(now) } else { request.due_at },
            ..request
        };
        let queue: Vec<Request> = requests.map(due).collect();
        let mut preview = Preview { not_due: queue.len(), ..Preview::default() };
        let situation = self.situation(now, rates, self.recent(now, &[]).await?);
        let plan = Planner::new(&self.policy, situation, queue, &mut purse.pool).finish();

        for first in &plan.batches {
            preview.batches.push(self.describe(first, &[]).await?);
            if let Some(second) = &first.second {
                preview.batches.push(self.describe(second, &first.change).await?);
            }
        }
        for (key, wait) in plan.waiting {
            preview.waiting.extend(
                self.ids(&[key])
                    .await?
                    .into_iter()
                    .map(|id| WaitingPayout { id, reason: wait.to_string() }),
            );
        }
        preview.not_due -= preview.waiting.len()
            + preview.batches.iter().map(|batch| batch.payouts.len()).sum::<usize>();
        Ok(preview)
    }

    async fn describe(&self, batch: &Batch, parent_change: &[Sat]) -> Result<PlannedBatch> {
        Ok(PlannedBatch {
            method: batch.method,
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
        })
    }

    async fn ids(&self, keys: &[PayoutKey]) -> Result<Vec<String>> {
        Ok(self.store.payouts_keyed(keys).await?.into_iter().map(|payout| payout.id).collect())
    }
}

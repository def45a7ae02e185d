//! Plans and sends the payouts that should go now.

use anyhow::Result;

use super::attempts::Attempts;
use super::purse::Purse;
use super::release::Loose;
use super::send::{Draft, output_of};
use super::service::feed_watchdog;
use super::{Daemon, View};
use crate::model::{BatchId, FeeRate, Moment, PayoutKey, PerPriority, Sat};
use crate::node::Node;
use crate::plan::{Batch, Planner, Policy, Recent, Request, Situation, Strategy, Wait};
use crate::store::{NewBatch, Queued, WalletRow};

/// Bounds a cycle in which the node rejects everything.
const MAX_ATTEMPTS: usize = 64;

/// The queue, in order of arrival.
struct Lineup(Vec<Queued>);

impl Lineup {
    fn get(&self, key: PayoutKey) -> &Queued {
        &self.0[self.0.partition_point(|payout| payout.payee.key < key)]
    }

    fn draft(&self, batch: &Batch, parent: Option<BatchId>, purse: &Purse) -> Draft {
        let to_store = NewBatch { parent, ..self.to_store(batch, purse) };
        Draft::new(to_store, batch.change.clone(), batch.rate)
    }

    /// The planned batch, in terms of the wallet's own coins and scripts.
    fn to_store(&self, batch: &Batch, purse: &Purse) -> NewBatch {
        let mut payees: Vec<_> =
            batch.payouts.iter().map(|request| self.get(request.key).payee.clone()).collect();
        payees.sort_by_key(|payee| payee.key);
        NewBatch {
            sweep_fee: batch.sweep_fee,
            second: batch.second.as_ref().map(|second| Box::new(self.to_store(second, purse))),
            ..NewBatch::new(
                batch.method,
                batch.priority,
                payees,
                purse.wallet_coins(&batch.inputs),
                batch.fee,
            )
        }
    }
}

impl<N: Node> Daemon<N> {
    /// Plans the whole queue, and then again whatever the node rejects.
    pub(super) async fn pay(
        &mut self,
        view: &View,
        loose: &[Loose],
        incoming: Vec<Sat>,
    ) -> Result<()> {
        let lineup = Lineup(self.screened_queue(view).await?);
        let Some(rates) = view.rates else { return Ok(()) };
        let queue = lineup.0.iter().map(|payout| self.request(payout, &view.wallet)).collect();
        let mut attempts = Attempts::new(queue, &mut self.memory.rejected);

        for attempt in 0..MAX_ATTEMPTS {
            let Some(group) = attempts.groups.pop() else { break };
            let (policy, loose) = match attempt {
                0 => (self.policy.clone(), loose),
                _ => (self.plain_policy(), &[][..]),
            };
            let recent = self.recent(view.now, &incoming).await?;
            let situation = self.situation(view.now, rates, recent);
            let may_sweep = view.is_new_market && policy.might_sweep(&situation);
            if !may_sweep && loose.is_empty() && !Planner::has_work(&policy, situation, &group) {
                continue;
            }
            let mut purse = self.purse(&view.mark, &attempts.shunned).await?;
            let situation = self.situation(view.now, rates, recent);
            let (batches, waiting) = plan(&policy, situation, group, loose, &mut purse);
            attempts.note_waiting(waiting);
            let drafts = batches.iter().map(|(parent, batch)| lineup.draft(batch, *parent, &purse));
            for (Draft { batch, .. }, refusal) in self.send(view, drafts.collect()).await? {
                let request = |key| self.request(lineup.get(key), &view.wallet);
                let at_fault = attempts.note_refusal(&batch, &refusal, view.now, request);
                self.memory.rejected.extend(at_fault);
            }
        }
        let explained = lineup.0.iter().filter(|payout| payout.has_reason);
        Ok(self
            .store
            .explain(&attempts.into_stalls(explained.map(|payout| payout.payee.key)))
            .await?)
    }

    pub(super) fn request(&self, payout: &Queued, wallet: &WalletRow) -> Request {
        let (key, priority) = (payout.payee.key, payout.priority);
        let due_at = payout.created_at + self.policy.urgency[priority].max_wait;
        let due_at = if key <= wallet.flush_seq { due_at.min(wallet.flush_at) } else { due_at };
        Request {
            key,
            output: output_of(&payout.payee),
            priority,
            due_at,
            may_hold: !payout.was_held,
            deadline: wallet.tip_height.unwrap_or(0)
                + u32::from(self.policy.urgency[priority].target_blocks),
            bears_fee: false,
        }
    }

    pub(super) async fn recent(&self, now: Moment, incoming: &[Sat]) -> Result<Recent> {
        let (outflow, sweep_fees) = self.store.last_day(now).await?;
        Ok(Recent {
            outflow,
            sweep_fees,
            incoming: incoming.iter().copied().sum(),
            incoming_coins: incoming.len(),
            ..Recent::default()
        })
    }

    pub(super) fn situation(
        &self,
        now: Moment,
        rates: PerPriority<FeeRate>,
        recent: Recent,
    ) -> Situation<'_> {
        Situation::new(now, rates, &self.memory.history, recent)
    }

    /// For second attempts: no pairs and no sweeps, so that a rejection has few possible causes.
    fn plain_policy(&self) -> Policy {
        let mut policy = Policy { strategy: Strategy::Knapsack, ..self.policy.clone() };
        policy.consolidation.enabled = false;
        policy
    }
}

type Planned = (Vec<(Option<BatchId>, Batch)>, Vec<(PayoutKey, Wait)>);

/// Each batch with its parent, if it has one, and the payouts that must wait.
fn plan(
    policy: &Policy,
    situation: Situation,
    queue: Vec<Request>,
    loose: &[Loose],
    purse: &mut Purse,
) -> Planned {
    let loose: Vec<_> =
        loose.iter().filter_map(|hold| Some((hold.parent, purse.find(&hold.coins)?))).collect();
    let mut planner = Planner::new(policy, situation, queue, &mut purse.pool);
    let mut batches: Vec<_> =
        loose.iter().filter_map(|(parent, coins)| Some((*parent, planner.refit(coins)?))).collect();
    let plan = planner.finish_with(feed_watchdog);
    batches.extend(plan.batches.into_iter().map(|batch| (None, batch)));
    (batches, plan.waiting)
}

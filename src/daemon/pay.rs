//! Plans and sends the payouts that should go now.

use std::collections::{BTreeMap, HashSet};

use anyhow::Result;

use super::purse::Purse;
use super::release::Loose;
use super::send::{Draft, output_of};
use super::service::feed_watchdog;
use super::{Daemon, View};
use crate::model::{BatchId, FeeRate, Moment, PayoutKey, PerPriority, Sat};
use crate::node::{Fault, Node};
use crate::plan::{Batch, Planner, Policy, Recent, Request, Situation, Strategy, Wait};
use crate::store::{NewBatch, Queued, Stall, WalletRow};

/// Bounds a cycle in which the node rejects everything.
const MAX_ATTEMPTS: usize = 64;

/// The queue, in order of arrival.
struct Lineup(Vec<Queued>);

impl Lineup {
    fn get(&self, key: PayoutKey) -> &Queued {
        &self.0[self.0.partition_point(|payout| payout.payee.key < key)]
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
    /// Plans the whole queue. What the node rejects is planned again in halves, or with other
    /// coins, until only the payouts at fault are left.
    pub(super) async fn pay(
        &mut self,
        view: &View,
        loose: &[Loose],
        incoming: Vec<Sat>,
    ) -> Result<()> {
        let lineup = Lineup(self.screened_queue(view).await?);
        let Some(rates) = view.rates else { return Ok(()) };
        let request = |payout: &Queued| self.request(payout, &view.wallet);
        let (suspect, sound): (Vec<_>, Vec<_>) =
            lineup.0.iter().map(request).partition(|r| self.memory.rejected.contains(&r.key));
        self.memory.rejected = suspect.iter().map(|request| request.key).collect();
        let mut groups: Vec<Vec<Request>> =
            suspect.into_iter().map(|request| vec![request]).chain([sound]).collect();
        let (mut stalls, mut shunned) = (BTreeMap::new(), HashSet::new());

        for attempt in 0..MAX_ATTEMPTS {
            let Some(group) = groups.pop() else { break };
            let (policy, loose) = if attempt == 0 {
                (self.policy.clone(), loose)
            } else {
                (self.plain_policy(), &[][..])
            };
            let recent = self.recent(view.now, &incoming).await?;
            let situation = self.situation(view.now, rates, recent);
            let may_sweep = view.is_new_market && policy.might_sweep(&situation);
            if !may_sweep && loose.is_empty() && !Planner::has_work(&policy, situation, &group) {
                continue;
            }
            let mut purse = self.purse(&view.mark, &shunned).await?;
            let (batches, waiting) =
                plan(&policy, self.situation(view.now, rates, recent), group, loose, &mut purse);
            stalls.extend(waiting.into_iter().map(|(key, wait)| (key, stall(key, wait))));
            let draft = |(parent, batch): &(Option<BatchId>, Batch)| {
                Draft::new(
                    NewBatch { parent: *parent, ..lineup.to_store(batch, &purse) },
                    batch.change.clone(),
                    batch.rate,
                )
            };
            for (Draft { batch, .. }, refusal) in
                self.send(view, batches.iter().map(draft).collect()).await?
            {
                let requests = |batch: &NewBatch| -> Vec<Request> {
                    batch
                        .payees
                        .iter()
                        .map(|payee| self.request(lineup.get(payee.key), &view.wallet))
                        .collect()
                };
                let (mut first, second) = (requests(&batch), batch.second.as_deref().map(requests));
                let reason = || Some(refusal.to_string());
                stalls.extend(
                    first
                        .iter()
                        .map(|r| (r.key, Stall { key: r.key, reason: reason(), shortfall: None })),
                );
                first.iter_mut().for_each(|request| request.due_at = request.due_at.min(view.now));
                groups.extend(second);
                match refusal.fault {
                    Fault::Fee => {}
                    Fault::Coins | Fault::Signature => {
                        shunned.extend(batch.inputs.iter().map(|coin| coin.outpoint));
                        groups.push(first);
                    }
                    Fault::Contents if batch.sweep_fee > Sat::ZERO => groups.push(first),
                    Fault::Contents if first.len() > 1 => {
                        groups.extend([first.split_off(first.len() / 2), first])
                    }
                    Fault::Contents => {
                        self.memory.rejected.extend(first.iter().map(|request| request.key))
                    }
                }
            }
        }
        for key in lineup.0.iter().filter(|payout| payout.has_reason).map(|payout| payout.payee.key)
        {
            stalls.entry(key).or_insert(Stall { key, reason: None, shortfall: None });
        }
        Ok(self.store.explain(&stalls.into_values().collect::<Vec<_>>()).await?)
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
        }
    }

    pub(super) async fn recent(&self, now: Moment, incoming: &[Sat]) -> Result<Recent> {
        let (outflow, sweep_fees) = self.store.last_day(now).await?;
        Ok(Recent {
            outflow,
            sweep_fees,
            incoming: incoming.iter().copied().sum(),
            incoming_coins: incoming.len(),
        })
    }

    pub(super) fn situation(
        &self,
        now: Moment,
        rates: PerPriority<FeeRate>,
        recent: Recent,
    ) -> Situation<'_> {
        Situation { now, rates, history: &self.memory.history, recent }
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

fn stall(key: PayoutKey, wait: Wait) -> Stall {
    let shortfall = if let Wait::Shortfall(short) = wait { Some(short) } else { None };
    Stall { key, reason: Some(wait.to_string()), shortfall }
}

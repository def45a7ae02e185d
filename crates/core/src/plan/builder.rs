//! The state that the parts of a decision share.

use std::collections::HashMap;

use super::fees::{Bids, Need};
use super::mempool::graph::MempoolGraph;
use super::outlook::{Held, Outlook, Unconfirmed};
use super::steps::{Action, Choice, Plan, Step};
use super::{Batch, Planner, Policy, Situation};
use crate::model::{BatchId, Dissolved, Halt, Sat};
use crate::select::UtxoPool;

/// A decision in the making.
pub(super) struct PlanBuilder<'a> {
    pub policy: &'a Policy,
    pub outlook: &'a Outlook<'a>,
    pub bids: Bids<'a>,
    pub halt: Option<Halt>,
    pub planner: Planner<'a>,
    pub graph: MempoolGraph<'a>,
    /// The held batches that still wait, by their parent.
    pub holds: HashMap<BatchId, &'a Held>,
    /// The batches whose change queued payouts wait for.
    pub awaited: HashMap<BatchId, Need>,
    pub plan: Plan,
}

impl<'a> PlanBuilder<'a> {
    pub fn new(policy: &'a Policy, outlook: &'a Outlook<'a>, pool: &'a mut UtxoPool) -> Self {
        let &Outlook { now, past, recent, market, .. } = outlook;
        let bids = Bids::new(policy, &market, past, recent, outlook.is_signed_by_hand);
        let halt =
            if outlook.is_paused { Some(Halt::Paused) } else { bids.err().map(Halt::NoRate) };
        // An order must be priced even when nothing else can be.
        let bids = bids
            .unwrap_or(Bids::fixed(policy.fees.least_rate(market.mempool_min_fee)))
            .at(outlook.tip);
        let situation = Situation { now, bids, past, recent };
        Self {
            policy,
            outlook,
            bids,
            halt,
            planner: Planner::new(policy, situation, outlook.queue.clone(), pool),
            graph: MempoolGraph::new(&outlook.unconfirmed),
            holds: HashMap::new(),
            awaited: HashMap::new(),
            plan: Plan::default(),
        }
    }

    /// Whether the second transaction of this first one is given up in this decision.
    pub fn has_dissolved(&self, first: BatchId) -> bool {
        let is_dissolved = |held: &Held| self.plan.dissolve.iter().any(|(id, _)| *id == held.id);
        self.outlook.held.iter().any(|held| held.parent == first && is_dissolved(held))
    }

    /// Adds a step whose coins and payouts the planner has given up already.
    pub fn add(&mut self, action: Action, batch: Batch) {
        self.push(vec![Choice { action, batch }]);
    }

    /// Adds a step that replaces some of these batches or spends their change.
    pub fn add_to_clusters(&mut self, batches: &[&'a Unconfirmed], choices: Vec<Choice>) {
        for coin in choices.iter().flat_map(|choice| &choice.batch.inputs) {
            self.planner.pool.remove(coin);
        }
        for batch in batches {
            self.graph.claim(batch);
            if let Some(held) = self.holds.remove(&batch.id) {
                self.dissolve(held, Dissolved::ParentNeeded);
            }
        }
        self.push(choices);
    }

    /// Any of the choices may be the one that is made, so the budget counts the costliest.
    fn push(&mut self, choices: Vec<Choice>) {
        let added = |Choice { action, batch }: &Choice| {
            let old = if let Action::Replace(id) = *action { self.graph.get(id) } else { None };
            batch.sweep_fee - old.map_or(Sat::ZERO, |old| old.sweep_fee)
        };
        let added = choices.iter().map(added).fold(Sat::ZERO, Sat::max);
        self.planner.situation.recent.sweep_fees += added;
        self.plan.steps.push(Step { choices });
    }
}

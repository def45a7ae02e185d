//! The state that the parts of a decision share.

use std::collections::HashMap;

use super::bids::Bids;
use super::flight::Flight;
use super::outlook::{Held, Outlook, Unconfirmed};
use super::steps::{Choice, Decision, Role, Step};
use super::{Batch, Planner, Policy, Situation};
use crate::model::{BatchId, Dissolved, Halt, PerPriority};
use crate::select::Pool;

/// A decision in the making.
pub(super) struct Desk<'a> {
    pub policy: &'a Policy,
    pub outlook: &'a Outlook<'a>,
    pub bids: Bids<'a>,
    pub halt: Option<Halt>,
    pub planner: Planner<'a>,
    pub flight: Flight<'a>,
    /// The held batches that still wait, by their parent.
    pub holds: HashMap<BatchId, &'a Held>,
    pub decision: Decision,
}

pub(super) fn bids<'a>(policy: &Policy, outlook: &Outlook<'a>) -> Result<Bids<'a>, Halt> {
    if outlook.is_paused {
        return Err(Halt::Paused);
    }
    let bids = Bids::new(policy, &outlook.market, outlook.past).map_err(Halt::NoRate)?;
    Ok(bids.at(outlook.tip, outlook.is_signed_by_hand))
}

pub(super) fn situation<'a>(
    policy: &Policy,
    outlook: &Outlook<'a>,
    bids: Bids<'a>,
) -> Situation<'a> {
    Situation::bidding(policy, outlook.now, bids, &outlook.past.estimates, outlook.recent)
}

impl<'a> Desk<'a> {
    pub fn new(policy: &'a Policy, outlook: &'a Outlook<'a>, pool: &'a mut Pool) -> Self {
        let halt = bids(policy, outlook).err();
        // An order must be priced even when nothing else can be.
        let at_floor = Bids::flat(PerPriority::from_fn(|_| outlook.market.floor));
        let bids = Bids::new(policy, &outlook.market, outlook.past).unwrap_or(at_floor);
        let bids = bids.at(outlook.tip, outlook.is_signed_by_hand);
        let situation = situation(policy, outlook, bids);
        Self {
            policy,
            outlook,
            bids,
            halt,
            planner: Planner::new(policy, situation, outlook.queue.clone(), pool),
            flight: Flight::new(&outlook.unconfirmed),
            holds: HashMap::new(),
            decision: Decision::default(),
        }
    }

    /// Adds a step whose coins and payouts the planner has given up already.
    pub fn add(&mut self, role: Role, batch: Batch) {
        self.decision.steps.push(Step { choices: vec![Choice { role, batch }] });
    }

    /// Adds a step that replaces some of these batches or spends their change.
    pub fn add_to_families(&mut self, batches: &[&'a Unconfirmed], choices: Vec<Choice>) {
        for coin in choices.iter().flat_map(|choice| &choice.batch.inputs) {
            self.planner.pool.remove(coin);
        }
        for batch in batches {
            self.flight.claim(batch);
            if let Some(held) = self.holds.remove(&batch.id) {
                self.dissolve(held, Dissolved::ParentNeeded);
            }
        }
        self.decision.steps.push(Step { choices });
    }
}

//! One cycle's decisions, in the order in which they get the coins.

use std::collections::HashMap;

use super::bids::Bids;
use super::flight::Flight;
use super::market::NoRate;
use super::outlook::{Held, Outlook, Unconfirmed};
use super::steps::{Choice, Decision, Role, Step};
use super::{Batch, Planner, Policy, Situation, hold, raise, sweep_rate};
use crate::model::{BatchId, PerPriority};
use crate::select::Pool;

/// Why nothing can be bid for.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(super) enum Halt {
    #[error("payouts are paused; run `payoutd resume`")]
    Paused,
    #[error(transparent)]
    NoRate(NoRate),
}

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

/// `pool` has the free confirmed coins, and loses those that the steps spend. `after_round` is
/// called after each batch of a long plan.
pub fn decide(
    policy: &Policy,
    outlook: &Outlook,
    pool: &mut Pool,
    after_round: impl Fn(),
) -> Decision {
    let mut desk = Desk::new(policy, outlook, pool);
    desk.settle_holds();
    desk.obey_orders();
    if desk.halt.is_none() {
        desk.pay_left_out();
        // Those with change go after the queue, which may raise them by joining them.
        desk.raise(|batch| batch.change.is_empty());
        desk.pay_queue(after_round);
        desk.raise(|batch| !batch.change.is_empty());
    }
    desk.sweep();
    desk.decision.waiting.extend(desk.planner.waiting());
    desk.decision
}

/// Whether [`decide`] could make a step. If not, it may be given an empty pool.
pub fn needs_coins(policy: &Policy, outlook: &Outlook) -> bool {
    let is_ordered = outlook.sweep_order.is_some()
        || outlook.unconfirmed.iter().any(|batch| batch.order.is_some());
    let Ok(bids) = bids(policy, outlook) else { return is_ordered };
    let situation = situation(policy, outlook, bids);
    is_ordered
        || !outlook.left_out.is_empty()
        || outlook.held.iter().any(|held| hold::is_over(policy, outlook, &bids, held))
        || outlook.unconfirmed.iter().any(|batch| raise::wanted_rate(&bids, batch).is_some())
        || (!outlook.recent.has_seen_tip && sweep_rate::might_sweep(policy, &situation))
        || Planner::has_work(policy, situation, &outlook.queue)
}

fn bids<'a>(policy: &Policy, outlook: &Outlook<'a>) -> Result<Bids<'a>, Halt> {
    if outlook.is_paused {
        return Err(Halt::Paused);
    }
    let bids = Bids::new(policy, &outlook.market, outlook.past).map_err(Halt::NoRate)?;
    Ok(bids.at(outlook.tip, outlook.is_signed_by_hand))
}

fn situation<'a>(policy: &Policy, outlook: &Outlook<'a>, bids: Bids<'a>) -> Situation<'a> {
    Situation::bidding(policy, outlook.now, bids, &outlook.past.estimates, outlook.recent)
}

impl<'a> Desk<'a> {
    fn new(policy: &'a Policy, outlook: &'a Outlook<'a>, pool: &'a mut Pool) -> Self {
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
                self.dissolve(held, "its parent was replaced, or its change was needed");
            }
        }
        self.decision.steps.push(Step { choices });
    }

    fn pay_queue(&mut self, after_round: impl Fn()) {
        let (mut hosts, mut sources) = (self.hosts(), self.sources());
        let mut tried = 0;
        loop {
            let proposal = self.planner.propose();
            let is_done = proposal.is_none();
            match proposal.flatten() {
                Some(batch) => self.send_or_top_up(batch, &mut hosts),
                None => self.pay_from_flight(&mut tried, &mut sources),
            }
            if is_done {
                return;
            }
            after_round();
        }
    }
}

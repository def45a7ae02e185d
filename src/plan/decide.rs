//! One cycle's decisions, in the order in which they get the coins.

use super::desk::{Desk, bids, situation};
use super::outlook::Outlook;
use super::steps::Decision;
use super::{Planner, Policy, hold, sweep_rate, ways};
use crate::select::Pool;

/// `pool` has the free confirmed coins, loses those of the steps, and gains those of dissolved
/// batches. `after_round` is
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
        || outlook.unconfirmed.iter().any(|batch| ways::wanted_rate(&bids, batch).is_some())
        || (!outlook.recent.has_seen_tip && sweep_rate::might_sweep(policy, &situation))
        || Planner::has_work(policy, situation, &outlook.queue)
}

impl Desk<'_> {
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

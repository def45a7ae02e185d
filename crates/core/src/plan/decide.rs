//! One cycle's decisions, in the order in which they get the coins.

use super::builder::PlanBuilder;
use super::outlook::{Outlook, Unconfirmed};
use super::steps::{Choice, Plan};
use super::{Policy, Request};
use crate::model::{Priority, Sat};
use crate::select::UtxoPool;

/// `pool` has the free confirmed coins, loses those of the steps, and gains those of dissolved
/// batches. `after_round` is called after each batch of a long plan.
pub fn decide(
    policy: &Policy,
    outlook: &Outlook,
    pool: &mut UtxoPool,
    after_round: impl Fn(),
) -> Plan {
    let transfers = outlook.transfers_to_make();
    let mut builder = PlanBuilder::new(policy, outlook, pool);
    builder.settle_holds();
    builder.obey_orders();
    let ordered = builder.plan.steps.len();
    if let Some(halt) = builder.halt {
        builder.note_halt(halt);
        builder.evacuate(transfers.into_iter().filter(|part| part.bears_fee).collect());
    } else {
        let spare = if transfers.is_empty() { Sat::ZERO } else { builder.spare_funds() };
        builder.pay_left_out();
        // These need a coin before the queue has taken all. The others it may bump by joining them.
        let goes_first = |builder: &PlanBuilder, batch: &Unconfirmed| {
            batch.change.is_empty() && !builder.can_host(batch, 1)
        };
        builder.bump_fees(goes_first);
        builder.pay_queue(after_round);
        builder.await_change();
        builder.bump_fees(|_, _| true);
        builder.transfer(&transfers, spare);
        builder.revise_excess();
    }
    builder.sweep();
    // Steps are signed in turn, and a rising min fee can call for hundreds of fee bumps at once.
    let is_urgent = |choice: &Choice| choice.batch.priority == Priority::High;
    builder.plan.steps[ordered..].sort_by_key(|step| !step.choices.iter().any(is_urgent));
    builder.plan.waiting.extend(builder.planner.waiting());
    builder.plan
}

/// Whether [`decide`] could make a step. If not, it may be given an empty pool.
pub fn needs_coins(policy: &Policy, outlook: &Outlook) -> bool {
    let mut no_coins = UtxoPool::default();
    let builder = PlanBuilder::new(policy, outlook, &mut no_coins);
    let might_sweep = policy.consolidation.enabled && !outlook.recent.has_seen_tip;
    let is_ordered = outlook.sweep_order.is_some() || builder.has_orders();
    is_ordered
        || !outlook.transfers_to_make().is_empty()
        || !outlook.held.is_empty()
        || builder.halt.is_none() && (might_sweep || builder.has_bids_to_make())
}

/// Whether [`decide`] could make a bid that depends on `market.next_block`, which is expensive to find out.
pub fn needs_mempool(policy: &Policy, outlook: &Outlook) -> bool {
    let mut no_coins = UtxoPool::default();
    let builder = PlanBuilder::new(policy, outlook, &mut no_coins);
    // Until its deadline is near, the mempool can only hold a batch's bid down.
    let is_near = |batch| builder.need(batch).is_some_and(|need| need.is_near());
    let is_bidding = || {
        outlook.held.iter().any(|held| held.is_parent_confirmed)
            || builder.has_bids_to_make()
            || outlook.unconfirmed.iter().any(is_near)
    };
    let is_asked = builder.has_orders() || !outlook.transfers_to_make().is_empty();
    policy.fees.is_by_deadline() && (is_asked || !outlook.is_paused && is_bidding())
}

impl Outlook<'_> {
    fn transfers_to_make(&self) -> Vec<Request> {
        self.transfers.iter().copied().filter(|it| it.bears_fee == self.is_paused).collect()
    }
}

impl PlanBuilder<'_> {
    fn has_orders(&self) -> bool {
        self.outlook.unconfirmed.iter().any(|batch| batch.order.is_some())
    }

    fn has_bids_to_make(&self) -> bool {
        self.planner.lead().is_some()
            || !self.outlook.left_out.is_empty()
            || self.excess_to_revise().is_some()
            || self.outlook.unconfirmed.iter().any(|batch| self.wanted_bump(batch).is_some())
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

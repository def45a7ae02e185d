//! Describes payouts to the planner: when each is due, and by which block it should be mined.

use std::time::Duration;

use crate::daemon::cycle::Cycle;
use crate::daemon::observe::CLOCK_SKEW;
use crate::ledger::PayoutRecord;
use crate::model::{BLOCK_INTERVAL, Height, Payee, Timestamp, output_weight};
use crate::node::Node;
use crate::plan::{Policy, Request};
use crate::select::Output;
use crate::store::{Arrival, Queued, WalletRow};

fn output_of(payee: &Payee) -> Output {
    Output { amount: payee.amount, weight: output_weight(&payee.script) }
}

/// When its wait is over, or the queue was flushed.
pub(in crate::daemon) fn due_at(
    policy: &Policy,
    wallet: &WalletRow,
    now: Timestamp,
    payout: Arrival,
) -> Timestamp {
    let due_at = match payout.created_at.since(now) {
        // It came while the clock was fast, so how long it has waited is not known.
        ahead if ahead > CLOCK_SKEW => now,
        _ => payout.created_at.min(now) + policy.urgency[payout.priority].max_wait,
    };
    if payout.key <= wallet.flush_seq { due_at.min(wallet.flush_at).min(now) } else { due_at }
}

impl<N: Node> Cycle<'_, N> {
    /// A payout that is not yet due has no deadline on record. Should it go early, it gets the one
    /// that it would have had, at a block every ten minutes.
    pub(in crate::daemon) fn request(&self, payout: &Queued) -> Request {
        let (key, urgency, now) =
            (payout.payee.key, self.daemon.policy.urgency[payout.priority], self.seen.now);
        let arrival = Arrival { key, priority: payout.priority, created_at: payout.created_at };
        // A transfer gains nothing by waiting for others, so it goes at once, with a low bid.
        let due_at = if payout.is_transfer {
            now
        } else {
            due_at(&self.daemon.policy, &self.seen.wallet, now, arrival)
        };
        let blocks = |span: Duration| {
            Height::try_from(span.as_secs() / BLOCK_INTERVAL.as_secs()).unwrap_or(Height::MAX)
        };
        let left = Height::from(urgency.target_blocks)
            .saturating_add(blocks(due_at.since(now)))
            .saturating_sub(blocks(now.since(due_at)));
        Request {
            key,
            output: output_of(&payout.payee),
            priority: payout.priority,
            due_at,
            may_hold: !payout.was_held,
            deadline: payout.deadline.unwrap_or(self.seen.tip.saturating_add(left.max(1))),
            bears_fee: payout.bears_fee,
        }
    }

    /// Those of the customers' payouts, and those of the transfers.
    pub(in crate::daemon) fn requests(&self, queue: &[Queued]) -> (Vec<Request>, Vec<Request>) {
        let of_kind = |is_transfer| {
            let payouts = queue.iter().filter(|payout| payout.is_transfer == is_transfer);
            payouts.map(|payout| self.request(payout)).collect()
        };
        (of_kind(false), of_kind(true))
    }

    /// For a payout that is past the queue, and so due.
    pub(in crate::daemon) fn request_in_flight(&self, payout: &PayoutRecord) -> Request {
        let target = self.daemon.policy.urgency[payout.priority].target_blocks;
        Request {
            key: payout.payee.key,
            output: output_of(&payout.payee),
            priority: payout.priority,
            due_at: self.seen.now,
            may_hold: false,
            deadline: payout.deadline.unwrap_or(self.seen.tip + Height::from(target)),
            bears_fee: payout.bears_fee,
        }
    }
}

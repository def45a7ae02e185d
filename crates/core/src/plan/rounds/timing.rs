//! Which payouts should go now, and which are better off waiting.

use std::cmp::{Ordering, Reverse};

use bitcoin::Weight;

use crate::model::{BLOCK_INTERVAL, FeeRate, Priority};
use crate::plan::{Planner, Request, blocks_in};

impl Planner<'_> {
    /// The priority that sets the next batch's rate, if any payout is due.
    pub(in crate::plan) fn lead(&self) -> Option<Priority> {
        let is_due = |&p: &Priority| {
            self.backlog.of(p).front().is_some_and(|r| r.due_at <= self.situation.now)
        };
        Priority::ALL
            .into_iter()
            .filter(is_due)
            .min_by_key(|&priority| Reverse(self.rate(priority)))
    }

    /// The `count` most urgent payouts among those that should share a batch at the lead's rate.
    /// Cheaper ones only ride along, so they come last, however long they have waited.
    pub(in crate::plan) fn window(&self, lead: Priority, count: usize) -> Vec<Request> {
        let (backlog, rate) = (&self.backlog, self.rate(lead));
        let of_class = |class: Ordering, count| {
            backlog.most_urgent(count, |priority| {
                if backlog.of(priority).is_empty() || self.rate(priority).cmp(&rate) != class {
                    return 0..0;
                }
                let soon = backlog.due_before(priority, self.situation.now + BLOCK_INTERVAL);
                let pressing = if class == Ordering::Equal { soon } else { 0 };
                let all = self.should_ride(priority, pressing, rate);
                0..if all { backlog.of(priority).len() } else { pressing }
            })
        };
        let mut window = of_class(Ordering::Equal, count);
        window.extend(of_class(Ordering::Less, count - window.len()));
        window
    }

    /// Whether the payouts from place `from` on cost less in a batch at `rate` than in their own.
    fn should_ride(&self, priority: Priority, from: usize, rate: FeeRate) -> bool {
        let mut riders =
            self.backlog.of(priority).range(from..).take(self.policy.batch_size).peekable();
        let Some(first) = riders.peek() else { return true };
        // This can be decided as late as we like, and by then others may share the overhead.
        let can_decide_later = blocks_in(first.due_at.since(self.situation.now)) > 1;
        let overhead = if can_decide_later { Weight::ZERO } else { self.policy.overhead() };
        let weight: Weight = riders.map(|request| request.output.weight).sum();
        rate.fee(weight) <= self.rate(priority).fee(weight + overhead)
    }
}

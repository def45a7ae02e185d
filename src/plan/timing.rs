//! Which payouts should go now, and which are better off waiting.

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::Duration;

use bitcoin::Weight;

use super::backlog::Backlog;
use super::{Policy, Request, Situation};
use crate::model::{BLOCK_INTERVAL, FeeRate, Moment, Priority, Sat, frame_weight};

/// Forecasts reach no further than this many blocks.
const HORIZON: usize = 36;

pub(super) struct Timing<'a> {
    policy: &'a Policy,
    situation: Situation<'a>,
    forecasts: RefCell<HashMap<usize, Option<FeeRate>>>,
}

fn blocks_in(span: Duration) -> usize {
    (span.as_secs() / BLOCK_INTERVAL.as_secs()) as usize
}

impl<'a> Timing<'a> {
    pub fn new(policy: &'a Policy, situation: Situation<'a>) -> Self {
        Self { policy, situation, forecasts: RefCell::default() }
    }

    /// The priority that sets the next batch's rate, if any payout should go now.
    pub fn lead(&self, backlog: &Backlog) -> Option<Priority> {
        let is_due = |p| backlog.of(p).front().is_some_and(|r| r.due_at <= self.situation.now);
        let ready = Priority::ALL.into_iter().filter(|&p| is_due(p) || self.is_bargain(backlog, p));
        ready.min_by_key(|&priority| std::cmp::Reverse(self.situation.rates[priority]))
    }

    /// The `count` most urgent payouts among those that should share a batch at the lead's rate.
    pub fn window(&self, backlog: &Backlog, lead: Priority, count: usize) -> Vec<Request> {
        let rates = self.situation.rates;
        backlog.most_urgent(count, |priority| {
            let pressing = match rates[priority].cmp(&rates[lead]) {
                // They would make the whole batch dearer, and are not yet due.
                std::cmp::Ordering::Greater => return 0..0,
                std::cmp::Ordering::Equal => backlog.due_before(priority, self.next_block()),
                std::cmp::Ordering::Less => 0,
            };
            let leads_alone = priority == lead && pressing == 0;
            let all = leads_alone || self.should_ride(backlog, priority, pressing, rates[lead]);
            0..if all { backlog.of(priority).len() } else { pressing }
        })
    }

    fn next_block(&self) -> Moment {
        self.situation.now + BLOCK_INTERVAL
    }

    /// Whether the payouts from place `from` on cost less in a batch at `rate` than in their own.
    fn should_ride(
        &self,
        backlog: &Backlog,
        priority: Priority,
        from: usize,
        rate: FeeRate,
    ) -> bool {
        let Some(first) = backlog.of(priority).get(from) else { return true };
        let weight = self.next_batch_weight(backlog, priority, from);
        // A bidder can decide as late as it likes, and by then others may share the overhead.
        let can_decide_later = self.situation.bids.past().is_some() && self.blocks_left(first) > 1;
        let overhead = if can_decide_later { Weight::ZERO } else { self.overhead() };
        rate.fee(weight) <= self.rate_by_waiting(first).fee(weight + overhead)
    }

    /// Whether the rate is so low that going early pays for the smaller batch.
    fn is_bargain(&self, backlog: &Backlog, priority: Priority) -> bool {
        let Some(first) = backlog.of(priority).front() else { return false };
        let (rate, weight) =
            (self.situation.rates[priority], self.next_batch_weight(backlog, priority, 0));
        // Cutting a wait short by some share adds that share of a transaction.
        let allowed = blocks_in(self.policy.urgency[priority].max_wait) + 1;
        let is_full = backlog.of(priority).len() >= self.policy.batch_size;
        let cut = if is_full { 0 } else { self.blocks_left(first).min(allowed) };
        let extra = Sat(rate.fee(self.overhead()).0 * cut as i64 / allowed as i64);
        rate.fee(weight) + extra < self.rate_by_waiting(first).fee(weight)
    }

    fn rate_by_waiting(&self, request: &Request) -> FeeRate {
        let Situation { rates, history, .. } = self.situation;
        // A bid catches a low rate by itself.
        let is_timed = self.policy.fees.timing && self.situation.bids.past().is_none();
        let blocks = if is_timed { self.blocks_left(request).min(HORIZON) } else { 0 };
        let mut forecasts = self.forecasts.borrow_mut();
        let normal =
            forecasts.entry(blocks).or_insert_with(|| history.after_waiting(rates.normal, blocks));
        // Only the normal rate is recorded; the others are taken to move with it.
        let own = rates[request.priority];
        normal.map_or(own, |normal| {
            FeeRate::per_kvb(
                own.sat_per_kvb() * normal.sat_per_kvb() / rates.normal.sat_per_kvb().max(1),
            )
        })
    }

    fn blocks_left(&self, request: &Request) -> usize {
        blocks_in(request.due_at.since(self.situation.now))
    }

    fn next_batch_weight(&self, backlog: &Backlog, priority: Priority, from: usize) -> Weight {
        let requests = backlog.of(priority).range(from..).take(self.policy.batch_size);
        requests.map(|request| request.output.weight).sum()
    }

    /// What one more transaction weighs before it pays anyone.
    fn overhead(&self) -> Weight {
        let kind = self.policy.change_kind;
        frame_weight(1, 1, kind.is_segwit()) + kind.input_weight() + kind.output_weight()
    }
}

//! Turns the queue and the coins into batches.

use super::backlog::Backlog;
use super::timing::Timing;
use super::{Batch, Plan, Policy, Request, Situation, Strategy, Wait, outputs, pick, total_amount};
use crate::model::{FeeRate, Method, Priority, Sat};
use crate::select::{Pool, Round, Second, Selector, Terms};

/// How many payouts beyond a batch are offered to leverage and regrouping.
pub(super) const LOOKAHEAD: usize = 256;

pub struct Planner<'a> {
    pub(super) policy: &'a Policy,
    pub(super) situation: Situation<'a>,
    pub(super) timing: Timing<'a>,
    pub(super) backlog: Backlog,
    /// The coins that no planned batch spends.
    pub pool: &'a mut Pool,
    /// Payouts that could not go. A shortfall is measured only once all the others have gone.
    pub(super) set_aside: Vec<(Request, Wait)>,
}

impl<'a> Planner<'a> {
    pub fn new(
        policy: &'a Policy,
        situation: Situation<'a>,
        queue: Vec<Request>,
        pool: &'a mut Pool,
    ) -> Self {
        let (timing, backlog) = (Timing::new(policy, situation), Backlog::new(queue));
        Self { policy, situation, timing, backlog, pool, set_aside: Vec::new() }
    }

    /// Whether planning could lead to a transaction. If not, the coins need not be fetched.
    pub fn has_work(policy: &Policy, situation: Situation, queue: &[Request]) -> bool {
        let backlog = Backlog::new(queue.to_vec());
        Timing::new(policy, situation).lead(&backlog).is_some()
    }

    /// Plans every payout that should go now, and then any consolidation.
    pub fn finish(self) -> Plan {
        self.finish_with(|| ())
    }

    /// The same, for a caller that must show signs of life during a long plan.
    pub fn finish_with(mut self, after_round: impl Fn()) -> Plan {
        let rounds = std::iter::from_fn(|| self.next_batch());
        let mut batches: Vec<Batch> = rounds.inspect(|_| after_round()).collect();
        self.consolidate(&mut batches);
        let terms = self.terms(self.situation.rates.normal);
        let spendable =
            if self.set_aside.is_empty() { Sat::ZERO } else { self.total_worth(&terms) };
        let explain = |&(request, wait): &(Request, Wait)| {
            let terms = self.terms(self.situation.rates[request.priority]);
            let short =
                terms.need(&[request.output], 1) - spendable - self.situation.recent.incoming;
            let is_short = wait == Wait::Change && short > Sat::ZERO;
            (request.key, if is_short { Wait::Shortfall(short) } else { wait })
        };
        Plan { waiting: self.set_aside.iter().map(explain).collect(), batches }
    }

    /// One round: the most urgent payouts, by knapsack, leverage or fallback.
    pub fn next_batch(&mut self) -> Option<Batch> {
        loop {
            let lead = self.timing.lead(&self.backlog)?;
            let window =
                self.timing.window(&self.backlog, lead, self.policy.batch_size + LOOKAHEAD);
            if let Some(batch) = self.regroup(lead, &window).or_else(|| self.fund(lead, &window)) {
                self.take(&batch);
                return Some(batch);
            }
        }
    }

    /// Funds as much of the window's head as can go together. On `None` a payout was set aside.
    fn fund(&mut self, lead: Priority, window: &[Request]) -> Option<Batch> {
        let terms = self.terms(self.situation.rates[lead]);
        let mut payouts = self.affordable(window, &terms)?;
        loop {
            let wait = match self.round(lead, &payouts) {
                Some(batch) if self.within_fee_cap(&batch) => return Some(batch),
                Some(_) => Wait::FeeCap,
                None => Wait::TooManyCoins,
            };
            if let [alone] = payouts[..] {
                self.backlog.remove(&alone);
                self.set_aside.push((alone, wait));
                return None;
            }
            payouts.truncate(payouts.len() / 2);
        }
    }

    /// The most urgent payouts that the coins and the daily cap allow. If some can never go in
    /// this cycle, they are set aside instead, so that they do not stop the others.
    fn affordable(&mut self, window: &[Request], terms: &Terms) -> Option<Vec<Request>> {
        let head = &window[..window.len().min(self.policy.batch_size)];
        let allowance = self.allowance();
        if total_amount(head) <= allowance && self.selector(*terms).opt(&outputs(head)).is_some() {
            return Some(head.to_vec());
        }
        let worth = self.total_worth(terms) - terms.frame_fee(self.pool.len(), head.len());
        let hopeless = |request: &Request| {
            request.output.amount > allowance || terms.cost(&request.output) > worth
        };
        if window.iter().any(hopeless) {
            for request in self.backlog.extract(hopeless) {
                let wait =
                    if request.output.amount > allowance { Wait::DailyCap } else { Wait::Change };
                self.set_aside.push((request, wait));
            }
            return None;
        }
        let (mut allowance, mut worth) = (allowance, worth);
        let fits = |request: &Request| {
            let fits = request.output.amount <= allowance && terms.cost(&request.output) <= worth;
            if fits {
                allowance -= request.output.amount;
                worth -= terms.cost(&request.output);
            }
            fits
        };
        Some(window.iter().copied().filter(fits).take(self.policy.batch_size).collect())
    }

    fn round(&self, lead: Priority, payouts: &[Request]) -> Option<Batch> {
        let price = (lead, self.situation.rates[lead]);
        let offer = (self.policy.strategy != Strategy::Knapsack)
            .then(|| self.second_candidates(payouts, |request| request.may_hold))
            .flatten();
        let (second_priority, candidates) = offer.unwrap_or_default();
        let second_price = (second_priority, self.situation.rates[second_priority]);
        let second = Second {
            candidates: &outputs(&candidates),
            sizes: self.policy.second_sizes.clone(),
            boost: self.policy.boost,
            terms: self.terms(second_price.1),
        };
        let second = (!candidates.is_empty()).then_some(&second);
        let batch = |method, funding| Batch::new(method, price, payouts.to_vec(), funding);
        Some(match self.selector(self.terms(price.1)).round(&outputs(payouts), second)? {
            Round::Knapsack(funding) => batch(Method::Knapsack, funding),
            Round::Fallback(funding) => batch(Method::Fallback, funding),
            Round::Leverage(pair) => {
                let payouts = pick(&candidates, &pair.picked);
                let second = Batch::new(Method::LeverageSecond, second_price, payouts, pair.second);
                Batch { second: Some(Box::new(second)), ..batch(Method::LeverageFirst, pair.first) }
            }
        })
    }

    /// Lets knapsack choose the batch, in a way that leaves no due payout needing another.
    fn regroup(&self, lead: Priority, window: &[Request]) -> Option<Batch> {
        if self.policy.strategy != Strategy::Regroup || total_amount(window) > self.allowance() {
            return None;
        }
        let size = window.len().min(self.policy.batch_size);
        let due = window.partition_point(|request| request.due_at <= self.situation.now);
        let (fixed, candidates) =
            if due > size { window[..due].split_at(1) } else { window.split_at(due.max(1)) };
        let rate = self.situation.rates[lead];
        let selector = self.selector(self.terms(rate));
        let (funding, picked) =
            selector.regroup(&outputs(fixed), &outputs(candidates), size - fixed.len())?;
        let payouts = [fixed, &pick(candidates, &picked)].concat();
        Some(Batch::new(Method::Knapsack, (lead, rate), payouts, funding))
            .filter(|b| self.within_fee_cap(b))
    }

    /// Removes a planned batch's payouts and coins from what later rounds see.
    pub(super) fn take(&mut self, batch: &Batch) {
        for part in batch.with_second() {
            part.payouts.iter().for_each(|request| self.backlog.remove(request));
            part.inputs.iter().for_each(|coin| _ = self.pool.remove(coin));
            self.situation.recent.outflow += part.amount();
        }
        if batch.second.is_none() {
            self.situation.recent.incoming += batch.change.iter().copied().sum();
            self.situation.recent.incoming_coins += batch.change.len();
        }
    }

    pub(super) fn within_fee_cap(&self, batch: &Batch) -> bool {
        batch.with_second().all(|part| part.fee <= self.policy.fees.max_batch_fee)
    }

    /// What the daily cap has left.
    pub(super) fn allowance(&self) -> Sat {
        self.policy.daily_cap - self.situation.recent.outflow
    }

    pub(super) fn terms(&self, rate: FeeRate) -> Terms {
        self.policy.terms(rate, self.pool.has_segwit())
    }

    fn selector(&self, terms: Terms) -> Selector<'_> {
        Selector { pool: self.pool, terms, solver: self.policy.solver }
    }

    pub(super) fn total_worth(&self, terms: &Terms) -> Sat {
        self.pool.iter().map(|coin| terms.worth(&coin).max(Sat::ZERO)).sum()
    }
}

//! Turns the queue and the confirmed coins into new batches.

use std::ops::RangeInclusive;

use super::backlog::Backlog;
use super::bids::Need;
use super::draft::{Draft, Obstacle};
use super::timing::Timing;
use super::{Batch, Policy, Request, Situation, Strategy, Wait, outputs, pick, total_amount};
use crate::model::{FeeRate, Method, Sat};
use crate::select::{Pool, Round, Second, Selector, Terms};

/// How many payouts beyond a batch are offered to leverage and regrouping.
pub(super) const LOOKAHEAD: usize = 256;

/// The payouts that a second transaction may take, at what rate, and how many of them.
pub(super) struct Seconds {
    pub candidates: Vec<Request>,
    pub rate: FeeRate,
    pub sizes: RangeInclusive<usize>,
}

pub struct Planner<'a> {
    pub(super) policy: &'a Policy,
    pub(super) situation: Situation<'a>,
    timing: Timing<'a>,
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

    /// Whether any payout should go now.
    pub fn has_work(policy: &Policy, situation: Situation, queue: &[Request]) -> bool {
        let backlog = Backlog::new(queue.to_vec());
        Timing::new(policy, situation).lead(&backlog).is_some()
    }

    /// One round: the most urgent payouts, by knapsack, leverage or fallback.
    pub fn next_batch(&mut self) -> Option<Batch> {
        let batch = std::iter::from_fn(|| self.propose()).flatten().next()?;
        self.take(&batch);
        Some(batch)
    }

    /// A round that takes nothing yet. `None` if no payout should go, and `Some(None)` if some
    /// were set aside instead.
    pub(super) fn propose(&mut self) -> Option<Option<Batch>> {
        let lead = self.timing.lead(&self.backlog)?;
        let window = self.timing.window(&self.backlog, lead, self.policy.batch_size + LOOKAHEAD);
        Some(self.regroup(&window).or_else(|| self.fund(&window)))
    }

    /// Funds as much of the window's head as can go together. On `None` a payout was set aside.
    fn fund(&mut self, window: &[Request]) -> Option<Batch> {
        let mut payouts = self.affordable(window)?;
        loop {
            let obstacle = match self.round(&payouts) {
                Ok(batch) => return Some(batch),
                Err(obstacle) => obstacle,
            };
            if let Obstacle::Dust(key) = obstacle {
                payouts.retain(|request| request.key == key);
            }
            if let [alone] = payouts[..] {
                self.backlog.remove(&alone);
                self.set_aside.push((alone, obstacle.wait()));
                return None;
            }
            payouts.truncate(payouts.len() / 2);
        }
    }

    /// The most urgent payouts that the coins and the daily cap allow. If some can never go in
    /// this cycle, they are set aside instead, so that they do not stop the others.
    fn affordable(&mut self, window: &[Request]) -> Option<Vec<Request>> {
        let head = &window[..window.len().min(self.policy.batch_size)];
        let terms = self.terms(self.situation.bids.for_payouts(head));
        let allowance = self.allowance();
        if total_amount(head) <= allowance && self.selector(terms).opt(&outputs(head)).is_some() {
            return Some(head.to_vec());
        }
        let worth = self.total_worth(&terms) - terms.frame_fee(self.pool.len(), head.len());
        // Those who bear the fee may take all that the coins hold.
        let fees = self.total_value() - worth;
        let claim = |request: &Request| match request.bears_fee {
            true => request.output.amount - fees,
            false => terms.cost(&request.output),
        };
        let hopeless =
            |request: &Request| request.output.amount > allowance || claim(request) > worth;
        if window.iter().any(hopeless) {
            for request in self.backlog.extract(hopeless) {
                let wait = match request.output.amount {
                    amount if amount > self.policy.daily_cap => Wait::AboveDailyCap,
                    amount if amount > allowance => Wait::DailyCap,
                    _ => Wait::Change,
                };
                self.set_aside.push((request, wait));
            }
            return None;
        }
        let (mut allowance, mut worth) = (allowance, worth);
        let fits = |request: &Request| {
            let fits = request.output.amount <= allowance && claim(request) <= worth;
            if fits {
                allowance -= request.output.amount;
                worth -= claim(request).max(request.output.amount);
            }
            fits
        };
        Some(window.iter().copied().filter(fits).take(self.policy.batch_size).collect())
    }

    fn round(&self, payouts: &[Request]) -> Result<Batch, Obstacle> {
        let rate = self.situation.bids.for_payouts(payouts);
        if payouts.iter().any(|request| request.bears_fee) {
            return Draft::new(self.policy, payouts.to_vec(), rate).fund(self.policy, self.pool);
        }
        let selector = self.selector(self.terms(rate));
        let fallback = || {
            let funding = selector.fallback(&outputs(payouts))?;
            Some(Batch::new(Method::Fallback, rate, payouts.to_vec(), funding))
        };
        let batch = if self.may_be_exact(payouts) {
            self.exact_round(&selector, payouts)
        } else if self.situation.bids.need(payouts).is_some_and(Need::is_near) {
            // The first of a pair has change, and this one may well confirm before it is raised.
            self.exact_round(&selector, payouts).filter(|b| b.second.is_some()).or_else(fallback)
        } else {
            fallback()
        };
        match batch {
            Some(batch) if self.within_fee_cap(&batch) => Ok(batch),
            Some(_) => Err(Obstacle::MaxFee),
            None if selector.opt(&outputs(payouts)).is_none() => Err(Obstacle::NoCoin),
            None => Err(Obstacle::TooHeavy),
        }
    }

    /// An exact fit is lost at the first raise or top-up, which then needs another coin.
    fn may_be_exact(&self, payouts: &[Request]) -> bool {
        let bids = &self.situation.bids;
        bids.need(payouts).is_some_and(|need| bids.is_firm(need))
    }

    /// The paper's round.
    fn exact_round(&self, selector: &Selector, payouts: &[Request]) -> Option<Batch> {
        let rate = selector.terms.rate;
        let seconds = (self.policy.strategy != Strategy::Knapsack)
            .then(|| self.seconds(payouts, rate, |request| request.may_hold))
            .flatten();
        let candidates = seconds.as_ref().map_or(Vec::new(), |s| outputs(&s.candidates));
        let second = seconds.as_ref().map(|Seconds { rate, sizes, .. }| Second {
            candidates: &candidates,
            sizes: sizes.clone(),
            boost: self.policy.boost,
            terms: self.terms(*rate),
        });
        let batch = |method, funding| Batch::new(method, rate, payouts.to_vec(), funding);
        Some(match selector.round(&outputs(payouts), second.as_ref())? {
            Round::Knapsack(funding) => batch(Method::Knapsack, funding),
            Round::Fallback(funding) => batch(Method::Fallback, funding),
            Round::Leverage(pair) => {
                let Seconds { candidates, rate, .. } = seconds?;
                let payouts = pick(&candidates, &pair.picked);
                let second = Batch::new(Method::LeverageSecond, rate, payouts, pair.second);
                Batch { second: Some(Box::new(second)), ..batch(Method::LeverageFirst, pair.first) }
            }
        })
    }

    /// Lets knapsack choose the batch, in a way that leaves no due payout needing another.
    fn regroup(&self, window: &[Request]) -> Option<Batch> {
        if self.policy.strategy != Strategy::Regroup
            || total_amount(window) > self.allowance()
            || window.iter().any(|request| request.bears_fee)
            || !self.may_be_exact(window)
        {
            return None;
        }
        let size = window.len().min(self.policy.batch_size);
        let due = window.partition_point(|request| request.due_at <= self.situation.now);
        let (fixed, candidates) =
            if due > size { window[..due].split_at(1) } else { window.split_at(due.max(1)) };
        let rate = self.situation.bids.for_payouts(window);
        let selector = self.selector(self.terms(rate));
        let (funding, picked) =
            selector.regroup(&outputs(fixed), &outputs(candidates), size - fixed.len())?;
        let payouts = [fixed, &pick(candidates, &picked)].concat();
        Some(Batch::new(Method::Knapsack, rate, payouts, funding))
            .filter(|batch| self.within_fee_cap(batch))
    }

    /// Removes a new batch's payouts and coins from what later rounds see.
    pub(super) fn take(&mut self, batch: &Batch) {
        for part in batch.with_second() {
            self.take_payouts(&part.payouts);
            part.inputs.iter().for_each(|coin| _ = self.pool.remove(coin));
        }
        if batch.second.is_none() {
            self.situation.recent.incoming += batch.change.iter().copied().sum();
            self.situation.recent.incoming_coins += batch.change.len();
        }
    }

    pub(super) fn take_payouts(&mut self, payouts: &[Request]) {
        payouts.iter().for_each(|request| self.backlog.remove(request));
        self.situation.recent.outflow += total_amount(payouts);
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

    pub(super) fn total_value(&self) -> Sat {
        self.pool.iter().map(|coin| coin.value).sum()
    }
}

//! Turns the queue and the confirmed coins into new batches.

use super::backlog::Backlog;
use crate::model::{FeeRate, Priority, Sat};
use crate::plan::fees::{LongTerm, Need, Prices};
use crate::plan::tx_builder::Obstacle;
use crate::plan::{BLOCKS_PER_DAY, Batch, Policy, Request, Situation, Wait, outputs, total_amount};
use crate::select::{Terms, UtxoPool};

/// How many payouts beyond a batch are offered to leverage and regrouping.
pub(in crate::plan) const LOOKAHEAD: usize = 256;

/// About half of what is deposited comes in coins below this many times the mean payout.
const MEDIAN_DEPOSIT_PAYOUTS: i64 = 5;
/// Runs of large payouts drain a wallet by about this many thousandths of its outflow, whatever comes in.
const DRAIN_THOUSANDTHS: i64 = 25;

pub struct Planner<'a> {
    pub(in crate::plan) policy: &'a Policy,
    pub(in crate::plan) situation: Situation<'a>,
    pub(in crate::plan) prices: Prices<'a>,
    pub(in crate::plan) backlog: Backlog,
    /// The coins that no planned batch spends.
    pub pool: &'a mut UtxoPool,
    /// Payouts that could not go. A shortfall is measured only once all the others have gone.
    pub(in crate::plan) set_aside: Vec<(Request, Wait)>,
}

impl<'a> Planner<'a> {
    pub fn new(
        policy: &'a Policy,
        situation: Situation<'a>,
        queue: Vec<Request>,
        pool: &'a mut UtxoPool,
    ) -> Self {
        let quiet_blocks = (BLOCKS_PER_DAY / situation.recent.payouts.max(1)).max(1);
        let prices =
            Prices { policy, bids: situation.bids, long_term: FeeRate::default(), quiet_blocks };
        let (backlog, set_aside) = (Backlog::new(queue), Vec::new());
        let mut planner = Self { policy, situation, prices, backlog, pool, set_aside };
        planner.prices.long_term = planner.usual_long_term().rate;
        planner
    }

    /// What a payout that falls due now should pay in the end.
    pub(in crate::plan) fn rate(&self, priority: Priority) -> FeeRate {
        self.prices.bids.expected(Need::when_due(self.policy, priority))
    }

    fn mean_payout(&self) -> Sat {
        Sat(self.situation.recent.outflow.0 / self.situation.recent.payouts.max(1) as i64)
    }

    /// When payouts will have used up the larger coins, which hold `ahead`. Larger deposits refill
    /// those, so they drain only by the share of the flow that comes in coins no larger than this one.
    pub(in crate::plan) fn blocks_until_needed(&self, value: Sat, ahead: Sat) -> u32 {
        let [value, ahead, outflow, mean] =
            [value, ahead, self.situation.recent.outflow, self.mean_payout()]
                .map(|it| i128::from(it.0));
        let smaller = 1000 * value / (value + mean * i128::from(MEDIAN_DEPOSIT_PAYOUTS)).max(1);
        let daily_drain = outflow * (smaller + i128::from(DRAIN_THOUSANDTHS)) / 1000;
        u32::try_from(ahead.max(0) * BLOCKS_PER_DAY as i128 / daily_drain.max(1))
            .unwrap_or(u32::MAX)
    }

    /// For coins that can wait so many blocks.
    pub(in crate::plan) fn long_term(&self, blocks: u32) -> LongTerm {
        let usual = self.policy.consolidation.long_term_rate;
        LongTerm::forecast(self.situation.past, blocks, usual, self.rate(Priority::Normal))
    }

    /// For a coin of a payout's size, behind the whole balance.
    pub(in crate::plan) fn usual_long_term(&self) -> LongTerm {
        self.long_term(self.blocks_until_needed(self.mean_payout(), self.balance()))
    }

    /// The free coins, and the change that is on its way.
    pub(in crate::plan) fn balance(&self) -> Sat {
        self.total_value() + self.situation.recent.incoming
    }

    /// One round: the most urgent payouts, by knapsack, leverage or fallback.
    pub fn next_batch(&mut self) -> Option<Batch> {
        let batch = std::iter::from_fn(|| self.propose()).flatten().next()?;
        self.take(&batch);
        Some(batch)
    }

    /// A round that takes nothing yet. `None` if no payout should go, and `Some(None)` if some
    /// were set aside instead.
    pub(in crate::plan) fn propose(&mut self) -> Option<Option<Batch>> {
        let window = self.window(self.lead()?, self.policy.batch_size + LOOKAHEAD);
        Some(self.fund(&window))
    }

    /// Funds as much of the window's head as can go together. On `None` a payout was set aside.
    fn fund(&mut self, window: &[Request]) -> Option<Batch> {
        let mut payouts = self.affordable(window)?;
        loop {
            let is_whole = window.starts_with(&payouts) && payouts.len() == self.policy.batch_size;
            let obstacle = match self.round(&payouts, if is_whole { window } else { &payouts }) {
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
        let effective_value =
            self.total_effective_value(&terms) - terms.frame_fee(self.pool.len(), head.len());
        // Those who bear the fee may take all that the coins hold.
        let fees = self.total_value() - effective_value;
        let claim = |request: &Request| match request.bears_fee {
            true => request.output.amount - fees,
            false => terms.cost(&request.output),
        };
        let hopeless = |request: &Request| {
            request.output.amount > allowance || claim(request) > effective_value
        };
        if window.iter().any(hopeless) {
            for request in self.backlog.extract(hopeless) {
                let wait = match request.output.amount {
                    amount if self.policy.exceeds_daily_cap(amount) => Wait::AboveDailyCap,
                    amount if amount > allowance => Wait::DailyCap,
                    _ => Wait::Change,
                };
                self.set_aside.push((request, wait));
            }
            return None;
        }
        let (mut allowance, mut effective_value) = (allowance, effective_value);
        let fits = |request: &Request| {
            let fits = request.output.amount <= allowance && claim(request) <= effective_value;
            if fits {
                allowance -= request.output.amount;
                effective_value -= claim(request).max(request.output.amount);
            }
            fits
        };
        Some(window.iter().copied().filter(fits).take(self.policy.batch_size).collect())
    }

    /// Removes a new batch's payouts and coins from what later rounds see.
    pub(in crate::plan) fn take(&mut self, batch: &Batch) {
        for part in batch.with_second() {
            self.take_payouts(&part.payouts);
            part.inputs.iter().for_each(|coin| _ = self.pool.remove(coin));
        }
        if batch.second.is_none() {
            self.situation.recent.incoming += batch.change.iter().copied().sum();
            self.situation.recent.incoming_coins += batch.change.len();
        }
    }

    pub(in crate::plan) fn take_payouts(&mut self, payouts: &[Request]) {
        payouts.iter().for_each(|request| self.backlog.remove(request));
        self.situation.recent.outflow += total_amount(payouts);
    }

    /// What the daily cap has left.
    pub(in crate::plan) fn allowance(&self) -> Sat {
        self.policy.daily_cap.map_or(Sat::UNLIMITED, |cap| cap - self.situation.recent.outflow)
    }

    pub(in crate::plan) fn terms(&self, rate: FeeRate) -> Terms {
        self.policy.terms(rate, self.pool.has_segwit())
    }

    pub(in crate::plan) fn total_effective_value(&self, terms: &Terms) -> Sat {
        self.pool.iter().map(|coin| terms.effective_value(&coin).max(Sat::ZERO)).sum()
    }

    pub(in crate::plan) fn total_value(&self) -> Sat {
        self.pool.iter().map(|coin| coin.value).sum()
    }
}

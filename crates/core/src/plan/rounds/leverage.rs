//! Leverage: which payouts a second transaction may take, and what holding them for it is worth.

use std::ops::RangeInclusive;

use super::planner::LOOKAHEAD;
use super::round::Found;
use crate::model::{Method, Priority, Sat};
use crate::plan::fees::Shape;
use crate::plan::steps::Outcome;
use crate::plan::{Batch, Planner, Request, blocks_in, outputs, pick, total_amount};
use crate::select::{Coin, Second, refit};

/// Each size of a short second is a search of its own, so only this many are tried.
const SHORT_SIZES: usize = 2;

/// The payouts that a second transaction may take, and how many of them.
struct Seconds {
    candidates: Vec<Request>,
    sizes: RangeInclusive<usize>,
}

/// A second transaction, and what its payouts would have otherwise.
#[derive(Clone, Copy)]
pub(in crate::plan) struct SecondPrices {
    second: Shape,
    /// The same with change, but for the part of its overhead that other payouts would share.
    unpaired: Shape,
    shared: Sat,
}

impl Planner<'_> {
    pub(in crate::plan) fn leverage(&self, fallback: &Batch, baseline: Sat) -> Found {
        let (prices, payouts) = (&self.prices, &fallback.payouts);
        let Seconds { candidates, sizes } =
            self.seconds(payouts, |request| request.may_hold).ok_or(Outcome::NoSecond)?;
        let saving = |first: Shape, second: SecondPrices| {
            Some(baseline - prices.of(first) + self.gain_of_holding(first, second)?)
        };

        // The two rates are chosen on a sketch, since the search needs them.
        let change = [Coin { value: Sat::ZERO, kind: self.policy.change_kind, id: 0 }];
        let likely = &candidates[..*sizes.end()];
        let (first, second) =
            (prices.sketch(payouts, &fallback.inputs, 1), prices.sketch(likely, &change, 0));
        let (first_need, second_need) = first.need.zip(second.need).ok_or(Outcome::NoSecond)?;
        let second_rate = prices.best_rate(second.after(1), second_need.after(1));
        let sketch = self.prospect(likely, &change, second.at(second_rate));
        let rates = prices.bids.bid_steps(first_need).into_iter().rev();
        let rate =
            rates.max_by_key(|&rate| saving(first.at(rate), sketch)).unwrap_or(fallback.rate);

        let (terms, boost) = (self.exact_terms(second_rate), self.policy.boost);
        let offer = Second { candidates: &outputs(&candidates), sizes, boost, terms };
        let pair = self.selector(self.terms(rate)).leverage(&outputs(payouts), &offer);
        let pair = pair.ok_or(Outcome::NoFit)?;
        let (picked, coins) =
            (pick(&candidates, &pair.picked), [&change, &pair.second.inputs[..]].concat());
        let second = prices.sketch(&picked, &coins, 0).paying(pair.second.fee);
        let first = Batch::new(Method::LeverageFirst, rate, payouts.clone(), pair.first);
        let saving = saving(prices.planned(&first), self.prospect(&picked, &coins, second));
        let second = Batch::new(Method::LeverageSecond, second_rate, picked, pair.second);
        Ok((Batch { second: Some(Box::new(second)), ..first }, saving.ok_or(Outcome::NoTime)?))
    }

    /// Looks for queued payouts to spend a first transaction's confirmed change without change,
    /// where the second that was planned for it has been dissolved.
    pub(in crate::plan) fn refit(&mut self, coins: &[Coin]) -> Option<Batch> {
        let Seconds { candidates, sizes } = self.seconds(&[], |_| true)?;
        let (costs, solver) = (outputs(&candidates), self.policy.solver);
        let sketch = self.prices.sketch(&candidates[..*sizes.end()], coins, 0);
        let found = self.exact_fit(sketch, |terms| {
            let terms = self.policy.boost.on(terms);
            let (funding, picked) = refit(coins, &costs, sizes.clone(), &terms, solver)?;
            let batch =
                Batch::new(Method::LeverageSecond, terms.rate, pick(&candidates, &picked), funding);
            let prospect = self.prospect(&batch.payouts, coins, self.prices.planned(&batch));
            Some((batch, self.saving_of(prospect)))
        });
        let (batch, saving) = found.ok()?;
        (saving >= Sat::ZERO && self.within_fee_cap(&batch)).then(|| {
            self.take(&batch);
            Batch { saving, ..batch }
        })
    }

    pub(in crate::plan) fn prospect(
        &self,
        payouts: &[Request],
        coins: &[Coin],
        second: Shape,
    ) -> SecondPrices {
        let unpaired = self.prices.sketch(payouts, coins, 1);
        let overhead = Shape { need: unpaired.need, ..self.prices.sketch(&[], coins, 1) };
        let overhead = self.prices.of(overhead.at(unpaired.own.rate()));
        let sharers = self.batch_to_come(payouts) as i64;
        let shared = Sat(overhead.0 * (sharers - payouts.len() as i64) / sharers);
        SecondPrices { second, unpaired, shared }
    }

    /// How many would share the batch that these payouts otherwise go in, by the time that it is due.
    fn batch_to_come(&self, payouts: &[Request]) -> usize {
        let Some(first) = payouts.first() else { return 1 };
        let queued = self.backlog.of(first.priority);
        let count = queued.len() + if self.backlog.contains(first) { 0 } else { payouts.len() };
        let due_at = queued.front().map_or(first.due_at, |oldest| oldest.due_at.min(first.due_at));
        let wait = blocks_in(self.policy.urgency[first.priority].max_wait) + 1;
        let waited = wait.saturating_sub(blocks_in(due_at.since(self.situation.now))).max(1);
        (count * wait / waited).min(self.policy.batch_size).max(payouts.len())
    }

    /// What a second transaction saves if it goes now.
    pub(in crate::plan) fn saving_of(
        &self,
        SecondPrices { second, unpaired, shared }: SecondPrices,
    ) -> Sat {
        self.prices.of(unpaired) - shared - self.prices.of(second)
    }

    /// What is gained by holding a second transaction for as long as that pays. Each block may mine
    /// the first as it stands, and each takes from the time that the second's payouts have to bid.
    /// `None` if they have none to give.
    pub(in crate::plan) fn gain_of_holding(
        &self,
        first: Shape,
        prospect: SecondPrices,
    ) -> Option<Sat> {
        let (prices, SecondPrices { second, unpaired, shared }) = (&self.prices, prospect);
        let (first_need, second_need) = first.need.zip(second.need)?;
        let longest = (second_need.blocks_left - 1).max(0) as usize;
        let longest =
            longest.min(first_need.spare_blocks()).min(blocks_in(self.policy.max_hold).max(1));
        let unpaired_after = |blocks| {
            let rate = prices.bids.opening(second_need.after(blocks));
            prices.of(unpaired.after(blocks).at(rate)) - shared
        };
        let (now, mut mined, mut released) = (unpaired_after(0), 0, 0);
        let gain = |blocks| {
            let stands = prices.bids.odds(first_need, first.own.rate(), blocks).stands;
            released += (stands - mined) * prices.of(second.after(blocks)).0;
            mined = stands;
            now - Sat((released + (1000 - mined) * unpaired_after(blocks).0) / 1000)
        };
        (1..=longest).map(gain).max()
    }

    /// The candidates share a rate, which is theirs and not that of the `first` transaction.
    fn seconds(&self, first: &[Request], is_eligible: fn(&Request) -> bool) -> Option<Seconds> {
        let sizes = &self.policy.second_sizes;
        let first_rate = first.iter().map(|request| request.priority).min().map(|p| self.rate(p));
        [Priority::Normal, Priority::Low].into_iter().find_map(|priority| {
            let candidates = self.candidates(first, priority, is_eligible);
            let most = candidates.len().min(*sizes.end());
            // They would not share the first one's batch even if it had room, so M1 does not bind.
            let is_short = (1..*sizes.start()).contains(&most)
                && first_rate.is_some_and(|rate| self.rate(priority) < rate);
            let sizes = match is_short {
                true => most.div_ceil(2)..=most.min(most.div_ceil(2) + SHORT_SIZES - 1),
                false => *sizes.start()..=most,
            };
            (!sizes.is_empty()).then_some(Seconds { candidates, sizes })
        })
    }

    fn candidates(
        &self,
        first: &[Request],
        like: Priority,
        is_eligible: fn(&Request) -> bool,
    ) -> Vec<Request> {
        let mut taken: Vec<_> = first.iter().map(|request| request.key).collect();
        taken.sort_unstable();
        let places = |priority| {
            let count = self.backlog.of(priority).len();
            let is_alike = || priority == like || self.rate(priority) == self.rate(like);
            0..if priority != Priority::High && count > 0 && is_alike() { count } else { 0 }
        };
        let count = first.len() + self.policy.second_sizes.end() + LOOKAHEAD;
        let mut candidates = self.backlog.most_urgent(count, places);
        // Whichever are picked, they must fit under the daily cap.
        let mut allowance = self.allowance() - total_amount(first);
        candidates.retain(|candidate| {
            let fits = is_eligible(candidate)
                && !candidate.bears_fee
                && taken.binary_search(&candidate.key).is_err()
                && candidate.output.amount <= allowance;
            allowance -= if fits { candidate.output.amount } else { Sat::ZERO };
            fits
        });
        candidates
    }
}

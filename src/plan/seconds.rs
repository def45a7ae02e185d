//! Which payouts a second transaction may take.

use super::bids::percent;
use super::planner::{LOOKAHEAD, Seconds};
use super::{Batch, Planner, Request, outputs, pick, total_amount};
use crate::model::{FeeRate, Method, Priority, Sat};
use crate::select::{Coin, refit};

/// Each size of a short second is a search of its own, so only this many are tried.
const SHORT_SIZES: usize = 2;
/// A first that is raised or topped up needs another coin, at its own rate, and the pair saves bytes
/// at the second's. So one that may not confirm as it is pays at most this much of the second's rate.
const MOST_FIRST_PERCENT: i64 = 300;

impl Planner<'_> {
    /// Looks for other payouts to spend the coins of a dissolved plan with no change.
    pub(super) fn refit(&mut self, coins: &[Coin]) -> Option<Batch> {
        let Seconds { candidates, rate, sizes } =
            self.seconds(&[], FeeRate::default(), |_| true)?;
        let (funding, picked) =
            refit(coins, &outputs(&candidates), sizes, &self.terms(rate), self.policy.solver)?;
        let batch = Batch::new(Method::LeverageSecond, rate, pick(&candidates, &picked), funding);
        self.within_fee_cap(&batch).then(|| {
            self.take(&batch);
            batch
        })
    }

    /// The candidates share a rate, which is theirs and not that of the `first` transaction.
    pub(super) fn seconds(
        &self,
        first: &[Request],
        first_rate: FeeRate,
        is_eligible: fn(&Request) -> bool,
    ) -> Option<Seconds> {
        let (bids, sizes) = (&self.situation.bids, &self.policy.second_sizes);
        [Priority::Normal, Priority::Low].into_iter().find_map(|priority| {
            let candidates = self.candidates(first, priority, is_eligible);
            let (need, rate) = (bids.need(&candidates)?, bids.for_payouts(&candidates));
            let most = candidates.len().min(*sizes.end());
            // At a lower rate a short second pays too, if it does half of a later batch's work.
            let (least, most) = match rate < first_rate && most < *sizes.start() {
                true => (most.div_ceil(2), most.min(most.div_ceil(2) + SHORT_SIZES - 1)),
                false => (*sizes.start(), most),
            };
            // With no change it is dear to raise, so it must be patient or likely to confirm.
            let can_stand = bids.is_firm(need) || need.priority == Priority::Low;
            let is_worth_the_risk = bids.need(first).is_none_or(|first| bids.is_firm(first))
                || first_rate <= percent(rate, MOST_FIRST_PERCENT);
            (least <= most && is_worth_the_risk && can_stand && bids.can_hold(need))
                .then_some(Seconds { candidates, rate, sizes: least..=most })
        })
    }

    fn candidates(
        &self,
        first: &[Request],
        like: Priority,
        is_eligible: fn(&Request) -> bool,
    ) -> Vec<Request> {
        let rates = self.situation.rates;
        let mut taken: Vec<_> = first.iter().map(|request| request.key).collect();
        taken.sort_unstable();
        let places = |priority| {
            let is_in = priority != Priority::High && rates[priority] == rates[like];
            0..if is_in { self.backlog.of(priority).len() } else { 0 }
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

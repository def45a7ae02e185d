//! Second transactions: who may be in one, and whether one still suits the market.

use super::planner::LOOKAHEAD;
use super::{Batch, Planner, Policy, Request, outputs, pick, total_amount};
use crate::model::{FeeRate, Method, Priority, Sat};
use crate::select::{Coin, Output, refit};

/// Whether the fee built into a held transaction is enough at the going rate, and no more above it
/// than starting over would cost: a change output now, and spending that change one day.
pub fn suits_market(policy: &Policy, rate: FeeRate, coins: &[Coin], payouts: &[Output]) -> bool {
    let terms = policy.terms(rate, coins.iter().any(|coin| coin.kind.is_segwit()));
    let worth: Sat = coins.iter().map(|coin| terms.worth(coin)).sum();
    let one_day =
        rate.min(policy.consolidation.long_term_rate).fee(policy.change_kind.input_weight());
    (Sat::ZERO..=terms.make_change + one_day).contains(&(worth - terms.need(payouts, coins.len())))
}

impl Planner<'_> {
    /// Looks for other payouts to spend the coins of a dissolved plan with no change.
    pub fn refit(&mut self, coins: &[Coin]) -> Option<Batch> {
        let (priority, candidates) = self.second_candidates(&[], |_| true)?;
        let (rate, sizes) = (self.situation.rates[priority], self.policy.second_sizes.clone());
        let (funding, picked) =
            refit(coins, &outputs(&candidates), sizes, &self.terms(rate), self.policy.solver)?;
        let payouts = pick(&candidates, &picked);
        let batch = Batch::new(Method::LeverageSecond, (priority, rate), payouts, funding);
        self.within_fee_cap(&batch).then(|| {
            self.take(&batch);
            batch
        })
    }

    /// The payouts that a second transaction may take. They share a rate, which is theirs and not
    /// that of the `first` transaction.
    pub(super) fn second_candidates(
        &self,
        first: &[Request],
        is_eligible: fn(&Request) -> bool,
    ) -> Option<(Priority, Vec<Request>)> {
        let (rates, sizes) = (self.situation.rates, &self.policy.second_sizes);
        let mut taken: Vec<_> = first.iter().map(|request| request.key).collect();
        taken.sort_unstable();
        let of_rate = |rate: FeeRate| {
            let places = |priority| {
                let is_in = priority != Priority::High && rates[priority] == rate;
                0..if is_in { self.backlog.of(priority).len() } else { 0 }
            };
            let mut candidates =
                self.backlog.most_urgent(first.len() + sizes.end() + LOOKAHEAD, places);
            candidates.retain(|candidate| {
                is_eligible(candidate) && taken.binary_search(&candidate.key).is_err()
            });
            candidates
        };
        let allowance = self.allowance() - total_amount(first);
        [Priority::Normal, Priority::Low].into_iter().find_map(|priority| {
            let mut left = allowance;
            let mut candidates = of_rate(rates[priority]);
            // Whichever are picked, they must fit under the daily cap.
            candidates.retain(|candidate| {
                let fits = candidate.output.amount <= left;
                left -= if fits { candidate.output.amount } else { Sat::ZERO };
                fits
            });
            (candidates.len() >= *sizes.start()).then_some((priority, candidates))
        })
    }
}

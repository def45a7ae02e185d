//! One round: knapsack, then leverage, then fallback. The first is taken whose price is no more
//! than fallback's.

use crate::model::{FeeRate, Method, Sat};
use crate::plan::fees::Shape;
use crate::plan::steps::{Outcome, Selection, Trial};
use crate::plan::tx_builder::{Obstacle, TxBuilder};
use crate::plan::{Batch, Planner, Request, Strategy, outputs, pick, total_amount};
use crate::select::{Selector, Terms};

/// What a step found, and how much less than fallback it should cost. That may be negative.
pub(in crate::plan) type Found = Result<(Batch, Sat), Outcome>;

impl Strategy {
    /// What is tried before fallback.
    fn steps(self) -> &'static [Selection] {
        use Selection::{Knapsack, Leverage, Regroup};
        match self {
            Self::Fallback => &[],
            Self::Knapsack => &[Knapsack],
            Self::Leverage => &[Knapsack, Leverage],
            Self::Regroup => &[Regroup, Knapsack, Leverage],
        }
    }
}

impl Planner<'_> {
    /// A batch for `payouts`, which are the first of the `window` that could share one.
    pub(in crate::plan) fn round(
        &self,
        payouts: &[Request],
        window: &[Request],
    ) -> Result<Batch, Obstacle> {
        let fallback = self.fallback(payouts)?;
        let baseline = self.prices.of_batch(&fallback);
        let mut trials = Vec::new();
        for &step in self.policy.strategy.steps() {
            let found = match step {
                _ if payouts.iter().any(|request| request.bears_fee) => Err(Outcome::FeeBearer),
                Selection::Regroup => self.regroup(&fallback, window),
                Selection::Knapsack => self.knapsack(&fallback, baseline),
                _ => self.leverage(&fallback, baseline),
            };
            let outcome = match found {
                Ok((batch, _)) if !self.within_fee_cap(&batch) => Outcome::FeeCap,
                Ok((batch, saving)) if saving >= Sat::ZERO => {
                    trials.push(Trial { step, outcome: Outcome::Taken(saving) });
                    // A pair saves nothing until its second transaction goes.
                    let saving = if batch.second.is_some() { Sat::ZERO } else { saving };
                    return Ok(Batch { trials, saving, ..batch });
                }
                Ok((_, saving)) => Outcome::Costlier(Sat::ZERO - saving),
                Err(outcome) => outcome,
            };
            trials.push(Trial { step, outcome });
        }
        trials.push(Trial { step: Selection::Fallback, outcome: Outcome::Taken(Sat::ZERO) });
        self.within_fee_cap(&fallback)
            .then_some(Batch { trials, ..fallback })
            .ok_or(Obstacle::MaxFee)
    }

    fn fallback(&self, payouts: &[Request]) -> Result<Batch, Obstacle> {
        let rate = self.prices.bids.for_payouts(payouts);
        if payouts.iter().any(|request| request.bears_fee) {
            let draft =
                TxBuilder::new(self.policy, Vec::new(), rate).paying(payouts, &self.prices.bids);
            return draft.fund(self.policy, self.pool);
        }
        let (selector, outputs) = (self.selector(self.terms(rate)), outputs(payouts));
        match selector.fallback(&outputs) {
            Some(funding) => Ok(Batch::new(Method::Fallback, rate, payouts.to_vec(), funding)),
            None if selector.opt(&outputs).is_none() => Err(Obstacle::NoCoin),
            None => Err(Obstacle::TooHeavy),
        }
    }

    fn knapsack(&self, fallback: &Batch, baseline: Sat) -> Found {
        let Batch { payouts, inputs, .. } = fallback;
        self.exact_fit(self.prices.sketch(payouts, inputs, 0), |terms| {
            let funding = self.selector(terms).knapsack(&outputs(payouts))?;
            let batch = Batch::new(Method::Knapsack, terms.rate, payouts.clone(), funding);
            let saving = baseline - self.prices.of_batch(&batch);
            Some((batch, saving))
        })
    }

    /// Lets knapsack choose the batch, in a way that leaves no due payout needing another.
    fn regroup(&self, fallback: &Batch, window: &[Request]) -> Found {
        if total_amount(window) > self.allowance() || window.iter().any(|r| r.bears_fee) {
            return Err(Outcome::NoFit);
        }
        let size = window.len().min(self.policy.batch_size);
        let due = window.iter().take_while(|request| request.due_at <= self.situation.now).count();
        let (fixed, candidates) =
            if due > size { window[..due].split_at(1) } else { window.split_at(due.max(1)) };
        self.exact_fit(self.prices.sketch(&fallback.payouts, &fallback.inputs, 0), |terms| {
            let (selector, picks) = (self.selector(terms), size - fixed.len());
            let (funding, picked) =
                selector.regroup(&outputs(fixed), &outputs(candidates), picks)?;
            let payouts = [fixed, &pick(candidates, &picked)].concat();
            let with_change = self.prices.of(self.prices.sketch(&payouts, &funding.inputs, 1));
            let batch = Batch::new(Method::Knapsack, terms.rate, payouts, funding);
            let saving = with_change - self.prices.of_batch(&batch);
            Some((batch, saving))
        })
    }

    /// Searches at the bid that suits a transaction without change best, and then at the lowest.
    pub(in crate::plan) fn exact_fit(
        &self,
        shape: Shape,
        search: impl Fn(Terms) -> Option<(Batch, Sat)>,
    ) -> Found {
        let need = shape.need.ok_or(Outcome::NoFit)?;
        let (best, lowest) = (self.prices.best_rate(shape, need), self.prices.bids.opening(need));
        let at = |rate| search(self.exact_terms(rate));
        let mut found = at(best);
        if lowest < best && found.as_ref().is_none_or(|(_, saving)| *saving < Sat::ZERO) {
            found = found.into_iter().chain(at(lowest)).max_by_key(|(_, saving)| *saving);
        }
        found.ok_or(Outcome::NoFit)
    }

    pub(in crate::plan) fn exact_terms(&self, rate: FeeRate) -> Terms {
        self.prices.exact_terms(rate, self.pool.has_segwit())
    }

    pub(in crate::plan) fn selector(&self, terms: Terms) -> Selector<'_> {
        Selector { pool: self.pool, terms, solver: self.policy.solver }
    }

    pub(in crate::plan) fn within_fee_cap(&self, batch: &Batch) -> bool {
        batch.with_second().all(|part| part.fee <= self.policy.fees.max_batch_fee)
    }
}

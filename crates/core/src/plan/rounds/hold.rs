//! When a held second transaction is released, and when it is given up.

use super::leverage::SecondPrices;
use crate::model::{Dissolved, Method, Sat};
use crate::plan::builder::PlanBuilder;
use crate::plan::outlook::Held;
use crate::plan::steps::Action;
use crate::plan::{Batch, Request, total_amount};
use crate::select::Funding;

impl<'a> PlanBuilder<'a> {
    pub fn settle_holds(&mut self) {
        let mut loose = Vec::new();
        for held in &self.outlook.held {
            if held.is_parent_confirmed && self.halt.is_none() {
                match self.release(held) {
                    Some(batch) => self.add(Action::Release(held.id), batch),
                    None => {
                        self.dissolve(held, Dissolved::RateMoved);
                        loose.push((held.parent, &held.inputs[..]));
                    }
                }
            } else if let Some(reason) = self.reason_to_dissolve(held) {
                self.dissolve(held, reason);
            } else {
                self.holds.insert(held.parent, held);
            }
        }
        if self.halt.is_none() && self.planner.lead().is_some() {
            let unused = self.outlook.unpaired_change.iter();
            loose.extend(unused.map(|(parent, coin)| (*parent, std::slice::from_ref(coin))));
        }
        for (parent, coins) in loose {
            if let Some(batch) = self.planner.refit(coins) {
                self.add(Action::New { parent: Some(parent) }, batch);
            }
        }
    }

    fn reason_to_dissolve(&self, held: &Held) -> Option<Dissolved> {
        if held.since.is_none_or(|since| self.outlook.now.since(since) >= self.policy.max_hold) {
            return Some(Dissolved::MaxHold);
        }
        let first = self.planner.prices.pending(self.graph.get(held.parent)?);
        let gain = self.planner.gain_of_holding(first, self.prospect(held));
        gain.is_none_or(|gain| gain < Sat::ZERO).then_some(Dissolved::NearDeadline)
    }

    fn prospect(&self, held: &Held) -> SecondPrices {
        let second = self.planner.prices.sketch(&held.payouts, &held.inputs, 0).paying(held.fee);
        self.planner.prospect(&held.payouts, &held.inputs, second)
    }

    /// Returns its payouts to the queue and its confirmed coins to the pool.
    pub fn dissolve(&mut self, held: &Held, reason: Dissolved) {
        self.plan.dissolve.push((held.id, reason));
        let confirmed = held.inputs.iter().skip(usize::from(!held.is_parent_confirmed));
        confirmed.for_each(|&coin| self.planner.pool.insert(coin));
        self.planner.situation.recent.outflow -= total_amount(&held.payouts);
        for request in &held.payouts {
            self.planner.backlog.insert(Request { may_hold: false, ..*request });
        }
    }

    /// The fee that is built in will do if it gets into the mempool, and starting over would cost more.
    fn release(&self, held: &Held) -> Option<Batch> {
        let (inputs, fee) = (held.inputs.clone(), held.fee);
        let built_in = self.planner.prices.sketch(&held.payouts, &inputs, 0).paying(fee).own.rate();
        let rate = built_in.min(self.bids.for_payouts(&held.payouts));
        let funding = Funding { inputs, change: None, fee, overpayment: Sat::ZERO };
        let batch = Batch::new(Method::LeverageSecond, rate, held.payouts.clone(), funding);
        let saving = self.planner.saving_of(self.prospect(held));
        (built_in >= self.bids.least()
            && saving >= Sat::ZERO
            && self.planner.within_fee_cap(&batch))
        .then_some(Batch { saving, ..batch })
    }
}

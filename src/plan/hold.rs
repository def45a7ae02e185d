//! When a held second transaction is released, and when it is given up.

use super::bids::Bids;
use super::desk::Desk;
use super::draft::weight_of;
use super::outlook::{Held, Outlook};
use super::steps::Role;
use super::{Batch, Policy, Request, outputs, total_amount};
use crate::model::{Dissolved, FeeRate, Method, Sat};
use crate::select::{Funding, Terms};

/// Whether the fee built into a held transaction pays the `least` rate, and is no further above the
/// `expected` one than starting over would cost: a change output now, and spending it one day.
fn suits_market(policy: &Policy, held: &Held, least: FeeRate, expected: FeeRate) -> bool {
    let terms = |rate| policy.terms(rate, held.inputs.iter().any(|coin| coin.kind.is_segwit()));
    let overpayment = |terms: Terms| {
        let worth: Sat = held.inputs.iter().map(|coin| terms.worth(coin)).sum();
        worth - terms.need(&outputs(&held.payouts), held.inputs.len())
    };
    let one_day = expected.min(policy.consolidation.long_term_rate);
    let restart = terms(expected).make_change + one_day.fee(policy.change_kind.input_weight());
    overpayment(terms(least)) >= Sat::ZERO && overpayment(terms(expected)) <= restart
}

/// Whether a held batch has done waiting, one way or the other.
pub(super) fn is_over(policy: &Policy, outlook: &Outlook, bids: &Bids, held: &Held) -> bool {
    held.is_parent_confirmed || impatience(policy, outlook, bids, held).is_some()
}

fn impatience(policy: &Policy, outlook: &Outlook, bids: &Bids, held: &Held) -> Option<Dissolved> {
    if outlook.now.since(held.since) >= policy.max_hold {
        return Some(Dissolved::MaxHold);
    }
    let need = bids.need(&held.payouts)?;
    (!bids.can_hold(need)).then_some(Dissolved::NearDeadline)
}

impl<'a> Desk<'a> {
    pub(super) fn settle_holds(&mut self) {
        let mut loose = Vec::new();
        for held in &self.outlook.held {
            if held.is_parent_confirmed && self.halt.is_none() {
                match self.release(held) {
                    Some(batch) => self.add(Role::Release(held.id), batch),
                    None => {
                        self.dissolve(held, Dissolved::RateMoved);
                        loose.push(held);
                    }
                }
            } else if let Some(reason) = impatience(self.policy, self.outlook, &self.bids, held) {
                self.dissolve(held, reason);
            } else {
                self.holds.insert(held.parent, held);
            }
        }
        for held in loose {
            if let Some(batch) = self.planner.refit(&held.inputs) {
                self.add(Role::New { parent: Some(held.parent) }, batch);
            }
        }
    }

    /// Returns its payouts to the queue and its confirmed coins to the pool.
    pub(super) fn dissolve(&mut self, held: &Held, reason: Dissolved) {
        self.decision.dissolve.push((held.id, reason));
        let confirmed = held.inputs.iter().skip(usize::from(!held.is_parent_confirmed));
        confirmed.for_each(|&coin| self.planner.pool.insert(coin));
        self.planner.situation.recent.outflow -= total_amount(&held.payouts);
        for request in &held.payouts {
            self.planner.backlog.insert(Request { may_hold: false, ..*request });
        }
    }

    /// A rate that is built in will do if no raise is called for, and it is not far too high.
    fn release(&self, held: &Held) -> Option<Batch> {
        let need = self.bids.need(&held.payouts)?;
        let built_in =
            FeeRate::paid_by(held.fee, weight_of(self.policy, &held.inputs, &held.payouts, 0));
        let can_wait = self.bids.past().is_some()
            && built_in >= self.outlook.market.floor
            && self.bids.raise(need, built_in).is_none();
        let least = if can_wait { self.outlook.market.floor } else { self.bids.opening(need) };
        let suits = suits_market(self.policy, held, least, self.bids.expected(need));
        let rate = built_in.min(self.bids.opening(need));
        let (inputs, fee) = (held.inputs.clone(), held.fee);
        let funding = Funding { inputs, change: None, fee, overpayment: Sat::ZERO };
        (suits && fee <= self.policy.fees.max_batch_fee)
            .then(|| Batch::new(Method::LeverageSecond, rate, held.payouts.clone(), funding))
    }
}

//! Second transactions: who may be in one, and when one is released or given up.

use std::ops::RangeInclusive;

use super::bids::{Bids, Need};
use super::decide::Desk;
use super::draft::weight_of;
use super::outlook::{Held, Outlook};
use super::planner::LOOKAHEAD;
use super::steps::Role;
use super::{Batch, Planner, Policy, Request, outputs, pick, total_amount};
use crate::model::{FeeRate, Method, Priority, Sat};
use crate::select::{Coin, Funding, Output, refit};

/// Under bidding, a payout is held only while it has more blocks left than this.
const MIN_BLOCKS_TO_HOLD: i64 = 3;

/// The payouts that a second transaction may take, at what rate, and how many of them.
pub(super) struct Seconds {
    pub candidates: Vec<Request>,
    pub rate: FeeRate,
    pub sizes: RangeInclusive<usize>,
}

/// Whether the fee built into a held transaction is enough at the going rate, and no more above it
/// than starting over would cost: a change output now, and spending that change one day.
pub fn suits_market(policy: &Policy, rate: FeeRate, coins: &[Coin], payouts: &[Output]) -> bool {
    let terms = policy.terms(rate, coins.iter().any(|coin| coin.kind.is_segwit()));
    let worth: Sat = coins.iter().map(|coin| terms.worth(coin)).sum();
    let one_day =
        rate.min(policy.consolidation.long_term_rate).fee(policy.change_kind.input_weight());
    (Sat::ZERO..=terms.make_change + one_day).contains(&(worth - terms.need(payouts, coins.len())))
}

/// Whether a held batch has done waiting, one way or the other.
pub(super) fn is_over(policy: &Policy, outlook: &Outlook, bids: &Bids, held: &Held) -> bool {
    held.is_parent_confirmed || impatience(policy, outlook, bids, held).is_some()
}

fn impatience(
    policy: &Policy,
    outlook: &Outlook,
    bids: &Bids,
    held: &Held,
) -> Option<&'static str> {
    if outlook.now.since(held.since) >= policy.max_hold {
        return Some("it was held for selection.max_hold");
    }
    let need = bids.need(&held.payouts)?;
    (!has_time(bids, need)).then_some("its payouts are near their deadline")
}

fn has_time(bids: &Bids, need: Need) -> bool {
    bids.past().is_none() || need.blocks_left > MIN_BLOCKS_TO_HOLD
}

impl<'a> Desk<'a> {
    pub(super) fn settle_holds(&mut self) {
        let mut loose = Vec::new();
        for held in &self.outlook.held {
            if held.is_parent_confirmed && self.halt.is_none() {
                match self.release(held) {
                    Some(batch) => self.add(Role::Release(held.id), batch),
                    None => {
                        self.dissolve(held, "its fee no longer suits the going rate");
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
    pub(super) fn dissolve(&mut self, held: &Held, reason: &str) {
        self.decision.dissolve.push((held.id, reason.to_owned()));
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
        let rate = built_in.min(self.bids.expected(need)).max(least);
        let suits = suits_market(self.policy, rate, &held.inputs, &outputs(&held.payouts));
        let (inputs, fee) = (held.inputs.clone(), held.fee);
        let funding = Funding { inputs, change: None, fee, overpayment: Sat::ZERO };
        (suits && fee <= self.policy.fees.max_batch_fee)
            .then(|| Batch::new(Method::LeverageSecond, rate, held.payouts.clone(), funding))
    }
}

impl Planner<'_> {
    /// Looks for other payouts to spend the coins of a dissolved plan with no change.
    pub fn refit(&mut self, coins: &[Coin]) -> Option<Batch> {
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
            // At a lower rate a short second pays too, if it does most of a later batch's work.
            let least = if rate < first_rate {
                most.div_ceil(2).min(*sizes.start())
            } else {
                *sizes.start()
            };
            // With no change it is dear to raise, so it must be patient or likely to confirm.
            let can_stand = bids.is_firm(need) || need.priority == Priority::Low;
            (least <= most && can_stand && has_time(bids, need)).then_some(Seconds {
                candidates,
                rate,
                sizes: least..=most,
            })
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

//! Paying with coins that are in flight, when the confirmed ones will not do.

use std::cmp::Reverse;

use super::graph::Room;
use crate::model::{FeeRate, Method, Priority, Sat};
use crate::plan::builder::PlanBuilder;
use crate::plan::fees::{Shape, percent};
use crate::plan::outlook::{LeftOut, Unconfirmed};
use crate::plan::steps::{Action, Choice};
use crate::plan::tx_builder::{Obstacle, TxBuilder, weight_of};
use crate::plan::{Batch, Request, Wait, total_amount, total_value};
use crate::select::{Coin, UtxoPool};

/// The richest so many batches are tried, alone and together.
const MAX_SOURCES: usize = 24;
/// After so many groups that nothing could pay, the others wait for the next cycle.
const MAX_FAILURES: usize = 32;
/// A sweep's fee must be paid again by its replacement. It buys inputs until the rate is down to
/// this percentage of the bid, which leaves little chance of a fee bump on all of them.
const TAKEOVER_RATE: i64 = 200;
/// More inputs than this fit in no transaction.
const MAX_INPUTS: usize = 2000;

/// The batches whose coins a payout might use, richest first.
pub struct Sources<'a> {
    batches: Vec<&'a Unconfirmed>,
    failures: usize,
}

struct Offer<'a> {
    uses: Vec<&'a Unconfirmed>,
    choice: Choice,
    /// It would pay for swept coins at a payout's rate, make an automatic transfer binding, or rest
    /// on a parent that some miners never had.
    is_last_resort: bool,
    price: Sat,
}

fn value_of(batch: &Unconfirmed) -> Sat {
    match batch.is_sweep() {
        true => total_value(&batch.inputs),
        false => total_value(&batch.change) + batch.excess_amount(),
    }
}

impl<'a> PlanBuilder<'a> {
    pub fn sources(&self) -> Sources<'a> {
        let batches = self.outlook.unconfirmed.iter().filter(|batch| value_of(batch) > Sat::ZERO);
        let mut batches: Vec<_> = batches.collect();
        batches.sort_by_cached_key(|batch| Reverse(value_of(batch)));
        Sources { batches, failures: 0 }
    }

    /// Payouts that an older version left out go at once, on a coin that descends from it.
    pub fn pay_left_out(&mut self) {
        let mut spent = Vec::new();
        for LeftOut { payouts, required_input, spare } in &self.outlook.left_out {
            let parent =
                self.outlook.unconfirmed.iter().find(|b| b.change.contains(required_input));
            let parents = Vec::from_iter(parent);
            let is_taken =
                spent.contains(required_input) || parent.is_some_and(|b| self.graph.is_claimed(b));
            let funded = match is_taken {
                true => Err(Wait::Change),
                false => {
                    let with_spare = || [&[*required_input], &spare[..]].concat();
                    let alone = self.spend_change(payouts, &parents, vec![*required_input]);
                    alone.or_else(|_| self.spend_change(payouts, &parents, with_spare()))
                }
            };
            match funded {
                Ok(batch) => {
                    spent.extend(&batch.inputs);
                    self.planner.take_payouts(payouts);
                    let action = Action::New { parent: parent.map(|parent| parent.id) };
                    self.add_to_clusters(&parents, vec![Choice { action, batch }]);
                }
                Err(wait) => self.plan.waiting.extend(payouts.iter().map(|r| (r.key, wait))),
            }
        }
    }

    /// Takes up the due payouts that were set aside from place `tried` on, `high` ones first.
    pub fn pay_from_flight(&mut self, tried: &mut usize, sources: &mut Sources<'a>) {
        let now = self.outlook.now;
        let could_go = |(request, wait): &mut (Request, Wait)| {
            request.due_at <= now
                && !matches!(wait, Wait::DailyCap | Wait::AboveDailyCap | Wait::DustRemainder)
        };
        let mut stuck: Vec<_> = self.planner.set_aside.extract_if(*tried.., could_go).collect();
        stuck.sort_by_key(|(request, _)| (request.priority, request.due_at, request.key));
        let mut rest = &stuck[..];
        while !rest.is_empty() && !sources.batches.is_empty() && sources.failures < MAX_FAILURES {
            sources.batches.retain(|batch| !self.graph.is_claimed(batch));
            let richest = &sources.batches[..sources.batches.len().min(MAX_SOURCES)];
            let reach = self.planner.total_value() + richest.iter().map(|b| value_of(b)).sum();
            let reach = reach.min(self.planner.allowance());
            let hopeless = rest.iter().take_while(|(r, _)| r.output.amount > reach).count();
            self.planner.set_aside.extend(rest.split_off(..hopeless).unwrap_or_default());
            let paid = self.pay_some(rest, reach, richest);
            if paid == 0 {
                sources.failures += 1;
                self.planner.set_aside.extend(rest.split_off_first());
            }
            rest = &rest[paid..];
        }
        self.planner.set_aside.extend(rest);
        *tried = self.planner.set_aside.len();
    }

    /// Pays as many of the first payouts as can go together, and says how many.
    fn pay_some(
        &mut self,
        stuck: &[(Request, Wait)],
        reach: Sat,
        sources: &[&'a Unconfirmed],
    ) -> usize {
        let head = stuck.iter().take(self.policy.batch_size);
        let mut payouts: Vec<Request> = head.map(|&(request, _)| request).collect();
        while total_amount(&payouts) > reach && payouts.pop().is_some() {}
        while !payouts.is_empty() {
            let mut offers = self.offers(&payouts, sources);
            offers.sort_by_key(|offer| (offer.is_last_resort, offer.price));
            if let Some(uses) = offers.first().map(|best| best.uses.clone()) {
                let is_same =
                    |offer: &Offer| offer.uses.len() == 1 && offer.uses[0].id == uses[0].id;
                let best = offers.remove(0);
                let others = offers.into_iter().filter(|o| is_same(o) && !o.is_last_resort);
                let choices = [best].into_iter().chain(others).map(|offer| offer.choice).collect();
                self.planner.take_payouts(&payouts);
                self.add_to_clusters(&uses, choices);
                break;
            }
            payouts.truncate(payouts.len() / 2);
        }
        payouts.len()
    }

    fn offers(&self, payouts: &[Request], sources: &[&'a Unconfirmed]) -> Vec<Offer<'a>> {
        // Change that a held batch waits for is given up only for a `high` payout.
        let is_urgent = payouts.iter().any(|request| request.priority == Priority::High);
        let is_free = |batch: &&Unconfirmed| is_urgent || !self.holds.contains_key(&batch.id);
        let sources: Vec<_> = sources.iter().copied().filter(is_free).collect();
        let mut offers = Vec::new();
        for &source in &sources {
            let replacement =
                self.top_up(source, payouts).or_else(|| self.take_over(source, payouts));
            offers.extend(replacement.map(|batch| Offer {
                uses: vec![source],
                is_last_resort: false,
                price: self.price_of_replacing(source, &batch),
                choice: Choice { action: Action::Replace(source.id), batch },
            }));
            offers.extend(self.child_of(&[source], payouts));
        }
        if offers.is_empty() {
            let parents: Vec<_> = sources.into_iter().filter(|b| !b.change.is_empty()).collect();
            offers.extend((2..=parents.len()).find_map(|n| self.child_of(&parents[..n], payouts)));
        }
        offers
    }

    pub fn can_take_over(&self, sweep: &Unconfirmed) -> bool {
        sweep.is_sweep() && !sweep.is_replacement_refused && !self.graph.has_children(sweep)
    }

    /// Payouts in a sweep's place, on the largest of its coins.
    pub fn take_over(&self, sweep: &'a Unconfirmed, payouts: &[Request]) -> Option<Batch> {
        if !self.can_take_over(sweep) {
            return None;
        }
        let rate = self.bids.for_payouts(payouts);
        let (draft, others) = self.on_largest_coins(sweep, payouts, rate);
        let terms = self.policy.terms(rate, true);
        let free = self.planner.pool.descending(&terms).take(MAX_INPUTS);
        let spare: UtxoPool = others.into_iter().chain(free).collect();
        let draft = TxBuilder { method: Method::Fallback, ..draft };
        draft.paying(payouts, &self.bids).fund(self.policy, &spare).ok()
    }

    /// A sweep's next version, on as many of its largest coins as its fee pays for, and the others.
    pub fn on_largest_coins(
        &self,
        sweep: &Unconfirmed,
        payouts: &[Request],
        rate: FeeRate,
    ) -> (TxBuilder, Vec<Coin>) {
        let mut coins = sweep.inputs.clone();
        coins.sort_by_key(|coin| Reverse(coin.value));
        let high_rate = percent(rate, TAKEOVER_RATE).min(self.policy.fees.max_rate);
        // One that the mempool has dropped has no fee to outbid.
        let old = self.replacement(sweep, rate);
        let displaced = old.displaced.filter(|_| sweep.is_in_mempool());
        let mut unspent_fee = displaced.map_or(Sat::ZERO, |old| old.fee)
            - high_rate.fee(weight_of(self.policy, &[], payouts, 1));
        let is_paid_for = |coin: &&Coin| {
            let is_paid_for = unspent_fee > Sat::ZERO;
            unspent_fee -= high_rate.fee(coin.kind.input_weight());
            is_paid_for
        };
        let count = coins.iter().take_while(is_paid_for).count().max(1).min(coins.len());
        let others = coins.split_off(count);
        (TxBuilder { inputs: coins, displaced, ..old }, others)
    }

    fn child_of(&self, parents: &[&'a Unconfirmed], payouts: &[Request]) -> Option<Offer<'a>> {
        if parents.iter().any(|parent| parent.change.is_empty() || !parent.is_in_mempool()) {
            return None;
        }
        let change = parents.iter().flat_map(|parent| parent.change.iter().copied()).collect();
        let batch = self.spend_change(payouts, parents, change).ok()?;
        let prices = &self.planner.prices;
        let lifts_sweep = |p: &Unconfirmed| {
            p.excess.is_some() || p.sweep_fee > Sat::ZERO && p.own.rate() < batch.rate
        };
        let is_filtered = |parent: &Unconfirmed| {
            self.bids.need(payouts).is_some_and(|it| self.bids.is_filtered(it, parent.own.rate()))
        };
        Some(Offer {
            uses: parents.to_vec(),
            is_last_resort: parents.iter().any(|it| lifts_sweep(it) || is_filtered(it)),
            price: prices
                .of(Shape { ancestors: self.graph.lineage(parents), ..prices.planned(&batch) }),
            choice: Choice { action: Action::New { parent: Some(parents[0].id) }, batch },
        })
    }

    /// A batch on these coins, which pays for its unconfirmed parents as well.
    fn spend_change(
        &self,
        payouts: &[Request],
        parents: &[&'a Unconfirmed],
        inputs: Vec<Coin>,
    ) -> Result<Batch, Wait> {
        let wanted = parents.iter().filter_map(|parent| self.wanted_rate(parent));
        let rate = wanted.fold(self.bids.for_payouts(payouts), FeeRate::max);
        let draft = TxBuilder {
            inputs,
            ancestors: self.graph.lineage(parents),
            may_fall_short: true,
            ..TxBuilder::new(self.policy, Vec::new(), rate).paying(payouts, &self.bids)
        };
        let batch = draft.fund(self.policy, self.planner.pool).map_err(Obstacle::wait)?;
        let room = self.graph.room(parents, 1, batch.weight(self.policy));
        (room == Some(Room::OnEveryNode)).then_some(batch).ok_or(Wait::Change)
    }
}

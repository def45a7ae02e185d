//! New payouts join an unconfirmed batch, where that is cheaper than a batch of their own.

use crate::model::{Method, Sat};
use crate::plan::builder::PlanBuilder;
use crate::plan::outlook::Unconfirmed;
use crate::plan::steps::{Action, Choice, Outcome, Selection, Trial};
use crate::plan::{Batch, Request};
use crate::select::Coin;

/// Only so many batches are considered, those with the most room.
const MAX_HOSTS: usize = 8;

impl<'a> PlanBuilder<'a> {
    pub fn hosts(&self) -> Vec<&'a Unconfirmed> {
        let batches = self.outlook.unconfirmed.iter();
        let mut hosts: Vec<_> = batches.filter(|batch| self.can_host(batch, 1)).collect();
        hosts.sort_by_key(|host| host.payouts.len());
        hosts.truncate(MAX_HOSTS);
        hosts
    }

    /// If this version confirms after all, the newcomers go on its change, or else on a coin that
    /// it lacks. So its change must be free, unless it has none.
    pub fn can_host(&self, batch: &Unconfirmed, newcomers: usize) -> bool {
        self.policy.top_up
            && !batch.payouts.is_empty()
            && batch.payouts.len() + newcomers <= self.policy.batch_size
            && (!batch.change.is_empty() || batch.is_changeless())
            && batch.is_in_mempool()
            && !matches!(batch.method, Method::Adopted | Method::Transfer)
            && batch.sweep_fee == Sat::ZERO
            && batch.versions < self.bids.max_versions()
            && !batch.is_replacement_refused
            && !self.graph.has_children(batch)
            && !self.graph.is_claimed(batch)
    }

    pub fn send_or_top_up(&mut self, mut own: Batch, hosts: &mut Vec<&'a Unconfirmed>) {
        hosts.retain(|host| !self.graph.is_claimed(host));
        // A bearer's share has been taken already, for a transaction which was sized for it.
        let may_join = own.payouts.iter().all(|request| !request.bears_fee);
        let top_ups = hosts.iter().filter(|_| may_join);
        let top_ups = top_ups.filter_map(|&host| Some((host, self.top_up(host, &own.payouts)?)));
        let take_overs = self.sweeps_with_larger_coins(&own).filter(|_| may_join);
        let take_overs =
            take_overs.filter_map(|sweep| Some((sweep, self.take_over(sweep, &own.payouts)?)));
        let offers = top_ups.chain(take_overs);
        let offers = offers.map(|(host, joined)| (self.saving(&own, host, &joined), host, joined));
        match offers.max_by_key(|(saving, ..)| *saving) {
            Some((saving, host, mut batch)) if saving > Sat::ZERO => {
                batch.trials = own.trials;
                batch
                    .trials
                    .push(Trial { step: Selection::TopUp, outcome: Outcome::Taken(saving) });
                self.planner.take_payouts(&own.payouts);
                let action = Action::Replace(host.id);
                self.add_to_clusters(&[host], vec![Choice { action, batch }]);
            }
            best => {
                let outcome = best.map(|(saving, ..)| Outcome::Costlier(Sat::ZERO - saving));
                own.trials.extend(outcome.map(|outcome| Trial { step: Selection::TopUp, outcome }));
                self.planner.take(&own);
                self.planner.split_change(&mut own);
                self.add(Action::New { parent: None }, own);
            }
        }
    }

    /// Many small coins may cost more than outbidding a sweep for its larger ones.
    fn sweeps_with_larger_coins(&self, own: &Batch) -> impl Iterator<Item = &'a Unconfirmed> {
        let smallest =
            own.inputs.iter().map(|coin| coin.value).min().filter(|_| own.inputs.len() > 1);
        let is_larger = move |coin: &Coin| smallest.is_some_and(|smallest| coin.value > smallest);
        let sweeps =
            self.outlook.unconfirmed.iter().filter(|b| b.is_sweep() && !self.graph.is_claimed(b));
        sweeps.filter(move |sweep| sweep.excess.is_none() && sweep.inputs.iter().any(is_larger))
    }

    pub fn top_up(&self, host: &'a Unconfirmed, newcomers: &[Request]) -> Option<Batch> {
        if !self.can_host(host, newcomers.len()) {
            return None;
        }
        let rate = self.bids.for_payouts(&[&host.payouts, newcomers].concat());
        let rate = rate.max(self.wanted_rate(host).unwrap_or_default());
        let draft = self.replacement(host, rate).paying(newcomers, &self.bids);
        let batch = draft.fund(self.policy, self.planner.pool).ok()?;
        if host.is_changeless() && batch.inputs.len() == host.inputs.len() {
            return None;
        }
        let growth =
            batch.weight(self.policy).checked_sub(host.own.weight).unwrap_or(host.own.weight);
        self.graph.room(&[host], 0, growth).map(|_| batch)
    }

    fn saving(&self, own: &Batch, host: &'a Unconfirmed, joined: &Batch) -> Sat {
        let prices = &self.planner.prices;
        let pair = own.trials.iter().find_map(|trial| match trial.outcome {
            Outcome::Taken(saving) if own.second.is_some() => Some(saving),
            _ => None,
        });
        prices.of_batch(own) - pair.unwrap_or_default() - self.price_of_replacing(host, joined)
    }
}

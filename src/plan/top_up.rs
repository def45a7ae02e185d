//! New payouts join an unconfirmed batch, where that is cheaper than a batch of their own.

use super::desk::Desk;
use super::draft::Draft;
use super::outlook::{Package, Unconfirmed};
use super::steps::{Choice, Role};
use super::{Batch, Request};
use crate::model::{FeeRate, Method, Sat};
use crate::select::Coin;

/// A batch with this many versions has changed its txid often enough.
const MAX_VERSIONS: usize = 10;
/// The same where raises are to be expected as well.
const MAX_BIDS: usize = 5;
/// Only so many batches are considered, those with the most room.
const MAX_HOSTS: usize = 8;

impl<'a> Desk<'a> {
    pub(super) fn hosts(&self) -> Vec<&'a Unconfirmed> {
        let batches = self.outlook.unconfirmed.iter();
        let mut hosts: Vec<_> = batches.filter(|batch| self.can_host(batch, 1)).collect();
        hosts.sort_by_key(|host| host.payouts.len());
        hosts.truncate(MAX_HOSTS);
        hosts
    }

    /// It must have change: if this version confirms after all, the newcomers go by spending that.
    pub(super) fn can_host(&self, batch: &Unconfirmed, newcomers: usize) -> bool {
        let max_versions = if self.bids.past().is_some() { MAX_BIDS } else { MAX_VERSIONS };
        self.policy.top_up
            && !batch.payouts.is_empty()
            && batch.payouts.len() + newcomers <= self.policy.batch_size
            && !batch.change.is_empty()
            && batch.is_in_mempool()
            && batch.method != Method::Adopted
            && batch.sweep_fee == Sat::ZERO
            && batch.versions < max_versions
            && !batch.is_replacement_refused
            && !self.flight.has_children(batch)
            && !self.flight.is_claimed(batch)
    }

    pub(super) fn send_or_top_up(&mut self, mut own: Batch, hosts: &mut Vec<&'a Unconfirmed>) {
        hosts.retain(|host| !self.flight.is_claimed(host));
        // A bearer's share is that of a transaction which was sized for it.
        let may_join = own.payouts.iter().all(|request| !request.bears_fee);
        let offers = hosts.iter().filter(|_| may_join).filter_map(|&host| {
            let joined = self.top_up(host, &own.payouts)?;
            Some((self.saving(&own, host, &joined), host, joined))
        });
        match offers.max_by_key(|(saving, ..)| *saving) {
            Some((saving, host, batch)) if saving > Sat::ZERO => {
                self.planner.take_payouts(&own.payouts);
                let role = Role::Replace(host.id);
                self.add_to_families(&[host], vec![Choice { role, batch }]);
            }
            _ => {
                self.planner.take(&own);
                self.planner.split_change(&mut own);
                self.add(Role::New { parent: None }, own);
            }
        }
    }

    pub(super) fn top_up(&self, host: &'a Unconfirmed, newcomers: &[Request]) -> Option<Batch> {
        if !self.can_host(host, newcomers.len()) {
            return None;
        }
        let payouts = [&host.payouts, newcomers].concat();
        let rate = self.bids.for_payouts(&payouts);
        let draft = Draft { payouts, ..self.replacement(host, rate) };
        let batch = draft.fund(self.policy, self.planner.pool).ok()?;
        let growth =
            batch.weight(self.policy).checked_sub(host.own.weight).unwrap_or(host.own.weight);
        self.flight.room(&[host], 0, growth).map(|_| batch)
    }

    /// What joining should save in the end, later raises and the later spending of coins included.
    fn saving(&self, own: &Batch, host: &Unconfirmed, joined: &Batch) -> Sat {
        let planned = |batch: &Batch| {
            let package = Package { count: 1, weight: batch.weight(self.policy), fee: batch.fee };
            self.final_cost(&batch.payouts, package, batch.change.len(), &batch.inputs)
        };
        let as_it_is = self.final_cost(&host.payouts, host.own, host.change.len(), &host.inputs);
        planned(own) + as_it_is - planned(joined)
    }

    fn final_cost(
        &self,
        payouts: &[Request],
        package: Package,
        change: usize,
        inputs: &[Coin],
    ) -> Sat {
        let need = self.bids.need(payouts);
        let rate = need.map_or(FeeRate::default(), |need| self.bids.expected(need));
        let one_day = self.planner.long_term_rate();
        let coins_made = one_day.fee(self.policy.change_kind.input_weight()) * change;
        let coins_spent = inputs.iter().map(|coin| one_day.fee(coin.kind.input_weight())).sum();
        package.fee.max(rate.fee(package.weight)) + coins_made - coins_spent
    }
}

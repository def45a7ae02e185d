//! Which batches are raised: those that are ordered to be, and those that the market leaves behind.

use std::cmp::Reverse;

use super::NotRaised;
use super::bids::Need;
use super::desk::Desk;
use super::outlook::{AskedRate, Order, Presence, Unconfirmed};
use super::ways::{Way, wanted_rate};
use crate::model::{FeeRate, Halt, Method, Priority, Sat};

impl<'a> Desk<'a> {
    pub(super) fn obey_orders(&mut self) {
        for batch in &self.outlook.unconfirmed {
            let outcome = match batch.order {
                None => Ok(()),
                Some(_) if self.flight.is_claimed(batch) => Err(NotRaised::Relative),
                Some(Order::Rebuild) => self.rebuild(batch),
                Some(Order::Bump(asked)) => self.bump(batch, asked),
            };
            self.note(batch, outcome);
        }
    }

    /// The most pressing go first, since a step serves a whole family. One that the node keeps out goes
    /// last, or its futile steps would hold up the others for ever.
    pub(super) fn raise(&mut self, is_turn: impl Fn(&Unconfirmed) -> bool) {
        let batches = self.outlook.unconfirmed.iter().filter(|b| b.order.is_none() && is_turn(b));
        let mut wanted: Vec<_> =
            batches.filter_map(|batch| Some((wanted_rate(&self.bids, batch)?, batch))).collect();
        wanted.sort_by_key(|&(rate, batch)| (batch.is_kept_out(), Reverse(rate)));
        for (rate, batch) in wanted {
            if !self.flight.is_claimed(batch) {
                let ways = self.ways(batch, rate);
                let outcome = ways.map(|ways| self.take_if_time(batch, ways));
                self.note(batch, outcome);
            }
        }
    }

    /// Raises once a block, unless the mempool will not wait.
    fn take_if_time(&mut self, batch: &'a Unconfirmed, ways: Vec<Way<'a>>) {
        let line = self.flight.line(batch);
        let is_fresh = line.iter().any(|member| member.signed_at >= self.outlook.tip);
        let is_signing = line.iter().any(|member| matches!(member.presence, Presence::WithSigner));
        let is_overtaken = |need| self.bids.is_overtaken(need, batch.package_rate());
        let is_pressing = matches!(batch.presence, Presence::PricedOut)
            || self.bids.need(&batch.payouts).is_some_and(is_overtaken);
        let is_untried = !ways[0].rank.was_refused && line.iter().any(|member| was_refused(member));
        if !is_signing && (!is_fresh || is_pressing || is_untried) {
            self.take(ways);
        }
    }

    fn bump(&mut self, batch: &'a Unconfirmed, asked: AskedRate) -> Result<(), NotRaised> {
        let paid = batch.package_rate();
        let rate = match (asked, self.halt) {
            _ if batch.method == Method::Adopted => return Err(NotRaised::Adopted),
            (_, Some(halt @ Halt::Paused)) | (AskedRate::Going, Some(halt)) => {
                return Err(NotRaised::Halted(halt));
            }
            (AskedRate::Exactly(rate), _) if rate <= paid => return Err(NotRaised::Pays(paid)),
            (AskedRate::Exactly(rate), _) => rate.max(self.outlook.market.floor),
            (AskedRate::Going, None) => {
                let need = self.bids.need(&batch.payouts);
                let priority = need.map_or(Priority::Low, |need| need.priority);
                let going = self.bids.opening(Need { priority, ..Need::NEXT_BLOCK });
                going.max(FeeRate::per_kvb(paid.sat_per_kvb() + 1))
            }
        };
        self.ways(batch, rate).map(|ways| self.take(ways))
    }

    fn rebuild(&mut self, batch: &'a Unconfirmed) -> Result<(), NotRaised> {
        if self.outlook.is_paused && !batch.payouts.is_empty() {
            return Err(NotRaised::Halted(Halt::Paused));
        }
        let way = self.replace(batch, self.bids.opening(Need::NEXT_BLOCK))?;
        self.take(vec![way]);
        Ok(())
    }

    fn note(&mut self, batch: &Unconfirmed, outcome: Result<(), NotRaised>) {
        self.decision.not_raised.extend(outcome.err().map(|why| (batch.id, why)));
    }

    fn take(&mut self, ways: Vec<Way<'a>>) {
        let batches: Vec<_> = ways.iter().map(|way| way.on).collect();
        let swept = (ways[0].choice.batch.sweep_fee - ways[0].on.sweep_fee).max(Sat::ZERO);
        self.planner.situation.recent.sweep_fees += swept;
        self.add_to_families(&batches, ways.into_iter().map(|way| way.choice).collect());
    }
}

fn was_refused(batch: &Unconfirmed) -> bool {
    batch.is_replacement_refused || batch.is_child_refused
}

//! Raising a batch: by replacing it, by replacing a descendant, or with a child.

use std::cmp::Reverse;

use super::bids::{Bids, Need};
use super::decide::{Desk, Halt};
use super::draft::{Draft, Obstacle};
use super::flight::{Dependants, Room};
use super::outlook::{AskedRate, Order, Presence, Unconfirmed};
use super::steps::{Choice, Role};
use super::{Batch, NotRaised};
use crate::model::{FeeRate, Method, Sat};

/// A step offers no more ways than this, since each one ties up its coins.
const MAX_CHOICES: usize = 3;

struct Way<'a> {
    on: &'a Unconfirmed,
    choice: Choice,
    rank: Rank,
}

/// The least is the best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    was_refused: bool,
    falls_short: bool,
    room: Room,
    added_fee: Sat,
}

/// The rate that the market asks of a batch, if it pays less. Only payouts have a deadline.
pub(super) fn wanted_rate(bids: &Bids, batch: &Unconfirmed) -> Option<FeeRate> {
    let need = bids.need(&batch.payouts)?;
    let bids = if batch.signed_at < bids.tip() { bids.passed_over(need) } else { *bids };
    match batch.presence {
        _ if batch.method == Method::Adopted => None,
        Presence::WithSigner => None,
        Presence::PricedOut => Some(bids.opening(need)),
        Presence::InMempool(_) | Presence::Absent => bids.raise(need, batch.package_rate()),
    }
}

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

    /// The most pressing go first, since a step serves a whole family.
    pub(super) fn raise(&mut self, is_turn: impl Fn(&Unconfirmed) -> bool) {
        let batches = self.outlook.unconfirmed.iter().filter(|b| b.order.is_none() && is_turn(b));
        let mut wanted: Vec<_> =
            batches.filter_map(|batch| Some((wanted_rate(&self.bids, batch)?, batch))).collect();
        wanted.sort_by_key(|&(rate, _)| Reverse(rate));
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
                return Err(NotRaised::Halted(halt.to_string()));
            }
            (AskedRate::Exactly(rate), _) if rate <= paid => return Err(NotRaised::Pays(paid)),
            (AskedRate::Exactly(rate), _) => rate.max(self.outlook.market.floor),
            (AskedRate::Going, None) => {
                let need = self.bids.need(&batch.payouts);
                let priority = need.map_or(crate::model::Priority::Low, |need| need.priority);
                let going = self.bids.opening(Need { priority, ..Need::NEXT_BLOCK });
                going.max(FeeRate::per_kvb(paid.sat_per_kvb() + 1))
            }
        };
        self.ways(batch, rate).map(|ways| self.take(ways))
    }

    fn rebuild(&mut self, batch: &'a Unconfirmed) -> Result<(), NotRaised> {
        if self.outlook.is_paused && !batch.payouts.is_empty() {
            return Err(NotRaised::Halted(Halt::Paused.to_string()));
        }
        let way = self.replace(batch, self.bids.opening(Need::NEXT_BLOCK))?;
        self.take(vec![way]);
        Ok(())
    }

    fn note(&mut self, batch: &Unconfirmed, outcome: Result<(), NotRaised>) {
        self.decision.not_raised.extend(outcome.err().map(|why| (batch.id, why.to_string())));
    }

    fn take(&mut self, ways: Vec<Way<'a>>) {
        let batches: Vec<_> = ways.iter().map(|way| way.on).collect();
        let swept = (ways[0].choice.batch.sweep_fee - ways[0].on.sweep_fee).max(Sat::ZERO);
        self.planner.situation.recent.sweep_fees += swept;
        self.add_to_families(&batches, ways.into_iter().map(|way| way.choice).collect());
    }

    /// Every way to bring the batch to this rate, best first. There is at least one.
    fn ways(&self, batch: &'a Unconfirmed, rate: FeeRate) -> Result<Vec<Way<'a>>, NotRaised> {
        let (max_rate, max_fee) = self.caps(batch);
        if batch.package_rate() >= max_rate {
            return Err(self.explain(batch, Obstacle::MaxRate));
        }
        let rate = rate.min(max_rate);
        let mut attempts = Vec::new();
        for member in self.flight.line(batch) {
            let is_own = member.id == batch.id;
            // Only a replacement of the batch itself keeps count of what its swept coins cost.
            let may_lift = member.is_in_mempool() && batch.sweep_fee == Sat::ZERO;
            if is_own || may_lift {
                let own_rate = if is_own { None } else { wanted_rate(&self.bids, member) };
                attempts
                    .push(self.replace(member, rate.max(own_rate.unwrap_or(rate).min(max_rate))));
            }
            if may_lift && !member.change.is_empty() {
                attempts.push(self.child(member, rate, max_fee - batch.own.fee));
            }
        }
        // The obstacle that an operator can lift is the one to name.
        let obstacle = attempts.iter().filter_map(|way| way.as_ref().err()).min().cloned();
        let mut ways: Vec<Way> = attempts.into_iter().flatten().collect();
        ways.sort_by_key(|way| way.rank);
        ways.truncate(MAX_CHOICES);
        if ways.is_empty() { Err(obstacle.unwrap_or(NotRaised::NoCoin)) } else { Ok(ways) }
    }

    /// The next version of a batch, before any coin or payout is added.
    pub(super) fn replacement(&self, batch: &Unconfirmed, rate: FeeRate) -> Draft {
        Draft {
            method: batch.method,
            inputs: batch.inputs.clone(),
            ancestors: self.flight.ancestors(batch),
            displaced: Some(batch.displaced(self.outlook.market.increment)),
            ..Draft::new(self.policy, batch.payouts.clone(), rate)
        }
    }

    fn replace(&self, old: &'a Unconfirmed, rate: FeeRate) -> Result<Way<'a>, NotRaised> {
        match self.flight.dependants(old) {
            Some(Dependants::OperatorPayment) => return Err(NotRaised::OperatorPayment),
            Some(Dependants::Payouts) => return Err(NotRaised::LaterPayouts),
            Some(Dependants::TooMany) => return Err(NotRaised::FamilyFull),
            None if old.method == Method::Adopted => return Err(NotRaised::Adopted),
            None if !self.flight.has_footing(old) => return Err(NotRaised::ParentAbsent),
            None => {}
        }
        let (max_rate, max_fee) = self.caps(old);
        let draft =
            Draft { max_rate, max_fee, may_fall_short: true, ..self.replacement(old, rate) };
        let ancestors = draft.ancestors;
        let funded = draft.fund_sparingly(self.policy, self.planner.pool);
        let mut batch = funded.map_err(|obstacle| self.explain(old, obstacle))?;
        let weight = self.weight(&batch);
        let going_fee = rate.whole_fee(weight + ancestors.weight);
        let most = going_fee * self.policy.fees.max_pin_multiple.get().into();
        if old.is_pinned() && batch.fee > most && old.order != Some(Order::Rebuild) {
            return Err(NotRaised::Pinned(batch.fee));
        }
        if !old.payouts.is_empty() && old.sweep_fee > Sat::ZERO {
            batch.sweep_fee = scale(old.sweep_fee, batch.fee, old.own.fee);
        }
        let rank = Rank {
            was_refused: old.is_replacement_refused,
            falls_short: batch.fee + ancestors.fee < going_fee,
            room: Room::OnEveryNode,
            added_fee: batch.fee - old.own.fee,
        };
        Ok(Way { on: old, choice: Choice { role: Role::Replace(old.id), batch }, rank })
    }

    fn child(
        &self,
        parent: &'a Unconfirmed,
        rate: FeeRate,
        max_fee: Sat,
    ) -> Result<Way<'a>, NotRaised> {
        let ancestors = self.flight.lineage(&[parent]);
        let draft = Draft {
            method: Method::Child,
            inputs: parent.change.iter().copied().max().into_iter().collect(),
            ancestors,
            max_fee,
            // One child at the cap is enough: a chain of them would mostly pay for itself.
            may_fall_short: parent.method != Method::Child,
            ..Draft::new(self.policy, Vec::new(), rate)
        };
        let funded = draft.fund_sparingly(self.policy, self.planner.pool);
        let batch: Batch = funded.map_err(|obstacle| self.explain(parent, obstacle))?;
        let weight = self.weight(&batch);
        let rank = Rank {
            was_refused: parent.is_child_refused,
            falls_short: batch.fee + ancestors.fee < rate.whole_fee(weight + ancestors.weight),
            room: self.flight.room(&[parent], 1, weight).ok_or(NotRaised::FamilyFull)?,
            added_fee: batch.fee,
        };
        let role = Role::New { parent: Some(parent.id) };
        Ok(Way { on: parent, choice: Choice { role, batch }, rank })
    }

    /// The highest rate and fee of a batch. Swept coins bring the limits of consolidation along.
    fn caps(&self, batch: &Unconfirmed) -> (FeeRate, Sat) {
        let fees = &self.policy.fees;
        if batch.sweep_fee == Sat::ZERO || batch.order == Some(Order::Rebuild) {
            return (fees.max_rate, fees.max_batch_fee);
        }
        let sweep_fee = batch.sweep_fee + self.sweep_budget();
        let max_fee = scale(batch.own.fee, sweep_fee, batch.sweep_fee);
        (fees.max_rate.min(self.policy.consolidation.max_rate), max_fee.min(fees.max_batch_fee))
    }

    fn explain(&self, batch: &Unconfirmed, obstacle: Obstacle) -> NotRaised {
        let (fees, (max_rate, max_fee)) = (&self.policy.fees, self.caps(batch));
        match obstacle {
            Obstacle::MaxRate if max_rate < fees.max_rate => NotRaised::SweepLimits,
            Obstacle::MaxFee if max_fee < fees.max_batch_fee => NotRaised::SweepLimits,
            Obstacle::MaxRate => NotRaised::MaxRate,
            Obstacle::MaxFee => NotRaised::MaxBatchFee,
            Obstacle::TooHeavy => NotRaised::TooHeavy,
            Obstacle::NoCoin | Obstacle::Dust(_) => NotRaised::NoCoin,
        }
    }
}

fn was_refused(batch: &Unconfirmed) -> bool {
    batch.is_replacement_refused || batch.is_child_refused
}

fn scale(amount: Sat, times: Sat, over: Sat) -> Sat {
    let scaled = i128::from(amount.0) * i128::from(times.0) / i128::from(over.0.max(1));
    Sat(i64::try_from(scaled).unwrap_or(i64::MAX))
}

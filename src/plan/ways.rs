//! The ways to raise a batch: replace it, replace a descendant, or add a child.

use super::bids::Bids;
use super::desk::Desk;
use super::draft::{Draft, Obstacle};
use super::flight::{Dependants, Room};
use super::outlook::{Order, Presence, Unconfirmed};
use super::steps::{Choice, Role};
use super::{Batch, NotRaised};
use crate::model::{FeeRate, Method, Sat};

/// A step offers no more ways than this, since each one ties up its coins.
const MAX_CHOICES: usize = 3;

pub(super) struct Way<'a> {
    pub on: &'a Unconfirmed,
    pub choice: Choice,
    pub rank: Rank,
}

/// The least is the best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    pub was_refused: bool,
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
    /// Every way to bring the batch to this rate, best first. There is at least one.
    pub(super) fn ways(
        &self,
        batch: &'a Unconfirmed,
        rate: FeeRate,
    ) -> Result<Vec<Way<'a>>, NotRaised> {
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

    pub(super) fn replace(
        &self,
        old: &'a Unconfirmed,
        rate: FeeRate,
    ) -> Result<Way<'a>, NotRaised> {
        let is_rebuild = old.order == Some(Order::Rebuild);
        match self.flight.dependants(old) {
            Some(Dependants::OperatorPayment) => return Err(NotRaised::OperatorPayment),
            // The payouts of the batches that a rebuild evicts go again on the winner's change.
            Some(Dependants::Payouts) if is_rebuild => {}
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
        let fund = |draft: Draft| draft.fund_sparingly(self.policy, self.planner.pool);
        let funded = match fund(draft.clone()) {
            // Our own mempool has nothing to outbid, so one that the caps allow is worth sending.
            Err(Obstacle::MaxRate | Obstacle::MaxFee) if is_rebuild && !old.is_in_mempool() => {
                fund(Draft { displaced: None, ..draft })
            }
            funded => funded,
        };
        let mut batch = funded.map_err(|obstacle| self.explain(old, obstacle))?;
        let weight = batch.weight(self.policy);
        let going_fee = rate.whole_fee(weight + ancestors.weight);
        let most = going_fee * self.policy.fees.max_pin_multiple.get().into();
        if old.is_pinned() && batch.fee > most && !is_rebuild {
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
        let weight = batch.weight(self.policy);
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
        // A withdrawal races to stop a payment. A sweep has none to stop, so it keeps its limits.
        let is_withdrawal =
            batch.order == Some(Order::Rebuild) && batch.method != Method::Consolidation;
        if batch.sweep_fee == Sat::ZERO || is_withdrawal {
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

fn scale(amount: Sat, times: Sat, over: Sat) -> Sat {
    let scaled = i128::from(amount.0) * i128::from(times.0) / i128::from(over.0.max(1));
    Sat(i64::try_from(scaled).unwrap_or(i64::MAX))
}

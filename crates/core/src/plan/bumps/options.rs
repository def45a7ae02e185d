//! The ways to bump a batch: replace it, replace a descendant, or add a child.

use crate::model::{FeeRate, Method, Sat};
use crate::plan::builder::PlanBuilder;
use crate::plan::fees::{Bump, Need, OLDER_RELAY_RATE, Shape};
use crate::plan::mempool::graph::{Dependants, Room};
use crate::plan::outlook::{Order, Unconfirmed};
use crate::plan::steps::{Action, Choice};
use crate::plan::tx_builder::{Displaced, Obstacle, TxBuilder};
use crate::plan::{Batch, NotBumped, Request};

/// A step offers no more ways than this, since each one ties up its coins.
const MAX_CHOICES: usize = 3;

pub struct BumpOption<'a> {
    pub on: &'a Unconfirmed,
    pub choice: Choice,
    pub rank: Rank,
}

/// The least is the best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    pub was_refused: bool,
    falls_short: bool,
    room: Room,
    price: Sat,
}

impl<'a> PlanBuilder<'a> {
    /// The rate that the market or the miners ask of a batch, if it pays less.
    pub fn wanted_rate(&self, batch: &'a Unconfirmed) -> Option<FeeRate> {
        Some(self.wanted_bump(batch)?.rate()?.min(self.policy.fees.max_rate))
    }

    fn is_unrelayed(&self, batch: &'a Unconfirmed) -> bool {
        matches!(self.wanted_bump(batch), Some(Bump::Unrelayed(_)))
    }

    /// What a new version should add to the wallet's costs, later bumps and coins included.
    pub fn price_of_replacing(&self, old: &'a Unconfirmed, new: &Batch) -> Sat {
        let (prices, ancestors) = (&self.planner.prices, self.graph.ancestors(old));
        let old_need = self.need(old);
        let need = old_need.into_iter().chain(self.bids.need(&new.payouts)).reduce(Need::and);
        let before = match old.is_sweep() && !new.payouts.is_empty() {
            // It has cost nothing so far, and the coins that it loses can be swept again.
            true => Sat::ZERO,
            false => prices.of(Shape { need: old_need, ancestors, ..prices.pending(old) }),
        };
        prices.of(Shape { need, ancestors, ..prices.planned(new) }) - before
    }

    /// The same for a child, which takes over the bumps of its parent.
    fn price_of_child(&self, parent: &'a Unconfirmed, child: &Batch) -> Sat {
        let (prices, need) = (&self.planner.prices, self.need(parent));
        let before =
            Shape { need, ancestors: self.graph.ancestors(parent), ..prices.pending(parent) };
        let after =
            Shape { need, ancestors: self.graph.lineage(&[parent]), ..prices.planned(child) };
        prices.of(after) + prices.of(Shape { need: None, ..before }) - prices.of(before)
    }

    /// Every way to bring the batch to this rate, by RBF or by CPFP, best first. There is at least one.
    pub fn bump_options(
        &self,
        batch: &'a Unconfirmed,
        rate: FeeRate,
    ) -> Result<Vec<BumpOption<'a>>, NotBumped> {
        let (max_rate, max_fee) = self.caps(batch);
        let is_relayed = !self.is_unrelayed(batch);
        if is_relayed && self.paid_rate(batch) >= max_rate {
            return Err(self.explain(batch, Obstacle::MaxRate));
        }
        let rate = rate.min(max_rate);
        // No child gets it to miners whose policy keeps it out.
        let is_filtered = !is_relayed && batch.own.rate() < OLDER_RELAY_RATE;
        let mut attempts = Vec::new();
        for member in self.graph.line(batch) {
            let is_own = member.id == batch.id;
            // Only a replacement of the batch itself keeps count of what its swept coins cost.
            let may_lift = member.is_in_mempool()
                && batch.sweep_fee == Sat::ZERO
                && !batch.is_sweep()
                && !is_filtered;
            if is_own || may_lift {
                let own_rate = if is_own { None } else { self.wanted_rate(member) };
                attempts
                    .push(self.replace(member, rate.max(own_rate.unwrap_or(rate).min(max_rate))));
            }
            if may_lift && !member.change.is_empty() {
                attempts.push(self.child(member, rate, max_fee - batch.own.fee));
            }
        }
        // The obstacle that an operator can lift is the one to name.
        let obstacle = attempts.iter().filter_map(|option| option.as_ref().err()).min().cloned();
        let mut options: Vec<BumpOption> = attempts.into_iter().flatten().collect();
        // Miners that lack this version have no use for a child of it.
        let replaces = |option: &BumpOption| option.choice.action == Action::Replace(batch.id);
        let is_lacked = !is_relayed
            || self.need(batch).is_some_and(|need| self.bids.is_filtered(need, batch.own.rate()));
        if !is_relayed && !options.iter().any(replaces) {
            options.clear();
        }
        options.sort_by_key(|option| (is_lacked && !replaces(option), option.rank));
        options.truncate(MAX_CHOICES);
        if options.is_empty() { Err(obstacle.unwrap_or(NotBumped::NoCoin)) } else { Ok(options) }
    }

    /// The next version of a batch, before any coin or payout is added.
    pub fn replacement(&self, batch: &Unconfirmed, rate: FeeRate) -> TxBuilder {
        TxBuilder {
            method: if batch.is_sweep() { Method::Consolidation } else { batch.method },
            excess: batch
                .excess
                .filter(|_| !self.outlook.excess.is_gone && !self.outlook.is_paused)
                .filter(|_| !batch.is_stopped_transfer()),
            inputs: batch.inputs.clone(),
            ancestors: self.graph.ancestors(batch),
            displaced: Some(batch.displaced(self.outlook.market.incremental_relay_fee)),
            ..TxBuilder::new(self.policy, batch.payouts.clone(), rate)
        }
    }

    pub fn replace(
        &self,
        old: &'a Unconfirmed,
        rate: FeeRate,
    ) -> Result<BumpOption<'a>, NotBumped> {
        self.replace_paying(old, old.payouts.clone(), rate)
    }

    pub fn replace_paying(
        &self,
        old: &'a Unconfirmed,
        payouts: Vec<Request>,
        rate: FeeRate,
    ) -> Result<BumpOption<'a>, NotBumped> {
        let is_rebuild = old.order == Some(Order::Rebuild);
        match self.graph.dependants(old) {
            Some(Dependants::OperatorPayment) => return Err(NotBumped::OperatorPayment),
            // The payouts of the batches that a rebuild evicts go again on the winner's change.
            // Nor can they be mined while the miners lack their parent.
            Some(Dependants::Payouts) if is_rebuild || self.is_unrelayed(old) => {}
            Some(Dependants::Payouts) => return Err(NotBumped::LaterPayouts),
            Some(Dependants::TooMany) => return Err(NotBumped::ClusterFull),
            None if old.method == Method::Adopted => return Err(NotBumped::Adopted),
            None if !self.graph.has_footing(old) => return Err(NotBumped::ParentAbsent),
            None => {}
        }
        let (max_rate, max_fee) = self.caps(old);
        let next = match old.is_sweep() && self.holds_up_payouts(old) {
            // It is hurried only so that they can follow on its change, which needs few of its coins.
            true => TxBuilder {
                method: Method::Child,
                excess: None,
                ..self.on_largest_coins(old, &[], rate).0
            },
            false => self.replacement(old, rate),
        };
        let draft = TxBuilder { payouts, max_rate, max_fee, may_fall_short: true, ..next };
        // A sweep that the mempool has dropped has no fee to outbid.
        let displaced = draft.displaced.filter(|_| !old.is_sweep() || old.is_in_mempool());
        let (ancestors, draft) = (draft.ancestors, TxBuilder { displaced, ..draft });
        let fund = |draft: TxBuilder| draft.fund_sparingly(self.policy, self.planner.pool);
        // A cancellation must also reach the miners who ask more of a replacement, if the caps allow.
        // So must what outbids descendants: it lands far above the market, and gets no second bump.
        let is_last_chance = is_rebuild || !old.descendants().is_empty();
        let for_all =
            draft.displaced.filter(|_| is_last_chance && !old.is_sweep()).map(|old| Displaced {
                incremental_relay_fee: old.incremental_relay_fee.max(OLDER_RELAY_RATE),
                ..old
            });
        let for_all =
            for_all.and_then(|it| fund(TxBuilder { displaced: Some(it), ..draft.clone() }).ok());
        let funded = match for_all.map_or_else(|| fund(draft.clone()), Ok) {
            // Our own mempool has nothing to outbid, so one that the caps allow is worth sending.
            Err(Obstacle::MaxRate | Obstacle::MaxFee) if is_rebuild && !old.is_in_mempool() => {
                fund(TxBuilder { displaced: None, ..draft })
            }
            funded => funded,
        };
        let mut batch = funded.map_err(|obstacle| self.explain(old, obstacle))?;
        let weight = batch.weight(self.policy);
        // What a cap keeps below the min fee cannot enter, and would only take its relatives' turn.
        if batch.fee < self.outlook.market.mempool_min_fee.whole_fee(weight) && !is_rebuild {
            let cap = if batch.fee < max_fee { Obstacle::MaxRate } else { Obstacle::MaxFee };
            return Err(self.explain(old, cap));
        }
        let going_fee = rate.whole_fee(weight + ancestors.weight);
        let most = going_fee * self.policy.fees.max_pin_multiple.get().into();
        if old.is_pinned() && batch.fee > most && !is_rebuild {
            return Err(NotBumped::Pinned(batch.fee));
        }
        if !old.payouts.is_empty() && old.sweep_fee > Sat::ZERO {
            batch.sweep_fee = scale(old.sweep_fee, batch.fee, old.own.fee);
        }
        let rank = Rank {
            was_refused: old.is_replacement_refused,
            falls_short: batch.fee + ancestors.fee < going_fee,
            room: Room::OnEveryNode,
            price: self.price_of_replacing(old, &batch),
        };
        Ok(BumpOption { on: old, choice: Choice { action: Action::Replace(old.id), batch }, rank })
    }

    fn child(
        &self,
        parent: &'a Unconfirmed,
        rate: FeeRate,
        max_fee: Sat,
    ) -> Result<BumpOption<'a>, NotBumped> {
        let ancestors = self.graph.lineage(&[parent]);
        let draft = TxBuilder {
            method: Method::Child,
            inputs: parent.change.iter().copied().max().into_iter().collect(),
            ancestors,
            max_fee,
            // One child at the cap is enough: a chain of them would mostly pay for itself.
            may_fall_short: parent.method != Method::Child,
            ..TxBuilder::new(self.policy, Vec::new(), rate)
        };
        let funded = draft.fund_sparingly(self.policy, self.planner.pool);
        let batch: Batch = funded.map_err(|obstacle| self.explain(parent, obstacle))?;
        let weight = batch.weight(self.policy);
        let rank = Rank {
            was_refused: parent.is_child_refused,
            falls_short: batch.fee + ancestors.fee < rate.whole_fee(weight + ancestors.weight),
            room: self.graph.room(&[parent], 1, weight).ok_or(NotBumped::ClusterFull)?,
            price: self.price_of_child(parent, &batch),
        };
        let action = Action::New { parent: Some(parent.id) };
        Ok(BumpOption { on: parent, choice: Choice { action, batch }, rank })
    }

    /// The highest rate and fee of a batch. Swept coins bring the limits of consolidation along, as
    /// long as no payout is late for that.
    fn caps(&self, batch: &Unconfirmed) -> (FeeRate, Sat) {
        let fees = &self.policy.fees;
        // A cancellation races to stop a payment. A sweep has none to stop, so it keeps its limits.
        let is_cancellation = batch.order == Some(Order::Rebuild);
        let max_fee = match batch.sweep_fee {
            _ if self.holds_up_payouts(batch) || batch.is_stopped_transfer() => None,
            swept if batch.is_sweep() => Some(swept + self.sweep_budget()),
            swept if swept == Sat::ZERO || is_cancellation => None,
            swept => Some(scale(batch.own.fee, swept + self.sweep_budget(), swept)),
        };
        let max_rate = max_fee.map_or(fees.max_rate, |_| self.policy.consolidation.max_rate);
        (max_rate.min(fees.max_rate), max_fee.unwrap_or(Sat::UNLIMITED).min(fees.max_batch_fee))
    }

    fn explain(&self, batch: &Unconfirmed, obstacle: Obstacle) -> NotBumped {
        let (fees, (max_rate, max_fee)) = (&self.policy.fees, self.caps(batch));
        match obstacle {
            Obstacle::MaxRate if max_rate < fees.max_rate => NotBumped::SweepLimits,
            Obstacle::MaxFee if max_fee < fees.max_batch_fee => NotBumped::SweepLimits,
            Obstacle::MaxRate => NotBumped::MaxRate,
            Obstacle::MaxFee => NotBumped::MaxBatchFee,
            Obstacle::TooHeavy => NotBumped::TooHeavy,
            Obstacle::NoCoin | Obstacle::Dust(_) => NotBumped::NoCoin,
        }
    }
}

fn scale(amount: Sat, times: Sat, over: Sat) -> Sat {
    let scaled = i128::from(amount.0) * i128::from(times.0) / i128::from(over.0.max(1));
    Sat(i64::try_from(scaled).unwrap_or(i64::MAX))
}

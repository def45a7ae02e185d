//! Which batches are bumped: those that are ordered to be, and those that the market leaves behind.

use std::cmp::Reverse;
use std::iter::successors;

use super::options::BumpOption;
use crate::model::{FeeRate, Halt, Method, Priority};
use crate::plan::NotBumped;
use crate::plan::builder::PlanBuilder;
use crate::plan::fees::{Bump, Need, percent};
use crate::plan::outlook::{AskedRate, Order, Presence, Unconfirmed};

impl<'a> PlanBuilder<'a> {
    /// A step serves a whole cluster, so what stops a payment goes before a relative's fee bump.
    pub fn obey_orders(&mut self) {
        let mut batches: Vec<_> = self.outlook.unconfirmed.iter().collect();
        batches.sort_by_key(|batch| batch.order != Some(Order::Rebuild));
        for batch in batches {
            let outcome = match batch.order {
                None => Ok(()),
                Some(_) if !self.graph.has_footing(batch) => Err(NotBumped::ParentAbsent),
                Some(_) if self.graph.is_claimed(batch) => Err(NotBumped::Relative),
                Some(Order::Rebuild) => self.rebuild(batch),
                Some(Order::Bump(asked)) => self.bump_on_order(batch, asked),
            };
            self.note(batch, outcome);
        }
    }

    /// The most pressing go first, since a step serves a whole cluster. One that the node keeps out goes
    /// last, or its futile steps would hold up the others for ever.
    pub fn bump_fees(&mut self, is_turn: impl Fn(&Self, &Unconfirmed) -> bool) {
        let batches = self.outlook.unconfirmed.iter();
        let batches = batches.filter(|batch| batch.order.is_none() && is_turn(self, batch));
        let mut wanted: Vec<_> =
            batches.filter_map(|batch| Some((self.wanted_bump(batch)?, batch))).collect();
        wanted.sort_by_key(|&(bump, batch)| {
            // Miners lack the children of what they lack, so of those the eldest goes first.
            let unrelayed = matches!(bump, Bump::Unrelayed(_)).then_some(Reverse(batch.id));
            (batch.is_kept_out(), Reverse(unrelayed), Reverse(bump.rate()))
        });
        for (bump, batch) in wanted {
            let is_noted = self.plan.not_bumped.iter().any(|(id, _)| *id == batch.id);
            if !self.graph.is_claimed(batch) && !is_noted {
                let options = match bump {
                    Bump::Market(rate) | Bump::Pressing(rate) => self.bump_options(batch, rate),
                    Bump::Unrelayed(rate) => self.options_to_relay(batch, rate),
                    Bump::Refused(why) => Err(why),
                };
                let outcome = options.map(|options| self.take_if_time(batch, bump, options));
                // No fee gets its descendants to miners who lack it.
                match outcome {
                    Err(NotBumped::UnrelayedAtLimit | NotBumped::OperatorPayment)
                        if matches!(bump, Bump::Unrelayed(_) | Bump::Refused(_)) =>
                    {
                        self.graph.line(batch).into_iter().for_each(|it| self.note(it, outcome))
                    }
                    _ => self.note(batch, outcome),
                }
            }
        }
    }

    /// A batch that is priced out would otherwise be bumped in time, so it must say that it will not.
    pub fn note_halt(&mut self, halt: Halt) {
        for batch in &self.outlook.unconfirmed {
            if batch.order.is_none() && matches!(batch.presence, Presence::PricedOut) {
                self.note(batch, Err(NotBumped::Halted(halt)));
            }
        }
    }

    /// A bump that falls short of what peers and miners ask would only change the txid.
    fn options_to_relay(
        &self,
        batch: &'a Unconfirmed,
        rate: FeeRate,
    ) -> Result<Vec<BumpOption<'a>>, NotBumped> {
        match self.bump_options(batch, rate) {
            Ok(_) if rate > self.policy.fees.max_rate => Err(NotBumped::UnrelayedAtLimit),
            Err(NotBumped::MaxRate | NotBumped::MaxBatchFee) => Err(NotBumped::UnrelayedAtLimit),
            options => options,
        }
    }

    /// Bumps once a block, unless that would be too late, or its first version never got in.
    fn take_if_time(&mut self, batch: &'a Unconfirmed, bump: Bump, options: Vec<BumpOption<'a>>) {
        let line = self.graph.line(batch);
        let is_fresh = line.iter().any(|member| member.signed_at >= self.outlook.tip);
        let is_signing = line.iter().any(|member| matches!(member.presence, Presence::WithSigner));
        let is_pressing = !matches!(bump, Bump::Market(_))
            || matches!(batch.presence, Presence::PricedOut) && batch.versions == 1;
        let is_untried =
            !options[0].rank.was_refused && line.iter().any(|member| was_refused(member));
        if !is_signing && (!is_fresh || is_pressing || is_untried) {
            self.take(options);
        }
    }

    fn bump_on_order(&mut self, batch: &'a Unconfirmed, asked: AskedRate) -> Result<(), NotBumped> {
        let paid = self.paid_rate(batch);
        let rate = match (asked, self.halt) {
            _ if batch.method == Method::Adopted => return Err(NotBumped::Adopted),
            (_, Some(halt @ Halt::Paused)) | (AskedRate::Going, Some(halt)) => {
                return Err(NotBumped::Halted(halt));
            }
            (AskedRate::Exactly(rate), _) if rate <= paid => return Err(NotBumped::Pays(paid)),
            (AskedRate::Exactly(rate), _) => rate.max(self.bids.least()),
            (AskedRate::Going, None) => {
                let patient = Need { priority: Priority::Low, ..Need::NEXT_BLOCK };
                self.bids.asked_bump(self.need(batch).unwrap_or(patient), paid)
            }
        };
        self.bump_options(batch, rate).map(|options| self.take(options))
    }

    fn rebuild(&mut self, batch: &'a Unconfirmed) -> Result<(), NotBumped> {
        if self.outlook.is_paused && !batch.payouts.is_empty() {
            return Err(NotBumped::Halted(Halt::Paused));
        }
        // A sweep has no payment to stop, so it stays the low bid that it was, its ancestors counted.
        let rate = match batch.is_sweep() {
            true if batch.is_stopped_transfer() => {
                batch.package_rate(|_| false).max(self.bids.least())
            }
            true if batch.own.rate() < self.bids.least() => return Err(NotBumped::SweepLimits),
            true => batch.package_rate(|_| false),
            false => self.bids.opening(Need::NEXT_BLOCK),
        };
        // The payment must be stopped even if the other payouts cannot be signed for again, for want of
        // coins, for a cap or for a control. They then follow on the change.
        let options = match self.replace(batch, rate) {
            Ok(option) if batch.pays_stopped && !batch.payouts.is_empty() => {
                [option].into_iter().chain(self.cancel_whole(batch, rate)).collect()
            }
            Err(NotBumped::NoCoin | NotBumped::MaxBatchFee | NotBumped::TooHeavy)
                if batch.pays_stopped =>
            {
                vec![self.cancel_whole(batch, rate)?]
            }
            option => vec![option?],
        };
        self.take(options);
        Ok(())
    }

    /// A version that pays nobody, at whatever rate up to this one its coins can pay.
    fn cancel_whole(
        &self,
        batch: &'a Unconfirmed,
        rate: FeeRate,
    ) -> Result<BumpOption<'a>, NotBumped> {
        let lower = |&rate: &FeeRate| {
            (rate > self.bids.least()).then(|| percent(rate, 50).max(self.bids.least()))
        };
        successors(Some(rate), lower)
            .map(|rate| self.replace_paying(batch, Vec::new(), rate))
            .find(|it| !matches!(it, Err(NotBumped::NoCoin)))
            .unwrap_or(Err(NotBumped::NoCoin))
    }

    fn note(&mut self, batch: &Unconfirmed, outcome: Result<(), NotBumped>) {
        self.plan.not_bumped.extend(outcome.err().map(|why| (batch.id, why)));
    }

    fn take(&mut self, options: Vec<BumpOption<'a>>) {
        let batches: Vec<_> = options.iter().map(|option| option.on).collect();
        self.add_to_clusters(&batches, options.into_iter().map(|option| option.choice).collect());
    }
}

fn was_refused(batch: &Unconfirmed) -> bool {
    batch.is_replacement_refused || batch.is_child_refused
}

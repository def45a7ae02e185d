//! Transfers to cold storage: patient bids, on the coins that the queue does not need.
//!
//! Where sweeps are allowed, a transfer spends the smallest coins, which does a sweep's work without a
//! sweep's output. The fee for those is bound by the limits of `[consolidation]`.

use crate::model::{FeeRate, Method, Priority, Sat};
use crate::plan::builder::PlanBuilder;
use crate::plan::outlook::Unconfirmed;
use crate::plan::steps::{Action, Choice};
use crate::plan::tx_builder::{Obstacle, TxBuilder};
use crate::plan::{Batch, Request, Wait, total_value};
use crate::select::{Coin, Terms};

/// The batch that it replaces, if any, and its choices.
type Placement<'a> = (Option<&'a Unconfirmed>, Vec<Batch>);

/// Coins worth `lacking`, of `coins` from the least worth up: as many of the first `small` as it
/// takes, and then the fewest others that leave the least change.
fn cover(mut coins: &[Coin], small: usize, mut lacking: Sat, terms: &Terms) -> Vec<Coin> {
    let mut chosen = Vec::new();
    while lacking > Sat::ZERO && !coins.is_empty() {
        let place = match chosen.len() < small {
            true => 0,
            false => {
                coins.partition_point(|it| terms.effective_value(it) < lacking).min(coins.len() - 1)
            }
        };
        lacking -= terms.effective_value(&coins[place]);
        chosen.push(coins[place]);
        coins = if chosen.len() <= small { &coins[1..] } else { &coins[..place] };
    }
    chosen
}

impl<'a> PlanBuilder<'a> {
    /// What the wallet has beyond the whole queue and its fees. Ask before any of that is planned.
    pub fn spare_funds(&self) -> Sat {
        let recent = self.outlook.recent;
        match self.planner.backlog.iter().next() {
            None if recent.owed_apart == Sat::ZERO => Sat::UNLIMITED,
            _ => Sat::ZERO - self.planner.shortfall() - recent.deposits - recent.owed_apart,
        }
    }

    pub fn transfer(&mut self, transfers: &[Request], mut spare: Sat) {
        if transfers.is_empty() {
            return;
        }
        let kept = self.coins_for_queue();
        kept.iter().for_each(|coin| _ = self.planner.pool.remove(coin));
        for &request in transfers {
            match self.place_transfer(request, total_value(&kept), spare) {
                Ok(option) => spare -= self.take_transfer(request, option),
                Err(wait) => self.plan.waiting.push((request.key, wait)),
            }
        }
        kept.into_iter().for_each(|coin| self.planner.pool.insert(coin));
    }

    /// Confirmed coins for the payouts that are still queued, so that none waits for a patient bid.
    fn coins_for_queue(&self) -> Vec<Coin> {
        let planner = &self.planner;
        let queue = planner.backlog.iter().chain(planner.set_aside.iter().map(|(it, _)| it));
        let outputs: Vec<_> = queue.map(|request| request.output).collect();
        if outputs.is_empty() {
            return Vec::new();
        }
        let terms = planner.terms(planner.rate(Priority::High));
        let need = terms.need_with_change(&outputs, planner.pool.len());
        cover(&self.ascending(&terms), 0, need, &terms)
    }

    fn ascending(&self, terms: &Terms) -> Vec<Coin> {
        let mut coins: Vec<Coin> = self.planner.pool.descending(terms).collect();
        coins.reverse();
        coins
    }

    /// On free coins; or else in the place of a sweep that has them; or else in a batch whose change
    /// has them, since in a busy wallet that may never stay confirmed for a whole cycle.
    fn place_transfer(
        &self,
        request: Request,
        kept: Sat,
        spare: Sat,
    ) -> Result<Placement<'a>, Wait> {
        let (rate, is_excess) = (self.transfer_rate(request)?, self.is_excess(&request));
        let rival = self.outlook.excess.batch.filter(|_| is_excess);
        let is_spare = |batch: &Batch, old: Option<&Unconfirmed>| {
            let returned = old.map_or(Sat::ZERO, Unconfirmed::excess_amount);
            request.output.amount + batch.fee - returned <= spare
        };
        let on_free_coins = match rival {
            Some(_) => Err(Wait::EarlierTransfer),
            None => self.on_free_coins(request, rate, kept),
        };
        let wait = match on_free_coins {
            Ok(mut choices) => {
                choices.retain(|batch| is_spare(batch, None));
                return (!choices.is_empty()).then_some((None, choices)).ok_or(Wait::NoSpareFunds);
            }
            Err(wait) => wait,
        };
        let free = self.outlook.unconfirmed.iter().filter(|batch| {
            !self.graph.is_claimed(batch) && rival.is_none_or(|rival| rival == batch.id)
        });
        let sweeps =
            free.clone().filter_map(|old| Some((old, self.in_place_of(old, request, rate)?)));
        let hosts = free.filter_map(|host| match is_excess {
            true => Some((host, self.ride_in(host, request)?)),
            false => Some((host, self.top_up(host, &[request])?)),
        });
        let found = sweeps.chain(hosts).find(|(old, batch)| is_spare(batch, Some(old)));
        found.map(|(old, batch)| (Some(old), vec![batch])).ok_or(wait)
    }

    /// From the small coins if that is allowed, and from the fewest.
    fn on_free_coins(
        &self,
        request: Request,
        rate: FeeRate,
        kept: Sat,
    ) -> Result<Vec<Batch>, Wait> {
        let (terms, limits) = (self.planner.terms(rate), &self.policy.consolidation);
        let coins = self.ascending(&terms);
        let need = terms.need_with_change(&[request.output], coins.len());
        let with = |small| {
            let draft = TxBuilder {
                method: Method::Transfer,
                inputs: cover(&coins, small, need, &terms),
                ..TxBuilder::new(self.policy, vec![request], rate)
            };
            draft.fund_from(self.policy, std::iter::empty())
        };
        let plain = with(0).map_err(|obstacle| match obstacle {
            Obstacle::NoCoin => Wait::NoSpareFunds,
            obstacle => obstacle.wait(),
        })?;
        let budget = self.sweep_budget().min(self.policy.fees.max_batch_fee);
        let small = match self.count_that_fits(&coins, &terms, budget) {
            all if all == coins.len() => all,
            most => most.saturating_sub(plain.inputs.len()),
        };
        // A payout that needs the change must pay for every input, so most of what stays is elsewhere.
        let leaves_enough = |batch: &Batch| {
            let confirmed = kept + self.planner.total_value() - total_value(&batch.inputs);
            batch.change.iter().copied().sum::<Sat>() <= confirmed
        };
        let sweeping = with(small).ok().filter(|batch| {
            limits.enabled
                && rate <= limits.max_rate
                && batch.inputs.len() > plain.inputs.len()
                && leaves_enough(batch)
        });
        let sweeping = sweeping
            .map(|batch| Batch { sweep_fee: (batch.fee - plain.fee).max(Sat::ZERO), ..batch });
        let choices = sweeping.into_iter().chain([plain]);
        if !self.is_excess(&request) {
            return Ok(choices.collect());
        }
        let choices = choices.filter(|batch| batch.fee <= budget);
        let choices: Vec<_> =
            choices.map(|batch| batch.as_sweeping_transfer(self.policy)).collect();
        if choices.is_empty() { Err(Wait::SweepLimits) } else { Ok(choices) }
    }

    /// It keeps all the sweep's coins where the limits allow, so that their fee is not paid in vain.
    fn in_place_of(
        &self,
        sweep: &'a Unconfirmed,
        request: Request,
        rate: FeeRate,
    ) -> Option<Batch> {
        if !self.can_take_over(sweep) {
            return None;
        }
        let terms = self.planner.terms(rate);
        let coins = self.ascending(&terms);
        let need = terms.need_with_change(&[request.output], coins.len() + sweep.inputs.len());
        let swept: Sat = sweep.inputs.iter().map(|coin| terms.effective_value(coin)).sum();
        let old = self.replacement(sweep, rate);
        let whole = TxBuilder {
            method: Method::Transfer,
            payouts: vec![request],
            excess: None,
            displaced: old.displaced.filter(|_| sweep.is_in_mempool()),
            max_rate: old.max_rate.min(self.policy.consolidation.max_rate),
            max_fee: old.max_fee.min(sweep.sweep_fee + self.sweep_budget()),
            ..old
        };
        let more = cover(&coins, 0, need + sweep.own.fee - swept, &terms);
        match whole.fund_from(self.policy, more.into_iter()) {
            Ok(batch) => Some(batch.as_sweeping_transfer(self.policy)),
            Err(_) if self.is_excess(&request) => None,
            Err(_) => {
                Some(Batch { method: Method::Transfer, ..self.take_over(sweep, &[request])? })
            }
        }
    }

    /// Returns the most that it takes from the wallet.
    fn take_transfer(&mut self, request: Request, (old, batches): Placement<'a>) -> Sat {
        let fee = batches[0].fee;
        let action = old.map_or(Action::New { parent: None }, |old| Action::Replace(old.id));
        let choices = batches.into_iter().map(|batch| Choice { action, batch }).collect();
        self.add_to_clusters(old.as_slice(), choices);
        request.output.amount + fee
    }
}

//! Consolidation: every coin must be spent one day, so spend the small ones while it is cheap.
//!
//! A sweep is a transaction of its own. Inside a payout's, every fee bump would pay for it again.

use crate::model::{Halt, Method, NotSwept, Priority, Sat};
use crate::plan::builder::PlanBuilder;
use crate::plan::outlook::AskedRate;
use crate::plan::steps::Action;
use crate::plan::tx_builder::TxBuilder;
use crate::plan::{BLOCKS_PER_DAY, Batch, Planner, Wait};
use crate::select::{Coin, Terms};

/// One in so many of the coins that are kept is among the largest, to pay with meanwhile.
const KEPT_PER_LARGE_COIN: usize = 4;
/// A coin is kept for each batch of so many blocks, if it is this share of a usual batch or more.
/// Such a coin may pay a batch whole, or two by leverage, and then costs nothing to be rid of.
const COMING_BLOCKS: i64 = 24;
const USABLE_PERCENT: i64 = 50;
/// Change is split only if the smaller part could pay its batch this many times again.
const SPLIT_MARGIN: usize = 4;

impl PlanBuilder<'_> {
    pub(in crate::plan) fn sweep(&mut self) {
        if let Some(asked) = self.outlook.sweep_order {
            self.plan.not_swept = self.sweep_on_order(asked).err();
        } else if self.halt.is_none() && self.policy.consolidation.enabled {
            self.sweep_if_cheap();
        }
    }

    /// What the budget has left.
    pub(in crate::plan) fn sweep_budget(&self) -> Sat {
        (self.policy.consolidation.daily_budget - self.planner.situation.recent.sweep_fees)
            .max(Sat::ZERO)
    }

    fn sweep_on_order(&mut self, asked: AskedRate) -> Result<(), NotSwept> {
        let rate = match (asked, self.halt) {
            (_, Some(halt @ Halt::Paused)) | (AskedRate::Going, Some(halt)) => {
                return Err(NotSwept::Halted(halt));
            }
            (AskedRate::Exactly(rate), _) => rate,
            (AskedRate::Going, None) => {
                self.planner.rate(Priority::Low).min(self.planner.rate(Priority::Normal))
            }
        };
        if rate > self.policy.consolidation.max_rate {
            return Err(NotSwept::AboveMax(rate, "consolidation.max_rate"));
        } else if rate > self.policy.fees.max_rate {
            return Err(NotSwept::AboveMax(rate, "fees.max_rate"));
        } else if rate < self.bids.least() {
            return Err(NotSwept::BelowMinFee(self.bids.least()));
        }
        let terms = self.planner.terms(rate);
        let retired = self.retired_coins(&terms);
        let coins = self.blocking_coins(&terms).unwrap_or_else(|| {
            let spare = self.planner.spare_coins(&terms).into_iter();
            let spare = spare.filter(|coin| retired.binary_search(coin).is_err());
            retired.iter().copied().chain(spare).collect()
        });
        if coins.len() < 2 && retired.is_empty() {
            return Err(NotSwept::NoCoins(rate));
        }
        let is_wanted =
            |sweep: &Batch| merges(sweep) || sweep.inputs.iter().any(|it| retired.contains(it));
        self.sweep_coins(&coins, &terms, is_wanted).then_some(()).ok_or(NotSwept::Budget)
    }

    fn sweep_if_cheap(&mut self) {
        let going = self.planner.terms(self.planner.rate(Priority::Normal));
        match self
            .blocking_coins(&going)
            .filter(|_| going.rate <= self.policy.consolidation.max_rate)
        {
            Some(coins) => _ = self.sweep_coins(&coins, &going, merges),
            None if self.outlook.recent.has_other_sender => {}
            None => {
                if !self.drain() {
                    self.place_low_bids();
                }
            }
        }
    }

    /// A transaction's worth of the largest coins, if a payout needs more of them than that.
    fn blocking_coins(&self, terms: &Terms) -> Option<Vec<Coin>> {
        let is_stuck = self.planner.set_aside.iter().any(|(_, wait)| *wait == Wait::TooManyCoins);
        let most = terms.room() / terms.change_kind.input_weight();
        is_stuck.then(|| self.planner.pool.descending(terms).take(most as usize).collect())
    }

    /// Sweeps the first of these coins, in as many transactions as the budget allows.
    pub(in crate::plan) fn sweep_coins(
        &mut self,
        mut coins: &[Coin],
        terms: &Terms,
        is_wanted: impl Fn(&Batch) -> bool,
    ) -> bool {
        let all = coins.len();
        loop {
            let count = self.count_that_fits(
                coins,
                terms,
                self.sweep_budget().min(self.policy.fees.max_batch_fee),
            );
            let draft = TxBuilder {
                method: Method::Consolidation,
                inputs: coins[..count].to_vec(),
                ..TxBuilder::new(self.policy, Vec::new(), terms.rate)
            };
            let funded = draft.fund_from(self.policy, std::iter::empty());
            let Some(batch) = funded.ok().filter(&is_wanted) else {
                return coins.len() < all;
            };
            coins = &coins[count..];
            self.planner.take(&batch);
            self.add(Action::New { parent: None }, batch);
        }
    }

    /// How many of the first coins fit one transaction and the budget.
    pub(in crate::plan) fn count_that_fits(
        &self,
        coins: &[Coin],
        terms: &Terms,
        budget: Sat,
    ) -> usize {
        let mut weight = terms.room();
        let mut budget =
            budget - terms.change_fee() - terms.frame_fee(1000, 1) - terms.frame_fee(1, 1);
        let fits = |coin: &&Coin| {
            budget -= terms.input_fee(coin.kind);
            let left = weight.checked_sub(coin.kind.input_weight());
            weight = left.unwrap_or(weight);
            left.is_some() && budget >= Sat::ZERO
        };
        coins.iter().take(self.policy.consolidation.max_inputs).take_while(fits).count()
    }
}

fn merges(sweep: &Batch) -> bool {
    sweep.inputs.len() >= 2
}

impl Planner<'_> {
    /// Smallest first: all but what the queue and the coming batches will need, and `keep_coins`: the
    /// largest, and a spread of other sizes.
    pub(in crate::plan) fn spare_coins(&self, terms: &Terms) -> Vec<Coin> {
        let keep = usize::from(self.policy.consolidation.keep_coins);
        let largest = keep / KEPT_PER_LARGE_COIN;
        let recent = self.situation.recent;
        let usable = Sat(recent.outflow.0 / recent.batches.max(1) as i64 * USABLE_PERCENT / 100);
        let coming = recent.batches * COMING_BLOCKS as usize / BLOCKS_PER_DAY;
        let mut queued: Sat = self.backlog.iter().map(|request| terms.cost(&request.output)).sum();
        let coins = self.pool.descending(terms).zip(0..).skip_while(|(coin, rank)| {
            let needed = queued > Sat::ZERO;
            queued -= terms.effective_value(coin);
            needed || *rank < largest || (*rank < coming && coin.value >= usable)
        });
        let rest: Vec<Coin> = coins.map(|(coin, _)| coin).collect();
        let (count, spread) = (rest.len(), keep - largest);
        let is_spare = |&place: &usize| place * spread % count >= spread;
        (0..count).rev().filter(is_spare).map(|place| rest[place]).collect()
    }

    /// Makes two unequal coins of the change while the wallet has too few for parallel batches.
    pub(in crate::plan) fn split_change(&mut self, batch: &mut Batch) {
        let (settings, terms) = (&self.policy.consolidation, self.terms(batch.rate));
        let [change] = batch.change[..] else { return };
        let recent = &mut self.situation.recent;
        let wanted = usize::from(settings.min_coins).saturating_sub(recent.incoming_coins);
        let part = Sat(change.0 / 3);
        let outputs = batch.payouts.len();
        let fee =
            terms.change_fee() + terms.frame_fee(1, outputs + 2) - terms.frame_fee(1, outputs + 1);
        let useful = |coin: &Coin| coin.value >= batch.amount();
        if settings.enabled
            && batch.second.is_none()
            && batch.payouts.iter().all(|request| !request.bears_fee)
            && self.pool.descending(&terms).take_while(useful).take(wanted).count() < wanted
            && part >= (batch.amount() + batch.fee + terms.dust) * SPLIT_MARGIN
            && batch.rate <= settings.max_rate
            && fee <= settings.daily_budget - recent.sweep_fees
            && fee <= self.policy.fees.max_batch_fee - batch.fee
        {
            batch.change = vec![change - part - fee, part];
            batch.fee += fee;
            recent.incoming_coins += 1;
        }
    }
}

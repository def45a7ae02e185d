//! The one sum by which every choice is made:
//!
//! ```text
//! price = the fee now + likely bumps + spending each coin that it makes − spending each coin that it uses
//! ```

use bitcoin::Weight;

use super::{Bids, Need};
use crate::model::{FeeRate, Sat};
use crate::plan::outlook::{Package, Unconfirmed};
use crate::plan::tx_builder::weight_of;
use crate::plan::{Batch, Policy, Request};
use crate::select::{Coin, Terms};

#[derive(Clone, Copy)]
pub struct Prices<'a> {
    pub policy: &'a Policy,
    pub bids: Bids<'a>,
    /// What spending a coin is expected to cost one day.
    pub long_term: FeeRate,
    /// How many blocks usually pass until the next payout comes.
    pub quiet_blocks: usize,
}

/// All of a transaction that its price depends on.
#[derive(Clone, Copy)]
pub struct Shape {
    /// `None` for one that is never bumped.
    pub need: Option<Need>,
    pub own: Package,
    /// Unconfirmed, so that it may have to pay for them.
    pub ancestors: Package,
    pub inputs: Weight,
    pub payouts: usize,
    pub change: usize,
}

fn input_weight(coins: &[Coin]) -> Weight {
    coins.iter().map(|coin| coin.kind.input_weight()).sum()
}

impl Shape {
    /// The same transaction, sent so many blocks later.
    pub fn after(self, blocks: usize) -> Self {
        Self { need: self.need.map(|need| need.after(blocks)), ..self }
    }

    pub fn at(self, rate: FeeRate) -> Self {
        self.paying(rate.whole_fee(self.own.weight))
    }

    pub fn paying(self, fee: Sat) -> Self {
        Self { own: Package { fee, ..self.own }, ..self }
    }
}

impl Prices<'_> {
    pub fn of(&self, shape: Shape) -> Sat {
        let spending = |weight| self.long_term.fee(weight);
        let made = self.policy.change_kind.input_weight() * shape.change as u64;
        self.final_fee(shape) + spending(made) - spending(shape.inputs)
    }

    pub fn of_batch(&self, batch: &Batch) -> Sat {
        self.of(self.planned(batch))
    }

    fn final_fee(&self, shape: Shape) -> Sat {
        let Some(need) = shape.need else { return shape.own.fee };
        let is_drag =
            shape.ancestors.count > 0 && shape.ancestors.rate() < self.bids.expected(need);
        let ancestors = if is_drag { shape.ancestors } else { Package::NONE };
        let package = shape.own.plus(ancestors);
        // Without change, a bump or a top-up takes another coin and makes change after all.
        let kind = self.policy.change_kind;
        let (blocks, growth) = match shape.change {
            0 => (self.left_alone(need, shape.payouts), kind.input_weight() + kind.output_weight()),
            _ => (1, Weight::ZERO),
        };
        let odds = self.bids.odds(need, package.rate(), blocks);
        odds.weigh_fees(package.fee, odds.bumped_to.fee(package.weight + growth)) - ancestors.fee
    }

    /// For how many blocks a batch without change should be neither bumped nor topped up.
    fn left_alone(&self, need: Need, payouts: usize) -> usize {
        let has_room = self.policy.top_up && payouts < self.policy.batch_size;
        need.spare_blocks().min(if has_room { self.quiet_blocks } else { usize::MAX })
    }

    /// The paper's terms, but for h: an exact fit saves a change output now, and spending it one day.
    pub fn exact_terms(&self, rate: FeeRate, segwit_coins: bool) -> Terms {
        let terms = self.policy.terms(rate, segwit_coins);
        let later =
            self.long_term.min(self.policy.fees.max_rate).fee(terms.change_kind.input_weight());
        match self.policy.make_change_vbytes {
            Some(_) => terms,
            None => Terms { make_change: terms.make_change + later, ..terms },
        }
    }

    /// The opening bid at which a transaction of this shape should cost least.
    pub fn best_rate(&self, shape: Shape, need: Need) -> FeeRate {
        let rates = self.bids.bid_steps(need).into_iter();
        rates.min_by_key(|&rate| self.of(shape.at(rate))).unwrap_or_default()
    }

    pub fn planned(&self, batch: &Batch) -> Shape {
        let own = Package { count: 1, weight: batch.weight(self.policy), fee: batch.fee };
        self.shape(&batch.payouts, &batch.inputs, batch.change.len(), own)
    }

    pub fn pending(&self, batch: &Unconfirmed) -> Shape {
        let change = batch.change.len().max(usize::from(!batch.is_changeless()));
        self.shape(&batch.payouts, &batch.inputs, change, batch.own)
    }

    /// These payouts on these coins, at their opening bid.
    pub fn sketch(&self, payouts: &[Request], inputs: &[Coin], change: usize) -> Shape {
        let weight = weight_of(self.policy, inputs, payouts, change);
        let fee = self.bids.for_payouts(payouts).whole_fee(weight);
        self.shape(payouts, inputs, change, Package { count: 1, weight, fee })
    }

    fn shape(&self, payouts: &[Request], inputs: &[Coin], change: usize, own: Package) -> Shape {
        let (need, inputs) = (self.bids.need(payouts), input_weight(inputs));
        Shape { need, own, ancestors: Package::NONE, inputs, payouts: payouts.len(), change }
    }
}

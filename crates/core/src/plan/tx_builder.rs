//! A transaction that is built around given coins: a replacement, a child, or one with fee bearers.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use bitcoin::Weight;

use super::fees::Bids;
use super::outlook::Package;
use super::transaction::shares;
use super::{Batch, Policy, Request, total_amount};
use crate::model::{FeeRate, MAX_WEIGHT, Method, PayoutKey, Priority, Sat, Wait, frame_weight};
use crate::select::{Coin, UtxoPool};

/// No address has a higher dust limit.
const HIGHEST_DUST_LIMIT: Sat = Sat(546);
/// A coin that is added should pay the fee this many times, so that later fee bumps need no other.
const SPARE_FEES: usize = 4;

#[derive(Clone)]
pub(super) struct TxBuilder {
    pub method: Method,
    pub payouts: Vec<Request>,
    /// An automatic transfer, which it makes too if that takes no further coin.
    pub excess: Option<Request>,
    pub inputs: Vec<Coin>,
    /// For itself, and together with its ancestors.
    pub rate: FeeRate,
    pub ancestors: Package,
    pub displaced: Option<Displaced>,
    /// The most that it may pay.
    pub max_rate: FeeRate,
    pub max_fee: Sat,
    /// Whether to pay what the caps allow, where that is less than the rate asks.
    pub may_fall_short: bool,
    /// The rate that each payout which bears its fee would bid alone.
    pub bearers: BTreeMap<PayoutKey, FeeRate>,
}

/// What a replacement pushes out of the mempool, and so must beat.
#[derive(Clone, Copy)]
pub(super) struct Displaced {
    pub fee: Sat,
    pub rate: FeeRate,
    pub incremental_relay_fee: FeeRate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Obstacle {
    MaxRate,
    MaxFee,
    NoCoin,
    TooHeavy,
    /// This payout's share of the fee would leave it dust.
    Dust(PayoutKey),
}

impl Obstacle {
    /// What it means for payouts that are not yet sent.
    pub fn wait(self) -> Wait {
        match self {
            Self::MaxRate | Self::MaxFee => Wait::FeeCap,
            Self::NoCoin => Wait::Change,
            Self::TooHeavy => Wait::TooManyCoins,
            Self::Dust(_) => Wait::DustRemainder,
        }
    }
}

pub(super) fn weight_of(
    policy: &Policy,
    inputs: &[Coin],
    payouts: &[Request],
    change: usize,
) -> Weight {
    let segwit = inputs.iter().any(|coin| coin.kind.is_segwit());
    frame_weight(inputs.len(), payouts.len() + change, segwit)
        + inputs.iter().map(|coin| coin.kind.input_weight()).sum()
        + payouts.iter().map(|request| request.output.weight).sum()
        + policy.change_kind.output_weight() * change as u64
}

impl TxBuilder {
    pub fn new(policy: &Policy, payouts: Vec<Request>, rate: FeeRate) -> Self {
        Self {
            method: Method::Fallback,
            payouts,
            excess: None,
            inputs: Vec::new(),
            rate,
            ancestors: Package::NONE,
            displaced: None,
            max_rate: policy.fees.max_rate,
            max_fee: policy.fees.max_batch_fee,
            may_fall_short: false,
            bearers: BTreeMap::new(),
        }
    }

    /// Adds payouts that no transaction has had yet.
    pub fn paying(mut self, payouts: &[Request], bids: &Bids) -> Self {
        let bearers = payouts.iter().filter(|request| request.bears_fee);
        self.bearers.extend(bearers.map(|request| (request.key, bids.for_payouts(&[*request]))));
        self.payouts.extend(payouts);
        self
    }

    /// Pays from the given coins, or else adds the one that costs least to tie up.
    pub fn fund_sparingly(self, policy: &Policy, pool: &UtxoPool) -> Result<Batch, Obstacle> {
        let terms = policy.terms(self.rate, true);
        if self.close(policy)?.is_none() {
            let fee = self.fee(weight_of(policy, &self.inputs, &self.payouts, 1))?;
            let ample = fee * SPARE_FEES + terms.dust - self.surplus();
            if let Some(coin) = pool.at_least(ample, &terms) {
                return self.fund_from(policy, [coin].into_iter());
            }
        }
        self.fund(policy, pool)
    }

    /// Pays from the given coins, and as many of the largest as it takes.
    pub fn fund(self, policy: &Policy, pool: &UtxoPool) -> Result<Batch, Obstacle> {
        // A whole balance includes the coins that are not worth their input.
        let is_borne = !self.payouts.is_empty() && self.payouts.iter().all(|r| r.bears_fee);
        let terms = policy.terms(if is_borne { FeeRate::default() } else { self.rate }, true);
        self.fund_from(policy, pool.descending(&terms))
    }

    pub fn fund_from(
        mut self,
        policy: &Policy,
        mut spare: impl Iterator<Item = Coin>,
    ) -> Result<Batch, Obstacle> {
        loop {
            if let Some(batch) = self.close(policy)? {
                return Ok(self.with_excess(policy).unwrap_or(batch));
            }
            self.inputs.push(spare.next().ok_or(Obstacle::NoCoin)?);
        }
    }

    fn with_excess(mut self, policy: &Policy) -> Option<Batch> {
        self.payouts.push(self.excess?);
        let batch = self.close(policy).ok()?.filter(|batch| !batch.change.is_empty())?;
        Some(match self.method {
            Method::Consolidation => batch.as_sweeping_transfer(policy),
            _ => batch,
        })
    }

    /// Sends all that the coins hold, less the fee, to this one output.
    pub fn drain_to(self, policy: &Policy, mut request: Request) -> Option<Batch> {
        let weight = weight_of(policy, &self.inputs, &[request], 0);
        request.output.amount = self.value() - self.fee(weight).ok()?;
        self.batch(vec![request], Vec::new(), weight).ok().filter(|_| weight <= MAX_WEIGHT)
    }

    /// The transaction, if its coins are enough. Change that would be dust goes to the miner.
    fn close(&self, policy: &Policy) -> Result<Option<Batch>, Obstacle> {
        if self.inputs.is_empty() {
            return Ok(None);
        }
        let bare = weight_of(policy, &self.inputs, &self.payouts, 0);
        let weight = weight_of(policy, &self.inputs, &self.payouts, 1);
        if weight > MAX_WEIGHT {
            return Err(Obstacle::TooHeavy);
        }
        if self.surplus() < Sat::ZERO {
            return Ok(None);
        }
        let fee = self.fee(weight)?;
        let payouts = self.less_shares(policy, fee);
        let change = self.value() - total_amount(&payouts) - fee;
        if change >= policy.change_kind.dust_limit() {
            return self.batch(payouts, vec![change], weight).map(Some);
        }
        let fee = self.fee(bare)?;
        let payouts = self.less_shares(policy, fee);
        let remainder = self.value() - total_amount(&payouts);
        if payouts.is_empty() || !(fee..=self.max_fee).contains(&remainder) {
            return Ok(None);
        }
        self.batch(payouts, Vec::new(), bare).map(Some)
    }

    /// The fee that the rate asks, within the caps, and no less than a replacement must pay.
    fn fee(&self, weight: Weight) -> Result<Sat, Obstacle> {
        let own = self.rate.whole_fee(weight);
        let lacking = self.rate.whole_fee(self.ancestors.weight) - self.ancestors.fee;
        let wanted = own + lacking.max(Sat::ZERO);
        let least = self.displaced.map_or(own, |displaced| {
            let higher_rate = FeeRate::per_kvb(displaced.rate.sat_per_kvb() + 1);
            (displaced.fee + displaced.incremental_relay_fee.whole_fee(weight))
                .max(higher_rate.whole_fee(weight))
        });
        let at_max_rate = self.max_rate.whole_fee(weight);
        let most = at_max_rate.min(self.max_fee);
        if least > most || (wanted > most && !self.may_fall_short) {
            return Err(if most == at_max_rate { Obstacle::MaxRate } else { Obstacle::MaxFee });
        }
        Ok(wanted.clamp(least, most))
    }

    /// The payouts in order of arrival, each bearer less its share of the fee.
    fn less_shares(&self, policy: &Policy, fee: Sat) -> Vec<Request> {
        let mut payouts = self.payouts.clone();
        if payouts.iter().any(|request| request.bears_fee) {
            payouts.sort_by_key(|request| request.key);
            let weights: Vec<Weight> = payouts.iter().map(|r| r.output.weight).collect();
            for (request, share) in payouts.iter_mut().zip(shares(fee, &weights)) {
                if request.bears_fee {
                    request.output.amount -= share.min(self.fee_alone(policy, request));
                }
            }
        }
        payouts
    }

    /// What a bearer would pay in a transaction of its own, on the largest of these coins and at its
    /// own rate. It bears no more, whatever other payouts, parents or a replaced sweep add.
    fn fee_alone(&self, policy: &Policy, bearer: &Request) -> Sat {
        let mut coins = self.inputs.clone();
        coins.sort_unstable_by_key(|coin| Reverse(coin.value));
        let mut lacking = bearer.output.amount;
        coins.retain(|coin| {
            let is_needed = lacking > Sat::ZERO;
            lacking -= coin.value;
            is_needed
        });
        let rate = self.bearers.get(&bearer.key).map_or(self.rate, |&own| own.min(self.rate));
        rate.whole_fee(weight_of(policy, &coins, &[*bearer], 1))
    }

    fn batch(
        &self,
        payouts: Vec<Request>,
        change: Vec<Sat>,
        weight: Weight,
    ) -> Result<Batch, Obstacle> {
        let is_dust = |r: &&Request| r.bears_fee && r.output.amount < dust_limit(r.output.weight);
        if let Some(request) = payouts.iter().find(is_dust) {
            return Err(Obstacle::Dust(request.key));
        }
        let fee = self.value() - total_amount(&payouts) - change.iter().copied().sum();
        let was_exact = matches!(self.method, Method::Knapsack | Method::LeverageSecond);
        Ok(Batch {
            method: if was_exact && !change.is_empty() { Method::Fallback } else { self.method },
            priority: payouts.iter().map(|r| r.priority).min().unwrap_or(Priority::Low),
            rate: self.rate.min(FeeRate::paid_by(fee, weight)),
            payouts,
            inputs: self.inputs.clone(),
            change,
            fee,
            sweep_fee: if self.method == Method::Consolidation { fee } else { Sat::ZERO },
            second: None,
            trials: Vec::new(),
            saving: Sat::ZERO,
        })
    }

    fn value(&self) -> Sat {
        self.inputs.iter().map(|coin| coin.value).sum()
    }

    fn surplus(&self) -> Sat {
        self.value() - total_amount(&self.payouts)
    }
}

/// The node's dust limit for an output of this weight: 3 sat/vB for itself and for spending it.
fn dust_limit(weight: Weight) -> Sat {
    Sat(match weight.to_vbytes_ceil() {
        31 => 294,
        32 => 540,
        43 => 330,
        _ => return HIGHEST_DUST_LIMIT,
    })
}

//! Every decision that the daemon makes, as pure functions. [`decide`] is told all that is known,
//! and says what to send, top up, bump, release and sweep.

mod builder;
mod bumps;
mod decide;
mod fees;
mod mempool;
pub mod outlook;
mod policy;
mod quote;
mod rounds;
pub mod steps;
mod sweeps;
#[cfg(test)]
mod tests;
pub mod transaction;
mod tx_builder;

use std::time::Duration;

pub use decide::{decide, needs_coins, needs_mempool};
use fees::Bids;
pub use fees::{Market, OLDER_RELAY_RATE, PastRates, going_rates};
pub use policy::{Bidding, Consolidation, Fees, Policy, Strategy, Urgency};
pub use quote::Quote;
pub use rounds::planner::Planner;
use steps::Trial;

use crate::model::{
    BLOCK_INTERVAL, FeeRate, Height, Method, NotBumped, PayoutKey, Priority, Sat, Timestamp, Wait,
};
use crate::select::{Coin, Funding, Output};

/// The span of the outflow cap and of the consolidation budget.
pub const DAY: Duration = Duration::from_secs(24 * 3600);

pub const BLOCKS_PER_DAY: usize = 144;

/// A queued payout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub key: PayoutKey,
    pub output: Output,
    pub priority: Priority,
    pub due_at: Timestamp,
    /// Whether it may wait in a second transaction for the first to confirm.
    pub may_hold: bool,
    /// The last block in which it is on time.
    pub deadline: Height,
    /// Its share of the fee has yet to be taken out of its amount. In a planned batch that is done,
    /// so there `output.amount` is what arrives.
    pub bears_fee: bool,
}

/// What the planner knows besides the queue and the coins.
#[derive(Clone, Copy)]
pub struct Situation<'a> {
    now: Timestamp,
    bids: Bids<'a>,
    past: &'a PastRates,
    recent: Recent,
}

/// What the wallet has lately done.
#[derive(Clone, Copy, Debug, Default)]
pub struct Recent {
    /// Payouts signed in the last day, and those now held.
    pub outflow: Sat,
    /// How many payouts were signed in the last day, and in how many batches.
    pub payouts: usize,
    pub batches: usize,
    /// Bid for consolidation in the last day, or earlier and still unconfirmed.
    pub sweep_fees: Sat,
    /// Change that has yet to confirm, and in how many coins.
    pub incoming: Sat,
    pub incoming_coins: usize,
    /// Deposits and outside transactions' change that cannot be spent yet, and in how many coins.
    pub deposits: Sat,
    pub deposit_coins: usize,
    /// Coins that are frozen, too small, locked, immature, reused or of unknown weight.
    pub unusable: Sat,
    /// What is owed to payouts that the node has rejected, and that are planned apart from this queue.
    pub owed_apart: Sat,
    /// The confirmations of the oldest coin on a retired descriptor.
    pub retired_for: u32,
    /// Something else pays from this wallet too. A sweep would take its coins.
    pub has_other_sender: bool,
    /// The planner has had the coins at this tip already, and has swept what it would.
    pub has_seen_tip: bool,
}

/// One planned transaction.
#[derive(Clone, Debug)]
pub struct Batch {
    pub method: Method,
    /// The highest of its payouts.
    pub priority: Priority,
    pub rate: FeeRate,
    pub payouts: Vec<Request>,
    /// A held second transaction spends its parent's change as well.
    pub inputs: Vec<Coin>,
    pub change: Vec<Sat>,
    pub fee: Sat,
    /// The part of the fee that sweeps coins, which counts against the budget.
    pub sweep_fee: Sat,
    /// The second transaction of a leverage pair, to be held until this one confirms.
    pub second: Option<Box<Batch>>,
    /// The steps that its round tried, in order. Only a batch that takes queued payouts has a round.
    pub trials: Vec<Trial>,
    /// How much less than fallback it is expected to cost, over the wallet's life.
    pub saving: Sat,
}

impl<'a> Situation<'a> {
    /// One rate for everything.
    pub fn at_rate(now: Timestamp, rate: FeeRate, past: &'a PastRates) -> Self {
        Self { now, bids: Bids::fixed(rate), past, recent: Recent::default() }
    }
}

impl Batch {
    fn new(method: Method, rate: FeeRate, payouts: Vec<Request>, funding: Funding) -> Self {
        let Funding { inputs, change, fee, .. } = funding;
        let (change, sweep_fee) = (change.into_iter().collect(), Sat::ZERO);
        let priority = payouts.iter().map(|request| request.priority).min().unwrap_or_default();
        let (second, trials, saving) = Default::default();
        Self {
            method,
            priority,
            rate,
            payouts,
            inputs,
            change,
            fee,
            sweep_fee,
            second,
            trials,
            saving,
        }
    }

    /// This batch, and its second if it has one.
    pub fn with_second(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(self.second.as_deref())
    }

    /// With the longest signatures.
    pub fn weight(&self, policy: &Policy) -> bitcoin::Weight {
        tx_builder::weight_of(policy, &self.inputs, &self.payouts, self.change.len())
    }

    /// Counts the fee for all inputs but one against the budget of `[consolidation]`.
    fn as_sweeping_transfer(&self, policy: &Policy) -> Self {
        let alone = tx_builder::weight_of(policy, &self.inputs[..1], &self.payouts, 1);
        let sweep_fee = (self.fee - self.rate.whole_fee(alone)).max(Sat::ZERO);
        Self { method: Method::Transfer, sweep_fee, ..self.clone() }
    }

    pub fn amount(&self) -> Sat {
        total_amount(&self.payouts)
    }
}

fn outputs(requests: &[Request]) -> Vec<Output> {
    requests.iter().map(|request| request.output).collect()
}

fn total_amount(requests: &[Request]) -> Sat {
    requests.iter().map(|request| request.output.amount).sum()
}

fn total_value(coins: &[Coin]) -> Sat {
    coins.iter().map(|coin| coin.value).sum()
}

fn blocks_in(span: Duration) -> usize {
    (span.as_secs() / BLOCK_INTERVAL.as_secs()) as usize
}

fn pick(requests: &[Request], places: &[usize]) -> Vec<Request> {
    places.iter().map(|&place| requests[place]).collect()
}

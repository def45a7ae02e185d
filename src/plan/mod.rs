//! Every decision that the daemon makes, as pure functions: what is due and at what rate, what to
//! release, bump or sweep, and what the chain says about a batch.

mod backlog;
pub mod bump;
mod history;
mod hold;
mod market;
#[allow(dead_code)]
pub mod outlook;
mod planner;
mod policy;
#[allow(dead_code)]
pub mod steps;
mod sweep;
#[cfg(test)]
mod tests;
mod timing;
pub mod transaction;
pub mod verdict;
mod wait;

use std::time::Duration;

pub use history::FeeHistory;
pub use hold::suits_market;
pub use market::Market;
pub use planner::Planner;
pub use policy::{Consolidation, Fees, Policy, Strategy, Urgency};
pub use wait::Wait;

use crate::model::{FeeRate, Height, Method, Moment, PayoutKey, PerPriority, Priority, Sat};
use crate::select::{Coin, Funding, Output};

/// The span of the outflow cap and of the consolidation budget.
pub const DAY: Duration = Duration::from_secs(24 * 3600);

/// A queued payout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub key: PayoutKey,
    pub output: Output,
    pub priority: Priority,
    pub due_at: Moment,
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
    pub now: Moment,
    pub rates: PerPriority<FeeRate>,
    pub history: &'a FeeHistory,
    pub recent: Recent,
}

/// What the wallet has lately done.
#[derive(Clone, Copy, Debug, Default)]
pub struct Recent {
    /// Payouts signed in the last day, and those now held.
    pub outflow: Sat,
    /// Spent on consolidation in the last day.
    pub sweep_fees: Sat,
    /// Change that has yet to confirm, and in how many coins.
    pub incoming: Sat,
    pub incoming_coins: usize,
}

/// One planned transaction.
#[derive(Clone, Debug)]
pub struct Batch {
    pub method: Method,
    /// Whose confirmation target and rate it has.
    pub priority: Priority,
    pub rate: FeeRate,
    pub payouts: Vec<Request>,
    /// A held second transaction spends its parent's change as well.
    pub inputs: Vec<Coin>,
    pub change: Vec<Sat>,
    pub fee: Sat,
    /// The part of the fee that sweeps coins.
    pub sweep_fee: Sat,
    /// The second transaction of a leverage pair, to be held until this one confirms.
    pub second: Option<Box<Batch>>,
}

#[derive(Debug, Default)]
pub struct Plan {
    pub batches: Vec<Batch>,
    /// The payouts that should go and cannot.
    pub waiting: Vec<(PayoutKey, Wait)>,
}

impl<'a> Situation<'a> {
    pub fn new(
        now: Moment,
        rates: PerPriority<FeeRate>,
        history: &'a FeeHistory,
        recent: Recent,
    ) -> Self {
        Self { now, rates, history, recent }
    }
}

impl Batch {
    fn new(
        method: Method,
        (priority, rate): (Priority, FeeRate),
        payouts: Vec<Request>,
        funding: Funding,
    ) -> Self {
        let Funding { inputs, change, fee, .. } = funding;
        let (change, sweep_fee) = (change.into_iter().collect(), Sat::ZERO);
        Self { method, priority, rate, payouts, inputs, change, fee, sweep_fee, second: None }
    }

    /// This batch, and its second if it has one.
    pub fn with_second(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(self.second.as_deref())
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

fn pick(requests: &[Request], places: &[usize]) -> Vec<Request> {
    places.iter().map(|&place| requests[place]).collect()
}

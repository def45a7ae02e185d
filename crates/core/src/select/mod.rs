//! Coin selection after Diroff, "Bitcoin Coin Selection with Leverage" (arXiv:1911.01330).
//!
//! | The paper | Here |
//! |---|---|
//! | γ, d, h | [`Terms`]: `rate`, `dust`, `make_change` |
//! | β, M1, M2 | [`Second`]: `boost`, `sizes` |
//! | The coins U, the inputs I | [`UtxoPool`], [`Funding::inputs`] |
//! | The payouts J, J2 | slices of [`Output`] |
//! | c, r | [`Funding::change`], [`Funding::overpayment`] |
//! | opt(J) | [`Selector::opt`] |
//! | The three solutions | [`Selector::knapsack`], [`Selector::leverage`], [`Selector::fallback`] |
//! | The two full procedures | `plan/rounds/round.rs` |
//!
//! Everything is counted net of fees: a coin is *worth* its value less the fee of its input, and an
//! output *costs* its amount plus the fee of its bytes. Each search for a change-free transaction
//! then becomes one [`problem::Problem`], which either solver answers.

mod fallback;
mod knapsack;
mod leverage;
mod milp;
mod native;
mod pool;
mod problem;
mod regroup;
mod solve;
mod terms;
#[cfg(test)]
mod tests;

use std::time::Duration;

use bitcoin::Weight;

pub use leverage::{Boost, Second};
pub use pool::UtxoPool;
pub use regroup::refit;
pub use terms::Terms;

use crate::model::{CoinType, Sat};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Coin {
    pub value: Sat,
    pub kind: CoinType,
    /// The caller's number for the coin, unique in its pool.
    pub id: usize,
}

/// A payout, as selection sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Output {
    pub amount: Sat,
    pub weight: Weight,
}

/// How one transaction is paid for: inputs = payouts + change + fee.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Funding {
    pub inputs: Vec<Coin>,
    pub change: Option<Sat>,
    /// The whole fee, overpayment included.
    pub fee: Sat,
    pub overpayment: Sat,
}

#[derive(Clone, Copy, Debug)]
pub enum Solver {
    /// A search over the sorted pool, bounded by steps so that its results repeat.
    Native,
    /// The paper's binary programs.
    Milp { time_limit: Duration },
}

/// Selects from one pool on one set of terms.
#[derive(Clone, Copy)]
pub struct Selector<'a> {
    pub pool: &'a UtxoPool,
    pub terms: Terms,
    pub solver: Solver,
}

/// The outputs at the given places.
fn pick(outputs: &[Output], places: &[usize]) -> Vec<Output> {
    places.iter().map(|&place| outputs[place]).collect()
}

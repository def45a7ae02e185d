//! What the planner decides. The daemon and `replay` only carry it out.

use std::fmt;

use super::Batch;
use crate::model::{BatchId, Dissolved, NotBumped, NotSwept, PayoutKey, Sat, Wait};

#[derive(Debug, Default)]
pub struct Plan {
    /// Held batches to give up, each with its reason. This comes first: their payouts and coins may
    /// be in the steps.
    pub dissolve: Vec<(BatchId, Dissolved)>,
    /// They share no coin, and none spends the change of another.
    pub steps: Vec<Step>,
    /// The payouts that should go and cannot.
    pub waiting: Vec<(PayoutKey, Wait)>,
    /// Why each batch that should be bumped, or was ordered to be, is not.
    pub not_bumped: Vec<(BatchId, NotBumped)>,
    /// Why the sweep that was ordered is not made.
    pub not_swept: Option<NotSwept>,
    /// What each part of an evacuation should take from the wallet. The last may be for what is
    /// still unconfirmed.
    pub evacuation: Vec<Sat>,
}

/// Ways to one end, best first. The first that the node takes is the only one made.
#[derive(Debug)]
pub struct Step {
    pub choices: Vec<Choice>,
}

#[derive(Debug)]
pub struct Choice {
    pub action: Action,
    /// With all its payouts and inputs, old ones included.
    pub batch: Batch,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// A new batch. If it spends unconfirmed change, or that of a dissolved pair, this is whose.
    New { parent: Option<BatchId> },
    /// Signs this held batch.
    Release(BatchId),
    /// The next version of this batch: a fee bump, a top-up, a cancellation, or payouts in a sweep's place.
    Replace(BatchId),
}

/// One step of a round, and what came of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trial {
    pub step: Selection,
    pub outcome: Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "kebab-case")]
pub enum Selection {
    Regroup,
    Knapsack,
    Leverage,
    Fallback,
    /// Joining an unconfirmed batch, in place of what the round took.
    TopUp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Outcome {
    /// With what it is expected to save.
    Taken(Sat),
    /// By this much.
    Costlier(Sat),
    NoFit,
    NoSecond,
    NoTime,
    FeeBearer,
    FeeCap,
}

impl fmt::Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let other = if self.step == Selection::TopUp { "a batch of their own" } else { "fallback" };
        match self.outcome {
            Outcome::Taken(_) if self.step == Selection::Fallback => {
                write!(f, "taken, as nothing before it was")
            }
            Outcome::Taken(sat) => write!(f, "taken, as it should cost {sat} less than {other}"),
            Outcome::Costlier(sat) => write!(f, "it should cost {sat} more than {other}"),
            Outcome::NoFit => write!(f, "no coins fit"),
            Outcome::NoSecond => {
                write!(f, "too few other payouts can be held for a second transaction")
            }
            Outcome::NoTime => write!(f, "the other payouts have no block to spare for being held"),
            Outcome::FeeBearer => {
                write!(f, "a recipient bears the fee, so no amount is known to fit")
            }
            Outcome::FeeCap => write!(f, "its fee would pass fees.max_batch_fee"),
        }
    }
}

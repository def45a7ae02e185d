//! What the planner decides. The daemon and `replay` only carry it out.

use super::Batch;
use crate::model::{BatchId, Dissolved, NotRaised, NotSwept, PayoutKey, Wait};

#[derive(Debug, Default)]
pub struct Decision {
    /// Held batches to give up, each with its reason. This comes first: their payouts and coins may
    /// be in the steps.
    pub dissolve: Vec<(BatchId, Dissolved)>,
    /// They share no coin, and none spends the change of another.
    pub steps: Vec<Step>,
    /// The payouts that should go and cannot.
    pub waiting: Vec<(PayoutKey, Wait)>,
    /// Why each batch that should be raised, or was ordered to be, is not.
    pub not_raised: Vec<(BatchId, NotRaised)>,
    /// Why the sweep that was ordered is not made.
    pub not_swept: Option<NotSwept>,
}

/// Ways to one end, best first. The first that the node takes is the only one made.
#[derive(Debug)]
pub struct Step {
    pub choices: Vec<Choice>,
}

#[derive(Debug)]
pub struct Choice {
    pub role: Role,
    /// With all its payouts and inputs, old ones included.
    pub batch: Batch,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A new batch. If it spends unconfirmed change, or that of a dissolved pair, this is whose.
    New { parent: Option<BatchId> },
    /// Signs this held batch.
    Release(BatchId),
    /// The next version of this batch: a raise, a top-up, a withdrawal, or payouts in a sweep's place.
    Replace(BatchId),
}

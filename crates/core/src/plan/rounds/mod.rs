//! New batches from the queue and the confirmed coins: knapsack, leverage or fallback.

pub(super) mod backlog;
pub(super) mod hold;
pub(super) mod leverage;
pub(super) mod planner;
pub(super) mod round;
pub(super) mod shortfall;
pub(super) mod timing;

//! What is asked of payoutd: payouts, transfers and orders, and why they wait.

pub(super) mod intake;
pub(super) mod orders;
pub(super) mod queued;
mod sums;
pub(super) mod transfers;
pub(super) mod waits;

//! The wallet's unconfirmed transactions, and paying with what is in them.

pub(super) mod graph;
pub(super) mod spending;
pub(super) mod top_up;

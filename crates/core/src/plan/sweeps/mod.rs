//! What has no deadline: consolidation, and transfers to cold storage.

pub(super) mod drain;
pub(super) mod evacuation;
pub(super) mod excess;
pub(super) mod low_bids;
pub(super) mod sweep;
pub(super) mod transfer;

//! What a person must decide, and what they have decided.

pub(super) mod blocks;
pub(super) mod decisions;
pub(super) mod dismissals;
pub(super) mod findings;
pub(super) mod freezes;
pub(super) mod inheritance;
pub(super) mod unexplained;

//! Fee bumps: which batch needs one, and whether by RBF or by CPFP.

pub(super) mod options;
pub(super) mod triggers;
pub(super) mod urgency;

//! Loads the ledger's records, and writes what is signed, seen and settled.

pub(super) mod chain;
pub(super) mod claims;
pub(super) mod holds;
pub(super) mod load;
pub(super) mod signatures;
pub(super) mod transitions;
pub(super) mod verdicts;
pub(super) mod versions;

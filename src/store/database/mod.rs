//! Opening either database, leading on it, and moving from one to the other.

pub(super) mod leadership;
pub(super) mod lock;
pub(super) mod moving;
pub(super) mod postgres;
pub(super) mod sqlite;

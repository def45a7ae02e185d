//! Pays a Bitcoin wallet's withdrawals exactly once, at low fees.
//!
//! The product is the `payoutd` binary; docs/architecture.md maps the modules. Imports point only
//! down this list.

#[cfg(test)]
mod faults;

mod api;
mod cli;

mod shadow;

mod chart;
mod sim;

mod audit;
mod books;
mod daemon;
mod queue;

mod node;
mod store;

mod files;
mod settings;

pub use cli::main;
#[cfg(fuzzing)]
pub use files::invariants;
use payoutd_core::{ledger, model, plan, select};

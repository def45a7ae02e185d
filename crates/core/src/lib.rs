//! payoutd's decisions. Nothing here has a clock, a database or a node, so the daemon, `replay` and
//! the fault simulator run the very same code. Imports point only down this list.

pub mod ledger;

pub mod plan;

pub mod select;

pub mod model;

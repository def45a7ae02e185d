//! The real binary against a real regtest node. What the recipients' wallet got is the verdict.

#[path = "../support/mod.rs"]
mod support;

mod accounts;
mod api;
mod bumping;
mod cli;
mod compliance;
mod conflicts;
mod controls;
mod crashes;
mod deposits;
mod events;
mod holding;
mod ledger;
mod market;
mod network;
mod node_trouble;
mod operating;
mod page;
mod paying;
mod recovery;
mod service;
mod shadow;
mod signer;
mod sim;
mod standby;
mod start;
mod stepping_in;
mod sweeping;
mod telling;
mod treasury;
mod upgrading;
mod waiting;
mod wallets;

//! Shadow mode: what payoutd would have paid for the payouts that a wallet really made.
//!
//! `watch` fills a recording from the node, `traffic` and `market` make a replay's input of it, and
//! `compare` sets that replay beside the wallet. Only `watch` and `folder` touch anything.

mod compare;
mod folder;
mod journal;
mod market;
mod recording;
mod traffic;
mod watch;

pub use compare::{Comparison, Report, Side, Terms, compare};
pub use folder::Folder;
pub use recording::Recording;
pub use watch::Watcher;

//! What the CLI and the API show. No query here grows with the number of settled payouts.

mod batches;
pub(super) mod books;
mod coins;
mod export;
mod outflow;
mod page;
mod payouts;
mod search;
mod totals;
mod transactions;

pub use batches::{BatchView, Package, VersionState, VersionView};
pub use export::ExportRow;
pub use outflow::Outflow;
pub use page::Page;
pub use payouts::PayoutView;
pub use search::{PayoutFilter, TxidPrefix, Whose};
pub use totals::{MethodTotal, StateTotal, StuckPayouts};
pub use transactions::KnownTransaction;

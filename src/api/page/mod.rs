//! The read-only pages. They have no outside assets and work without scripts, and `maud` escapes all text.
//! All are at one depth and link relatively, so a reverse proxy may serve them under any path.

mod batch;
mod deposits;
mod frame;
mod overview;
mod parts;
mod payout;
mod search;
mod statement;
mod tables;

pub use batch::batch;
pub use frame::{Failure, Viewer};
pub use overview::overview;
pub use payout::payout;
pub use search::search;
pub use statement::{as_download, statement};

//! The thin layer between the store and its two databases.
//!
//! A query is written once, in the SQL that SQLite and PostgreSQL share: parameters are `$1`, flags
//! are `true` and `false`, a sum is cast to `BIGINT`, and `CROSS JOIN` with `WHERE` fixes SQLite's
//! order of loops. Many rows are passed at once as the table `given`; see [`Query::given`].

/// Marks a database that may lack writes, as a backup does. Until the wallet has been read nothing is
/// cancelled, and what that reading finds counts as later than every payout: the client submits the
/// lost ones again, so their times of arrival are too late.
macro_rules! mark_as_restored {
    () => {
        "UPDATE wallet SET is_unread = true, last_payout = 9223372036854775807"
    };
}
pub(super) use mark_as_restored;

mod link;
mod outage;
mod query;
mod row;
mod session;
mod sessions;
mod value;

pub use link::{Connections, Transaction};
pub(super) use macro_rules_attribute::macro_rules_derive;
pub use outage::Outage;
pub use query::{Query, sql};
pub(super) use row::record;
pub use row::{Record, Row};
pub use session::{Holds, Session};
pub use sessions::Sessions;
pub use value::{Kind, Loaded, Stored, Value};

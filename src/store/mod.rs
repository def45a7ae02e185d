//! All SQL. Each method is one database transaction, and none waits for the node.
//!
//! A write appends facts, and `records/verdicts.rs` has the ledger judge what they touch. Only
//! `records/transitions.rs` writes a state, with its event and the totals.

mod columns;
mod database;
mod events;
mod queue;
mod rates;
mod records;
mod reports;
mod restore;
mod review;
mod sql;
#[cfg(test)]
pub mod tests;
mod tokens;
mod wallet;

pub use database::leadership::{DaemonLock, Holder};
pub use events::Event;
pub use queue::intake::{Conflict, Receipt, Submission, Submitted, SumLimit};
pub use queue::queued::{Arrival, Queued};
pub use queue::transfers::{
    AUTOMATIC_PREFIX, OpenTransfer, TRANSFER_PREFIX, TransferReceipt, Vault, refill_request,
};
pub use rates::Sample;
pub use records::chain::{OutsideTransaction, Placing, Progress};
pub use records::signatures::{Finished, Unsigned};
pub use records::versions::{NewBatch, NewVersion, Promise};
pub use reports::books::{Account, BookedPayment};
pub use reports::*;
pub use restore::{NoResume, RestoreCounts};
pub use review::blocks::Blocked;
pub use review::dismissals::{DismissalOrder, Dismissed};
pub use review::findings::Finding;
pub use review::freezes::{Deposit, Spender};
pub use review::inheritance::Heir;
pub use sql::Outage;
use sql::{Connections, Transaction, sql};
pub use tokens::{Role, Token};
pub use wallet::{CycleReport, LeftAlone, WalletRow, WholeReading};

pub use crate::ledger::{Candidate, Decision, Dismissal, NoRecall, Objection};
use crate::model::Timestamp;
use crate::settings::Database;

/// A statement that is given many rows takes this many at once.
const ROWS_PER_STATEMENT: usize = 2000;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the database failed ({}); check its disk and its permissions", cause(.0))]
    Failed(sqlx::Error),
    #[error("another daemon has taken over as the leader")]
    Deposed,
    #[error("{0}")]
    Moved(database::moving::Move),
    #[error(transparent)]
    Outage(#[from] Outage),
}

/// PostgreSQL's errors end with a line number of its own source.
fn cause(error: &sqlx::Error) -> String {
    error.as_database_error().map_or_else(|| error.to_string(), |error| error.message().to_owned())
}

pub type Result<T> = std::result::Result<T, StoreError>;

#[derive(Clone)]
pub struct Store {
    writer: Connections,
    readers: Connections,
    /// Set in a daemon's store, which can write only while it leads.
    epoch: Option<i64>,
    /// A note on a block, a freeze or a dismissal is confidential, so none is read unless this is set.
    shows_notes: bool,
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        Outage::within(&error).cloned().map_or(Self::Failed(error), Self::Outage)
    }
}

impl Store {
    /// Creates and migrates the database as needed.
    pub async fn open(
        database: &Database,
        network: bitcoin::Network,
        wallet: &str,
    ) -> anyhow::Result<Self> {
        let store = Self::migrated(database).await?;
        store.claim(network, wallet).await?;
        store.notice_copy(Timestamp::now()).await?;
        Ok(store)
    }

    /// For a command that would mislead if it worked on a new, empty database.
    pub async fn open_existing(database: &Database) -> anyhow::Result<Self> {
        let missing = format!(
            "there is no database at {database}; correct `database` in the settings, or make it with `payoutd check`"
        );
        let exists = match database {
            Database::Sqlite(path) => !matches!(path.try_exists(), Ok(false)),
            Database::Postgres(server) => Self::on_server(server).has_tables().await?,
        };
        anyhow::ensure!(exists, missing);
        let store = Self::migrated(database).await?;
        let is_claimed: sqlx::Result<bool> =
            store.writer.one(sql("SELECT EXISTS (SELECT 1 FROM wallet)")).await;
        anyhow::ensure!(is_claimed.map_err(StoreError::from)?, missing);
        store.notice_copy(Timestamp::now()).await?;
        Ok(store)
    }

    async fn migrated(database: &Database) -> anyhow::Result<Self> {
        match database {
            Database::Sqlite(path) => Self::open_file(path).await,
            Database::Postgres(server) => {
                let store = Self::on_server(server);
                store.migrate_on(server).await.map(|()| store)
            }
        }
    }

    /// Begins a write. Leadership is checked under the same lock, so it holds at the commit. Even a
    /// repeat writes something, since PostgreSQL waits for its replicas only then.
    async fn write(&self) -> Result<Transaction> {
        let mut db = self.writer.begin_write().await?;
        let count = "UPDATE wallet SET revision = revision + 1 RETURNING leader_epoch, moved_to";
        self.pass(db.maybe(sql(count)).await?)?;
        Ok(db)
    }

    /// The same store, whose answers have people's notes.
    pub fn with_notes(&self) -> Self {
        Self { shows_notes: true, ..self.clone() }
    }

    /// A write of one statement. Returns how many rows it changed.
    async fn write_one(&self, query: sql::Query) -> Result<u64> {
        let mut db = self.write().await?;
        let changed = db.run(query).await?;
        db.commit().await?;
        Ok(changed)
    }

    /// With SQLite this folds the write-ahead log into the file, if no other process has it open.
    pub async fn close(&self) {
        self.readers.close().await;
        self.writer.close().await;
    }
}

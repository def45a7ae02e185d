//! All SQL. Each method is one database transaction, and none waits for the network.
//!
//! Every change of a payout's or a batch's state goes through `transitions`, which writes its event
//! and keeps the totals.

mod books;
mod chain;
mod claims;
mod columns;
mod decisions;
mod events;
mod findings;
mod holds;
mod intake;
mod ledger;
mod lock;
mod orders;
mod queued;
mod rates;
mod reports;
mod signatures;
mod sql;
mod sqlite;
mod tokens;
mod transitions;
mod unexplained;
mod versions;
mod wallet;

pub use books::OutputAccount;
pub use chain::{OutsideTransaction, Placing, Progress};
pub use decisions::{Decision, Objection};
pub use events::Event;
pub use findings::Finding;
pub use intake::{Conflict, Entry, Receipt, Submission};
pub use lock::DaemonLock;
pub use orders::NoRecall;
pub use queued::{Queued, Stall};
pub use rates::Sample;
pub use reports::*;
pub use signatures::{Finished, Unsigned};
use sql::{Pool, Transaction, sql};
pub use tokens::{Role, Token};
pub use unexplained::{Candidate, Dismissal};
pub use versions::{NewBatch, NewVersion, Promise};
pub use wallet::{CycleReport, LeftAlone, WalletRow, Warning};

/// A statement that is given many rows takes this many at once.
const ROWS_PER_STATEMENT: usize = 2000;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the database failed ({0}); check its disk and its permissions")]
    Failed(sqlx::Error),
    #[error("another daemon has taken over as the leader")]
    Deposed,
    #[error("this database was moved to {0}; put that in `database` in the settings")]
    Moved(String),
}

pub type Result<T> = std::result::Result<T, StoreError>;

#[derive(Clone)]
pub struct Store {
    writer: Pool,
    readers: Pool,
    /// Set in a daemon's store, which can write only while it leads.
    epoch: Option<i64>,
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        Self::Failed(error)
    }
}

impl Store {
    /// Begins a write. Leadership is checked under the same lock, so it holds at the commit.
    async fn write(&self) -> Result<Transaction> {
        let mut db = self.writer.begin_write().await?;
        let fence: Option<(i64, Option<String>)> =
            db.maybe(sql("SELECT leader_epoch, moved_to FROM wallet")).await?;
        match fence {
            Some((_, Some(place))) => Err(StoreError::Moved(place)),
            Some((epoch, _)) if self.epoch.is_some_and(|ours| ours != epoch) => {
                Err(StoreError::Deposed)
            }
            _ => Ok(db),
        }
    }

    /// A write of one statement. Returns how many rows it changed.
    async fn write_one(&self, query: sql::Query) -> Result<u64> {
        let mut db = self.write().await?;
        let changed = db.run(query).await?;
        db.commit().await?;
        Ok(changed)
    }

    /// Deposes whichever daemon led before, and returns the store that the new leader writes through.
    pub async fn lead(&self, name: &str) -> Result<Self> {
        let mut db = Self { epoch: None, ..self.clone() }.write().await?;
        let take = "UPDATE wallet SET leader_epoch = leader_epoch + 1, leader_name = $1 RETURNING leader_epoch";
        let epoch = db.one(sql(take).bind(name)).await?;
        db.commit().await?;
        Ok(Self { epoch: Some(epoch), ..self.clone() })
    }

    pub fn has_led(&self) -> bool {
        self.epoch.is_some()
    }

    /// With SQLite this folds the write-ahead log into the file, if no other process has it open.
    pub async fn close(&self) {
        self.readers.close().await;
        self.writer.close().await;
    }
}

//! All SQL. Each method is one database transaction, and none waits for the network.

mod batches;
mod chain;
mod columns;
mod events;
mod intake;
mod lock;
mod open_batches;
mod payouts;
mod reports;
mod suspects;
mod tokens;
mod wallet;

use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
pub use batches::{NewBatch, Standing};
pub use events::Event;
pub use intake::{Conflict, Entry, Receipt, Submission};
pub use lock::DaemonLock;
pub use open_batches::{BumpRequest, OpenBatch, Parent};
pub use payouts::{Block, Decision, Objection, Queued, Stall};
pub use reports::{BatchView, ExportRow, MethodTotal, Page, PayoutView, StateTotal, StuckPayouts};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{Sqlite, SqlitePool, Transaction};
pub use tokens::{Role, Token};
pub use wallet::{CycleReport, Sample, WalletRow};

/// Long enough to outlast the largest import.
const BUSY_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Debug, thiserror::Error)]
#[error("the database failed ({0}); check its disk and its permissions")]
pub struct StoreError(sqlx::Error);

pub type Result<T> = std::result::Result<T, StoreError>;

#[derive(Clone)]
pub struct Store {
    /// One connection, so that writers in this process queue fairly instead of polling a lock.
    writer: SqlitePool,
    readers: SqlitePool,
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        Self(error)
    }
}

fn pool(size: u32) -> SqlitePoolOptions {
    let options = SqlitePoolOptions::new().max_connections(size).test_before_acquire(false);
    options.acquire_timeout(BUSY_TIMEOUT).idle_timeout(None).max_lifetime(None)
}

/// Creates a file that only its owner can read, since it will list who was paid what.
fn create_private(path: &Path) -> std::io::Result<std::fs::File> {
    let file = std::fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
    // If root runs a command first, the service's own user must still get in. Others cannot do this.
    if let Some(folder) = path.parent().and_then(|folder| folder.metadata().ok()) {
        _ = std::os::unix::fs::fchown(&file, Some(folder.uid()), Some(folder.gid()));
    }
    Ok(file)
}

impl Store {
    /// Creates and migrates the database as needed.
    pub async fn open(
        path: &Path,
        network: bitcoin::Network,
        wallet: &str,
    ) -> anyhow::Result<Self> {
        let context = || {
            format!(
                "cannot open the database {}; check the path and its permissions",
                path.display()
            )
        };
        if let Some(folder) = path.parent() {
            std::fs::create_dir_all(folder).with_context(context)?;
        }
        // Two first uses at once would both try to create the tables.
        let _migrating = lock::wait_for(path, "migrate").with_context(context)?;
        if !path.exists() {
            create_private(path).with_context(context)?;
        }
        let options = SqliteConnectOptions::new()
            .filename(path)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            .busy_timeout(BUSY_TIMEOUT);
        let writer =
            pool(1).connect_with(options.clone()).await.map_err(flatten).with_context(context)?;
        let store = Self { writer, readers: pool(4).connect_lazy_with(options) };
        store.migrate(network, wallet).await?;
        Ok(store)
    }

    async fn migrate(&self, network: bitcoin::Network, wallet: &str) -> anyhow::Result<()> {
        (sqlx::migrate!().run(&self.writer).await.map_err(flatten))
            .context("cannot migrate the database; if a newer payoutd wrote it, use that one")?;
        self.claim(network, wallet).await
    }

    /// Takes the write lock at once, so that what is read inside still holds at the commit.
    async fn write(&self) -> Result<Transaction<'static, Sqlite>> {
        match self.writer.begin_with("BEGIN IMMEDIATE").await {
            // After a full disk SQLite rolls back by itself, and the driver loses count.
            Err(sqlx::Error::InvalidSavePointStatement) => {
                self.writer.acquire().await?.close().await?;
                Ok(self.writer.begin_with("BEGIN IMMEDIATE").await?)
            }
            other => Ok(other?),
        }
    }

    /// Writes a consistent copy, also while the daemon runs. It appears whole or not at all.
    pub async fn backup(&self, path: &Path) -> anyhow::Result<()> {
        ensure!(!path.exists(), "{} exists already; name a new file", path.display());
        let context = || format!("cannot write {}", path.display());
        let folder = std::path::absolute(path)?.with_file_name("");
        let copy = tempfile::NamedTempFile::new_in(&folder).with_context(context)?;
        let name = copy.path().to_str().context("the path is not valid UTF-8; name another")?;
        sqlx::query("VACUUM INTO ?").bind(name).execute(&self.readers).await.map_err(StoreError)?;
        copy.as_file().sync_all()?;
        copy.persist_noclobber(path).with_context(context)?;
        Ok(std::fs::File::open(folder)?.sync_all()?)
    }

    /// What SQLite's own check finds wrong, if anything.
    pub async fn damage(&self) -> Result<Option<String>> {
        let result: String =
            sqlx::query_scalar("PRAGMA quick_check(1)").fetch_one(&self.readers).await?;
        Ok((result != "ok").then_some(result))
    }

    /// Folds the write-ahead log into the database file, if no other process has it open.
    pub async fn close(&self) {
        self.readers.close().await;
        self.writer.close().await;
    }
}

/// These errors repeat their cause in their own text.
fn flatten(error: impl ToString) -> anyhow::Error {
    anyhow::anyhow!(error.to_string())
}

/// A list for `json_each`, which lets one statement handle many rows.
fn json_list<T: serde::Serialize>(items: impl IntoIterator<Item = T>) -> String {
    serde_json::to_string(&items.into_iter().collect::<Vec<_>>()).unwrap_or_default()
}

#[cfg(test)]
impl Store {
    /// The real store, on a database of the fault simulator's choosing.
    pub async fn over(options: SqliteConnectOptions, wallet: &str) -> Self {
        let writer = pool(1).connect_with(options).await.unwrap();
        let store = Self { readers: writer.clone(), writer };
        store.migrate(bitcoin::Network::Regtest, wallet).await.unwrap();
        store
    }

    pub fn connection(&self) -> &SqlitePool {
        &self.writer
    }
}

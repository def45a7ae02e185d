//! Opening, copying and checking an SQLite database.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{ConnectOptions, Connection, SqlitePool};

use super::lock::{self, create_private};
use crate::store::sql::{Connections, mark_as_restored, sql};
use crate::store::{Result, Store};

/// Long enough to outlast the largest import.
const BUSY_TIMEOUT: Duration = Duration::from_secs(120);

fn pool(size: u32) -> SqlitePoolOptions {
    let options = SqlitePoolOptions::new().max_connections(size).test_before_acquire(false);
    options.acquire_timeout(BUSY_TIMEOUT).idle_timeout(None).max_lifetime(None)
}

/// These errors repeat their cause in their own text.
fn flatten(error: impl ToString) -> anyhow::Error {
    anyhow::anyhow!(error.to_string())
}

async fn migrate(pool: &SqlitePool) -> anyhow::Result<()> {
    (sqlx::migrate!().run(pool).await.map_err(flatten))
        .context("cannot migrate the database; if a newer payoutd wrote it, use that one")
}

impl Store {
    /// The most connections that read at once, on either database.
    pub const READERS: usize = 11;

    pub(in crate::store) async fn open_file(path: &Path) -> anyhow::Result<Self> {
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
        // One connection, so that writers in this process queue fairly instead of polling a lock.
        let writer =
            pool(1).connect_with(options.clone()).await.map_err(flatten).with_context(context)?;
        let applied =
            sqlx::query_scalar("SELECT count(*) FROM _sqlx_migrations").fetch_one(&writer).await;
        // A daemon of the last release would go on writing by rules that no longer hold.
        ensure!(
            !applied.is_ok_and(|applied: i64| applied < sqlx::migrate!().iter().len() as i64)
                || !lock::is_taken(path),
            "an older payoutd is running on {}, which must be migrated; restart the service",
            path.display()
        );
        migrate(&writer).await?;
        let readers = pool(Self::READERS as u32).connect_lazy_with(options);
        Ok(Self {
            writer: Connections::Sqlite(writer),
            readers: Connections::Sqlite(readers),
            epoch: None,
            shows_notes: false,
        })
    }

    /// Writes a consistent copy, also while the daemon runs. It appears whole or not at all.
    pub async fn backup(&self, path: &Path) -> anyhow::Result<()> {
        ensure!(
            !self.is_shared(),
            "`backup` copies only SQLite; for PostgreSQL use pg_dump, or pg_basebackup with archived WAL"
        );
        ensure!(!path.exists(), "{} exists already; name a new file", path.display());
        let context = || format!("cannot write {}", path.display());
        let folder = std::path::absolute(path)?.with_file_name("");
        let copy = tempfile::NamedTempFile::new_in(&folder).with_context(context)?;
        let name = copy.path().to_str().context("the path is not valid UTF-8; name another")?;
        self.copy_to(name, SqliteConnectOptions::new().filename(name)).await?;
        copy.as_file().sync_all()?;
        copy.persist_noclobber(path).with_context(context)?;
        Ok(std::fs::File::open(folder)?.sync_all()?)
    }

    /// `name` and `options` are two ways to reach the same empty database.
    pub async fn copy_to(&self, name: &str, options: SqliteConnectOptions) -> Result<()> {
        self.readers.run(sql("VACUUM INTO $1").bind(name)).await?;
        let mut copy = options.connect().await?;
        sqlx::query(mark_as_restored!()).execute(&mut copy).await?;
        Ok(copy.close().await?)
    }

    /// What SQLite's own check finds wrong, if anything.
    pub async fn damage(&self) -> Result<Option<String>> {
        if self.is_shared() {
            return Ok(None);
        }
        let result: String = self.readers.one(sql("PRAGMA quick_check(1)")).await?;
        Ok((result != "ok").then_some(result))
    }
}

#[cfg(test)]
impl Store {
    /// The real store, on a database of the fault simulator's choosing.
    pub async fn over(options: SqliteConnectOptions, wallet: &str) -> Self {
        let only = pool(1).connect_with(options).await.unwrap();
        migrate(&only).await.unwrap();
        let store = Self {
            readers: Connections::Sqlite(only.clone()),
            writer: Connections::Sqlite(only),
            epoch: None,
            shows_notes: false,
        };
        store.claim(bitcoin::Network::Regtest, wallet).await.unwrap();
        store
    }

    pub fn connection(&self) -> &SqlitePool {
        let Connections::Sqlite(pool) = &self.writer else { panic!("not an SQLite store") };
        pool
    }
}

//! Opening, copying and checking an SQLite database.

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{ConnectOptions, Connection, SqlitePool};

use super::lock::{self, create_private};
use crate::model::Timestamp;
use crate::store::sql::{Connections, sql};
use crate::store::{Result, Store};

/// Long enough to outlast the largest import.
const BUSY_TIMEOUT: Duration = Duration::from_secs(120);

const MARK_AS_COPY: &str = "UPDATE wallet SET is_copy = true";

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
        sqlx::query(MARK_AS_COPY).execute(&mut copy).await?;
        Ok(copy.close().await?)
    }

    /// Puts a copy in the place of the database at `path`, once it has proved sound and has passed
    /// `check`. Returns where the database that was there is kept. The caller holds the daemon's lock.
    pub async fn put_back(
        copy: &Path,
        path: &Path,
        network: bitcoin::Network,
        check: impl AsyncFnOnce(&Self) -> anyhow::Result<()>,
    ) -> anyhow::Result<Option<PathBuf>> {
        let path = &path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let beside = |path: &Path, suffix: &str| {
            PathBuf::from(OsString::from_iter([path.as_os_str(), suffix.as_ref()]))
        };
        let folder = path.with_file_name("");
        let room = tempfile::tempdir_in(&folder)
            .with_context(|| format!("cannot write in {}", folder.display()))?;
        let new = room.path().join("copy.db");
        File::open(copy)
            .and_then(|mut copy| std::io::copy(&mut copy, &mut create_private(&new)?))
            .with_context(|| format!("cannot copy {} into {}", copy.display(), folder.display()))?;
        // A copy of a live database has its last commits here.
        if let Ok(mut log) = File::open(beside(copy, "-wal")) {
            std::io::copy(&mut log, &mut create_private(&beside(&new, "-wal"))?)?;
        }
        Self::prove_copy(&new, network, check).await.with_context(|| {
            format!(
                "{} cannot be restored, so nothing was changed; try another backup",
                copy.display()
            )
        })?;
        let owner = folder.metadata()?;
        _ = std::os::unix::fs::chown(&new, Some(owner.uid()), Some(owner.gid()));
        File::open(&new)?.sync_all()?;

        // At no moment is there no database, or one with another's log.
        let kept = beside(path, &format!(".replaced-{}", Timestamp::now().0));
        let kept =
            path.exists().then(|| std::fs::hard_link(path, &kept).map(|()| kept)).transpose()?;
        for suffix in ["-wal", "-shm"].into_iter().filter(|suffix| beside(path, suffix).exists()) {
            match &kept {
                Some(kept) => std::fs::rename(beside(path, suffix), beside(kept, suffix))?,
                None => std::fs::remove_file(beside(path, suffix))?,
            }
        }
        std::fs::rename(&new, path)?;
        File::open(folder)?.sync_all()?;
        Ok(kept)
    }

    /// Migrates and marks it too.
    async fn prove_copy(
        path: &Path,
        network: bitcoin::Network,
        check: impl AsyncFnOnce(&Self) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let mut raw =
            SqliteConnectOptions::new().filename(path).connect().await.map_err(flatten)?;
        let mut ask = async |question| {
            sqlx::query_scalar::<_, String>(question).fetch_one(&mut raw).await.map_err(flatten)
        };
        let verdict = ask("PRAGMA integrity_check(1)").await?;
        ensure!(verdict == "ok", "it is damaged: {verdict}");
        let page: u64 =
            ask("SELECT CAST(page_size AS TEXT) FROM pragma_page_size").await?.parse()?;
        ensure!(path.metadata()?.len().is_multiple_of(page), "it is cut off");
        let known = ask("SELECT network FROM wallet")
            .await
            .ok()
            .context("it is no database of payoutd's")?;
        ensure!(known == network.to_string(), "it is for the network {known}");
        raw.close().await?;

        let store = Self::open_file(path).await?;
        let checked = async {
            check(&store).await?;
            store.write_one(sql(MARK_AS_COPY)).await?;
            anyhow::Ok(store.writer.run(sql("PRAGMA wal_checkpoint(TRUNCATE)")).await.map(drop)?)
        };
        let outcome = checked.await;
        store.close().await;
        outcome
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

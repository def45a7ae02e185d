//! Opening and checking a PostgreSQL database.

use std::sync::Arc;

use anyhow::Context;
use sqlx::migrate::Migrator;

use crate::settings::Server;
use crate::store::sql::{Connections, Holds, Outage, Session, Sessions, sql};
use crate::store::{Result, Store, StoreError};

static MIGRATOR: Migrator = sqlx::migrate!("migrations/postgres");

/// Each condition under which a commit that was answered can be lost, with what to say about it.
/// Our own sessions change `synchronous_commit`, so `reset_val` is read.
const NOT_DURABLE: [(&str, &str); 4] = [
    (
        "current_setting('fsync') = 'off'",
        "fsync is off, so commits are not durable: a power cut can lose payouts; turn it on",
    ),
    (
        "current_setting('full_page_writes') = 'off'",
        "full_page_writes is off, so commits are not durable on a file system that can tear a page; turn it on",
    ),
    (
        "(SELECT reset_val FROM pg_settings WHERE name = 'synchronous_commit') = 'off'",
        "synchronous_commit is off, so commits are not durable; payoutd turns it on for its own, but set it to on",
    ),
    (
        "EXISTS (SELECT FROM pg_stat_replication)
         AND (current_setting('synchronous_standby_names') = '' OR current_setting('synchronous_commit') = 'local')",
        "commits wait for no replica, so they are not durable if one is promoted; \
         set synchronous_standby_names, and synchronous_commit to on",
    ),
];

impl Store {
    /// Reaches for the server only when it is first used.
    pub(in crate::store) fn on_server(server: &Server) -> Self {
        let pool = |holds, size| {
            Connections::Postgres(Sessions::new(Arc::new(server.clone()), holds, size))
        };
        // One writer, so that a frozen process has no second write waiting to take the lock.
        Self {
            writer: pool(Holds::WriteLock, 1),
            readers: pool(Holds::Nothing, Self::READERS),
            epoch: None,
            shows_notes: false,
        }
    }

    pub(in crate::store) async fn has_tables(&self) -> Result<bool> {
        Ok(self.writer.one(sql("SELECT to_regclass('_sqlx_migrations') IS NOT NULL")).await?)
    }

    /// The migrator takes a lock, so processes that start together take turns.
    pub(in crate::store) async fn migrate_on(&self, server: &Server) -> anyhow::Result<()> {
        if self.has_tables().await? && self.is_up_to_date().await? {
            return Ok(());
        }
        let session = Session::open(&Arc::new(server.clone()), Holds::SessionLock).await;
        let mut session = session.map_err(StoreError::from)?;
        let outcome = session.migrate(&MIGRATOR).await;
        session.close().await;
        let explain = |error: sqlx::Error| match Outage::within(&error) {
            Some(outage) => StoreError::from(outage.clone()).into(),
            None => anyhow::anyhow!(error.to_string()),
        };
        outcome.map_err(explain).with_context(|| {
            format!(
                "cannot migrate the database {server}; its user must be allowed to create tables, \
                 and if a newer payoutd wrote it, use that one"
            )
        })
    }

    async fn is_up_to_date(&self) -> Result<bool> {
        let applied = sql("SELECT checksum FROM _sqlx_migrations WHERE success ORDER BY version");
        let applied: Vec<Vec<u8>> = self.writer.all(applied).await?;
        Ok(applied.iter().map(Vec::as_slice).eq(MIGRATOR.iter().map(|known| &*known.checksum)))
    }

    /// The server's settings that put commits at risk, each with its remedy.
    pub async fn durability_warnings(&self) -> Result<Vec<&'static str>> {
        let mut warnings = Vec::new();
        for (condition, warning) in NOT_DURABLE.into_iter().filter(|_| self.is_shared()) {
            if self.readers.one(sql(format!("SELECT {condition}"))).await? {
                warnings.push(warning);
            }
        }
        Ok(warnings)
    }

    /// Whether other hosts, with nodes of their own, may use it too.
    pub fn is_shared(&self) -> bool {
        matches!(self.writer, Connections::Postgres(_))
    }
}

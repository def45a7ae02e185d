//! The real store on a database in memory or on PostgreSQL, with commits that can be made to fail.
//!
//! Preparing statements costs more than running them. So one connection serves every seed, and a
//! database is reset or restored by copying rows into it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI64, AtomicU64};

use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, ConnectOptions, SqliteConnection};

use super::fuse::Fuse;
use super::postgres::{Dump, Server};
use crate::store::Store;

/// More than the store has.
const CACHED_STATEMENTS: usize = 1000;

/// A database, which lasts as long as this connection.
struct Image {
    name: String,
    connection: SqliteConnection,
}

/// PostgreSQL keeps its one backup on the server.
pub struct Saved(Option<Image>);

pub struct Disk {
    pub store: Store,
    medium: Medium,
}

enum Medium {
    Memory(Memory),
    Postgres(Server),
}

struct Memory {
    live: Image,
    blank: Image,
    tables: Vec<String>,
}

fn options(name: &str) -> SqliteConnectOptions {
    SqliteConnectOptions::new().filename(name).vfs("memdb").create_if_missing(true)
}

impl Image {
    async fn new() -> Self {
        static MADE: AtomicU64 = AtomicU64::new(0);
        let name = format!("/disk{}", MADE.fetch_add(1, SeqCst));
        Self { connection: options(&name).foreign_keys(false).connect().await.unwrap(), name }
    }

    fn uri(&self) -> String {
        format!("file:{}?vfs=memdb", self.name)
    }

    async fn run(&mut self, script: String) {
        sqlx::raw_sql(AssertSqlSafe(script)).execute(&mut self.connection).await.unwrap();
    }
}

impl Disk {
    pub async fn new() -> Self {
        let (mut live, blank) = (Image::new().await, Image::new().await);
        let options = options(&live.name).statement_cache_capacity(CACHED_STATEMENTS);
        let store = Store::over(options, "hot").await;
        live.run(format!("VACUUM INTO '{}'", blank.uri())).await;
        let tables = sqlx::query_scalar("SELECT name FROM sqlite_schema WHERE type = 'table'");
        let tables = tables.fetch_all(&mut live.connection).await.unwrap();
        Self { store, medium: Medium::Memory(Memory { live, blank, tables }) }
    }

    pub async fn on_postgres() -> Self {
        let (server, store) = Server::start().await;
        Self { store, medium: Medium::Postgres(server) }
    }

    /// What `payoutd backup` or `pg_dump` writes.
    pub async fn back_up(&mut self) -> Saved {
        if let Medium::Postgres(server) = &mut self.medium {
            server.dump(Dump::Backup).await;
            return Saved(None);
        }
        let copy = Image::new().await;
        self.store.copy_to(&copy.uri(), options(&copy.name)).await.unwrap();
        Saved(Some(copy))
    }

    /// `None` on PostgreSQL, whose one backup is in use.
    pub async fn set_aside(&mut self) -> Option<Saved> {
        match self.medium {
            Medium::Memory(_) => Some(self.back_up().await),
            Medium::Postgres(_) => None,
        }
    }

    pub async fn restore(&mut self, backup: &Saved) {
        match &mut self.medium {
            Medium::Memory(memory) => {
                memory.load(&self.store, &backup.0.as_ref().unwrap().uri()).await;
                // As in a copy that `cp` made. The caller announces one that is not.
                memory.live.run("UPDATE wallet SET is_copy = false".to_owned()).await;
            }
            Medium::Postgres(server) => server.fall_back(&self.store).await,
        }
    }

    pub async fn wipe(&mut self) {
        match &mut self.medium {
            Medium::Memory(memory) => memory.load(&self.store, &memory.blank.uri()).await,
            Medium::Postgres(server) => server.load(Dump::Blank).await,
        }
    }

    pub async fn fit_fuse(&self) -> Fuse {
        let fuse = Fuse(Arc::new(AtomicI64::new(i64::MAX)));
        let fitted = fuse.clone();
        if let Medium::Postgres(server) = &self.medium {
            server.fit(fitted);
        } else {
            let mut connection = self.store.connection().acquire().await.unwrap();
            connection.lock_handle().await.unwrap().set_commit_hook(move || fitted.spend());
        }
        fuse
    }
}

impl Memory {
    async fn load(&mut self, store: &Store, uri: &str) {
        // This waits for a rollback that the store's connection has yet to carry out.
        store.wallet().await.unwrap();
        let copy = |table| {
            format!(
                "DELETE FROM main.{table}; INSERT INTO main.{table} SELECT * FROM source.{table};"
            )
        };
        let copies: String = self.tables.iter().map(copy).collect();
        self.live
            .run(format!("ATTACH '{uri}' AS source; BEGIN; {copies} COMMIT; DETACH source"))
            .await;
    }
}

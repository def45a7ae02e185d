//! The real store on a database in memory, with commits that can be made to fail.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI64, AtomicU64};

use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{ConnectOptions, SqliteConnection};

use crate::store::Store;

/// How many more commits will succeed.
#[derive(Clone)]
pub struct Fuse(Arc<AtomicI64>);

impl Fuse {
    pub fn allow(&self, commits: i64) {
        self.0.store(commits, SeqCst);
    }
}

pub struct Disk {
    name: String,
    /// Keeps the database alive while the store reconnects, and serves the checks.
    pub keeper: SqliteConnection,
}

fn options(name: &str) -> SqliteConnectOptions {
    SqliteConnectOptions::new().filename(name).vfs("memdb").create_if_missing(true)
}

impl Disk {
    pub async fn new() -> Self {
        static MADE: AtomicU64 = AtomicU64::new(0);
        let name = format!("/disk{}", MADE.fetch_add(1, SeqCst));
        Self { keeper: options(&name).connect().await.unwrap(), name }
    }

    pub async fn open(&self) -> Store {
        Store::over(options(&self.name), "hot").await
    }

    pub async fn backup(&mut self) -> Self {
        let copy = Self::new().await;
        let vacuum = sqlx::query("VACUUM INTO ?").bind(format!("file:{}?vfs=memdb", copy.name));
        vacuum.execute(&mut self.keeper).await.unwrap();
        copy
    }
}

pub async fn fit_fuse(store: &Store) -> Fuse {
    let left = Arc::new(AtomicI64::new(i64::MAX));
    let fuse = Fuse(left.clone());
    let mut connection = store.connection().acquire().await.unwrap();
    let mut handle = connection.lock_handle().await.unwrap();
    handle.set_commit_hook(move || left.fetch_sub(1, SeqCst) > 0);
    fuse
}

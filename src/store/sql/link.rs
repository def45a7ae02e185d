//! Connections and database transactions, of either database.

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use sqlx::{Error, Result, Sqlite, SqlitePool};

use super::query::Query;
use super::row::{Record, Row};
use super::sessions::{Open, Sessions};
use super::value::Loaded;

#[derive(Clone)]
pub enum Connections {
    Sqlite(SqlitePool),
    Postgres(Sessions),
}

/// It rolls back unless it is committed.
pub enum Transaction {
    Sqlite(sqlx::Transaction<'static, Sqlite>),
    Postgres(Box<Open>),
}

/// Gives both types the same ways to run a query.
macro_rules! runs_queries {
    ($type:ty, [$($borrow:tt)+], |$link:ident| $executor:expr, $session:expr) => {
        #[allow(dead_code, reason = "each of the two uses its own part")]
        impl $type {
            /// Returns how many rows it changed.
            pub async fn run(self: $($borrow)+ Self, query: Query) -> Result<u64> {
                Ok(match self {
                    Self::Sqlite($link) => query.for_sqlite().execute($executor).await?.rows_affected(),
                    Self::Postgres($link) => Box::pin($session.run(query)).await?,
                })
            }

            pub fn rows(self: $($borrow)+ Self, query: Query) -> BoxStream<'_, Result<Row>> {
                match self {
                    Self::Sqlite($link) => query.for_sqlite().fetch($executor).map_ok(Row::Sqlite).boxed(),
                    Self::Postgres($link) => $session.rows(query),
                }
            }

            pub fn stream<T: Record + 'static>(self: $($borrow)+ Self, query: Query) -> BoxStream<'_, Result<T>> {
                self.rows(query).map(|row| T::read(&row?)).boxed()
            }

            pub async fn all<T: Record + 'static>(self: $($borrow)+ Self, query: Query) -> Result<Vec<T>> {
                self.stream(query).try_collect().await
            }

            /// Each record with one more column of its row.
            pub async fn all_with<K: Loaded + Send, T: Record>(self: $($borrow)+ Self, query: Query, column: &str) -> Result<Vec<(K, T)>> {
                let read = |row: Result<Row>| row.and_then(|row| Ok((row.get(column)?, T::read(&row)?)));
                self.rows(query).map(read).try_collect().await
            }

            /// For a query that gives at most one row.
            pub async fn maybe<T: Record + 'static>(self: $($borrow)+ Self, query: Query) -> Result<Option<T>> {
                Ok(self.all(query).await?.pop())
            }

            pub async fn one<T: Record + 'static>(self: $($borrow)+ Self, query: Query) -> Result<T> {
                self.maybe(query).await?.ok_or(Error::RowNotFound)
            }
        }
    };
}

runs_queries!(Connections, [&], |pool| pool, pool);
runs_queries!(Transaction, [&mut], |open| &mut **open, open.session());

impl Connections {
    /// Begins the one write that may run at a time, across all processes. So what is read inside
    /// still holds at the commit, and numbers are given out with no gaps and in order of commit.
    pub async fn begin_write(&self) -> Result<Transaction> {
        match self {
            Self::Sqlite(pool) => {
                let begun = match pool.begin_with("BEGIN IMMEDIATE").await {
                    // After a full disk SQLite rolls back by itself, and the driver loses count.
                    Err(Error::InvalidSavePointStatement) => {
                        pool.acquire().await?.close().await?;
                        pool.begin_with("BEGIN IMMEDIATE").await
                    }
                    other => other,
                };
                begun.map(Transaction::Sqlite)
            }
            Self::Postgres(pool) => {
                Ok(Transaction::Postgres(Box::pin(pool.begin_write()).await?.into()))
            }
        }
    }

    /// Begins reads that all see one moment.
    pub async fn begin_read(&self) -> Result<Transaction> {
        match self {
            Self::Sqlite(pool) => pool.begin().await.map(Transaction::Sqlite),
            Self::Postgres(pool) => {
                Ok(Transaction::Postgres(Box::pin(pool.begin_read()).await?.into()))
            }
        }
    }

    pub async fn close(&self) {
        match self {
            Self::Sqlite(pool) => pool.close().await,
            Self::Postgres(pool) => pool.close().await,
        }
    }
}

impl Transaction {
    pub async fn commit(self) -> Result<()> {
        match self {
            Self::Sqlite(open) => open.commit().await,
            Self::Postgres(open) => Box::pin(open.commit()).await,
        }
    }
}

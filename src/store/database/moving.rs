//! Carries an SQLite database over to PostgreSQL.
//!
//! No transaction spans the two, so it takes three: the copy is committed closed, the original is
//! retired, and the copy is opened. Wherever that stops, at most one of them can be written to, and
//! running it again finishes it.

use std::fmt;

use anyhow::{bail, ensure};
use futures_util::TryStreamExt;

use crate::settings::{Database, Server};
use crate::store::sql::{Kind, Transaction, sql};
use crate::store::{ROWS_PER_STATEMENT, Result, Store};

/// Every table, after those that it refers to.
pub const TABLES: [&str; 25] = [
    "wallet",
    "batches",
    "payouts",
    "batch_payouts",
    "batch_inputs",
    "transactions",
    "spends",
    "outside_outputs",
    "unconfirmed",
    "payments",
    "blocks",
    "freezes",
    "locks",
    "kept_blocks",
    "metadata_fields",
    "dismissals",
    "approvals",
    "findings",
    "change_scripts",
    "fee_history",
    "block_rates",
    "tokens",
    "events",
    "payout_totals",
    "method_totals",
];

/// Transactions and PSBTs can be large, so fewer of them go in a statement.
const TRANSACTIONS_PER_STATEMENT: usize = 50;

/// What `moved_to` begins with in a copy that is still closed. The original's path follows.
const ARRIVING: &str = "arriving from ";

/// The value of `moved_to`.
#[derive(Debug)]
pub struct Move(String);

impl From<String> for Move {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl fmt::Display for Move {
    fn fmt(&self, to: &mut fmt::Formatter) -> fmt::Result {
        match self.0.strip_prefix(ARRIVING) {
            Some(original) => write!(
                to,
                "the move of {original} to this database was cut short; \
                 run `payoutd move-database` again, with the old `database` in the settings"
            ),
            None => write!(
                to,
                "this database was moved to {}; put that in `database` in the settings",
                self.0
            ),
        }
    }
}

impl Store {
    /// Returns how many rows each table has. A daemon may be running on the original.
    pub async fn move_database(
        from: &Database,
        to: &Server,
    ) -> anyhow::Result<Vec<(&'static str, i64)>> {
        let Database::Sqlite(path) = from else {
            bail!("{from} is on PostgreSQL already; move it with pg_dump or a replica");
        };
        let (original, copy) = (Self::open_existing(from).await?, Self::on_server(to));
        let arriving = format!("{ARRIVING}{}", path.canonicalize()?.display());
        copy.migrate_on(to).await?;
        match original.moved_to().await? {
            None => {
                let daemons = copy.daemons(&Database::Postgres(to.clone())).await?;
                ensure!(
                    !daemons.is_running,
                    "a daemon is running on {to}; stop it, or name an empty database"
                );
                original.hand_over(&copy, to, &arriving).await?;
            }
            Some(place) => ensure!(
                place == to.to_string() && copy.moved_to().await?.as_ref() == Some(&arriving),
                Move(place)
            ),
        }
        let rows = copy.open_copy().await?;
        original.close().await;
        copy.close().await;
        Ok(rows)
    }

    async fn moved_to(&self) -> Result<Option<String>> {
        Ok(self.readers.maybe(sql("SELECT moved_to FROM wallet")).await?.flatten())
    }

    /// Holds the original's write lock throughout, so no write comes between the copy and its end.
    async fn hand_over(&self, copy: &Self, to: &Server, arriving: &str) -> anyhow::Result<()> {
        let mut old = self.write().await?;
        let mut new = copy.begin_unfenced().await?;
        ensure!(
            is_vacant(&mut new, arriving).await?,
            "{to} is in use already; name an empty database"
        );
        copy_tables(&mut old, new, arriving).await?;
        Ok(retire(old, to).await?)
    }

    async fn begin_unfenced(&self) -> Result<Transaction> {
        Ok(self.writer.begin_write().await?)
    }

    async fn open_copy(&self) -> Result<Vec<(&'static str, i64)>> {
        let (mut db, mut rows) = (self.begin_unfenced().await?, Vec::new());
        for table in TABLES {
            db.run(sql(format!("ANALYZE {table}"))).await?;
            rows.push((table, db.one(sql(format!("SELECT count(*) FROM {table}"))).await?));
        }
        db.run(sql("UPDATE wallet SET moved_to = NULL")).await?;
        db.commit().await?;
        Ok(rows)
    }
}

/// Whether nothing was ever done in it, or it holds only an earlier try at this same move.
async fn is_vacant(db: &mut Transaction, arriving: &str) -> Result<bool> {
    let vacant = sql(
        "SELECT coalesce((SELECT moved_to = $1 FROM wallet), NOT EXISTS (SELECT FROM events) AND NOT EXISTS (SELECT FROM payouts))",
    );
    Ok(db.one(vacant.bind(arriving)).await?)
}

async fn copy_tables(old: &mut Transaction, mut new: Transaction, arriving: &str) -> Result<()> {
    new.run(sql(format!("TRUNCATE {}", TABLES.join(", ")))).await?;
    for table in TABLES {
        copy_table(old, &mut new, table).await?;
    }
    new.run(sql("UPDATE wallet SET moved_to = $1").bind(arriving)).await?;
    Ok(new.commit().await?)
}

async fn retire(mut old: Transaction, to: &Server) -> Result<()> {
    old.run(sql("UPDATE wallet SET moved_to = $1").bind(to.to_string())).await?;
    Ok(old.commit().await?)
}

async fn copy_table(old: &mut Transaction, new: &mut Transaction, table: &str) -> Result<()> {
    let (names, kinds): (Vec<_>, Vec<_>) = columns(new, table).await?.into_iter().unzip();
    // An old total may have outgrown 64 bits, and become a fraction.
    let read = |(name, kind): (&String, &Kind)| match kind {
        Kind::Int => format!("min(CAST({name} AS INTEGER), {})", most(table)),
        _ => name.clone(),
    };
    let read: Vec<String> = names.iter().zip(&kinds).map(read).collect();
    let size =
        if table == "transactions" { TRANSACTIONS_PER_STATEMENT } else { ROWS_PER_STATEMENT };
    let mut chunks =
        old.rows(sql(format!("SELECT {} FROM {table}", read.join(", ")))).try_chunks(size);
    let names = names.join(", ");
    while let Some(rows) = chunks.try_next().await.map_err(|failed| failed.1)? {
        let mut values = Vec::new();
        for row in rows {
            for (place, &kind) in kinds.iter().enumerate() {
                values.push(row.value(place, kind)?);
            }
        }
        let insert = sql(format!("INSERT INTO {table} ({names}) SELECT {names} FROM given"));
        new.run(insert.given_values(names.clone(), kinds.clone(), values)).await?;
    }
    Ok(())
}

/// Totals need room to be added to.
fn most(table: &str) -> i64 {
    if table == "payout_totals" { i64::MAX / 4 } else { i64::MAX }
}

/// SQLite has no type for flags, so the kinds are taken from PostgreSQL.
async fn columns(db: &mut Transaction, table: &str) -> Result<Vec<(String, Kind)>> {
    let columns = sql("SELECT attname::text, atttypid::regtype::text FROM pg_attribute
         WHERE attrelid = $1::regclass AND attnum > 0 AND NOT attisdropped ORDER BY attnum");
    let kind = |name: &str| match name {
        "bigint" => Kind::Int,
        "boolean" => Kind::Flag,
        "bytea" => Kind::Blob,
        _ => Kind::Text,
    };
    let columns: Vec<(String, String)> = db.all(columns.bind(table)).await?;
    Ok(columns.into_iter().map(|(name, of_type)| (name, kind(&of_type))).collect())
}

//! `move-database`: from SQLite to PostgreSQL.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Result, bail};
use serde_json::json;

use super::output::{Out, warn, while_waiting};
use crate::settings::{Database, Settings};
use crate::store::Store;

/// `url` comes as plain text, since a usage error would repeat it with any password in it.
pub async fn move_database(config: &Path, url: &str, out: Out) -> Result<()> {
    let settings = Settings::load_without_blocklist(config)?;
    let mut target: Database = url.parse()?;
    target.resolve(Path::new(""), &settings.postgres);
    let Database::Postgres(server) = &target else {
        bail!(
            "name the new database as postgres://USER@HOST:PORT/NAME; to copy it to a file, use `payoutd backup`"
        );
    };
    target.warning().iter().for_each(|warning| warn(warning));
    let rows = while_waiting("moving", Store::move_database(&settings.database, server)).await?;
    let rows: BTreeMap<_, _> = rows.into_iter().collect();
    let count = |table| rows.get(table).copied().unwrap_or_default();
    out.show(&json!({"database": target.to_string(), "rows": rows}), |_| {
        format!(
            "Moved {} payouts, {} events and {} tokens to {target}.\n\
             {} is retired. Put the URL in `database` in the settings, and restart the service.",
            count("payouts"),
            count("events"),
            count("tokens"),
            settings.database
        )
    })
}

//! `export`: what was paid and what it cost, for a bookkeeper.

use std::io::Write;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use futures_util::TryStreamExt;

use super::output::{JsonArray, Out};
use crate::model::Moment;
use crate::plan::DAY;
use crate::queue::Queue;
use crate::store::ExportRow;

const HEADER: &str =
    "confirmed_at,kind,id,address,amount_sat,fee_sat,txid,vout,block,batch,received_sat,metadata";

#[derive(Args)]
pub struct ExportArgs {
    /// The first day, by block time in UTC
    #[arg(long, value_parser = day, value_name = "YYYY-MM-DD")]
    from: Option<Moment>,
    /// The last day
    #[arg(long, value_parser = day, value_name = "YYYY-MM-DD")]
    to: Option<Moment>,
    /// --json also gives JSON
    #[arg(long, default_value = "csv")]
    format: Format,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Csv,
    Json,
}

fn day(text: &str) -> Result<Moment, &'static str> {
    let start = humantime::parse_rfc3339(&format!("{text}T00:00:00Z"));
    start.map(Moment::from).map_err(|_| "write a date like 2026-01-31")
}

/// A leading apostrophe makes a spreadsheet show the cell as text instead of running it.
fn inert(cell: String) -> String {
    if cell.starts_with(['=', '+', '-', '@', '\'', '＝', '＋', '－', '＠']) {
        format!("'{cell}")
    } else {
        cell
    }
}

pub async fn export(queue: &Queue, args: &ExportArgs, out: Out) -> Result<()> {
    let (from, until) =
        (args.from.unwrap_or_default(), args.to.map_or(Moment::LAST, |last| last + DAY));
    ensure!(from < until, "--from is after --to; swap them");
    let mut rows = std::pin::pin!(queue.store.export(from, until));
    if out.json || args.format == Format::Json {
        let mut array = JsonArray::default();
        while let Some(row) = rows.try_next().await? {
            array.push(&row)?;
        }
        return array.finish();
    }
    let mut stdout = std::io::stdout();
    writeln!(stdout, "{HEADER}")?;
    // With text in quotes, a semicolon in an id starts no new cell in any locale.
    let mut csv = csv::WriterBuilder::new()
        .has_headers(false)
        .quote_style(csv::QuoteStyle::NonNumeric)
        .from_writer(stdout);
    while let Some(row) = rows.try_next().await? {
        let metadata = row.metadata.map(|object| object.to_string().into());
        csv.serialize(ExportRow { id: row.id.map(inert), metadata, ..row }).map_err(|error| {
            match error.into_kind() {
                csv::ErrorKind::Io(io) => io,
                other => std::io::Error::other(format!("{other:?}")),
            }
        })?;
    }
    Ok(csv.flush()?)
}

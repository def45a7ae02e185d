//! `export` and `statement`, for a bookkeeper.

use anyhow::Result;
use clap::Args;

use super::output::{Out, table, while_waiting};
use crate::books::{self, Day, Format, Period, Totals};
use crate::queue::Queue;
use crate::queue::phrases::btc;

#[derive(Args)]
struct Days {
    /// The first day, by block time in UTC
    #[arg(long, value_name = "YYYY-MM-DD")]
    from: Option<Day>,
    /// The last day
    #[arg(long, value_name = "YYYY-MM-DD")]
    to: Option<Day>,
}

#[derive(Args)]
pub struct ExportArgs {
    #[command(flatten)]
    days: Days,
    /// --json also gives JSON
    #[arg(long, default_value = "csv")]
    format: Format,
}

#[derive(Args)]
pub struct StatementArgs {
    #[command(flatten)]
    days: Days,
    /// With csv, a row for each deposit, payment and fee [default: the totals, as a table]
    #[arg(long)]
    format: Option<Format>,
}

pub async fn export(queue: &Queue, args: &ExportArgs, out: Out) -> Result<()> {
    let period = Period::new(args.days.from, args.days.to)?;
    let format = if out.json { Format::Json } else { args.format };
    books::export(&queue.store, period, format, std::io::stdout()).await
}

pub async fn statement(queue: &Queue, args: &StatementArgs, out: Out) -> Result<()> {
    let period = Period::new(args.days.from, args.days.to)?;
    let reading = books::statement(&queue.settings, &queue.store, period);
    let statement = while_waiting("reading the wallet's history", reading).await?;
    match args.format {
        Some(Format::Csv) if !out.json => statement.write_csv(std::io::stdout()),
        format => Out { json: out.json || format.is_some() }.show(&statement.totals, describe),
    }
}

fn describe(totals: &Totals) -> String {
    let row = |(name, amount): (&str, crate::model::Sat)| {
        vec![name.to_owned(), amount.grouped(), btc(amount)]
    };
    let lines = table(&["", ">SAT", ">"], totals.lines().map(row));
    format!("{}\n\n{lines}\n\n{}", totals.heading(), totals.assurance())
}

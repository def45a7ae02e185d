//! `export` and `statement`, for a bookkeeper.

use anyhow::Result;
use clap::Args;

use super::output::{Out, table, while_waiting};
use crate::books::{self, Bound, Format, Period, Totals, Zone};
use crate::queue::Queue;
use crate::queue::phrases::btc;

#[derive(Args)]
struct Days {
    /// The first day, or a time with its offset such as 2026-01-01T00:00:00+09:00
    #[arg(long, value_name = "DAY|TIME")]
    from: Option<Bound>,
    /// The last day, or the time at which the next period begins
    #[arg(long, value_name = "DAY|TIME")]
    to: Option<Bound>,
    /// Where days begin and end, such as Asia/Tokyo or -05:00 [default: UTC]
    #[arg(long, allow_hyphen_values = true, value_parser = |text: &str| Zone::try_from(text.to_owned()))]
    zone: Option<Zone>,
}

impl Days {
    fn period(&self) -> Result<Period> {
        Ok(Period::in_zone(self.from, self.to, self.zone.clone())?)
    }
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
    let period = args.days.period()?;
    let format = if out.json { Format::Json } else { args.format };
    books::export(&queue.store, period, format, std::io::stdout()).await
}

pub async fn statement(queue: &Queue, args: &StatementArgs, out: Out) -> Result<()> {
    let period = args.days.period()?;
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

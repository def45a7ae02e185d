//! Results go to standard output, as tables or as one JSON value. Progress goes to standard error.

use std::io::{BufWriter, IsTerminal, Write};
use std::time::Duration;

use anyhow::Result;
use comfy_table::{CellAlignment, Table, presets};
use indicatif::{ProgressBar, ProgressFinish};
use serde::Serialize;

use crate::books::Sheet;
use crate::model::printable;
use crate::store::Page;

/// Long lists are read and printed this many rows at a time, so memory stays flat.
const PAGE: u32 = 2000;
/// What a terminal is shown of a list, unless a range is given.
const SCREEN: u32 = 40;

#[derive(Clone, Copy)]
pub struct Out {
    pub json: bool,
}

#[derive(clap::Args, Clone, Copy)]
pub struct Range {
    /// Go on after the row with this number; 0 starts at the first
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(i64).range(0..))]
    after: Option<i64>,
    /// Stop after this many rows [default: all, but on a terminal the newest 40]
    #[arg(long, value_name = "N")]
    limit: Option<u32>,
    /// Put the newest first
    #[arg(long)]
    newest: bool,
}

/// A failure whose details have been printed as the command's result.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Reported(pub String);

/// A row of a long list.
pub trait Listed: Serialize {
    /// A heading that starts with `>` marks a column of numbers.
    const HEADINGS: &[&str];
    fn number(&self) -> i64;
    fn cells(&self) -> Vec<String>;
}

impl Out {
    pub fn show<T: Serialize>(self, value: &T, describe: impl FnOnce(&T) -> String) -> Result<()> {
        let text = if self.json { serde_json::to_string(value)? } else { describe(value) };
        let mut stdout = BufWriter::new(std::io::stdout().lock());
        for line in text.lines() {
            writeln!(stdout, "{}", if self.json { line.to_owned() } else { printable(line) })?;
        }
        Ok(stdout.flush()?)
    }

    pub async fn list<T: Listed>(
        self,
        range: Range,
        fetch: impl AsyncFn(Page) -> Result<Vec<T>>,
    ) -> Result<()> {
        let Range { after, limit, newest } = range;
        if after.is_none() && limit.is_none() && !self.json && std::io::stdout().is_terminal() {
            return self.newest_screen(fetch(Page::newest(SCREEN + 1)).await?, newest);
        }
        let mut page = Page { after: after.unwrap_or(0), limit: PAGE, newest_first: newest };
        let (mut left, mut array) = (limit.unwrap_or(u32::MAX), Sheet::json(std::io::stdout()));
        loop {
            let rows = fetch(Page { limit: left.min(PAGE), ..page }).await?;
            if self.json {
                rows.iter().try_for_each(|row| array.push(row))?;
            } else if !rows.is_empty() || page.after == after.unwrap_or(0) {
                self.show(&rows, |rows| listing(rows))?;
            }
            left -= rows.len() as u32;
            match rows.last() {
                Some(last) if left > 0 && rows.len() == PAGE as usize => page.after = last.number(),
                _ => return if self.json { array.finish() } else { Ok(()) },
            }
        }
    }

    /// `rows` has the newest first, and one too many if there are older ones.
    fn newest_screen<T: Listed>(self, mut rows: Vec<T>, newest_first: bool) -> Result<()> {
        let is_cut = rows.len() > SCREEN as usize;
        rows.truncate(SCREEN as usize);
        let footer = rows.last().filter(|_| is_cut).map(|oldest| {
            format!(
                "\n\nThese are the newest {SCREEN}. `--newest --after {} --limit {SCREEN}` shows older ones, and `--after 0` all.",
                oldest.number()
            )
        });
        if !newest_first {
            rows.reverse();
        }
        self.show(&rows, |rows| listing(rows) + &or_blank(footer))
    }
}

pub fn listing<T: Listed>(rows: &[T]) -> String {
    table(T::HEADINGS, rows.iter().map(T::cells))
}

pub fn table(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    if headings.iter().any(|heading| heading.len() > 1) {
        table.set_header(headings.iter().map(|heading| heading.trim_start_matches('>')));
    }
    table.add_rows(
        rows.into_iter().map(|row| row.iter().map(|cell| printable(cell)).collect::<Vec<_>>()),
    );
    for (column, heading) in table.column_iter_mut().zip(headings) {
        column.set_padding((0, 2));
        column.set_cell_alignment(if heading.starts_with('>') {
            CellAlignment::Right
        } else {
            CellAlignment::Left
        });
    }
    table.trim_fmt()
}

/// Names and their values, leaving out the empty ones.
pub fn fields<const N: usize>(fields: [(&str, String); N]) -> String {
    let rows = fields.into_iter().filter(|(_, value)| !value.is_empty());
    table(&["", ""], rows.map(|(name, value)| vec![name.to_owned(), value]))
}

/// Tells the person at the terminal something beside the result.
pub fn note(message: &str) {
    _ = writeln!(std::io::stderr(), "{}", printable(message));
}

pub fn warn(message: &str) {
    note(&format!("warning: {message}"));
}

pub fn or_blank(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

/// Spins on a terminal until it is dropped, and shows nothing elsewhere.
pub fn progress(message: &'static str) -> ProgressBar {
    let spinner =
        ProgressBar::new_spinner().with_message(message).with_finish(ProgressFinish::AndClear);
    if !spinner.is_hidden() {
        spinner.enable_steady_tick(Duration::from_millis(100));
    }
    spinner
}

pub async fn while_waiting<T>(message: &'static str, work: impl Future<Output = T>) -> T {
    let _spinner = progress(message);
    work.await
}

//! Writes rows one at a time, as CSV or as a JSON array, so that memory stays flat.

use std::io::{BufWriter, Write};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::model::{printable, printable_json};

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, clap::ValueEnum, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Csv,
    Json,
}

pub enum Sheet<W: Write> {
    Csv(Box<csv::Writer<W>>),
    Json { to: BufWriter<W>, is_empty: bool },
}

impl<W: Write> Sheet<W> {
    pub fn new(format: Format, header: &str, mut to: W) -> Result<Self> {
        if format == Format::Json {
            return Ok(Self::json(to));
        }
        writeln!(to, "{header}")?;
        // With text in quotes, a semicolon in an id starts no new cell in any locale.
        let mut csv = csv::WriterBuilder::new();
        csv.has_headers(false).quote_style(csv::QuoteStyle::NonNumeric);
        Ok(Self::Csv(Box::new(csv.from_writer(to))))
    }

    pub fn json(to: W) -> Self {
        Self::Json { to: BufWriter::new(to), is_empty: true }
    }

    pub fn push(&mut self, row: &impl Serialize) -> Result<()> {
        match self {
            // A closed pipe must stay recognisable.
            Self::Csv(csv) => csv.serialize(row).map_err(|error| match error.into_kind() {
                csv::ErrorKind::Io(io) => io,
                other => std::io::Error::other(format!("{other:?}")),
            })?,
            Self::Json { to, is_empty } => {
                let before = if std::mem::take(is_empty) { "[" } else { ",\n" };
                write!(to, "{before}{}", printable_json(&serde_json::to_string(row)?))?;
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Result<()> {
        match self {
            Self::Csv(mut csv) => csv.flush()?,
            Self::Json { mut to, is_empty } => {
                writeln!(to, "{}]", if is_empty { "[" } else { "" })?;
                to.flush()?;
            }
        }
        Ok(())
    }
}

/// A leading apostrophe makes a spreadsheet show the cell as text instead of running it.
pub fn inert(cell: String) -> String {
    let cell = printable(&cell);
    if cell.starts_with(['=', '+', '-', '@', '\'', '＝', '＋', '－', '＠']) {
        format!("'{cell}")
    } else {
        cell
    }
}

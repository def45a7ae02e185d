//! Finds a file's delimiter and header.

use super::Faults;
use super::columns::{Column, recognise, simplified};
use super::rows::{Row, rows};
use crate::model::{Unit, quoted};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// How far down a header is looked for, past titles and notes.
const HEADER_ROWS: usize = 20;

/// What a reader expects of a file.
#[derive(Clone, Copy)]
pub(super) struct Layout<'a> {
    pub required: &'a [Column],
    pub optional: &'a [Column],
    /// Whether these cells, in any order, look like a row of data.
    pub is_data: fn(&[&str]) -> bool,
    /// The columns of a file without a header, if it may begin with this row.
    pub unheaded: fn(&Row) -> Option<Vec<Column>>,
    pub unit: Option<Unit>,
    /// Whether a test network's names for its coin stand for BTC.
    pub takes_test_coins: bool,
}

pub(super) struct Start<'t> {
    /// Without a line that declares the delimiter.
    pub text: &'t str,
    pub delimiter: u8,
    pub header: Option<Row>,
    /// Those that the first row of data implies, if there is no header.
    pub columns: Vec<Option<Column>>,
}

impl Layout<'_> {
    pub fn find_start<'t>(&self, text: &'t str) -> Result<Start<'t>, Faults> {
        let (text, delimiters) = match declared_delimiter(text) {
            Some((delimiter, rest)) => (rest, vec![delimiter]),
            None => (text, DELIMITERS.to_vec()),
        };
        let top = |delimiter| rows(text, delimiter).take(HEADER_ROWS).flatten();
        let is_header = |row: &Row| {
            let found: Vec<Column> = recognise(row.cells()).iter().flatten().map(|m| m.0).collect();
            self.required.iter().all(|column| found.contains(column))
        };
        let headed = delimiters.iter().filter_map(|&d| Some((d, top(d).find(is_header)?)));
        // A lone column suits every delimiter. Without the comma, its decimal commas stay whole.
        if let Some((delimiter, header)) =
            headed.max_by_key(|(d, row)| (row.cells().len(), *d != b','))
        {
            return Ok(Start { text, delimiter, header: Some(header), columns: Vec::new() });
        }
        for &delimiter in &delimiters {
            rows(text, delimiter).next().transpose()?;
            top(delimiter).next().as_ref().map_or(Ok(()), refuse_foreign_amount)?;
            if let Some(columns) = top(delimiter).find_map(|row| (self.unheaded)(&row)) {
                let columns = columns.into_iter().map(Some).collect();
                return Ok(Start { text, delimiter, header: None, columns });
            }
        }
        let names: Vec<String> = self.required.iter().map(Column::to_string).collect();
        let names = names.join(", ").replace("amount", "amount_sat (or amount_btc)");
        Err(Faults::of_file(format!("it has no header that names {names}; add one")))
    }
}

/// Excel's `sep=;` line. The rest keeps its line break, so that line numbers hold.
fn declared_delimiter(text: &str) -> Option<(u8, &str)> {
    let end = text.find('\n')?;
    let (key, value) = text[..end].trim_matches(['"', ' ']).split_once('=')?;
    let delimiter = value.bytes().next().filter(u8::is_ascii)?;
    key.eq_ignore_ascii_case("sep").then_some((delimiter, &text[end..]))
}

/// Explains why a header such as `address,amount_usd` was not taken for one.
fn refuse_foreign_amount(row: &Row) -> Result<(), Faults> {
    let has_amount = recognise(row.cells()).iter().flatten().any(|m| m.0 == Column::Amount);
    let is_foreign = |name: &&str| simplified(name).starts_with("amount");
    match row.cells().find(is_foreign).filter(|_| !has_amount && row.cells().len() > 1) {
        None => Ok(()),
        Some(name) => Err(Faults::of_line(
            row.line,
            format!(
                "column {} is in no unit of bitcoin; give amount_sat or amount_btc",
                quoted(name)
            ),
        )),
    }
}

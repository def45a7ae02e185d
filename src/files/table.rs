//! Finds the delimiter, the header and the columns.

use csv::StringRecord;

use super::number::{self, Mark};
use super::{Faults, decode};
use crate::model::{Sat, Unit, quoted};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// How far down a header is looked for, past titles and notes.
const HEADER_ROWS: usize = 20;
const MAX_ROWS: usize = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "snake_case")]
pub(super) enum Column {
    Id,
    Address,
    Amount,
    Priority,
    Block,
    FeeRate,
    ClearingRate,
    Estimate,
}

pub(super) struct Table {
    /// What each place in a row holds, where it is known.
    columns: Vec<Option<Column>>,
    rows: Vec<Row>,
    delimiter: u8,
    unit: Option<Unit>,
}

pub(super) struct Row {
    pub line: u64,
    cells: StringRecord,
}

/// What a reader expects of a file.
pub(super) struct Layout<'a> {
    pub required: &'a [Column],
    /// Tells a row of data when there is no header. Its columns are then the required ones.
    pub is_data: &'a dyn Fn(&Row) -> bool,
    pub unit: Option<Unit>,
}

impl Row {
    pub fn cell(&self, place: usize) -> &str {
        let cell = self.cells.get(place).unwrap_or("").trim();
        // A space after the delimiter hides the quotes from the CSV reader.
        cell.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).map_or(cell, str::trim)
    }

    fn cells(&self) -> impl Iterator<Item = &str> {
        (0..self.cells.len()).map(|place| self.cell(place))
    }
}

impl Table {
    pub fn read(bytes: &[u8], layout: &Layout) -> Result<Self, Faults> {
        let text = decode(bytes)?;
        let (text, delimiters) = match declared_delimiter(&text) {
            Some((delimiter, rest)) => (rest, vec![delimiter]),
            None => (text.as_str(), DELIMITERS.to_vec()),
        };
        let headed = delimiters.iter().filter_map(|&d| Some((d, find_header(text, d, layout)?)));
        // A lone column suits every delimiter. Without the comma, its decimal commas stay whole.
        let (delimiter, header) =
            match headed.max_by_key(|(d, header)| (header.cells.len(), *d != b',')) {
                Some((delimiter, header)) => (delimiter, Some(header)),
                None => (find_data(text, &delimiters, layout)?, None),
            };
        let columns = layout.required.iter().copied().map(Some).collect();
        let mut table = Self { columns, rows: Vec::new(), delimiter, unit: layout.unit };
        if let Some(header) = &header {
            table.name_columns(header)?;
        }
        let header_line = header.map_or(0, |header| header.line);
        table.rows = rows(text, delimiter)
            .skip_while(|row| row.line <= header_line)
            .take(MAX_ROWS + 1)
            .collect();
        if table.rows.len() > MAX_ROWS {
            return Err(Faults::of_file(format!("it has more than {MAX_ROWS} rows; split it")));
        }
        Ok(table)
    }

    fn name_columns(&mut self, header: &Row) -> Result<(), Faults> {
        let mut faults = Faults::default();
        self.columns.clear();
        for name in header.cells() {
            let (column, unit) = recognise(name).unzip();
            if column.is_some() && self.columns.contains(&column) {
                faults.add(
                    header.line,
                    format!("column {} repeats an earlier one; keep one", quoted(name)),
                );
            } else if let Some(unit) = unit.flatten()
                && self.unit.replace(unit).is_some_and(|given| given != unit)
            {
                faults.add(
                    header.line,
                    format!("column {} disagrees with --unit; drop the option", quoted(name)),
                );
            }
            self.columns.push(column);
        }
        faults.or(())
    }

    pub fn has(&self, column: Column) -> bool {
        self.columns.contains(&Some(column))
    }

    /// The cell, or nothing if the table has no such column.
    pub fn cell<'a>(&self, row: &'a Row, column: Column) -> &'a str {
        self.columns.iter().position(|&c| c == Some(column)).map_or("", |place| row.cell(place))
    }

    pub fn mark(&self, column: Column) -> Mark {
        let lone = self.columns.len() == 1;
        let cells = self.rows.iter().map(|row| self.cell(row, column));
        Mark::of_column(cells, if lone { b',' } else { self.delimiter })
    }

    pub fn amount(&self, row: &Row, mark: Mark) -> Result<Sat, String> {
        number::amount(self.cell(row, Column::Amount), self.unit, mark)
    }

    /// Reads every row, and reports every faulty one.
    pub fn read_rows<T>(
        &self,
        mut read: impl FnMut(&Row) -> Result<T, String>,
    ) -> Result<Vec<T>, Faults> {
        let (mut values, mut faults) = (Vec::with_capacity(self.rows.len()), Faults::default());
        for row in &self.rows {
            // An unquoted 1,500 would otherwise be read as 1.
            let value = match row.cells().skip(self.columns.len()).find(|cell| !cell.is_empty()) {
                Some(extra) => Err(format!(
                    "{} is in no column; remove it, or quote the value that holds a separator",
                    quoted(extra)
                )),
                None if row.cells().any(|cell| cell.contains('\n')) && self.swallows_rows(row) => {
                    Err("a quote is not closed, so later rows became part of this one; close it"
                        .to_owned())
                }
                None => read(row),
            };
            match value {
                Ok(value) => values.push(value),
                Err(cause) => faults.add(row.line, cause),
            }
        }
        faults.or(values)
    }

    /// Whether a cell holds a line with as many cells as a row.
    fn swallows_rows(&self, row: &Row) -> bool {
        let known = self.columns.iter().flatten().count();
        let is_row = |line: &str| line.split(char::from(self.delimiter)).count() >= known.max(2);
        row.cells().any(|cell| cell.lines().skip(1).any(is_row))
    }
}

/// Excel's `sep=;` line. The rest keeps its line break, so that line numbers hold.
fn declared_delimiter(text: &str) -> Option<(u8, &str)> {
    let end = text.find('\n')?;
    let line = text[..end].trim_matches(['"', ' ']).to_ascii_lowercase();
    let delimiter = line.strip_prefix("sep=")?.bytes().next().filter(u8::is_ascii)?;
    Some((delimiter, &text[end..]))
}

/// The rows that are not blank.
fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = Row> {
    let reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    // Reading from valid text in memory cannot fail.
    let rows = reader.into_records().flatten().map(|cells| {
        // The reader's position is before the empty lines that it skipped.
        let (line, byte) = cells.position().map_or((0, 0), |at| (at.line(), at.byte() as usize));
        let skipped = text.bytes().skip(byte).take_while(|&b| b == b'\n').count();
        Row { line: line + skipped as u64, cells }
    });
    rows.filter(|row| row.cells().any(|cell| !cell.is_empty()))
}

fn find_header(text: &str, delimiter: u8, layout: &Layout) -> Option<Row> {
    let above_data =
        rows(text, delimiter).take(HEADER_ROWS).take_while(|row| !(layout.is_data)(row));
    above_data.into_iter().find(|row| {
        let found: Vec<Column> = row.cells().filter_map(|name| Some(recognise(name)?.0)).collect();
        layout.required.iter().all(|column| found.contains(column))
    })
}

/// The delimiter of a file that has no header.
fn find_data(text: &str, delimiters: &[u8], layout: &Layout) -> Result<u8, Faults> {
    let has_data =
        |&delimiter: &u8| rows(text, delimiter).take(HEADER_ROWS).any(|row| (layout.is_data)(&row));
    delimiters.iter().copied().find(has_data).ok_or_else(|| {
        let names: Vec<String> = layout.required.iter().map(Column::to_string).collect();
        let names = names.join(", ").replace("amount", "amount_sat (or amount_btc)");
        Faults::of_file(format!("it has no header that names {names}; add one"))
    })
}

/// What a header such as `Amount (BTC)` names, whatever its case and spacing.
fn recognise(name: &str) -> Option<(Column, Option<Unit>)> {
    let name: String = name.to_lowercase().chars().filter(|c| c.is_alphanumeric()).collect();
    let column = match name.as_str() {
        "id" | "payoutid" => Column::Id,
        "address" | "bitcoinaddress" | "btcaddress" => Column::Address,
        "priority" => Column::Priority,
        "block" | "height" => Column::Block,
        "clearingrate" => Column::ClearingRate,
        "estimate6" => Column::Estimate,
        "feerate" | "feeratesatvb" => Column::FeeRate,
        "amount" => Column::Amount,
        _ => {
            let unit = name
                .strip_prefix("amountin")
                .or(name.strip_prefix("amount"))
                .or(name.strip_suffix("amount"));
            return Some((Column::Amount, Some(Unit::from_name(unit?)?)));
        }
    };
    Some((column, None))
}

//! A file's rows, read by the names of their columns.

use super::Faults;
use super::columns::{Column, recognise};
use super::layout::{Layout, Start};
use super::number::{self, Mark};
use super::rows::{Row, rows};
use crate::model::{Priority, Sat, Unit, quoted};

const TEST_COINS: [&str; 3] = ["tbtc", "test", "regtest"];
const MAX_ROWS: usize = 1_000_000;
/// Blank ones included.
const MAX_LINES: usize = 4 * MAX_ROWS;

/// It holds no rows, and reads them anew at each pass.
pub(super) struct Table<'a> {
    text: &'a str,
    delimiter: u8,
    header: Option<Row>,
    /// What each place in a row holds, where it is known.
    columns: Vec<Option<Column>>,
    /// From the amount column's name, or else from `--unit`.
    unit: Option<Unit>,
    names_unit: bool,
    layout: Layout<'a>,
    row_count: usize,
}

impl<'a> Table<'a> {
    pub fn read(text: &'a str, layout: Layout<'a>) -> Result<Self, Faults> {
        let too_many = || Faults::of_file(format!("it has more than {MAX_ROWS} rows; split it"));
        if text.matches('\n').nth(MAX_LINES).is_some() {
            return Err(too_many());
        }
        let Start { text, delimiter, header, columns } = layout.find_start(text)?;
        let unit = layout.unit;
        let mut table = Self {
            text,
            delimiter,
            header,
            columns,
            unit,
            names_unit: false,
            layout,
            row_count: 0,
        };
        table.name_columns(&layout)?;
        for row in rows(text, delimiter) {
            table.row_count += usize::from(row?.line > table.header_line());
            if table.row_count > MAX_ROWS {
                return Err(too_many());
            }
        }
        Ok(table)
    }

    fn name_columns(&mut self, layout: &Layout) -> Result<(), Faults> {
        let Some(header) = &self.header else { return Ok(()) };
        let mut faults = Faults::default();
        let is_wanted =
            |column| layout.required.contains(&column) || layout.optional.contains(&column);
        for (name, meaning) in header.cells().zip(recognise(header.cells())) {
            let (column, unit) = meaning.filter(|&(column, _)| is_wanted(column)).unzip();
            let mut object =
                |why| faults.add(header.line, format!("column {} {why}", quoted(name)));
            if column == Some(Column::Status) {
                object(
                    "may mark rows as paid or not to be paid, and payoutd cannot tell which; \
                     keep only the rows that are owed, and remove or rename the column",
                );
            } else if column.is_some() && self.columns.contains(&column) {
                object("repeats an earlier one; keep one");
            } else if let Some(unit) = unit.flatten()
                && self.unit.replace(unit).is_some_and(|given| given != unit)
            {
                object("disagrees with --unit; drop the option");
            }
            self.names_unit |= unit.flatten().is_some();
            self.columns.push(column);
        }
        faults.or(())
    }

    fn header_line(&self) -> u64 {
        self.header.as_ref().map_or(0, |header| header.line)
    }

    pub fn rows(&self) -> impl Iterator<Item = Row> {
        rows(self.text, self.delimiter).flatten().skip_while(|row| row.line <= self.header_line())
    }

    pub fn rows_above_header(&self) -> impl Iterator<Item = Row> {
        rows(self.text, self.delimiter).flatten().take_while(|row| row.line < self.header_line())
    }

    pub fn place(&self, column: Column) -> Option<usize> {
        self.columns.iter().position(|&known| known == Some(column))
    }

    pub fn has(&self, column: Column) -> bool {
        self.place(column).is_some()
    }

    /// The cell, or nothing if the table has no such column.
    pub fn cell<'r>(&self, row: &'r Row, column: Column) -> &'r str {
        self.place(column).map_or("", |place| row.cell(place))
    }

    /// The cells that no rule of their own checks: labels, and those of ignored columns.
    pub fn free_cells<'r>(&self, row: &'r Row) -> impl Iterator<Item = (usize, &'r str)> {
        let is_free = |place| matches!(self.columns.get(place), Some(None | Some(Column::Label)));
        row.cells().enumerate().filter(move |&(place, cell)| is_free(place) && !cell.is_empty())
    }

    /// Each ignored column's name, or its number if it has no name but holds something.
    pub fn ignored_columns(&self) -> Vec<String> {
        let Some(header) = &self.header else { return Vec::new() };
        let ignored = || header.cells().enumerate().filter(|&(at, _)| self.columns[at].is_none());
        let mut is_used = vec![false; self.columns.len()];
        if ignored().any(|(_, name)| name.is_empty()) {
            self.rows()
                .for_each(|row| self.free_cells(&row).for_each(|(at, _)| is_used[at] = true));
        }
        let shown = |(place, name): (usize, &str)| match name {
            "" => is_used[place].then(|| format!("number {}", place + 1)),
            name => Some(quoted(name)),
        };
        ignored().filter_map(shown).collect()
    }

    /// Whether the amount column's name gives its unit.
    pub fn names_unit(&self) -> bool {
        self.names_unit
    }

    pub fn is_split_by_commas(&self) -> bool {
        self.delimiter == b','
    }

    pub fn mark(&self, column: Column) -> Mark {
        let lone = self.columns.len() == 1;
        let rows = self.rows().take_while(|_| self.has(column));
        let shown = rows.map(|row| Mark::shown_by(self.cell(&row, column)));
        Mark::of_column(shown, lone || self.is_split_by_commas())
    }

    /// The unit of the row's amount, unless the amount states its own.
    pub fn unit(&self, row: &Row) -> Result<Option<Unit>, String> {
        let name = self.cell(row, Column::Unit);
        if name.is_empty() {
            return Ok(self.unit);
        }
        let is_test_coin =
            self.layout.takes_test_coins && TEST_COINS.contains(&&*name.to_lowercase());
        match (Unit::from_name(name).or(is_test_coin.then_some(Unit::Btc)), self.unit) {
            (None, _) => Err(format!(
                "currency {} is not bitcoin, and payoutd converts nothing; give the amount in sat or btc",
                quoted(name)
            )),
            (Some(own), Some(given)) if own != given => Err(format!(
                "unit {} disagrees with {given}, which --unit or the header gives; make them agree",
                quoted(name)
            )),
            (own, _) => Ok(own),
        }
    }

    pub fn amount(&self, row: &Row, mark: Mark) -> Result<Sat, String> {
        number::amount(self.cell(row, Column::Amount), self.unit(row)?, mark)
    }

    /// `None` if the row states none.
    pub fn priority(&self, row: &Row) -> Result<Option<Priority>, String> {
        let name = self.cell(row, Column::Priority);
        let unknown = |_| format!("priority {} is not high, normal or low", quoted(name));
        (!name.is_empty()).then(|| name.parse().map_err(unknown)).transpose()
    }

    /// Reads every row, and reports every faulty one.
    pub fn read_rows<T>(
        &self,
        mut read: impl FnMut(&Row) -> Result<T, String>,
    ) -> Result<Vec<T>, Faults> {
        let (mut values, mut faults) = (Vec::with_capacity(self.row_count), Faults::default());
        for row in self
            .rows_above_header()
            .filter(|row| (self.layout.is_data)(&Vec::from_iter(row.cells())))
        {
            faults.add(row.line, "this row is above the header; move it below, or remove it");
        }
        for row in self.rows() {
            match self.check_shape(&row).and_then(|()| read(&row)) {
                Ok(value) => values.push(value),
                Err(cause) => faults.add(row.line, cause),
            }
        }
        faults.or(values)
    }

    fn check_shape(&self, row: &Row) -> Result<(), String> {
        // An unquoted 1,500 would otherwise be read as 1.
        if let Some(extra) = row.cells().skip(self.columns.len()).find(|cell| !cell.is_empty()) {
            return Err(format!(
                "{} is in no column; remove it, or quote the value that holds a separator",
                quoted(extra)
            ));
        }
        let is_row = |line: &str| {
            (self.layout.is_data)(&Vec::from_iter(
                line.split(char::from(self.delimiter)).map(str::trim),
            ))
        };
        if row.spans_lines() && row.cells().any(|cell| cell.lines().skip(1).any(is_row)) {
            return Err(
                "a quote is not closed, so later rows became part of this one; close it".into()
            );
        }
        Ok(())
    }
}

//! Splits text into rows, one at a time and each of bounded size.

use std::io::{self, Read};

use csv::StringRecord;

use super::Faults;

const MAX_ROW_BYTES: usize = 64 << 10;
const BUFFER_BYTES: usize = 8 << 10;

pub(super) struct Row {
    pub line: u64,
    cells: StringRecord,
}

impl Row {
    pub fn cell(&self, place: usize) -> &str {
        let cell = self.cells.get(place).unwrap_or("").trim();
        // A space after the delimiter hides the quotes from the CSV reader.
        cell.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).map_or(cell, str::trim)
    }

    pub fn cells(&self) -> impl ExactSizeIterator<Item = &str> {
        (0..self.cells.len()).map(|place| self.cell(place))
    }

    pub fn spans_lines(&self) -> bool {
        self.cells.as_slice().contains('\n')
    }
}

/// Fails when more than its allowance is read, so that no row can fill the memory.
struct Rationed<'a> {
    rest: &'a [u8],
    allowance: usize,
}

impl Read for Rationed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.rest.read(buffer)?;
        self.allowance = self.allowance.checked_sub(count).ok_or(io::ErrorKind::FileTooLarge)?;
        Ok(count)
    }
}

/// The rows that are not blank. They end with a fault at a row that is too long.
pub(super) fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = Result<Row, Faults>> {
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .buffer_capacity(BUFFER_BYTES)
        .from_reader(Rationed { rest: text.as_bytes(), allowance: 0 });
    let mut cells = StringRecord::new();
    std::iter::from_fn(move || {
        loop {
            // The reader's position is before the empty lines that it will skip.
            let ahead = text.as_bytes().get(reader.position().byte() as usize..)?;
            let empty_lines = ahead.iter().take_while(|&&byte| byte == b'\n').count();
            let line = reader.position().line() + empty_lines as u64;
            reader.get_mut().allowance = empty_lines + MAX_ROW_BYTES + BUFFER_BYTES;
            match reader.read_record(&mut cells) {
                Ok(false) => return None,
                Ok(true) if cells.as_slice().trim().is_empty() => {}
                Ok(true) => return Some(Ok(Row { line, cells: cells.clone() })),
                Err(_) => return Some(Err(too_long(line))),
            }
        }
    })
}

fn too_long(line: u64) -> Faults {
    let limit = MAX_ROW_BYTES >> 10;
    Faults::of_line(
        line,
        format!("the row is longer than {limit} KiB; shorten it, or close its quote"),
    )
}

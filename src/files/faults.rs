//! What is wrong with a file.

use std::fmt;

/// Faults beyond this many are only counted.
const MAX_LISTED: usize = 50;

#[derive(Debug, Default, PartialEq, Eq, thiserror::Error)]
pub struct Faults {
    pub(super) listed: Vec<Fault>,
    unlisted: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Fault {
    /// `None` if the fault lies with the file as a whole.
    pub line: Option<u64>,
    pub cause: String,
}

impl Faults {
    pub(super) fn of_file(cause: impl Into<String>) -> Self {
        Self { listed: vec![Fault { line: None, cause: cause.into() }], unlisted: 0 }
    }

    pub(super) fn of_line(line: u64, cause: impl Into<String>) -> Self {
        Self { listed: vec![Fault { line: Some(line), cause: cause.into() }], unlisted: 0 }
    }

    pub fn add(&mut self, line: u64, cause: impl ToString) {
        if self.listed.len() < MAX_LISTED {
            self.listed.push(Fault { line: Some(line), cause: cause.to_string() });
        } else {
            self.unlisted += 1;
        }
    }

    pub fn or<T>(self, value: T) -> Result<T, Self> {
        if self.listed.is_empty() { Ok(value) } else { Err(self) }
    }
}

impl fmt::Display for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.listed.iter().try_for_each(|Fault { line, cause }| match line {
            Some(line) => write!(f, "\n  line {line}: {cause}"),
            None => write!(f, "{cause}"),
        })?;
        match self.unlisted {
            0 => Ok(()),
            more => write!(f, "\n  and {more} more, {} errors in all", more + MAX_LISTED),
        }
    }
}

//! Reads tables as people save them, and never guesses about money.

mod amounts;
mod decode;
#[cfg(any(test, fuzzing))]
pub mod invariants;
mod market;
mod number;
mod payouts;
mod table;
#[cfg(test)]
mod tests;

use std::fmt;
use std::io::Read;
use std::path::Path;

pub use amounts::{TraceRow, read_amounts, read_trace};
use anyhow::Context;
pub use decode::decode;
pub use market::{MarketRow, read_market};
pub use payouts::{PayoutFormat, read_payouts};

use crate::model::printable;

const MAX_FILE_BYTES: u64 = 128 << 20;

/// Everything that is wrong with a file.
#[derive(Debug, Default, PartialEq, Eq, thiserror::Error)]
pub struct Faults(pub Vec<Fault>);

#[derive(Debug, PartialEq, Eq)]
pub struct Fault {
    /// `None` if the fault lies with the file as a whole.
    pub line: Option<u64>,
    pub cause: String,
}

impl Faults {
    fn of_file(cause: impl Into<String>) -> Self {
        Self(vec![Fault { line: None, cause: cause.into() }])
    }

    pub fn add(&mut self, line: u64, cause: impl ToString) {
        self.0.push(Fault { line: Some(line), cause: cause.to_string() });
    }

    pub fn or<T>(self, value: T) -> Result<T, Self> {
        if self.0.is_empty() { Ok(value) } else { Err(self) }
    }
}

impl fmt::Display for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|Fault { line, cause }| match line {
            Some(line) => write!(f, "\n  line {line}: {cause}"),
            None => write!(f, "{cause}"),
        })
    }
}

/// Reads the file at `path`, or standard input for `-`, with one of this module's readers.
pub fn load<T>(path: &Path, read: impl FnOnce(&[u8]) -> Result<T, Faults>) -> anyhow::Result<T> {
    let name = printable(&path.display().to_string());
    let too_large = || format!("{name} is larger than {} MiB; split it", MAX_FILE_BYTES >> 20);
    let source: Box<dyn Read> = if path == Path::new("-") {
        Box::new(std::io::stdin())
    } else {
        let file = std::fs::File::open(path).with_context(|| format!("cannot open {name}"))?;
        anyhow::ensure!(file.metadata()?.len() <= MAX_FILE_BYTES, too_large());
        Box::new(file)
    };
    let mut bytes = Vec::new();
    source
        .take(MAX_FILE_BYTES + 1)
        .read_to_end(&mut bytes)
        .with_context(|| format!("cannot read {name}"))?;
    anyhow::ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, too_large());
    read(&bytes).with_context(|| format!("{name} cannot be used"))
}

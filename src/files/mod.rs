//! Reads tables as people save them, and never guesses about money.

mod amounts;
mod columns;
mod decode;
mod faults;
#[cfg(any(test, fuzzing))]
pub mod invariants;
mod layout;
mod market;
mod mistakes;
mod number;
#[cfg(test)]
mod payout_tests;
mod payouts;
mod rows;
mod table;
#[cfg(test)]
mod tests;

use std::io::Read;
use std::path::Path;

pub use amounts::{TraceRow, read_amounts, read_trace};
use anyhow::Context;
pub use decode::decode;
pub use faults::Faults;
pub use market::{MarketRow, read_market};
use payouts::read_payouts;
pub use payouts::{PayoutFormat, PayoutList};

use crate::model::{printable, redacted};

const MAX_FILE_BYTES: u64 = 128 << 20;

fn shown(path: &Path) -> String {
    printable(&redacted(&path.display().to_string()))
}

/// The file's bytes are freed before its payouts are made, as the two may not fit side by side.
pub fn load_payouts(path: &Path, format: &PayoutFormat) -> anyhow::Result<PayoutList> {
    let (text, encoding) = load(path, decode::decode_naming)?;
    let list = read_payouts(&text, format).and_then(|list| {
        let (mut faults, prefix) = (Faults::default(), format.id_prefix.unwrap_or(""));
        for (line, payout) in &list.payouts {
            if !decode::is_certain(payout.id.as_str().trim_start_matches(prefix), encoding) {
                faults
                    .add(*line, "the id's letters depend on the code page; save the file as UTF-8");
            }
        }
        faults.or(list)
    });
    list.with_context(|| format!("{} cannot be used", shown(path)))
}

/// Reads the file at `path`, or standard input for `-`, with one of this module's readers.
pub fn load<T>(path: &Path, parse: impl FnOnce(&[u8]) -> Result<T, Faults>) -> anyhow::Result<T> {
    parse(&read(path)?).with_context(|| format!("{} cannot be used", shown(path)))
}

/// The bytes of the file at `path`, or of standard input for `-`.
pub fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    let name = shown(path);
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
    Ok(bytes)
}

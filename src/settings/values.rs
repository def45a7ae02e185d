//! Ways to read a value that several sections share.

use std::path::Path;
use std::time::Duration;

use crate::files;
use crate::model::parsed;

pub fn seconds<const N: u64>() -> Duration {
    Duration::from_secs(N)
}

pub fn some_parsed<'de, D, T>(from: D) -> Result<Option<T>, D::Error>
where
    D: serde::Deserializer<'de>,
    T: std::str::FromStr<Err: std::fmt::Display>,
{
    parsed(from).map(Some)
}

/// The contents of a file that holds one secret.
pub fn read_secret(path: &Path) -> anyhow::Result<String> {
    Ok(files::load(path, files::decode)?.trim_end_matches('\n').to_owned())
}

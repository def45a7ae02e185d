//! The `PAYOUTD_` variables, which override keys.

use std::path::PathBuf;

use config::{Config, Environment, Map};
use serde::de::DeserializeOwned;

use crate::model::printable;

const PREFIX: &str = "PAYOUTD_";
const TOP_LEVEL_KEYS: [&str; 2] = ["PAYOUTD_DATABASE", "PAYOUTD_CYCLE"];
const SETTINGS_FILE: &str = "PAYOUTD_CONFIG";

pub struct Variables(Map<String, String>);

/// Those of this process.
pub fn of_process() -> impl Iterator<Item = (String, String)> {
    std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
}

fn is_override(name: &str) -> bool {
    name.contains("__") || TOP_LEVEL_KEYS.contains(&name)
}

fn source(variables: Map<String, String>) -> Environment {
    let prefixed = Environment::with_prefix("PAYOUTD").prefix_separator("_");
    prefixed.separator("__").source(Some(variables))
}

impl Variables {
    pub fn new(variables: impl Iterator<Item = (String, String)>) -> Self {
        Self(variables.collect())
    }

    /// Where systemd put the service's secrets.
    pub fn credentials_folder(&self) -> Option<PathBuf> {
        self.0.get("CREDENTIALS_DIRECTORY").map(PathBuf::from)
    }

    pub fn overrides(&self) -> Environment {
        source(self.0.clone().into_iter().filter(|(name, _)| is_override(name)).collect())
    }

    /// A warning for each variable that is no key of `T` and may be someone else's, as those are
    /// that container hosts inject. One that lacks only an underscore is surely ours: an error.
    pub fn strays<T: DeserializeOwned>(&self) -> anyhow::Result<Vec<String>> {
        let is_stray = |name: &&String| {
            name.starts_with(PREFIX) && !is_override(name) && *name != SETTINGS_FILE
        };
        let mut warnings = Vec::new();
        for name in self.0.keys().filter(is_stray) {
            if let Some(meant) = respellings(name).into_iter().find(|it| is_key::<T>(it)) {
                anyhow::bail!("{name} matches no key; write {meant}, with two underscores");
            }
            warnings.push(format!("{} matches no key, and is ignored", printable(name)));
        }
        warnings.sort();
        Ok(warnings)
    }
}

/// The name with its first word taken as a section, and with its first two.
fn respellings(name: &str) -> Vec<String> {
    let words = &name[PREFIX.len()..];
    let depths = (1..=2).filter(|&depth| words.matches('_').count() >= depth);
    depths.map(|depth| format!("{PREFIX}{}", words.replacen('_', "__", depth))).rev().collect()
}

/// Asks the type itself, so that no list of keys can fall behind it.
fn is_key<T: DeserializeOwned>(name: &str) -> bool {
    let alone = source(Map::from([(name.to_owned(), String::new())]));
    let outcome =
        Config::builder().add_source(alone).build().and_then(Config::try_deserialize::<T>);
    let error = outcome.err().map(|error| error.to_string()).unwrap_or_default();
    !["unknown field", "invalid type: map"].iter().any(|sign| error.contains(sign))
}

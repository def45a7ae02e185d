//! Finds the database in a settings file that is wrong elsewhere, so that `pause` always works.

use std::path::Path;

use config::{Config, File, FileFormat};
use serde_json::json;

use super::environment::{self, Variables};
use super::load::{folder_of, read};
use super::{Settings, network_named};

impl Settings {
    /// Settings that name the database, and are defaults otherwise. They reach no node.
    pub fn salvage(path: &Path) -> Option<Self> {
        from_broken(&read(path).ok()?, &Variables::new(environment::of_process()), folder_of(path))
    }
}

fn from_broken(text: &str, variables: &Variables, folder: &Path) -> Option<Settings> {
    let overrides = Config::builder().add_source(variables.overrides()).build().ok()?;
    let value = |key| overrides.get_string(key).ok().or_else(|| only_value(text, key));
    let network = value("node.network").and_then(|name| network_named(&name).ok());
    // A JSON string is a valid TOML string.
    let mut least = format!(
        "database = {}\n[node]\nnetwork = '{}'\nwallet = {}\nurl = 'http://'\ncookie_file = ''",
        json!(value("database")?),
        network.unwrap_or(bitcoin::Network::Bitcoin),
        json!(value("node.wallet").unwrap_or_default()),
    );
    if let Some(file) = value("postgres.password_file") {
        least += &format!("\n[postgres]\npassword_file = {}", json!(file));
    }
    Settings::from_text(&least, &Variables::new(std::iter::empty()), folder).ok()
}

/// Reads each line by itself, under its section's heading. Of two different values it picks none.
fn only_value(text: &str, key: &str) -> Option<String> {
    let last_word = key.rsplit('.').next()?;
    let (mut heading, mut values) = ("", Vec::new());
    for line in text.lines().map(str::trim) {
        if line.starts_with('[') {
            heading = line;
        } else if line.contains(last_word) {
            let piece = File::from_str(&format!("{heading}\n{line}"), FileFormat::Toml);
            let config = Config::builder().add_source(piece).build();
            values.extend(config.and_then(|config| config.get_string(key)));
        }
    }
    values.dedup();
    values.pop().filter(|_| values.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn database(text: &str) -> Option<String> {
        let settings = from_broken(text, &Variables::new(std::iter::empty()), "/etc".as_ref());
        settings.map(|settings| settings.database.to_string())
    }

    #[test]
    fn the_database_is_found_past_any_other_fault_and_never_guessed() {
        for rest in ["[node]\nnetwork = 'mars'", "[fees\nmax_rate = ", "[x]\ndatabase = 'b'", "'"] {
            assert_eq!(database(&format!("oops\ndatabase = 'a'\n{rest}")).unwrap(), "/etc/a");
        }
        for text in ["", "database = 'a", "database = 'a'\ndatabase = 'b'", "# database = 'a'"] {
            assert_eq!(database(text), None, "{text}");
        }
    }
}

//! Reads the settings from a file and from the environment.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use config::{Config, Environment, File, FileFormat, Map};

use super::Settings;
use crate::files;

pub const DEFAULT_PATH: &str = "/etc/payoutd/payoutd.toml";

impl Settings {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        ensure!(
            !matches!(path.try_exists(), Ok(false)),
            "there is no settings file at {}; name one with --config, or write one with `payoutd init`",
            path.display()
        );
        let text = files::load(path, files::decode)?;
        let environment = std::env::vars_os()
            .filter_map(|(k, v)| Some((k.into_string().ok()?, v.into_string().ok()?)));
        Self::parse(&text, environment, path.parent().unwrap_or(path))
            .with_context(|| format!("the settings in {} cannot be used", path.display()))
    }

    /// Relative paths are taken from `folder`.
    pub fn parse(
        text: &str,
        environment: impl Iterator<Item = (String, String)>,
        folder: &Path,
    ) -> anyhow::Result<Self> {
        let environment: Map<String, String> = environment.collect();
        let credentials = environment.get("CREDENTIALS_DIRECTORY").map(PathBuf::from);
        // Other variables start with PAYOUTD_ too, such as those that container hosts inject.
        let is_setting = |name: &str| {
            name.contains("__") || ["PAYOUTD_DATABASE", "PAYOUTD_CYCLE"].contains(&name)
        };
        let overrides = Environment::with_prefix("PAYOUTD")
            .prefix_separator("_")
            .separator("__")
            .source(Some(environment.into_iter().filter(|(name, _)| is_setting(name)).collect()));
        let config = Config::builder()
            .add_source(File::from_str(text, FileFormat::Toml))
            .add_source(overrides);
        let mut settings: Self =
            config.build().and_then(Config::try_deserialize).map_err(without_source_line)?;
        settings.validate()?;
        settings.resolve_paths(folder, credentials.as_deref());
        settings.controls.load_blocklist(settings.node.network)?;
        Ok(settings)
    }

    fn resolve_paths(&mut self, folder: &Path, credentials: Option<&Path>) {
        let files = [&mut self.node.cookie_file, &mut self.controls.blocklist_file];
        for path in files.into_iter().flatten().chain([&mut self.database]) {
            *path = folder.join(&path);
        }
        let hook_secret = self.webhook.as_mut().map(|hook| &mut hook.secret_file);
        for path in self.node.password_file.iter_mut().chain(hook_secret) {
            let from_systemd = credentials.map(|credentials| credentials.join(&path));
            *path = from_systemd.filter(|path| path.exists()).unwrap_or_else(|| folder.join(&path));
        }
    }
}

/// A syntax error quotes its line, which may be one where someone put a password.
fn without_source_line(error: config::ConfigError) -> anyhow::Error {
    let text = error.to_string();
    let is_quotation = |line: &&str| {
        line.trim_start_matches(|c: char| c == ' ' || c.is_ascii_digit()).starts_with('|')
    };
    anyhow::anyhow!(text.lines().filter(|line| !is_quotation(line)).collect::<Vec<_>>().join(": "))
}

/// The contents of a file that holds one secret.
pub fn read_secret(path: &Path) -> anyhow::Result<String> {
    Ok(files::load(path, files::decode)?.trim_end_matches('\n').to_owned())
}

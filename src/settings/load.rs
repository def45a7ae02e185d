//! Reads the settings from a file and from the environment.

use std::path::Path;

use anyhow::{Context, ensure};
use config::{Config, File, FileFormat};

use super::Settings;
use super::environment::{self, Variables};
use crate::files;

pub const DEFAULT_PATH: &str = "/etc/payoutd/payoutd.toml";

type Sources = config::ConfigBuilder<config::builder::DefaultState>;

impl Settings {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let mut settings = Self::load_without_blocklist(path)?;
        settings.controls.load_blocklist(settings.node.network).with_context(|| unusable(path))?;
        settings.warnings.extend(settings.controls.blocklist_warning());
        Ok(settings)
    }

    /// For commands that neither queue nor sign.
    pub fn load_without_blocklist(path: &Path) -> anyhow::Result<Self> {
        let variables = Variables::new(environment::of_process());
        Self::from_text(&read(path)?, &variables, folder_of(path)).with_context(|| unusable(path))
    }

    /// For commands that only read the node. The file need name no database, and one that it names
    /// is forgotten.
    pub fn load_without_database(path: &Path) -> anyhow::Result<Self> {
        let variables = Variables::new(environment::of_process());
        let sources = sources(&read(path)?, &variables).set_override("database", "/dev/null")?;
        Self::from_sources(sources, &variables, folder_of(path)).with_context(|| unusable(path))
    }

    /// Relative paths are taken from `folder`.
    pub fn parse(
        text: &str,
        environment: impl Iterator<Item = (String, String)>,
        folder: &Path,
    ) -> anyhow::Result<Self> {
        let mut settings = Self::from_text(text, &Variables::new(environment), folder)?;
        settings.controls.load_blocklist(settings.node.network)?;
        Ok(settings)
    }

    pub(super) fn from_text(
        text: &str,
        variables: &Variables,
        folder: &Path,
    ) -> anyhow::Result<Self> {
        Self::from_sources(sources(text, variables), variables, folder)
    }

    fn from_sources(config: Sources, variables: &Variables, folder: &Path) -> anyhow::Result<Self> {
        let mut settings: Self =
            config.build().and_then(Config::try_deserialize).map_err(without_source_line)?;
        settings.warnings = variables.strays::<Self>()?;
        settings.warnings.extend(settings.database.warning());
        settings.postgres.validate()?;
        settings.validate()?;
        settings.resolve_paths(folder, variables.credentials_folder().as_deref());
        Ok(settings)
    }

    fn resolve_paths(&mut self, folder: &Path, credentials: Option<&Path>) {
        let files = [&mut self.node.cookie_file, &mut self.controls.blocklist_file];
        for path in files.into_iter().flatten() {
            *path = folder.join(&path);
        }
        let hook_secret = self.webhook.as_mut().map(|hook| &mut hook.secret_file);
        let passwords = [&mut self.node.password_file, &mut self.postgres.password_file];
        for path in passwords.into_iter().flatten().chain(hook_secret) {
            let from_systemd = credentials.map(|credentials| credentials.join(&path));
            *path = from_systemd.filter(|path| path.exists()).unwrap_or_else(|| folder.join(&path));
        }
        self.database.resolve(folder, &self.postgres);
    }
}

fn sources(text: &str, variables: &Variables) -> Sources {
    let file = File::from_str(text, FileFormat::Toml);
    Config::builder().add_source(file).add_source(variables.overrides())
}

pub(super) fn read(path: &Path) -> anyhow::Result<String> {
    ensure!(
        !matches!(path.try_exists(), Ok(false)),
        "there is no settings file at {}; name one with --config, or write one with `payoutd init`",
        path.display()
    );
    files::load(path, files::decode)
}

pub(super) fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

fn unusable(path: &Path) -> String {
    format!("the settings in {} cannot be used", path.display())
}

/// A syntax error quotes its line, which may be one where someone put a password.
fn without_source_line(error: config::ConfigError) -> anyhow::Error {
    let text = error.to_string();
    let is_quotation = |line: &&str| {
        line.trim_start_matches(|c: char| c == ' ' || c.is_ascii_digit()).starts_with('|')
    };
    anyhow::anyhow!(text.lines().filter(|line| !is_quotation(line)).collect::<Vec<_>>().join(": "))
}

//! New settings for a running daemon.

use std::path::Path;
use std::sync::Arc;

use tokio::sync::watch;

use super::Settings;

/// The settings in force, which a reload replaces.
pub type Live = watch::Receiver<Arc<Settings>>;

pub struct Reloaded {
    pub settings: Settings,
    /// Keys that changed in the file, and keep their old values until a restart.
    pub need_restart: Vec<&'static str>,
}

impl Settings {
    /// The settings that follow these, by what the file says now.
    pub fn reload(&self, path: &Path) -> anyhow::Result<Reloaded> {
        let mut new = Self::load_without_blocklist(path)?;
        let changes = [
            ("database", new.database != self.database),
            ("postgres", new.postgres != self.postgres),
            ("node.network", new.node.network != self.node.network),
            ("node.wallet", new.node.wallet != self.node.wallet),
            ("api.listen", new.api.listen != self.api.listen),
        ];
        // The rest of `[node]` may be meant for the other wallet.
        if (new.node.network, &new.node.wallet) != (self.node.network, &self.node.wallet) {
            new.node = self.node.clone();
        }
        (new.database, new.api.listen) = (self.database.clone(), self.api.listen);
        new.postgres.clone_from(&self.postgres);
        new.controls.reload_blocklist(&self.controls, self.node.network)?;
        let need_restart = changes.into_iter().filter_map(|(key, is_new)| is_new.then_some(key));
        Ok(Reloaded { settings: new, need_restart: need_restart.collect() })
    }
}

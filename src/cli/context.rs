//! What a command starts from: its settings, its database and the person who runs it.

use std::path::Path;

use anyhow::Result;

use super::output::warn;
use crate::model::{Actor, printable};
use crate::queue::Queue;
use crate::settings::Settings;

/// The least that a command can work with. What an emergency calls for needs the least.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Needs {
    /// On a new, empty one it would seem to have worked.
    ExistingDatabase,
    Database,
    Settings,
    /// The settings, and a database that exists.
    ExistingWallet,
    /// The settings and the block-list.
    Blocklist,
}

pub async fn open(config: &Path, needs: Needs) -> Result<Queue> {
    let loaded = match needs {
        Needs::Blocklist => Settings::load(config),
        _ => Settings::load_without_blocklist(config),
    };
    let settings = match loaded {
        Ok(settings) => settings,
        Err(fault) if matches!(needs, Needs::ExistingDatabase | Needs::Database) => {
            return open_despite(fault, config).await;
        }
        Err(fault) => return Err(fault),
    };
    match needs {
        Needs::ExistingDatabase | Needs::ExistingWallet => Queue::open_existing(settings).await,
        _ => Queue::open(settings).await,
    }
}

async fn open_despite(fault: anyhow::Error, config: &Path) -> Result<Queue> {
    let Some(settings) = Settings::salvage(config) else { return Err(fault) };
    let opened = match settings.node.wallet.is_empty() {
        true => Queue::open_unchecked(settings).await,
        false => Queue::open_existing(settings).await,
    };
    match opened {
        Ok(queue) => {
            warn(&format!("{fault:#}; going on with the database alone"));
            Ok(queue)
        }
        Err(also) => Err(anyhow::anyhow!("{fault:#}\nand {also:#}")),
    }
}

/// The person at the terminal, also behind `sudo`.
pub fn actor() -> Actor {
    let name =
        ["SUDO_USER", "USER", "LOGNAME"].into_iter().find_map(|name| std::env::var(name).ok());
    let name = name.unwrap_or_else(|| rustix::process::getuid().as_raw().to_string());
    Actor(format!("cli:{}", printable(&name)))
}

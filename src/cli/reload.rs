//! Reads the settings again on SIGHUP, for the cycle, the API and the webhooks alike.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;

use crate::daemon::Webhooks;
use crate::model::{Warning, printable};
use crate::settings::{Live, Reloaded, Settings};

pub struct Reloader {
    path: PathBuf,
    hangups: Signal,
    settings: watch::Sender<Arc<Settings>>,
}

impl Reloader {
    /// From here on, SIGHUP no longer ends the process.
    pub fn new(path: &Path, settings: Arc<Settings>) -> Result<Self> {
        let hangups = signal(SignalKind::hangup())?;
        Ok(Self { path: path.to_owned(), hangups, settings: watch::Sender::new(settings) })
    }

    /// Returns the settings in force, and what the last reload left for a person to do.
    pub fn start(mut self) -> (Live, watch::Receiver<Option<Warning>>) {
        let (live, (notify, notice)) = (self.settings.subscribe(), watch::channel(None));
        tokio::spawn(async move {
            while self.hangups.recv().await.is_some() {
                notify.send_replace(self.reload());
            }
        });
        (live, notice)
    }

    fn reload(&self) -> Option<Warning> {
        let Reloaded { settings, need_restart } = match self.read() {
            Ok(reloaded) => reloaded,
            Err(error) => {
                let cause = printable(&format!("{error:#}").replace("\n ", ""));
                tracing::error!(reason = cause, "the reload failed; the last good settings hold");
                return Some(Warning::ReloadFailed(cause));
            }
        };
        self.settings.send_replace(Arc::new(settings));
        let keys = need_restart.join(", ");
        tracing::info!(need_restart = (!keys.is_empty()).then_some(&keys), "reloaded the settings");
        (!keys.is_empty()).then_some(Warning::NeedsRestart(keys))
    }

    fn read(&self) -> Result<Reloaded> {
        let current = self.settings.borrow().clone();
        let reloaded = current.reload(&self.path)?;
        reloaded.settings.webhook.as_ref().map(Webhooks::new).transpose()?;
        Ok(reloaded)
    }
}

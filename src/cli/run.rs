//! `run`, and the cycle that an order runs when there is no daemon.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::logging::{self, LogFormat};
use super::output::{Out, progress};
use super::reload::Reloader;
use super::restore::keep_stops;
use crate::api;
use crate::daemon::{Daemon, Webhooks, take_turns, until_stopped};
use crate::model::Timestamp;
use crate::node::Bitcoind;
use crate::queue::{self, Queue, wait_for};
use crate::store::{DaemonLock, Holder};

#[derive(clap::Args)]
pub struct RunArgs {
    /// Run one whole cycle and exit
    #[arg(long)]
    pub once: bool,
    /// The default is journal under systemd, and text elsewhere
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<LogFormat>,
}

pub fn daemon(queue: &Queue) -> Daemon<Bitcoind> {
    Daemon::new(
        Bitcoind(queue.settings.node.clone()),
        queue.store.clone(),
        queue.settings.clone(),
        rand::make_rng(),
    )
}

pub async fn run(queue: &Queue, config: &Path, args: RunArgs, out: Out) -> Result<()> {
    let reloader = Reloader::new(config, queue.settings.clone())?;
    let database = &queue.settings.database;
    logging::start(args.log_format);
    if !args.once {
        // A copy that was put back must learn which tokens were revoked before the API answers.
        keep_stops(queue).await;
    }
    let may_stand_by = queue.store.is_shared() && !args.once;
    let lock = if may_stand_by { None } else { DaemonLock::take(database, Holder::Daemon).await? };
    ensure!(
        may_stand_by || lock.is_some(),
        "another payoutd is already running on {database}; stop it first"
    );
    queue.settings.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let webhooks = queue.settings.webhook.as_ref().map(Webhooks::new).transpose()?;
    if args.once {
        return run_once(queue, webhooks, out).await;
    }
    let (settings, notices) = reloader.start();
    api::start_with(queue, settings.clone()).await?;
    tracing::info!(version = env!("CARGO_PKG_VERSION"), network = %queue.settings.node.network, "started");
    until_stopped(take_turns(&queue.store, lock, settings, notices)).await?;
    tracing::info!("stopped");
    Ok(())
}

async fn run_once(queue: &Queue, webhooks: Option<Webhooks>, out: Out) -> Result<()> {
    until_stopped(daemon(queue).run_cycle(Timestamp::now()))
        .await?
        .context("stopped before the cycle ended")?;
    if let Some(webhooks) = webhooks
        && let Err(error) = webhooks.deliver_pending(&queue.store).await
    {
        tracing::warn!(
            reason = format!("{error:#}"),
            "a webhook failed and is left for the next run"
        );
    }
    out.show(&queue.status().await?, |status| status.problems().join("\n"))
}

/// Does the daemon's work in its place. `false` if a daemon is running.
pub async fn stand_in(
    queue: &Queue,
    work: impl AsyncFnOnce(&mut Daemon<Bitcoind>) -> Result<()>,
) -> Result<bool> {
    let Some(lock) = DaemonLock::take(&queue.settings.database, Holder::Command).await? else {
        return Ok(false);
    };
    let outcome = work(&mut daemon(queue)).await;
    lock.release().await;
    outcome.map(|()| true)
}

/// Only one process may sign, so this waits for the daemon, or stands in for it if none is running.
pub async fn until_answered<F: Future<Output = queue::Result<bool>>>(
    queue: &Queue,
    doing: &'static str,
    time_limit: Duration,
    is_answered: impl Fn() -> F,
) -> Result<()> {
    let _spinner = progress(doing);
    if stand_in(queue, async |daemon| daemon.follow_only(Timestamp::now()).await).await? {
        return Ok(());
    }
    ensure!(
        wait_for(time_limit, is_answered).await?,
        "the order stands, but the daemon has not got to it; see `payoutd status`"
    );
    Ok(())
}

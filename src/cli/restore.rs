//! `backup`, `restore` and `resume`.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::json;

use super::context::{self, Needs, actor};
use super::output::{Out, warn, while_waiting};
use super::recovery::read_wallet;
use super::run::stand_in;
use crate::daemon::{Daemon, WrongWallet};
use crate::model::Timestamp;
use crate::node::{Bitcoind, Node};
use crate::queue::{Queue, Resumed};
use crate::settings::{Database, Settings};
use crate::store::{DaemonLock, Holder, Store};

/// A command that stops money must not keep a person waiting for a node that hangs.
const MARK_TIMEOUT: Duration = Duration::from_secs(3);

pub async fn backup(queue: &Queue, file: &Path, out: Out) -> Result<()> {
    while_waiting("copying", queue.store.backup(file)).await?;
    out.show(&json!({"file": file.to_string_lossy()}), |_| format!("Wrote {}.", file.display()))
}

pub async fn restore(config: &Path, file: Option<&Path>, out: Out) -> Result<()> {
    let settings = Settings::load_without_blocklist(config)?;
    let database = &settings.database;
    if let Database::Sqlite(path) = database {
        std::fs::create_dir_all(path.parent().unwrap_or(path))?;
    }
    let _lock = DaemonLock::take(database, Holder::Command).await?;
    let _lock =
        _lock.with_context(|| format!("a payoutd is running on {database}; stop it first"))?;
    let kept = match (file, database) {
        (None, _) => None,
        (Some(file), Database::Sqlite(path)) => {
            let check = async |copy: &Store| check_wallet(copy, &settings).await;
            let put_back = Store::put_back(file, path, settings.node.network, check);
            while_waiting("checking the copy", put_back).await?
        }
        (Some(_), Database::Postgres(_)) => bail!(
            "on PostgreSQL, put the copy back with pg_restore or the server's own recovery, and then run `payoutd restore` without a file"
        ),
    };
    let queue = context::open(config, Needs::ExistingWallet).await?;
    if file.is_none() {
        queue.store.begin_restore(None, Timestamp::now()).await?;
    }
    let status = queue.status().await?.restore.context("the copy was not taken for one")?;
    queue.store.close().await;
    let kept = kept.as_deref().map(Path::to_string_lossy);
    out.show(&json!({"restore": status, "replaced": kept}), |_| {
        let kept = kept.map(|path| format!(" The database that was here is kept as {path}."));
        format!("Restored.{} Now {status}.", kept.unwrap_or_default())
    })
}

/// Two nodes' wallets may have one name. If the node does not answer, the first cycle tells them apart.
async fn check_wallet(copy: &Store, settings: &Settings) -> Result<()> {
    copy.check_owner(&settings.node.wallet).await?;
    let Some(script) = copy.wallet().await?.own_script else { return Ok(()) };
    let node = Bitcoind(settings.node.clone());
    match tokio::time::timeout(MARK_TIMEOUT, node.owns(&script)).await {
        Ok(Ok(false)) => Err(WrongWallet.into()),
        _ => Ok(()),
    }
}

pub async fn resume(queue: &Queue, is_wallet_checked: bool, out: Out) -> Result<()> {
    if !queue.is_daemon_running().await {
        // A copy that was simply put back may not have been noticed yet.
        keep_stops(queue).await;
        if queue.store.wallet().await?.restore.is_some()
            && let Err(error) = read_wallet(queue).await
        {
            warn(&format!("the wallet could not be read: {error:#}"));
        }
    }
    out.show(&queue.resume(is_wallet_checked, &actor()).await?, |resumed| match resumed {
        Resumed { not_ended: Some(why), .. } => format!("The pause has ended, but nothing is signed: {why}."),
        Resumed { restore: Some(restore), paused: true, .. } => format!(
            "The restore has ended. {}. The lost database was paused, so payouts stay paused until you run `payoutd resume` again.",
            restore.tally()
        ),
        Resumed { restore: Some(restore), .. } => format!("Resumed, and the restore has ended. {}.", restore.tally()),
        _ => "Resumed.".to_owned(),
    })
}

/// With no daemon to do so, puts what a command has stopped into the node's wallet, where it outlives
/// the database. If the node does not answer, the next cycle does that.
pub async fn keep_stops(queue: &Queue) {
    if !queue.is_daemon_running().await {
        let keep = async |daemon: &mut Daemon<_>| {
            tokio::time::timeout(MARK_TIMEOUT, daemon.keep_stops(Timestamp::now())).await?
        };
        _ = stand_in(queue, keep).await;
    }
}

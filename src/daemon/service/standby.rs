//! Any number of daemons, one payer: each stands by until the lead is free, and leads until it loses it.
//!
//! Only the cycle and the webhooks are the leader's. A cycle may be dropped at any point, so losing
//! the lead is no more than a crash.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::Result;
use sd_notify::NotifyState;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tracing::{info, warn};

use super::ReloadNotice;
use crate::daemon::{Daemon, Webhooks, host_and_process};
use crate::model::Timestamp;
use crate::node::Bitcoind;
use crate::settings::{Database, Live, Server};
use crate::store::{DaemonLock, Outage, Store, StoreError};

/// How often a leader looks whether it should still lead, and how soon a failed server is tried again.
const POLL: Duration = Duration::from_secs(1);

/// Why a daemon has stopped leading.
#[derive(Debug, thiserror::Error)]
enum End {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("its node has been out of use for a while, and a standby's may not be")]
    NodeDown,
}

/// Returns only if the settings point at the wrong network, wallet or database. An SQLite database
/// has no standbys, so there the caller has the lock already.
pub async fn take_turns(
    store: &Store,
    mut lock: Option<DaemonLock>,
    live: Live,
    reload: ReloadNotice,
) -> Result<()> {
    let database = live.borrow().database.clone();
    loop {
        let mut held = match (lock.take(), &database) {
            (Some(held), _) => held,
            (None, Database::Postgres(server)) => stand_by(server).await,
            (None, Database::Sqlite(_)) => anyhow::bail!("the lock on {database} was lost"),
        };
        let end = tokio::select! {
            cause = held.lost() => cause.into(),
            end = lead(store, &database, live.clone(), reload.clone()) => end?,
        };
        if let End::Store(moved @ StoreError::Moved(_)) = end {
            return Err(moved.into());
        }
        warn!(reason = %end, "no longer leading");
        lock = Some(held).filter(|_| !store.is_shared());
        // The standbys try more often than this, so one of them is first.
        sleep(POLL).await;
    }
}

async fn stand_by(server: &Server) -> DaemonLock {
    let mut told = Told::default();
    loop {
        match DaemonLock::stand_by(server, || told.standing_by()).await {
            Ok(lock) => return lock,
            Err(error) => told.trouble(&error),
        }
        sleep(POLL).await;
    }
}

/// Each term has a new `Daemon`, since what an earlier one remembers may be out of date.
async fn lead(store: &Store, database: &Database, live: Live, reload: ReloadNotice) -> Result<End> {
    let store = take_the_lead(store).await?;
    if store.is_shared() {
        info!("leading");
        tell_systemd("running");
    }
    // Dropping the set ends its task.
    let mut webhooks = JoinSet::new();
    webhooks.spawn(Webhooks::run(store.clone(), live.clone()));
    let settings = live.borrow().clone();
    let mut daemon =
        Daemon::new(Bitcoind(settings.node.clone()), store.clone(), settings, rand::make_rng());
    tokio::select! {
        outcome = daemon.run(live, reload) => outcome.map(|()| StoreError::Deposed.into()),
        end = until_term_ends(&store, database) => Ok(end),
    }
}

/// Fails only if the database has moved.
async fn take_the_lead(store: &Store) -> Result<Store, StoreError> {
    let mut told = Told::default();
    loop {
        match store.lead(&host_and_process()).await {
            outcome @ (Ok(_) | Err(StoreError::Moved(_))) => return outcome,
            Err(error) => told.trouble(&error),
        }
        sleep(POLL).await;
    }
}

async fn until_term_ends(store: &Store, database: &Database) -> End {
    let mut node = NodeRecord::default();
    loop {
        sleep(POLL).await;
        // Any other error means that the server is gone, and then so is the lock.
        if let Err(error @ (StoreError::Deposed | StoreError::Moved(_))) = store.check_lead().await
        {
            return error.into();
        }
        if let (Database::Postgres(server), Ok(wallet)) = (database, store.wallet().await)
            && node.down_for(wallet.cycle_at, wallet.node_ok) >= server.settings.takeover_after
            && store.daemons(database).await.is_ok_and(|daemons| daemons.standbys > 0)
        {
            return End::NodeDown;
        }
    }
}

/// How the node has served in this term, by the cycles' reports.
#[derive(Default)]
struct NodeRecord {
    /// The first report that was seen, which may be the last leader's.
    inherited: Option<Option<Timestamp>>,
    /// The first of the cycles in a row that could not use the node.
    down_at: Option<Timestamp>,
}

impl NodeRecord {
    fn down_for(&mut self, cycle_at: Option<Timestamp>, node_ok: bool) -> Duration {
        let is_ours = *self.inherited.get_or_insert(cycle_at) != cycle_at;
        self.down_at = self.down_at.or(cycle_at).filter(|_| is_ours && !node_ok);
        cycle_at.zip(self.down_at).map_or(Duration::ZERO, |(last, first)| last.since(first))
    }
}

/// What the log has said, so that it says each thing once.
#[derive(Default)]
struct Told(String);

impl Told {
    fn is_new(&mut self, text: &str) -> bool {
        let is_new = self.0 != text;
        if is_new {
            tell_systemd(text);
            text.clone_into(&mut self.0);
        }
        is_new
    }

    fn standing_by(&mut self) {
        if self.is_new("standing by") {
            info!("standing by");
        }
    }

    fn trouble(&mut self, error: &StoreError) {
        if self.is_new(&error.to_string()) {
            warn!(reason = %error, "cannot take the lead");
        }
    }
}

fn tell_systemd(status: &str) {
    _ = sd_notify::notify(&[NotifyState::Status(status)]);
}

/// Keeps systemd from giving up on the start, until the result is dropped. It has a thread of its own,
/// since waiting for another process's migration blocks the caller's.
fn still_starting() -> mpsc::Sender<()> {
    const EVERY: Duration = Duration::from_secs(3);
    const EXTENSION_MICROS: u32 = 90_000_000;
    let (guard, ended) = mpsc::channel();
    std::thread::spawn(move || {
        while ended.recv_timeout(EVERY) == Err(RecvTimeoutError::Timeout) {
            _ = sd_notify::notify(&[NotifyState::ExtendTimeoutUsec(EXTENSION_MICROS)]);
        }
    });
    guard
}

/// For a daemon that starts while its server is down, or must migrate. A wrong setting is not waited out.
pub async fn once_reachable<T>(
    open: impl AsyncFn() -> Result<T>,
    tell: impl Fn(&str),
) -> Result<T> {
    let (mut told, _starting) = (Told::default(), still_starting());
    loop {
        let outcome = open().await;
        let error = outcome.as_ref().err().and_then(|error| error.downcast_ref());
        let Some(StoreError::Outage(outage @ Outage::Unreachable { .. })) = error else {
            return outcome;
        };
        if told.is_new(&outage.to_string()) {
            tell(&format!("{outage}; waiting for it"));
        }
        sleep(POLL).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_is_down_only_by_this_leaders_own_cycles_in_a_row() {
        let mut node = NodeRecord::default();
        let reports = [
            (0, false),
            (0, false),
            (60, false),
            (65, false),
            (70, true),
            (80, false),
            (99, false),
        ];
        let down =
            reports.map(|(second, ok)| node.down_for(Some(Timestamp(second * 1000)), ok).as_secs());
        assert_eq!(down, [0, 0, 0, 5, 0, 0, 19]);
    }
}

//! Who may run cycles.
//!
//! Two things decide it. A lock, which ends with its holder, says whose turn it is. An epoch, which
//! every write of a leader checks, stops one that has not yet noticed that its turn is over.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::lock;
use crate::model::Timestamp;
use crate::settings::{Database, Server};
use crate::store::sql::{Holds, Session, sql};
use crate::store::{Result, Store, StoreError};

/// The classes of the two advisory locks. Their other key is the number of the `wallet` table.
const LEADER: i32 = 0x7061_7964;
const STANDBY: i32 = LEADER + 1;

/// How often the leader shows that it lives, and a standby tries the lock.
const BEAT: Duration = Duration::from_millis(250);

/// The right to run cycles on a database.
pub struct DaemonLock(Held);

#[derive(Clone, Copy)]
pub enum Holder {
    Daemon,
    /// It stands in for the daemon for a moment, so it must not keep one from starting.
    Command,
}

enum Held {
    File(#[expect(dead_code, reason = "held for its lock")] lock::Taken),
    /// A task of its own keeps the session from falling silent, however long a plan takes.
    /// It gives the lock back and ends when it is sent word.
    Session(JoinSet<StoreError>, oneshot::Sender<()>),
}

/// The daemons that are on a database now.
pub struct Daemons {
    pub is_running: bool,
    /// As `HOST:PID`.
    pub leader: Option<String>,
    pub standbys: u32,
}

/// A session that wants the lock.
struct Bidder(Session);

impl Bidder {
    async fn new(server: &Server) -> Result<Self> {
        Ok(Self(Session::open(&Arc::new(server.clone()), Holds::SessionLock).await?))
    }

    async fn call(&mut self, function: &str, class: i32) -> Result<bool> {
        let call = format!("SELECT {function}({class}, 'wallet'::regclass::oid::int)");
        Ok(self.0.script(call).await?.ok_or(sqlx::Error::RowNotFound)?.get(0)?)
    }

    async fn wins(&mut self) -> Result<bool> {
        self.call("pg_try_advisory_lock", LEADER).await
    }

    fn hold(mut self) -> DaemonLock {
        let (mut heartbeat, (end, mut ended)) = (JoinSet::new(), oneshot::channel());
        heartbeat.spawn(async move {
            while timeout(BEAT, &mut ended).await.is_err() {
                if let Err(error) = self.0.script("SELECT").await {
                    return error.into();
                }
            }
            self.call("pg_advisory_unlock", LEADER).await.err().unwrap_or(StoreError::Deposed)
        });
        DaemonLock(Held::Session(heartbeat, end))
    }
}

impl DaemonLock {
    /// `None` if a daemon has it.
    pub async fn take(database: &Database, holder: Holder) -> anyhow::Result<Option<Self>> {
        let server = match database {
            Database::Sqlite(path) => {
                return Ok(lock::take(path, holder).await?.map(|file| Self(Held::File(file))));
            }
            Database::Postgres(server) => server,
        };
        let mut bidder = Bidder::new(server).await?;
        // The server may not have noticed yet that the last holder has ended.
        for _ in 0..10 {
            if bidder.wins().await? {
                return Ok(Some(bidder.hold()));
            }
            sleep(BEAT / 5).await;
        }
        Ok(None)
    }

    /// Waits for the lock, and counts as a standby meanwhile. `when_refused` hears of each try.
    pub async fn stand_by(server: &Server, mut when_refused: impl FnMut()) -> Result<Self> {
        let mut bidder = Bidder::new(server).await?;
        bidder.call("pg_try_advisory_lock_shared", STANDBY).await?;
        while !bidder.wins().await? {
            when_refused();
            sleep(BEAT).await;
        }
        bidder.call("pg_advisory_unlock_shared", STANDBY).await?;
        Ok(bidder.hold())
    }

    /// PostgreSQL frees a dropped lock only a moment after its session ends. Until then a command would
    /// take its own lock for a daemon's, and wait for that daemon.
    pub async fn release(self) {
        if let Held::Session(mut heartbeat, end) = self.0 {
            _ = end.send(());
            heartbeat.join_next().await;
        }
    }

    /// Ends, with the cause, once the lock may have gone to another.
    pub async fn lost(&mut self) -> StoreError {
        match &mut self.0 {
            Held::File(_) => std::future::pending().await,
            Held::Session(heartbeat, _) => heartbeat
                .join_next()
                .await
                .and_then(|ended| ended.ok())
                .unwrap_or(StoreError::Deposed),
        }
    }
}

/// The leader's epoch, and where the database has moved to.
pub(in crate::store) type Fence = Option<(i64, Option<String>)>;
const READ_FENCE: &str = "SELECT leader_epoch, moved_to FROM wallet";

impl Store {
    /// A write that changes nothing of note, to learn whether writing works.
    pub async fn try_write(&self, now: Timestamp) -> Result<()> {
        self.write_one(sql("UPDATE wallet SET tried_at = $1").bind(now)).await.map(drop)
    }

    /// Deposes whichever daemon led before, and returns the store that the new leader writes through.
    pub async fn lead(&self, name: &str) -> Result<Self> {
        let mut db = Self { epoch: None, ..self.clone() }.write().await?;
        let take = "UPDATE wallet SET leader_epoch = leader_epoch + 1, leader_name = $1 RETURNING leader_epoch";
        let epoch = db.one(sql(take).bind(name)).await?;
        db.commit().await?;
        Ok(Self { epoch: Some(epoch), ..self.clone() })
    }

    pub fn has_led(&self) -> bool {
        self.epoch.is_some()
    }

    /// Fails as a write would now.
    pub async fn check_lead(&self) -> Result<()> {
        self.pass(self.readers.maybe(sql(READ_FENCE)).await?)
    }

    pub(in crate::store) fn pass(&self, fence: Fence) -> Result<()> {
        match fence {
            Some((_, Some(place))) => Err(StoreError::Moved(place.into())),
            Some((epoch, _)) if self.epoch.is_some_and(|ours| ours != epoch) => {
                Err(StoreError::Deposed)
            }
            _ => Ok(()),
        }
    }

    /// `database` is the one that this store was opened on.
    pub async fn daemons(&self, database: &Database) -> Result<Daemons> {
        let (is_running, standbys) = match database {
            Database::Sqlite(path) => (lock::is_taken(path), 0),
            Database::Postgres(_) => self.readers.one(sql(format!(
                "SELECT count(*) FILTER (WHERE classid = {LEADER}) > 0, count(*) FILTER (WHERE classid = {STANDBY})
                 FROM pg_locks WHERE locktype = 'advisory' AND granted AND objid = 'wallet'::regclass
                 AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"
            ))).await?,
        };
        let name: Option<Option<String>> =
            self.readers.maybe(sql("SELECT leader_name FROM wallet")).await?;
        Ok(Daemons { is_running, leader: name.flatten().filter(|_| is_running), standbys })
    }
}

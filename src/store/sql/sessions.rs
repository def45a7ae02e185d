//! A pool of PostgreSQL sessions, and transactions on them.
//!
//! The driver's own pool hides why a server cannot be reached, and waits for ever to take back a
//! connection whose link is dead. A general pool would replace only `turns` and `resting`: it takes
//! back a session that was dropped in mid-transaction, and tries dead ones one by one.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use sqlx::{Error, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::outage::Outage;
use super::query::Query;
use super::row::Row;
use super::session::{Holds, Session};
use crate::settings::Server;

/// A session that has rested for longer is tried before it is used.
const FRESH: Duration = Duration::from_secs(1);
const ROWS_AHEAD: usize = 256;

const BEGIN_WRITE: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; LOCK wallet IN EXCLUSIVE MODE;";

/// A server that has crashed, restarted or been replaced may lack commits, as a backup does. So before
/// the first write it is marked as one, and any leader is deposed.
/// The new epoch is random, since the next in line may have been given out in a commit that was lost.
const NOTE_SERVER_RUN: &str = concat!(
    "DELETE FROM server_run WHERE place != :here;",
    mark_as_restored!(),
    ", leader_epoch = CAST(random() * 4e18 AS BIGINT)
    WHERE NOT EXISTS (SELECT FROM server_run);
    INSERT INTO server_run SELECT gen_random_uuid(), :here WHERE NOT EXISTS (SELECT FROM server_run);
    SELECT id FROM server_run;"
);
const HERE: &str =
    "concat_ws(' ', extract(epoch FROM pg_postmaster_start_time()), 'wallet'::regclass::oid,
    (SELECT oid FROM pg_database WHERE datname = current_database()))";

#[derive(Clone)]
pub struct Sessions {
    server: Arc<Server>,
    holds: Holds,
    turns: Arc<Semaphore>,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    resting: Vec<(Pooled, Instant)>,
    /// Why the last login failed, and when.
    failure: Option<(Outage, Instant)>,
}

struct Pooled {
    session: Session,
    /// The row of `server_run`, once the session has written.
    server_run: Option<String>,
}

/// A session with its place in the pool.
struct Turn {
    pooled: Pooled,
    pool: Sessions,
    _permit: OwnedSemaphorePermit,
}

/// It rolls back unless it is committed.
pub struct Open {
    turn: Option<Turn>,
    /// The server's number for a write, by which its outcome can be asked for.
    id: Option<i64>,
}

impl Sessions {
    pub fn new(server: Arc<Server>, holds: Holds, size: usize) -> Self {
        Self { server, holds, turns: Arc::new(Semaphore::new(size)), state: Arc::default() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn turn(&self) -> Result<Turn> {
        let asked_at = Instant::now();
        let permit = self.turns.clone().acquire_owned().await.map_err(|_| Error::PoolClosed)?;
        Ok(Turn { pooled: self.session(asked_at).await?, pool: self.clone(), _permit: permit })
    }

    async fn session(&self, asked_at: Instant) -> Result<Pooled, Outage> {
        let rested = self.state().resting.pop();
        if let Some((mut pooled, since)) = rested {
            if since.elapsed() < FRESH || pooled.session.is_alive().await {
                return Ok(pooled);
            }
            self.state().resting.clear();
        }
        // Those that queued behind a failed login share its answer, or each would wait out its own.
        if let Some((outage, _)) = self.state().failure.clone().filter(|(_, at)| *at > asked_at) {
            return Err(outage);
        }
        let opened = Box::pin(Session::open(&self.server, self.holds)).await;
        self.state().failure = opened.as_ref().err().map(|outage| (outage.clone(), Instant::now()));
        Ok(Pooled { session: opened?, server_run: None })
    }

    pub async fn run(&self, query: Query) -> Result<u64> {
        let mut turn = self.turn().await?;
        let changed = turn.pooled.session.run(query).await;
        turn.end();
        changed
    }

    /// The rows borrow their session, so a future owns both and passes the rows on.
    pub fn rows(&self, query: Query) -> BoxStream<'_, Result<Row>> {
        let (sender, mut receiver) = mpsc::channel(ROWS_AHEAD);
        let read = async move {
            let mut turn = match self.turn().await {
                Ok(turn) => turn,
                Err(error) => return drop(sender.send(Err(error)).await),
            };
            let mut rows = turn.pooled.session.rows(query);
            while let Some(row) = rows.next().await {
                _ = sender.send(row).await;
            }
            drop(rows);
            turn.end();
        };
        let read = read.into_stream().filter_map(|()| async { None });
        stream::select(read, stream::poll_fn(move |context| receiver.poll_recv(context))).boxed()
    }

    pub async fn begin_read(&self) -> Result<Open> {
        let mut turn = self.turn().await?;
        turn.pooled.session.script("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
        Ok(Open { turn: Some(turn), id: None })
    }

    pub async fn begin_write(&self) -> Result<Open> {
        let mut turn = self.turn().await?;
        if turn.pooled.server_run.is_none() {
            turn.pooled.note_server_run().await?;
        }
        let id = turn.pooled.ask(format!("{BEGIN_WRITE} SELECT txid_current()")).await?.get(0)?;
        Ok(Open { turn: Some(turn), id: Some(id) })
    }

    pub async fn close(&self) {
        let resting = std::mem::take(&mut self.state().resting);
        for (pooled, _) in resting {
            pooled.session.close().await;
        }
    }

    /// Whether the write was committed, if the server can still say.
    async fn read_back(&self, id: i64, server_run: Option<String>) -> Result<Option<bool>> {
        let session = Box::pin(Session::open(&self.server, self.holds)).await?;
        let mut pooled = Pooled { session, server_run: None };
        // This waits for the write lock, so the write in question has ended.
        pooled.note_server_run().await?;
        if pooled.server_run != server_run {
            return Ok(None);
        }
        // Once a later write has reached the synchronous replicas, so has that one.
        let ask = format!("UPDATE wallet SET id = id; SELECT txid_status({id}) = 'committed'");
        pooled.ask(ask).await?.get(0)
    }
}

impl Pooled {
    async fn ask(&mut self, script: String) -> Result<Row> {
        self.session.script(script).await?.ok_or(Error::RowNotFound)
    }

    async fn note_server_run(&mut self) -> Result<()> {
        let note = format!("{BEGIN_WRITE} {} COMMIT", NOTE_SERVER_RUN.replace(":here", HERE));
        self.server_run = Some(self.ask(note).await?.get(0)?);
        Ok(())
    }
}

impl Turn {
    /// A session that is dropped instead is closed, and the server rolls back what it had begun.
    fn end(self) {
        let mut state = self.pool.state();
        match self.pooled.session.is_sound() {
            true => state.resting.push((self.pooled, Instant::now())),
            // What broke this one has likely broken the others.
            false => state.resting.clear(),
        }
    }
}

impl Open {
    pub fn session(&mut self) -> &mut Session {
        &mut self.turn.as_mut().expect("only the transaction's end takes its turn").pooled.session
    }

    /// If the answer is lost, the outcome is read back.
    pub async fn commit(mut self) -> Result<()> {
        // The server answers the commit of a failed transaction with a rollback, and no error.
        let Some(mut turn) = self.turn.take().filter(|turn| turn.pooled.session.is_sound()) else {
            return Err(Error::Protocol("a statement of the transaction failed".to_owned()));
        };
        let Err(error) = turn.pooled.session.script("COMMIT").await else {
            turn.end();
            return Ok(());
        };
        let (Some(outage), Some(id)) = (Outage::within(&error).cloned(), self.id) else {
            return Err(error);
        };
        let Turn { pooled: Pooled { session, server_run }, pool, _permit } = turn;
        drop(session);
        let is_committed = match outage {
            Outage::Unreplicated => None,
            _ => pool.read_back(id, server_run).await.ok().flatten(),
        };
        match is_committed {
            Some(true) => Ok(()),
            Some(false) => Err(error),
            None => Err(Outage::InDoubt(Box::new(outage)).into()),
        }
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        let turn = self.turn.take().filter(|turn| turn.pooled.session.is_sound());
        if let (Some(mut turn), Ok(runtime)) = (turn, tokio::runtime::Handle::try_current()) {
            runtime.spawn(async move {
                _ = turn.pooled.session.script("ROLLBACK").await;
                turn.end();
            });
        }
    }
}

//! One connection to PostgreSQL, on which neither side waits for ever for the other.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use sqlx::postgres::PgRow;
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, PgConnection, Result, Row as _};
use tokio::time::{sleep, timeout};

use super::outage::Outage;
use super::query::Query;
use super::row::Row;
use crate::settings::Server;

/// The first version with `idle_session_timeout`.
const OLDEST_VERSION: u32 = 14_0000;
const LOGIN_TIMEOUT: Duration = Duration::from_secs(5);
/// After so long without an answer, the server is asked what has become of a statement.
const SILENCE: Duration = Duration::from_secs(2);
/// One bad sign may be bad timing: the answer may be on its way.
const BAD_SIGNS: u32 = 3;

/// The queries are written for loops over indexes, as SQLite runs them. Left to its statistics, the
/// planner would keep a plan that it made for an empty table throughout a large import.
const EVERY_SESSION: &str = "
    SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off; SET jit = off;
    SET tcp_keepalives_idle = 5; SET tcp_keepalives_interval = 2; SET tcp_keepalives_count = 5;
    SET client_connection_check_interval = '1s'; SET lock_timeout = '120s';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';";

/// Whether session `$1` is at work, and whether it or what it waits for waits for a replica. A payoutd
/// that froze halfway through a message escapes the server's time-outs, so it is ended here.
const INQUIRY: &str = "
    SELECT count(*) FILTER (WHERE pid = $1 AND wait_event_type IS DISTINCT FROM 'Client') > 0,
           count(*) FILTER (WHERE wait_event = 'SyncRep') > 0,
           count(CASE WHEN pid != $1 AND application_name = 'payoutd' AND wait_event_type = 'Client'
                       AND state_change < now() - make_interval(secs => $2 + 10) THEN pg_terminate_backend(pid) END)
    FROM pg_stat_activity WHERE pid = $1 OR pid = ANY (pg_blocking_pids($1))";

/// What a session holds that others wait for. It loses that if it falls silent.
#[derive(Clone, Copy)]
pub enum Holds {
    Nothing,
    /// The write lock, during each transaction.
    WriteLock,
    /// An advisory lock, for as long as it lives.
    SessionLock,
}

pub struct Session {
    connection: PgConnection,
    backend: Backend,
    /// `false` once a statement has failed, or was left before its end.
    is_sound: bool,
}

/// The server's end of a session.
struct Backend {
    server: Arc<Server>,
    pid: i32,
}

impl Holds {
    fn time_outs(self, server: &Server) -> String {
        let millis = server.settings.takeover_after.as_millis();
        let in_transaction = format!(
            "SET idle_in_transaction_session_timeout = {millis}; SET tcp_user_timeout = {millis};"
        );
        match self {
            Self::Nothing => String::new(),
            Self::WriteLock => in_transaction,
            Self::SessionLock => format!("{in_transaction} SET idle_session_timeout = {millis};"),
        }
    }
}

/// Connects, and does a first thing, within one time limit.
async fn log_in<T, F: Future<Output = Result<T>>>(
    server: &Server,
    first: impl FnOnce(PgConnection) -> F,
) -> Result<T, Outage> {
    let options =
        server.options().map_err(|error| Outage::refused(server, format!("{error:#}")))?;
    let options = options.application_name("payoutd").statement_cache_capacity(256);
    match timeout(LOGIN_TIMEOUT, async { first(options.connect().await?).await }).await {
        Ok(outcome) => outcome.map_err(|error| Outage::at_login(server, error)),
        Err(_) => Err(Outage::unreachable(server, "it does not answer")),
    }
}

impl Session {
    pub async fn open(server: &Arc<Server>, holds: Holds) -> Result<Self, Outage> {
        let set_up = format!(
            "{EVERY_SESSION} {}
             SELECT pg_backend_pid(), pg_is_in_recovery(), getdatabaseencoding() IN ('UTF8', 'SQL_ASCII')",
            holds.time_outs(server)
        );
        let greeted = log_in(server, |mut connection| async move {
            if connection.server_version_num().is_some_and(|version| version < OLDEST_VERSION) {
                return Ok(None);
            }
            let facts = last_row(&mut connection, set_up).await?.ok_or(sqlx::Error::RowNotFound)?;
            Ok(Some((connection, facts.try_get(0)?, facts.try_get(1)?, facts.try_get(2)?)))
        });
        match greeted.await? {
            None => Err(Outage::refused(server, "payoutd needs PostgreSQL 14 or later")),
            Some((_, _, true, _)) => {
                Err(Outage::unreachable(server, "it is a replica, not the primary"))
            }
            Some((_, _, _, false)) => Err(Outage::refused(server, "its encoding must be UTF8")),
            Some((connection, pid, ..)) => Ok(Self {
                connection,
                backend: Backend { server: server.clone(), pid },
                is_sound: true,
            }),
        }
    }

    pub fn is_sound(&self) -> bool {
        self.is_sound
    }

    /// Runs statements without parameters in one round trip, and returns the last row of any.
    pub async fn script(&mut self, text: impl Into<String>) -> Result<Option<Row>> {
        self.is_sound = false;
        let row = self.backend.watch(last_row(&mut self.connection, text.into())).await?;
        self.is_sound = true;
        Ok(row.map(Row::Postgres))
    }

    pub async fn run(&mut self, query: Query) -> Result<u64> {
        self.is_sound = false;
        let done = self.backend.watch(query.for_postgres().execute(&mut self.connection)).await?;
        self.is_sound = true;
        Ok(done.rows_affected())
    }

    pub fn rows(&mut self, query: Query) -> BoxStream<'_, Result<Row>> {
        self.is_sound = false;
        let (rows, backend) = (query.for_postgres().fetch(&mut self.connection), &self.backend);
        let rows = stream::try_unfold(
            (rows, &mut self.is_sound),
            move |(mut rows, is_sound)| async move {
                let row = backend.watch(rows.try_next()).await?;
                *is_sound = row.is_none();
                Ok(row.map(|row| (Row::Postgres(row), (rows, is_sound))))
            },
        );
        rows.boxed()
    }

    /// Whether the server answers at once.
    pub async fn is_alive(&mut self) -> bool {
        matches!(timeout(SILENCE, self.connection.ping()).await, Ok(Ok(())))
    }

    pub async fn migrate(&mut self, migrator: &sqlx::migrate::Migrator) -> Result<()> {
        self.backend.watch(async { Ok(migrator.run(&mut self.connection).await?) }).await
    }

    pub async fn close(self) {
        _ = timeout(SILENCE, self.connection.close()).await;
    }
}

async fn last_row(connection: &mut PgConnection, text: String) -> Result<Option<PgRow>> {
    Ok(sqlx::raw_sql(AssertSqlSafe(text)).fetch_all(connection).await?.pop())
}

impl Backend {
    /// No fixed time limit suits both a dead link and a write that waits behind a large import. So a
    /// statement may take as long as the server says that it is working on it.
    async fn watch<T>(&self, statement: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::select! {
            biased;
            outcome = statement => outcome.map_err(|error| Outage::if_broken(&self.server, error)),
            // Boxed, since it is large and seldom runs.
            outage = async { Box::pin(self.until_hopeless()).await } => Err(outage.into()),
        }
    }

    async fn until_hopeless(&self) -> Outage {
        let mut bad_signs = 0;
        loop {
            sleep(SILENCE).await;
            let outage = match self.inquire().await {
                Err(outage) => return outage,
                Ok((_, true)) => Outage::Unreplicated,
                Ok((false, _)) => Outage::unreachable(&self.server, "the connection is dead"),
                Ok((true, false)) => {
                    bad_signs = 0;
                    continue;
                }
            };
            bad_signs += 1;
            if bad_signs == BAD_SIGNS {
                return outage;
            }
        }
    }

    async fn inquire(&self) -> Result<(bool, bool), Outage> {
        let limit = self.server.settings.takeover_after.as_secs_f64();
        let inquiry = sqlx::query(INQUIRY).bind(self.pid).bind(limit);
        log_in(&self.server, |mut connection| async move {
            let answer = inquiry.fetch_one(&mut connection).await?;
            connection.close().await?;
            Ok((answer.try_get(0)?, answer.try_get(1)?))
        })
        .await
    }
}

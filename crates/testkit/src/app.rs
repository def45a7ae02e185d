//! The binary, with a settings file and a database of its own.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};

use bitcoin::hashes::Hash;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use sqlx::{ConnectOptions, Connection};

use super::{Client, Postgres, free_port, text, wait_until};

/// The binary that Cargo built for this test or benchmark.
pub fn exe() -> String {
    std::env::var("CARGO_BIN_EXE_payoutd").expect("run this through `cargo test` or `cargo bench`")
}

pub struct App {
    pub folder: tempfile::TempDir,
    environment: BTreeMap<String, String>,
    /// Its database's, if that is on PostgreSQL.
    url: Option<String>,
}

thread_local! {
    static USES_POSTGRES: Cell<bool> = std::env::var("TEST_DATABASE").is_ok_and(|kind| kind == "postgres").into();
}

/// Runs a test on PostgreSQL, as `TEST_DATABASE=postgres` does for all.
pub fn on_postgres(test: fn()) {
    let before = USES_POSTGRES.replace(true);
    test();
    USES_POSTGRES.set(before);
}

/// A process that ends with its owner.
pub struct Running(pub Child);

/// A valid regtest address that no wallet has.
pub fn address(number: usize) -> String {
    let hash = bitcoin::PubkeyHash::hash(&number.to_le_bytes());
    bitcoin::Address::p2pkh(hash, bitcoin::Network::Regtest).to_string()
}

#[track_caller]
fn json_of(command: &mut Command) -> Value {
    let output = command.arg("--json").output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

/// Runs a command that needs no settings.
#[track_caller]
pub fn payoutd(arguments: &[&str]) -> Value {
    json_of(Command::new(exe()).args(arguments))
}

fn variable(key: &str) -> String {
    format!("PAYOUTD_{}", key.replace('.', "__").to_uppercase())
}

impl App {
    /// Its node's cookie does not exist, so it never connects to anything.
    pub fn without_node() -> Self {
        Self::at_fixed_rate("http://127.0.0.1:1", "no-cookie")
    }

    /// Pays 10 sat/vB and never sweeps.
    pub fn at_fixed_rate(url: &str, cookie_file: &str) -> Self {
        let mut app = Self::at_defaults(url, cookie_file);
        app.set("fees.fixed_rate", 10).set("consolidation.enabled", false);
        app
    }

    /// The settings that ship, but for two waits by the clock: `cycle` and `normal`'s `max_wait`.
    pub fn at_defaults(url: &str, cookie_file: &str) -> Self {
        let on_server = USES_POSTGRES.get().then(|| Postgres::shared().new_database());
        let database = on_server.clone().unwrap_or("payoutd.db".to_owned());
        let app = Self {
            folder: tempfile::tempdir().unwrap(),
            environment: BTreeMap::new(),
            url: on_server,
        };
        let settings = format!(
            "database = '{database}'\ncycle = '100ms'\npriority.normal.max_wait = '0s'\n\
             [node]\nnetwork = 'regtest'\nurl = '{url}'\ncookie_file = '{cookie_file}'\nwallet = 'hot'\n"
        );
        app.write("payoutd.toml", settings);
        app
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// Overrides a setting for the commands that follow.
    pub fn set(&mut self, key: &str, value: impl ToString) -> &mut Self {
        self.environment.insert(variable(key), value.to_string());
        self
    }

    pub fn unset(&mut self, key: &str) -> &mut Self {
        self.environment.remove(&variable(key));
        self
    }

    /// The words are split at spaces.
    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new(exe());
        command.current_dir(&self.folder).env("PAYOUTD_CONFIG", self.path("payoutd.toml"));
        command.envs(&self.environment).env("SUDO_USER", "operator").args(words.split_whitespace());
        command
    }

    #[track_caller]
    pub fn json(&self, words: &str) -> Value {
        json_of(&mut self.command(words))
    }

    /// What a person would see.
    #[track_caller]
    pub fn shows(&self, words: &str) -> String {
        let output = self.command(words).output().unwrap();
        assert!(output.status.success(), "{words}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// The error of a command that must end with status 1.
    #[track_caller]
    pub fn refuses(&self, words: &str) -> String {
        let output = self.command(words).output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(1), "{words}: {error}");
        error
    }

    #[track_caller]
    pub fn cycle(&self) {
        self.json("run --once");
    }

    /// A cycle that may fail. Says whether it succeeded.
    pub fn try_cycle(&self) -> bool {
        self.command("run --once").output().unwrap().status.success()
    }

    #[track_caller]
    pub fn show(&self, id: &str) -> Value {
        self.json(&format!("show {id}"))
    }

    #[track_caller]
    pub fn state(&self, id: &str) -> String {
        text(&self.show(id)["state"]).to_owned()
    }

    /// How many payouts are in this state.
    pub fn count(&self, state: &str) -> usize {
        let totals = self.json("status")["payouts"].take();
        let total = super::items(&totals).iter().find(|total| total["state"] == state);
        super::int(&total.unwrap()["count"]) as usize
    }

    /// Starts the daemon. It logs to `daemon.log`.
    pub fn spawn(&self) -> Running {
        let log = std::fs::File::create(self.path("daemon.log")).unwrap();
        Running(self.command("run").stdout(Stdio::null()).stderr(log).spawn().unwrap())
    }

    /// Starts the daemon with its API, and returns a client that has no token.
    pub fn serve(&mut self) -> (Running, Client) {
        let listen = format!("127.0.0.1:{}", free_port().unwrap());
        let daemon = self.set("api.listen", &listen).spawn();
        wait_until("the API listens", || std::net::TcpStream::connect(&listen).is_ok());
        (daemon, Client::new(format!("http://{listen}")))
    }

    pub fn token(&self, name: &str, role: &str) -> String {
        text(&self.json(&format!("token create {name} --role {role}"))["token"]).to_owned()
    }

    /// Those that payoutd's own writes go to. `server_run` is written once, when a server is first met.
    pub fn tables(&self) -> Vec<String> {
        let names = self.texts(match self.url {
            None => "SELECT name FROM sqlite_schema WHERE type = 'table'",
            Some(_) => "SELECT CAST(tablename AS TEXT) FROM pg_tables WHERE schemaname = 'public'",
        });
        let is_foreign =
            |name: &str| ["_sqlx", "sqlite_", "server_run"].iter().any(|it| name.starts_with(it));
        names.into_iter().filter(|name| !is_foreign(name)).collect()
    }

    /// Makes each of these writes, a verb and a table, fail as on a full disk until it is fixed.
    pub fn fail_writes(&self, writes: &[(&str, &str)]) {
        let trigger = |(verb, table): &(&str, &str)| {
            let head = format!("CREATE TRIGGER full_{verb}_{table} BEFORE {verb} ON {table}");
            match self.url {
                None => format!(
                    "{head} BEGIN SELECT RAISE(ROLLBACK, 'disk full at {verb} {table};'); END;"
                ),
                Some(_) => format!("{head} FOR EACH ROW EXECUTE FUNCTION fail();"),
            }
        };
        let function = self.url.as_ref().map(|_| {
            "CREATE OR REPLACE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql
             AS $$ BEGIN RAISE 'disk full at % %;', TG_OP, TG_TABLE_NAME; END $$;"
        });
        let triggers: String = writes.iter().map(trigger).collect();
        self.sql(&format!("BEGIN; {} {triggers} COMMIT", function.unwrap_or_default()));
    }

    pub fn fix(&self, writes: &[(&str, &str)]) {
        let removal = |(verb, table): &(&str, &str)| match self.url {
            None => format!("DROP TRIGGER full_{verb}_{table};"),
            Some(_) => format!("DROP TRIGGER full_{verb}_{table} ON {table};"),
        };
        self.sql(&format!("BEGIN; {} COMMIT", writes.iter().map(removal).collect::<String>()));
    }

    /// The one number that a query of the database gives.
    pub fn select(&self, query: &str) -> i64 {
        self.texts(&format!("SELECT CAST(CAST(({query}) AS BIGINT) AS TEXT)"))[0].parse().unwrap()
    }

    fn texts(&self, query: &str) -> Vec<String> {
        let query = sqlx::AssertSqlSafe(query);
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            if let Some(url) = &self.url {
                let mut database = sqlx::PgConnection::connect(url).await.unwrap();
                return sqlx::query_scalar(query).fetch_all(&mut database).await.unwrap();
            }
            let options =
                sqlx::sqlite::SqliteConnectOptions::new().filename(self.path("payoutd.db"));
            let mut database = options.connect().await.unwrap();
            sqlx::query_scalar(query).fetch_all(&mut database).await.unwrap()
        })
    }

    /// Changes the database behind the binary's back.
    pub fn sql(&self, statements: &str) {
        if let Some(url) = &self.url {
            return drop(Postgres::shared().sql(url, statements));
        }
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let options =
                sqlx::sqlite::SqliteConnectOptions::new().filename(self.path("payoutd.db"));
            let mut database = options.connect().await.unwrap();
            sqlx::raw_sql(sqlx::AssertSqlSafe(statements)).execute(&mut database).await.unwrap();
            database.close().await.unwrap();
        });
    }
}

impl Running {
    pub fn is_alive(&mut self) -> bool {
        self.0.try_wait().unwrap().is_none()
    }

    pub fn terminate(mut self) -> ExitStatus {
        kill_process(Pid::from_child(&self.0), Signal::TERM).unwrap();
        wait_until("the process ends", || !self.is_alive());
        self.0.wait().unwrap()
    }
}

/// A test that fails shows what its daemon last logged.
impl Drop for App {
    fn drop(&mut self) {
        if std::thread::panicking()
            && let Ok(log) = std::fs::read_to_string(self.path("daemon.log"))
        {
            let lines: Vec<&str> = log.lines().collect();
            println!("daemon.log:\n{}", lines[lines.len().saturating_sub(30)..].join("\n"));
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

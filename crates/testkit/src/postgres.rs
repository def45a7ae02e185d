//! A throwaway PostgreSQL server on loopback.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

/// The server refuses to run as root.
const NOBODY: u32 = 65534;

/// Runs the server until standard input closes, which it does however the tests end. It then stops as
/// in a crash. A line on standard input says that the folder is still needed.
const KEEPER: &str =
    r#""$@" & read -r _; keep=$?; kill -QUIT $!; wait; [ $keep = 0 ] || rm -rf "$PWD""#;

pub struct Postgres {
    folder: tempfile::TempDir,
    pub port: u16,
    keeper: Option<Child>,
}

/// Debian keeps the server's programs off the path, in a folder for each version.
fn program(name: &str) -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let found = versions.map(|version| version.path().join("bin").join(name));
    found.filter(|path| path.exists()).max().unwrap_or(name.into())
}

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

fn give_away(path: &Path) {
    if is_root() {
        std::os::unix::fs::chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}

#[track_caller]
fn output(command: &mut Command) -> String {
    let output = command.output().expect("PostgreSQL must be installed; scripts/test does that");
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

impl Postgres {
    /// Each setting is written `name=value`.
    pub fn start(settings: &[&str]) -> Self {
        let mut server = Self::empty();
        let arguments = [
            "-D",
            "data",
            "-U",
            "payoutd",
            "-A",
            "trust",
            "-E",
            "UTF8",
            "--no-locale",
            "--no-sync",
        ];
        output(server.command(program("initdb")).args(arguments));
        server.start_again(settings);
        server
    }

    /// For tests that leave the server alone, and each take a database of their own.
    pub fn shared() -> &'static Self {
        static SHARED: OnceLock<Postgres> = OnceLock::new();
        SHARED.get_or_init(|| Self::start(&["max_connections=400"]))
    }

    fn empty() -> Self {
        let folder = tempfile::Builder::new().prefix("payoutd-postgres-").tempdir().unwrap();
        give_away(folder.path());
        let port = super::free_port().unwrap();
        Self { folder, port, keeper: None }
    }

    fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        command
            .current_dir(&self.folder)
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap());
        command
            .env("PGHOST", self.folder.path())
            .env("PGPORT", self.port.to_string())
            .env("PGUSER", "payoutd");
        if is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    pub fn start_again(&mut self, settings: &[&str]) {
        let mut keeper = self.command("sh");
        keeper.args(["-c", KEEPER, "sh"]).arg(program("postgres"));
        keeper.args(["-D", "data", "-h", "127.0.0.1", "-k"]).arg(self.folder.path());
        keeper.args(settings.iter().flat_map(|setting| ["-c", setting]));
        let log = std::fs::File::create(self.folder.path().join("log")).unwrap();
        self.keeper =
            Some(keeper.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(log).spawn().unwrap());
        let started = Instant::now();
        while !self.command(program("pg_isready")).arg("-q").status().unwrap().success() {
            assert!(started.elapsed() < Duration::from_secs(120), "{}", self.log());
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    /// Stops it with no warning to its clients, and no checkpoint.
    pub fn crash(&mut self) {
        if let Some(mut keeper) = self.keeper.take() {
            _ = keeper.stdin.take().map(|mut input| std::io::Write::write_all(&mut input, b"\n"));
            _ = keeper.wait();
        }
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    /// Writes a file in the data folder, that only the server can read.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        let path = self.folder.path().join("data").join(name);
        std::fs::write(&path, contents).unwrap();
        std::fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o600))
            .unwrap();
        give_away(&path);
    }

    /// The database that every server has.
    pub fn url(&self) -> String {
        format!("postgres://payoutd@127.0.0.1:{}/postgres", self.port)
    }

    /// Returns the URL of a new, empty one.
    pub fn new_database(&self) -> String {
        static MADE: AtomicU32 = AtomicU32::new(0);
        let name = format!("test{}", MADE.fetch_add(1, Ordering::Relaxed));
        self.sql("postgres", &format!("CREATE DATABASE {name}"));
        format!("postgres://payoutd@127.0.0.1:{}/{name}", self.port)
    }

    /// `database` is a name or a URL. Returns a line for each row, with `|` between columns.
    #[track_caller]
    pub fn sql(&self, database: &str, statements: &str) -> String {
        output(self.command(program("psql")).args(["-XqAt", "-d", database, "-c", statements]))
    }

    /// A server that follows this one.
    pub fn replica(&self) -> Self {
        let mut replica = Self::empty();
        let arguments =
            ["-D", "data", "-R", "--checkpoint=fast", "--no-sync", "-h", "127.0.0.1", "-p"];
        output(
            replica.command(program("pg_basebackup")).args(arguments).arg(self.port.to_string()),
        );
        replica.start_again(&[]);
        replica
    }

    pub fn promote(&self) {
        assert_eq!(self.sql("postgres", "SELECT pg_promote()"), "t");
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}

//! Locks beside an SQLite database. The system frees them when their process ends, however it ends.

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use tokio::time::sleep;

use super::leadership::Holder;

const RETRY: Duration = Duration::from_millis(20);
/// Less than the 90 s that systemd allows a service to start in.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(60);

/// Creates a file that only its owner can read, since a database lists who was paid what.
pub(in crate::store) fn create_private(path: &Path) -> io::Result<File> {
    let file = std::fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
    // If root runs a command first, the service's own user must still get in. Others cannot do this.
    if let Some(folder) = path.parent().and_then(|folder| folder.metadata().ok()) {
        _ = std::os::unix::fs::fchown(&file, Some(folder.uid()), Some(folder.gid()));
    }
    Ok(file)
}

fn open(database: &Path, purpose: &str) -> io::Result<File> {
    // Through a symbolic link, it is still the same database.
    let mut path = database.canonicalize().unwrap_or_else(|_| database.to_owned()).into_os_string();
    path.push(format!("-{purpose}.lock"));
    match create_private(path.as_ref()) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => File::open(path),
        created => created,
    }
}

pub(in crate::store) fn wait_for(database: &Path, purpose: &str) -> io::Result<File> {
    let file = open(database, purpose)?;
    file.lock()?;
    Ok(file)
}

/// The daemon's lock. Fields are dropped in order, so whoever enters next finds it free.
pub(in crate::store) struct Taken {
    _daemon: File,
    /// Everyone passes through this, and a command keeps it, so that it is waited for.
    _entry: Option<File>,
}

/// `None` if a daemon has it. A command that stands in for one is waited for.
pub(in crate::store) async fn take(
    database: &Path,
    holder: Holder,
) -> anyhow::Result<Option<Taken>> {
    let context = || format!("cannot lock {}; check its folder's permissions", database.display());
    let daemon = open(database, "daemon").with_context(context)?;
    // `is_taken` holds it for an instant, so one refusal proves nothing.
    for _ in 0..10 {
        let entry = open(database, "entry").with_context(context)?;
        let started = Instant::now();
        while !try_lock(&entry).with_context(context)? {
            ensure!(
                started.elapsed() < COMMAND_TIMEOUT,
                "another payoutd command has long been working on {}; let it end, or stop it",
                database.display()
            );
            sleep(RETRY).await;
        }
        if try_lock(&daemon).with_context(context)? {
            let entry = matches!(holder, Holder::Command).then_some(entry);
            return Ok(Some(Taken { _daemon: daemon, _entry: entry }));
        }
        drop(entry);
        sleep(RETRY).await;
    }
    Ok(None)
}

fn try_lock(file: &File) -> io::Result<bool> {
    match file.try_lock() {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

pub(in crate::store) fn is_taken(database: &Path) -> bool {
    open(database, "daemon")
        .is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_command_is_waited_for_and_a_daemon_is_not() {
        let folder = tempfile::tempdir().unwrap();
        let database = folder.path().join("payoutd.db");
        for next in [Holder::Command, Holder::Daemon] {
            let command = take(&database, Holder::Command).await.unwrap().unwrap();
            let ends = async {
                sleep(RETRY * 30).await;
                drop(command);
            };
            let (taken, ()) = tokio::join!(take(&database, next), ends);
            assert!(taken.unwrap().is_some());
        }
        let _daemon = take(&database, Holder::Daemon).await.unwrap().unwrap();
        for next in [Holder::Command, Holder::Daemon] {
            assert!(take(&database, next).await.unwrap().is_none());
        }
    }
}

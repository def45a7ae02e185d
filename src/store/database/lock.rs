//! Locks beside an SQLite database. The system frees them when their process ends, however it ends.

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use anyhow::Context;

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

/// The daemon's lock, or `None` if a daemon has it.
pub(in crate::store) async fn take(database: &Path) -> anyhow::Result<Option<File>> {
    let context = || format!("cannot lock {}; check its folder's permissions", database.display());
    let file = open(database, "daemon").with_context(context)?;
    // `is_taken` holds it for an instant, so one refusal proves nothing.
    for _ in 0..10 {
        match file.try_lock() {
            Ok(()) => return Ok(Some(file)),
            Err(TryLockError::WouldBlock) => tokio::time::sleep(Duration::from_millis(20)).await,
            Err(TryLockError::Error(error)) => return Err(error).with_context(context),
        }
    }
    Ok(None)
}

pub(in crate::store) fn is_taken(database: &Path) -> bool {
    open(database, "daemon")
        .is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

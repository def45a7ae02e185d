//! The block-list, which follows its file.

use std::collections::HashSet;
use std::fmt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use bitcoin::hashes::{Hash, sha256};
use bitcoin::{Network, Script, ScriptBuf};

use crate::files::{self, Faults};
use crate::model::{AddressError, Destination, printable};

/// The coarsest clock that a file system stamps with. Until a file is this old, a further write
/// may leave its stamp as it is.
const STAMP_GRAIN: Duration = Duration::from_secs(2);

pub struct Blocklist {
    path: PathBuf,
    network: Network,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Scripts, so that no other spelling of an address gets past.
    scripts: HashSet<ScriptBuf>,
    /// The file as it was when last read, if it was too old by then to change unnoticed.
    settled: Option<Stamp>,
    /// Of the bytes that `scripts` holds, so that a long list is not parsed twice.
    digest: Option<sha256::Hash>,
    trouble: Option<String>,
    /// The lines that nothing can be paid to, each with why.
    passed_over: Vec<String>,
    /// The file has not even a comment, as when an export has failed.
    is_blank: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Stamp {
    file: (u64, u64),
    length: u64,
    /// The change time, which unlike the modification time cannot be set back.
    changed: SystemTime,
}

impl Stamp {
    fn of(path: &Path) -> Option<Self> {
        let file = path.metadata().ok()?;
        let changed =
            Duration::new(file.ctime().try_into().ok()?, file.ctime_nsec().try_into().ok()?);
        Some(Self {
            file: (file.dev(), file.ino()),
            length: file.len(),
            changed: SystemTime::UNIX_EPOCH + changed,
        })
    }

    fn is_settled(&self) -> bool {
        self.changed.elapsed().is_ok_and(|age| age > STAMP_GRAIN)
    }
}

impl Blocklist {
    pub fn load(path: &Path, network: Network) -> anyhow::Result<Self> {
        let mut state = State::default();
        state.read(path, network, Stamp::of(path))?;
        Ok(Self { path: path.to_owned(), network, state: Mutex::new(state) })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn contains(&self, script: &Script) -> bool {
        self.state().scripts.contains(script)
    }

    pub fn refresh(&self) {
        let (mut state, stamp) = (self.state(), Stamp::of(&self.path));
        let is_unchanged = stamp.is_some() && stamp == state.settled;
        // A program that rewrites a file empties it first.
        let is_being_rewritten = stamp.is_some_and(|it| it.length == 0 && !it.is_settled());
        if !is_unchanged && !is_being_rewritten {
            let outcome = state.read(&self.path, self.network, stamp);
            state.trouble = outcome.err().map(|error| describe(&error));
        }
    }

    pub fn warning(&self) -> Option<String> {
        let state = self.state();
        let (first, count) = (state.passed_over.first()?, state.passed_over.len());
        let more = if count > 1 { format!(", and {} more", count - 1) } else { String::new() };
        Some(format!(
            "controls.blocklist_file: passed over {first}{more}, as nothing can be paid to it"
        ))
    }

    pub fn trouble(&self) -> Option<String> {
        let state = self.state();
        let blank = "controls.blocklist_file is empty, so nothing is blocked; if that is meant, put a # comment in it";
        state.trouble.clone().or_else(|| state.is_blank.then(|| blank.to_owned()))
    }
}

impl State {
    /// One address to a line; `#` starts a comment. A file with faults unblocks nothing, but its
    /// good lines count: whoever added them meant them.
    fn read(&mut self, path: &Path, network: Network, stamp: Option<Stamp>) -> anyhow::Result<()> {
        let settled = stamp.filter(Stamp::is_settled);
        self.settled = None;
        files::load(path, |bytes| {
            (self.settled, self.is_blank) = (settled, bytes.is_empty());
            let digest = Some(sha256::Hash::hash(bytes));
            if self.digest == digest {
                return Ok(());
            }
            let (scripts, faults);
            (scripts, self.passed_over, faults) = parse(&files::decode(bytes)?, network);
            let outcome = faults.or(());
            if outcome.is_ok() {
                (self.scripts, self.digest) = (scripts, digest);
            } else {
                self.scripts.extend(scripts);
                self.digest = None;
            }
            outcome
        })
    }
}

fn parse(text: &str, network: Network) -> (HashSet<ScriptBuf>, Vec<String>, Faults) {
    let (mut scripts, mut passed_over, mut faults) =
        (HashSet::new(), Vec::new(), Faults::default());
    for (number, line) in (1..).zip(text.lines()) {
        let address = line.split('#').next().unwrap_or("").trim();
        match Destination::parse(address, network) {
            Ok(destination) => _ = scripts.insert(destination.address.script_pubkey()),
            Err(_) if address.is_empty() => {}
            Err(AddressError::Unsupported(text, kind)) => {
                passed_over.push(format!("line {number}, where {text} is {kind}"))
            }
            Err(error) => faults.add(number, error),
        }
    }
    (scripts, passed_over, faults)
}

/// The first fault is enough for one line of `status`; `check` lists them all.
fn describe(error: &anyhow::Error) -> String {
    let text = format!("{error:#}");
    let cause = text.lines().take(2).map(str::trim).collect::<Vec<_>>().join(" ");
    format!("{}; the last good block-list still holds, so fix the file", printable(&cause))
}

impl fmt::Debug for Blocklist {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} scripts from {}", self.state().scripts.len(), self.path.display())
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::{Address, PubkeyHash};

    use super::*;

    fn address(number: u8) -> Address {
        Address::p2pkh(PubkeyHash::hash(&[number]), Network::Regtest)
    }

    #[test]
    fn it_follows_its_file_and_a_broken_one_unblocks_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("list");
        std::fs::write(&path, address(0).to_string()).unwrap();
        let list = Blocklist::load(&path, Network::Regtest).unwrap();
        let blocked = || {
            list.refresh();
            (0..4).filter(|&n| list.contains(&address(n).script_pubkey())).collect::<Vec<_>>()
        };
        for number in [1, 0, 1] {
            std::fs::write(&path, address(number).to_string()).unwrap();
            assert_eq!(blocked(), [number], "rewritten at once, at the same length");
        }
        std::fs::write(&path, "").unwrap();
        assert_eq!((blocked(), list.trouble()), (vec![1], None), "caught between two writes");

        std::fs::write(&path, format!("oops\n{}", address(2))).unwrap();
        assert_eq!(blocked(), [1, 2]);
        assert!(list.trouble().unwrap().contains("line 1"));
        std::fs::remove_file(&path).unwrap();
        assert_eq!(blocked(), [1, 2]);
        assert!(list.trouble().unwrap().contains("cannot open"));

        std::fs::write(folder.path().join("new"), address(3).to_string()).unwrap();
        std::fs::rename(folder.path().join("new"), &path).unwrap();
        assert_eq!((blocked(), list.trouble()), (vec![3], None));

        let other_coin = bitcoin::base58::encode_check(&[0x41; 21]);
        std::fs::write(&path, format!("{other_coin}\n{}", address(1))).unwrap();
        assert_eq!((blocked(), list.trouble()), (vec![1], None));
        assert!(list.warning().unwrap().contains("line 1"));

        std::fs::write(&path, "").unwrap();
        let blank = Blocklist::load(&path, Network::Regtest).unwrap();
        assert!(blank.trouble().unwrap().contains("is empty"));
    }
}

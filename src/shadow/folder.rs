//! A recording on disk. A crash loses only the look that was under way.

use std::fmt::Write as _;
use std::fs::{DirBuilder, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::{Recording, Terms, journal, market};
use crate::model::{FeeRate, Sat, printable};

const RECORDING: &str = "recording.json";
const TRACE: &str = "trace.csv";
const MARKET: &str = "market.csv";
const CHART: &str = "chart.svg";

/// The folder of a recording, which one process at a time may write.
pub struct Folder {
    path: PathBuf,
    /// It carries the lock.
    handle: File,
    /// What is on disk, and its length there.
    saved: Option<(Recording, usize)>,
}

impl Folder {
    pub fn take(path: &Path) -> Result<Self> {
        let name = path.display();
        // A recording says who was paid what.
        let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
        let handle = (made.and_then(|()| File::open(path)))
            .with_context(|| format!("cannot use {name} as a folder; name another with --dir"))?;
        match handle.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => bail!(
                "another `payoutd shadow` is recording in {name}; stop it, or add --report to read what it has"
            ),
            Err(TryLockError::Error(error)) => bail!("cannot lock {name} ({error})"),
        }
        let mut others = [TRACE, MARKET, CHART].into_iter().filter(|it| path.join(it).exists());
        if let Some(other) = others.next().filter(|_| !path.join(RECORDING).exists()) {
            bail!(
                "{name} has no recording, and its {other} would be overwritten; name a new folder"
            )
        }
        Ok(Self { path: path.to_owned(), handle, saved: load(path)? })
    }

    /// `None` if nothing is recorded there. It needs no lock.
    pub fn read(path: &Path) -> Result<Option<Recording>> {
        Ok(load(path)?.map(|(recording, _)| recording))
    }

    pub fn recording(&self) -> Option<&Recording> {
        self.saved.as_ref().map(|(recording, _)| recording)
    }

    /// Appends what is new in it.
    pub fn save(&mut self, recording: Recording) -> Result<()> {
        if self.recording() == Some(&recording) {
            return Ok(());
        }
        let (line, path) =
            (journal::line(self.recording(), &recording)?, self.path.join(RECORDING));
        let append = |end: u64| {
            let file = File::options().write(true).open(&path)?;
            file.set_len(end)?;
            file.write_all_at(format!("\n{line}").as_bytes(), end)?;
            file.sync_data()
        };
        let length = match self.saved {
            None => self.replace(RECORDING, &line).map(|()| line.len())?,
            Some((_, end)) => (append(end as u64).map(|()| end + 1 + line.len()))
                .with_context(|| format!("cannot write {}", path.display()))?,
        };
        self.saved = Some((recording, length));
        Ok(())
    }

    /// Writes the files that `replay` reads, and the chart, whose path it returns.
    pub fn export(&self, recording: &Recording, terms: &Terms, chart: &str) -> Result<PathBuf> {
        self.replace(TRACE, &trace_csv(recording, terms))?;
        self.replace(MARKET, &market_csv(recording))?;
        self.replace(CHART, chart)?;
        Ok(self.path.join(CHART))
    }

    fn replace(&self, name: &str, text: &str) -> Result<()> {
        let (path, draft) = (self.path.join(name), self.path.join(format!(".{name}.new")));
        let write = || {
            let mut options = File::options();
            let mut file =
                options.write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
            file.write_all(text.as_bytes())?;
            file.sync_all()?;
            std::fs::rename(&draft, &path)?;
            self.handle.sync_all()
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}

fn load(folder: &Path) -> Result<Option<(Recording, usize)>> {
    let file = folder.join(RECORDING);
    let bytes = match std::fs::read(&file) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        bytes => bytes.with_context(|| format!("cannot read {}", file.display()))?,
    };
    match journal::read(&bytes) {
        Ok(saved) => Ok(Some(saved)),
        Err(error) if error.is::<journal::Newer>() => {
            bail!("{} is from a newer payoutd; upgrade this one", file.display())
        }
        Err(error) => bail!(
            "{} is damaged ({}); restore it, or name a new folder",
            file.display(),
            printable(&format!("{error:#}"))
        ),
    }
}

/// Up to the tip, as the market has no later block. Each block has a row, which gives its estimate.
fn trace_csv(recording: &Recording, terms: &Terms) -> String {
    let mut text = "block,amount_sat,fee_rate\n".to_owned();
    for arrivals in recording.trace(terms).iter().filter(|it| it.block <= recording.height()) {
        let deposits = arrivals.deposits.iter().map(|&(value, _)| value);
        let payouts = arrivals.withdrawals.iter().map(|(output, _)| Sat::ZERO - output.amount);
        let amounts: Vec<Sat> = deposits.chain(payouts).collect();
        for Sat(amount) in if amounts.is_empty() { vec![Sat::ZERO] } else { amounts } {
            _ = writeln!(text, "{},{amount},{}", arrivals.block, arrivals.rate.decimal());
        }
    }
    text
}

fn market_csv(recording: &Recording) -> String {
    let mut text = "height,clearing_rate,estimate_6,next_block_rate,mempool_min_fee\n".to_owned();
    for row in market::rows(recording) {
        let rates = [row.clearing_rate, row.estimate, row.next_block_rate, row.mempool_min_fee];
        let cells = rates.map(|rate| rate.map(FeeRate::decimal).unwrap_or_default());
        _ = writeln!(text, "{},{}", row.height, cells.join(","));
    }
    text
}

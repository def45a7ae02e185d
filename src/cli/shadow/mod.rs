//! `shadow`: records a wallet that something else pays from, and says what payoutd would have paid.

mod report;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
pub use report::{chart, describe, write_chart};

use super::output::{Out, note, progress, warn};
use crate::daemon::until_stopped;
use crate::model::{BLOCK_INTERVAL, Cold, ColdError, quoted};
use crate::node::{NodeError, READ_METHODS};
use crate::plan::BLOCKS_PER_DAY;
use crate::settings::Settings;
use crate::shadow::{Folder, Recording, Terms, Watcher, compare};

/// Reading two weeks of blocks takes minutes, so the wallet is looked at and saved in between.
const BLOCKS_AT_ONCE: usize = 200;
/// How far a descriptor is followed, which is as far as a node's wallet looks ahead.
const EXCLUDED_ADDRESSES: u32 = 1000;

#[derive(clap::Args)]
pub struct ShadowArgs {
    /// Where the recording is kept. One that is there already is resumed
    #[arg(long, required_unless_present = "rpcwhitelist")]
    dir: Option<PathBuf>,
    /// Catch up with the node, report and exit
    #[arg(long)]
    once: bool,
    /// Report on the recording with the present settings, without the node, and change nothing
    #[arg(long, conflicts_with = "once")]
    report: bool,
    /// Leave out the transfers to this address or ranged descriptor, as those to treasury.cold are.
    /// May be repeated
    #[arg(long, value_name = "ADDRESS")]
    exclude: Vec<String>,
    /// Write the chart here as well
    #[arg(long, visible_alias = "chart", value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print the line for bitcoin.conf that allows this RPC user only the calls that are needed
    #[arg(long, value_name = "USER", num_args = 0..=1, default_missing_value = "shadow")]
    rpcwhitelist: Option<String>,
}

pub fn terms(settings: &Settings, exclude: &[String]) -> Result<Terms> {
    let named = |text: &String| -> Result<Cold, ColdError> {
        let cold: Cold = text.parse()?;
        cold.check(settings.node.network).map(|()| cold)
    };
    let named: Result<Vec<Cold>, _> = exclude.iter().map(named).collect();
    let named = named.context("--exclude needs an address or a ranged descriptor")?;
    let excluded = named.iter().chain(&settings.treasury.cold);
    let policy = settings.policy();
    let wait = policy.urgency.normal.max_wait.as_secs() / BLOCK_INTERVAL.as_secs();
    Ok(Terms {
        policy,
        wait_blocks: wait.min(7 * BLOCKS_PER_DAY as u64) as u16,
        deposit_confirmations: settings.chain.deposit_confirmations,
        excluded: excluded.flat_map(|cold| cold.scripts(0..EXCLUDED_ADDRESSES)).collect(),
    })
}

pub async fn shadow(args: ShadowArgs, config: &Path, out: Out) -> Result<()> {
    let (Some(dir), None) = (&args.dir, &args.rpcwhitelist) else {
        let user = args.rpcwhitelist.unwrap_or_default();
        let line = format!("rpcwhitelist={user}:{}", READ_METHODS.join(","));
        return out
            .show(&serde_json::json!({"line": line, "methods": READ_METHODS}), |_| line.clone());
    };
    let settings = Settings::load_without_database(config)?;
    settings.warnings.iter().for_each(|warning| warn(warning));
    let terms = terms(&settings, &args.exclude)?;
    let mut folder = (!args.report).then(|| Folder::take(dir)).transpose()?;
    let read = if args.report { Folder::read(dir)? } else { None };
    if let Some(Recording { network, wallet, .. }) =
        folder.as_ref().map_or(read.as_ref(), Folder::recording)
    {
        ensure!(
            (network, wallet) == (&settings.node.network, &settings.node.wallet),
            "{} holds a recording of the wallet {} on {network}; name another folder with --dir",
            dir.display(),
            quoted(wallet)
        );
    }
    if let Some(folder) = &mut folder {
        let mut recorder = Recorder { settings: &settings, folder };
        match args.once {
            true => recorder.catch_up().await?,
            false => _ = until_stopped(recorder.follow(&terms)).await?,
        }
    }
    let recording =
        folder.as_ref().map_or(read.as_ref(), Folder::recording).with_context(|| {
            format!(
                "{0} holds no recording; make one with `payoutd shadow --dir {0}`",
                dir.display()
            )
        })?;
    let spinner = progress("replaying");
    let comparison = compare(recording, &terms);
    drop(spinner);
    let exported =
        folder.as_ref().map(|folder| folder.export(recording, &terms, &chart(&comparison)));
    let exported = exported.transpose()?;
    write_chart(args.svg.as_deref(), || chart(&comparison))?;
    out.show(&comparison.report, |report| describe(report, args.svg.or(exported).as_deref()))
}

struct Recorder<'a> {
    settings: &'a Settings,
    folder: &'a mut Folder,
}

impl Recorder<'_> {
    async fn catch_up(&mut self) -> Result<()> {
        let spinner = progress("reading the wallet");
        let on_progress = |message| spinner.set_message(message);
        let watcher = Watcher::new(self.settings, &on_progress);
        loop {
            let mut recording = match self.folder.recording() {
                Some(before) => watcher.look(before).await?,
                None => watcher.look(&watcher.begin().await?).await?,
            };
            let has_more = watcher.read_blocks(&mut recording, BLOCKS_AT_ONCE).await;
            self.folder.save(recording)?;
            if !has_more? {
                return Ok(());
            }
        }
    }

    /// Outlasts the node's troubles, but for wrong settings that show at the start.
    async fn follow(&mut self, terms: &Terms) -> Result<()> {
        let (mut reported, mut trouble) = (None, None);
        loop {
            match self.catch_up().await.map_err(anyhow::Error::downcast::<NodeError>) {
                Ok(()) if trouble.take().is_some() => note("The node answers again."),
                Ok(()) => {}
                Err(Ok(error)) if reported.is_some() || error.may_pass() => {
                    let text = error.to_string();
                    if trouble.replace(text.clone()) != Some(text) {
                        warn(&format!("{error}; trying again"));
                    }
                }
                Err(Ok(error)) => return Err(error.into()),
                Err(Err(other)) => return Err(other),
            }
            if let Some(recording) = self.folder.recording().filter(|_| trouble.is_none())
                && reported.replace(recording.height()) != Some(recording.height())
            {
                let comparison = compare(recording, terms);
                self.folder.export(recording, terms, &chart(&comparison))?;
                note(&report::in_brief(&comparison.report));
            }
            tokio::time::sleep(self.settings.cycle).await;
        }
    }
}

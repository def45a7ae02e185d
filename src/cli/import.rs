//! `import`: queues the payouts of a file.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use serde::Serialize;

use super::context::actor;
use super::output::{Out, progress, warn};
use crate::files::{self, Faults, PayoutFormat, PayoutList};
use crate::model::{Priority, Sat, Timestamp, Unit};
use crate::queue::{Queue, describe_conflict};

#[derive(Args)]
pub struct ImportArgs {
    /// Columns id, address, amount_sat or amount_btc, and optionally currency, priority, subtract_fee, label and metadata; - reads standard input
    file: PathBuf,
    /// The unit of amounts, if the file states none
    #[arg(long, ignore_case = true)]
    unit: Option<Unit>,
    /// Goes before each id; without an id column, rows are numbered from 1
    #[arg(long, value_name = "TEXT")]
    id_prefix: Option<String>,
    /// For rows that state none
    #[arg(long, default_value = "normal")]
    priority: Priority,
    /// Take each payout's share of the fee out of its amount, in rows that do not say
    #[arg(long)]
    subtract_fee: bool,
    /// Check the file and show its count and total, but queue nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(Serialize)]
struct Imported {
    count: usize,
    total_sat: Sat,
    new: usize,
    new_sat: Sat,
    dry_run: bool,
    ignored: Vec<String>,
    /// If the wallet cannot pay the list, as when it is in the wrong unit.
    warning: Option<String>,
}

pub async fn import(queue: &Queue, args: ImportArgs, out: Out) -> Result<()> {
    let spinner = progress("reading");
    let ImportArgs { file, unit, id_prefix, priority, subtract_fee, dry_run } = args;
    let format = PayoutFormat {
        network: queue.settings.node.network,
        unit,
        id_prefix: id_prefix.as_deref(),
        priority,
        subtract_fee,
    };
    let PayoutList { payouts, ignored } =
        files::load_payouts(&file, &format).context("nothing was queued")?;
    spinner.suspend(|| ignored.iter().for_each(|note| warn(note)));
    let lines: Vec<u64> = payouts.iter().map(|&(line, _)| line).collect();
    let payouts = payouts.into_iter().map(|(_, payout)| payout).collect();
    spinner.set_message(format!("queueing {} payouts", lines.len()));
    let submissions = [queue.submission(payouts, actor())];
    let total_sat = submissions[0].entries.iter().map(|entry| entry.payout.amount).sum();
    let warning = queue.warning_of_funds(total_sat).await?;
    let receipt = queue
        .store
        .submit(&submissions, Timestamp::now(), dry_run)
        .await?
        .pop()
        .context("the import was lost")?;
    let [submission] = &submissions;
    let is_new = receipt.map_err(|conflicts| {
        let mut faults = Faults::default();
        conflicts.iter().for_each(|conflict| {
            faults.add(lines[conflict.place], describe_conflict(submission, conflict))
        });
        anyhow::Error::new(faults).context("nothing was queued")
    })?;
    drop(spinner);
    let amounts = submission.entries.iter().map(|entry| entry.payout.amount);
    let new: Vec<Sat> =
        amounts.zip(is_new).filter_map(|(amount, is_new)| is_new.then_some(amount)).collect();
    let imported = Imported {
        count: lines.len(),
        total_sat,
        warning: warning.filter(|_| !new.is_empty()),
        new: new.len(),
        new_sat: new.into_iter().sum(),
        dry_run,
        ignored,
    };
    imported.warning.iter().for_each(|warning| warn(warning));
    out.show(&imported, |Imported { count, total_sat, new, new_sat, .. }| {
        let verb = if dry_run { "Would queue" } else { "Queued" };
        format!("Payouts in the file: {count}, for {total_sat}. {verb} {new}, for {new_sat}; known already: {}.", count - new)
    })
}

//! `audit`, `dismiss`, `recall` and `consolidate`.

use std::time::Duration;

use anyhow::{Context, Result};
use bitcoin::Txid;
use serde_json::json;

use super::context::actor;
use super::output::{Out, Reported, fields, or_blank, progress, table};
use super::run::until_answered;
use crate::audit::{self, Report};
use crate::model::{BatchState, FeeRate, Moment};
use crate::node::Bitcoind;
use crate::queue::Queue;
use crate::store::Dismissal;

/// A table for people shows this many unexplained outputs.
const SHOWN: usize = 20;

#[derive(clap::Subcommand)]
pub enum RecoveryCommand {
    /// Hold the records against the wallet's own history
    Audit,
    /// Declare a transaction, or all history before a date, to be no payout's payment
    #[command(group = clap::ArgGroup::new("what").required(true))]
    Dismiss {
        /// A transaction that was made outside payoutd
        #[arg(group = "what")]
        txid: Option<Txid>,
        /// All that was mined before this: 2026-01-31, 2026-01-31T12:00:00Z, or now
        #[arg(long, group = "what", value_parser = moment, value_name = "DATE")]
        before: Option<Moment>,
    },
    /// End a signed batch, by spending its coins back to the wallet
    Recall {
        /// The batch's number, or the txid of one of its versions
        batch: String,
    },
    /// Sweep small coins now, within the limits of [consolidation]
    Consolidate {
        /// In sat/vB; the default is what a patient payout would bid
        #[arg(long, value_name = "RATE")]
        fee_rate: Option<FeeRate>,
    },
}

fn moment(text: &str) -> Result<Moment, &'static str> {
    if text == "now" {
        return Ok(Moment::now());
    }
    let parsed = humantime::parse_rfc3339_weak(text)
        .or_else(|_| humantime::parse_rfc3339(&format!("{text}T00:00:00Z")));
    parsed.map(Moment::from).map_err(
        |_| "write a date like 2026-01-31, a time in UTC like 2026-01-31T12:00:00Z, or now",
    )
}

pub async fn run(queue: &Queue, command: RecoveryCommand, out: Out) -> Result<()> {
    match command {
        RecoveryCommand::Audit => audit(queue, out).await,
        RecoveryCommand::Dismiss { txid, before } => {
            let dismissal = txid.map(Dismissal::Transaction).or(before.map(Dismissal::MinedBefore));
            let freed = queue
                .dismiss(dismissal.context("name a txid, or pass --before")?, &actor())
                .await?;
            out.show(&json!({"released": freed}), |_| {
                format!("Dismissed. Payouts that this unblocks: {freed}.")
            })
        }
        RecoveryCommand::Recall { batch } => recall(queue, &batch, out).await,
        RecoveryCommand::Consolidate { fee_rate } => consolidate(queue, fee_rate, out).await,
    }
}

async fn audit(queue: &Queue, out: Out) -> Result<()> {
    let (node, spinner) = (Bitcoind(queue.settings.node.clone()), progress("reading the records"));
    let tell = |read| spinner.set_message(format!("reading the wallet: {read} entries so far"));
    let report = audit::audit(&node, &queue.store, node.0.network, tell).await?;
    drop(spinner);
    out.show(&report, describe)?;
    match report.finding_count {
        0 => Ok(()),
        count => {
            Err(Reported(format!("the records and the wallet disagree; findings: {count}")).into())
        }
    }
}

fn describe(report: &Report) -> String {
    let summary = fields([
        (
            "Verdict",
            if report.ok { "the records agree with the wallet" } else { "they disagree" }
                .to_owned(),
        ),
        ("Confirmed payouts", report.confirmed_payouts.to_string()),
        ("Fees", report.fee_sat.to_string()),
        (
            "Unexplained outputs",
            format!("{}, for {}", report.unexplained_count, report.unexplained_sat),
        ),
    ]);
    let findings = report.findings.iter().map(|finding| {
        let output =
            format!("{}{}", finding.txid, or_blank(finding.vout.map(|vout| format!(":{vout}"))));
        format!(
            "\n{}: payout {}, at {output}\n  {}",
            finding.kind,
            or_blank(finding.payout_id.as_ref()),
            finding.detail
        )
    });
    let rows = report.unexplained.iter().take(SHOWN).map(|output| {
        vec![
            format!("{}:{}", output.txid, output.vout),
            or_blank(output.address.as_ref()),
            output.amount_sat.grouped(),
        ]
    });
    let unexplained = (report.unexplained_count > 0)
        .then(|| format!("\n{}", table(&["UNEXPLAINED", "ADDRESS", ">SAT"], rows)));
    let more =
        (report.unexplained_count > SHOWN).then(|| "and more; --json lists up to 1,000".to_owned());
    [summary]
        .into_iter()
        .chain(findings)
        .chain(unexplained)
        .chain(more)
        .collect::<Vec<_>>()
        .join("\n")
}

async fn recall(queue: &Queue, name: &str, out: Out) -> Result<()> {
    let store = &queue.store;
    let (id, _) = queue.batch_named(name).await?;
    let before = store.latest_version(id).await?;
    queue.order_recall(id, &actor()).await?;
    // The order is on record, so it stands even if no cycle can run now.
    let asked_at = Moment::now();
    let has_cycled = async || Ok(store.wallet().await?.cycle_at.is_some_and(|at| at >= asked_at));
    let trouble =
        until_answered(queue, "recalling", Duration::from_secs(15), has_cycled).await.err();
    let (batch, is_replaced) = (
        store.batch(id).await?.context("the batch is gone")?,
        store.latest_version(id).await? != before,
    );
    let finality = queue.settings.chain.finality;
    out.show(&batch, |batch| match (batch.state, trouble) {
        (BatchState::Dissolved, _) => format!("Batch {id} was never signed. Its payouts are back in the queue."),
        (_, Some(trouble)) => format!("The recall of batch {id} is on record, and the next cycle makes it: {trouble:#}."),
        _ => format!(
            "Batch {id} {}. Until that has {finality} confirmations it could still be paid; then its payouts are \
             blocked, for you to cancel or release. {}",
            if is_replaced { "has a new version that pays nobody" } else { "is to be replaced by a version that pays nobody" },
            or_blank(batch.reason.as_ref().map(|reason| format!("Note: {reason}.")))
        ),
    })
}

async fn consolidate(queue: &Queue, rate: Option<FeeRate>, out: Out) -> Result<()> {
    queue.order_sweep(rate, &actor()).await?;
    let patience = queue.settings.node.timeout * 2;
    until_answered(queue, "sweeping", patience, || queue.is_sweep_answered()).await?;
    let sweeps = queue.swept().await?;
    out.show(&sweeps, |sweeps| {
        let line = |batch: &crate::store::BatchView| {
            format!("Batch {} sweeps for {}. {}", batch.id, batch.fee_sat, batch.note())
        };
        sweeps.iter().map(line).collect::<Vec<_>>().join("\n")
    })
}

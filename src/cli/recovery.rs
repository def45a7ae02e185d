//! `audit`, `dismiss`, `recall` and `consolidate`.

use std::time::Duration;

use anyhow::{Context, Result};

use super::context::actor;
use super::output::{Out, Reported, fields, or_blank, progress, table, warn};
use super::run::{stand_in, until_answered};
use crate::audit::{self, Report};
use crate::ledger::{Kept, Spend, WhyKept};
use crate::model::{BatchState, CoinName, FeeRate, Timestamp};
use crate::node::Bitcoind;
use crate::queue::{OutputPrefix, Queue};
use crate::store::{Dismissal, DismissalOrder, Dismissed};

/// A table for people shows this many unexplained outputs.
const SHOWN: usize = 20;
/// How long a command waits for the daemon's next cycle.
const TIMEOUT: Duration = Duration::from_secs(15);

#[derive(clap::Subcommand)]
pub enum RecoveryCommand {
    /// Hold the records against the wallet's own history
    Audit,
    /// Declare an output, a transaction, or those mined before a date, to be no payout's payment
    #[command(group = clap::ArgGroup::new("what").required(true))]
    Dismiss {
        /// A transaction that was made outside payoutd, or one of its outputs; eight digits are enough
        #[arg(group = "what", value_name = "TXID[:VOUT]")]
        txid: Option<OutputPrefix>,
        /// All mined before this, but for what may be a payout's: 2026-01-31, 2026-01-31T12:00:00Z, or now
        #[arg(long, group = "what", value_parser = mined_before, value_name = "DATE")]
        before: Option<Dismissal>,
        /// Why; only the CLI and admin tokens can read it
        #[arg(long, value_name = "TEXT")]
        note: Option<String>,
        /// Only show what it would cover
        #[arg(long)]
        dry_run: bool,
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

fn mined_before(text: &str) -> Result<Dismissal, &'static str> {
    if text == "now" {
        return Ok(Dismissal::AllMined);
    }
    let parsed = humantime::parse_rfc3339_weak(text)
        .or_else(|_| humantime::parse_rfc3339(&format!("{text}T00:00:00Z")));
    parsed.map(|time| Dismissal::MinedBefore(time.into())).map_err(
        |_| "write a date like 2026-01-31, a time in UTC like 2026-01-31T12:00:00Z, or now",
    )
}

pub async fn run(queue: &Queue, command: RecoveryCommand, out: Out) -> Result<()> {
    match command {
        RecoveryCommand::Audit => audit(queue, out).await,
        RecoveryCommand::Dismiss { txid, before, note, dry_run } => {
            // Without the node, what was read last will do, if the queue finds that recent enough.
            if let Err(error) = read_wallet(queue).await {
                warn(&format!("the wallet could not be read: {error:#}"));
            }
            let dismissal = match txid {
                Some(prefix) => queue.dismissal_of(&prefix).await?,
                None => before.context("name a txid, or pass --before")?,
            };
            let order = DismissalOrder { dismissal, note, is_dry_run: dry_run };
            out.show(&queue.dismiss(order, &actor()).await?, |it| describe_dismissal(it, dry_run))
        }
        RecoveryCommand::Recall { batch } => recall(queue, &batch, out).await,
        RecoveryCommand::Consolidate { fee_rate } => consolidate(queue, fee_rate, out).await,
    }
}

/// Brings the records up to date before a decision: by the daemon, or in its place if none is running.
pub async fn read_wallet(queue: &Queue) -> Result<()> {
    let _spinner = progress("reading the wallet");
    if !stand_in(queue, async |daemon| daemon.read_wallet(Timestamp::now()).await).await? {
        queue.await_reading().await?;
    }
    Ok(())
}

/// Has a cycle act on a decision. That is on record, so it stands even if none can run now.
pub async fn act_now(queue: &Queue, doing: &'static str) {
    let asked_at = Timestamp::now();
    let cycle = async {
        queue.store.nudge().await?;
        until_answered(queue, doing, TIMEOUT, || queue.has_cycled_since(asked_at)).await
    };
    if let Err(error) = cycle.await {
        warn(&format!("it is on record, and the next cycle acts on it: {error:#}"));
    }
}

fn describe_dismissal(answer: &Dismissed, is_dry_run: bool) -> String {
    let Dismissed { released, dismissed_count, dismissed_sat, kept_count, .. } = *answer;
    let row = |spend: &Spend, last: String| {
        vec![
            CoinName { txid: spend.txid, vout: spend.vout }.to_string(),
            spend.amount_sat.grouped(),
            last,
        ]
    };
    let why = |kept: &Kept| match kept.why {
        WhyKept::MayBePayment => {
            format!("may have paid payout {}", or_blank(kept.payout_id.as_ref()))
        }
        WhyKept::Unconfirmed => "is in no block".to_owned(),
        WhyKept::Later => "came later".to_owned(),
    };
    let mut parts = vec![format!(
        "{} {dismissed_count}, for {dismissed_sat}. Payouts that this unblocks: {released}.",
        if is_dry_run {
            "Nothing was changed. Transactions that it covers:"
        } else {
            "Dismissed transactions:"
        },
    )];
    if dismissed_count > 0 {
        let rows = answer.dismissed.iter().take(SHOWN).map(|it| row(it, it.seen_at.to_string()));
        parts.push(table(&["COVERED", ">SAT", "SEEN"], rows));
    }
    if kept_count > 0 {
        let rows = answer.kept.iter().take(SHOWN).map(|kept| row(&kept.spend, why(kept)));
        parts.push(table(&["NOT COVERED", ">SAT", "BECAUSE IT"], rows));
        parts.push(format!(
            "Not covered: {kept_count}. Resolve their payouts, or dismiss each output as TXID:VOUT once you have looked at it."
        ));
    }
    if dismissed_count.max(kept_count) > SHOWN {
        parts.push(format!("Each table shows {SHOWN}; --json lists up to 1,000."));
    }
    parts.join("\n\n")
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
        ("Confirmed transfers", report.confirmed_transfers.to_string()),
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
            "\n{}: {}at {output}\n  {}",
            finding.kind,
            or_blank(finding.payout_id.as_ref().map(|id| format!("payout {id}, "))),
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
    let asked_at = Timestamp::now();
    let has_cycled = || queue.has_cycled_since(asked_at);
    let trouble = until_answered(queue, "recalling", TIMEOUT, has_cycled).await.err();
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
    let time_limit = queue.settings.node.timeout * 2;
    until_answered(queue, "sweeping", time_limit, || queue.is_sweep_answered()).await?;
    let sweeps = queue.swept().await?;
    out.show(&sweeps, |sweeps| {
        let line = |batch: &crate::store::BatchView| {
            format!("Batch {} sweeps for {}. {}", batch.id, batch.fee_sat, batch.note())
        };
        sweeps.iter().map(line).collect::<Vec<_>>().join("\n")
    })
}

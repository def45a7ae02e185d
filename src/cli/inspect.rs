//! `show` and `batch`: all about one payout, or one batch.

use anyhow::Result;

use super::output::{Out, fields, listing, note, or_blank, table};
use crate::model::{FeeRate, Timestamp};
use crate::queue::phrases::{candidate_note, relative};
use crate::queue::{BatchDetail, PayoutDetail, Problem, Queue};
use crate::store::{Candidate, PayoutView, VersionView};

fn when(moment: Option<Timestamp>) -> String {
    or_blank(moment.map(|moment| format!("{moment} ({})", relative(moment))))
}

fn remedies(problem: Option<Problem>) -> String {
    or_blank(problem.map(|problem| problem.commands.join("   or   ")))
}

fn paragraphs<const N: usize>(parts: [Option<String>; N]) -> String {
    parts.into_iter().flatten().collect::<Vec<_>>().join("\n\n")
}

pub async fn payout(queue: &Queue, id: &str, out: Out) -> Result<()> {
    out.show(
        &queue.payout_detail(&queue.id_meant(id).await?).await?,
        |PayoutDetail { payout, candidates, events, .. }| {
            let row = |one: &Candidate| {
                vec![
                    format!("{}:{}", one.txid, one.vout),
                    one.amount_sat.grouped(),
                    candidate_note(one),
                ]
            };
            let headings = ["OTHER PAYMENTS TO ITS ADDRESS", ">SAT", ""];
            paragraphs([
                Some(payout_fields(payout)),
                (!candidates.is_empty()).then(|| table(&headings, candidates.iter().map(row))),
                Some(listing(events)),
            ])
        },
    )
}

fn payout_fields(payout: &PayoutView) -> String {
    let output = payout.txid.as_ref().zip(payout.vout).map(|(txid, vout)| format!("{txid}:{vout}"));
    let finality = if payout.is_final { "final" } else { "the txid may still change" };
    let depth = output.is_some().then(|| format!("{}; {finality}", payout.confirmations));
    let arrives =
        payout.received_sat.map_or("less its share of the fee".to_owned(), |it| it.to_string());
    fields([
        (if payout.is_transfer { "Transfer" } else { "Payout" }, payout.id.clone()),
        ("State", payout.state.to_string()),
        ("Reason", or_blank(payout.reason.as_ref())),
        ("Run", remedies(Problem::of_payout(payout))),
        ("Amount", payout.amount_sat.to_string()),
        ("Arrives", or_blank(payout.subtract_fee.then_some(arrives))),
        ("Address", payout.address.clone()),
        ("Priority", payout.priority.to_string()),
        ("Metadata", or_blank(payout.metadata.as_ref())),
        ("Due", when(payout.due_at)),
        ("Expected", when(payout.expected_at)),
        ("Deadline", or_blank(payout.deadline_height.map(|height| format!("block {height}")))),
        ("Confirmed", when(payout.confirmed_at)),
        ("Batch", or_blank(payout.batch)),
        ("Confirmations", or_blank(depth)),
        ("Output", or_blank(output)),
        ("Fee share", or_blank(payout.fee_sat)),
    ])
}

pub async fn batch(queue: &Queue, name: &str, out: Out) -> Result<()> {
    let detail = queue.batch_detail(queue.batch_named(name).await?.0).await?;
    if let Ok(txid) = name.parse() {
        queue.caveat(&txid).await?.iter().for_each(|caveat| note(caveat));
    }
    out.show(&detail, |BatchDetail { batch, package, transactions, payout_details, events }| {
        let package = package.as_ref().map(|it| {
            let ancestors: Vec<_> = it.ancestors.iter().map(ToString::to_string).collect();
            format!("{}; batch {} lifts batch {}", it.fee_rate, it.child, ancestors.join(", "))
        });
        let summary = fields([
            ("Batch", batch.id.to_string()),
            ("Method", batch.method.to_string()),
            ("State", batch.state.to_string()),
            ("Note", batch.note()),
            ("Amount", batch.amount_sat.to_string()),
            ("Left out", batch.left_out.join(", ")),
            ("Fee", batch.fee_sat.to_string()),
            ("Bid", or_blank(batch.fee_rate)),
            ("Package", or_blank(package)),
            ("Deadline", or_blank(batch.deadline_height.map(|height| format!("block {height}")))),
            ("Confirmations", or_blank(batch.txid.as_ref().map(|_| batch.confirmations))),
            ("Parent", or_blank(batch.parent)),
        ]);
        paragraphs([
            Some(summary),
            (!transactions.is_empty()).then(|| versions(transactions)),
            (!payout_details.is_empty()).then(|| listing(payout_details)),
            Some(listing(events)),
        ])
    })
}

fn versions(versions: &[VersionView]) -> String {
    let row = |version: &VersionView| {
        vec![
            version.state.to_string(),
            version.payout_count.to_string(),
            version.fee_sat.grouped(),
            or_blank(version.fee_rate.map(FeeRate::decimal)),
            or_blank(version.txid.as_ref()),
        ]
    };
    table(&["VERSION", ">PAYOUTS", ">FEE", ">SAT/VB", "TXID"], versions.iter().map(row))
}

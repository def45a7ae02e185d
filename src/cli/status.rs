//! `status`, for people.

use super::output::{fields, or_blank, table};
use crate::model::{Moment, PayoutState};
use crate::queue::Status;

/// More held batches or problems than this are only counted.
const LINES: usize = 10;

fn ago(moment: Moment) -> String {
    let seconds = std::time::Duration::from_secs(Moment::now().since(moment).as_secs());
    format!("{} ago", humantime::format_duration(seconds))
}

fn section(title: &str, lines: &[String]) -> Option<String> {
    let shown = lines.iter().take(LINES).map(|line| format!("\n  {line}")).collect::<String>();
    let more = or_blank((lines.len() > LINES).then_some("\n  and more; see `payoutd batches`"));
    (!lines.is_empty()).then(|| format!("{title}{shown}{more}"))
}

pub fn describe(status: &Status) -> String {
    let daemon = if status.daemon_running { "running" } else { "not running" };
    let coins = or_blank(status.coins.map(|coins| format!(", {coins} coins when last listed")));
    let head = fields([
        (
            "Daemon",
            format!(
                "{daemon}, {}",
                status
                    .cycle_at
                    .map_or("no cycle yet".to_owned(), |at| format!("last cycle {}", ago(at)))
            ),
        ),
        (
            "Wallet",
            format!(
                "{} on {}{}",
                status.wallet,
                status.network,
                or_blank(status.tip_height.map(|tip| format!(", block {tip}")))
            ),
        ),
        ("Balance", or_blank(status.balance_sat.map(|balance| format!("{balance}{coins}")))),
        (
            "Fee rate",
            or_blank(status.fee_rates.map(|r| {
                format!("{} (high {}, low {})", r.normal, r.high.decimal(), r.low.decimal())
            })),
        ),
        (
            "Fees paid",
            format!(
                "{}{}",
                status.confirmed_fee_sat,
                or_blank(status.fee_per_payout_sat.map(|each| format!(", {each} a payout")))
            ),
        ),
        ("Fees pending", status.pending_fee_sat.to_string()),
        (
            "Webhook",
            or_blank(
                (status.undelivered_events > 0)
                    .then(|| format!("{} events to deliver", status.undelivered_events)),
            ),
        ),
    ]);
    let payouts = status.payouts.iter().map(|total| {
        let oldest = status.oldest_queued_at.filter(|_| total.state == PayoutState::Queued);
        let note = or_blank(oldest.map(|at| format!("the oldest came {}", ago(at))));
        vec![total.state.to_string(), total.count.to_string(), total.amount_sat.grouped(), note]
    });
    let methods = status.methods.iter().map(|total| {
        vec![total.method.to_string(), total.count.to_string(), total.fee_sat.grouped()]
    });
    let held = status.held_batches.iter().map(|batch| {
        format!("batch {}, of {} payouts, {}", batch.id, batch.payouts.len(), batch.note())
    });
    let parts = [
        Some(head),
        section("Needs attention", &status.problems()),
        Some(table(&["PAYOUTS", ">COUNT", ">SAT", ""], payouts)),
        section("Held", &held.collect::<Vec<_>>()),
        (!status.methods.is_empty())
            .then(|| table(&["CONFIRMED BATCHES", ">COUNT", ">FEES"], methods)),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join("\n\n")
}

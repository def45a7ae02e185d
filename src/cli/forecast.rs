//! `plan` and `quote`: what would happen, and what it would cost.

use std::collections::BTreeMap;

use anyhow::Result;

use super::output::{Out, or_blank, table, while_waiting};
use super::run::daemon;
use crate::daemon::{PlannedBatch, Preview};
use crate::model::{Priority, Sat, Timestamp};
use crate::queue::Queue;
use crate::queue::phrases::{counted, relative};

/// A row names this many of its payouts. The JSON has them all.
const NAMED: usize = 50;

pub async fn plan(queue: &Queue, flush: bool, out: Out) -> Result<()> {
    let preview = while_waiting("planning", daemon(queue).preview(Timestamp::now(), flush)).await?;
    out.show(&preview, |preview| {
        let mut lines = vec![match &preview.trouble {
            Some(trouble) => format!("Nothing would be sent: {trouble}."),
            None if preview.batches.is_empty() => "Nothing new would be sent.".to_owned(),
            None => batches(preview),
        }];
        let waiting = preview.waiting.iter();
        lines.extend(waiting.map(|it| format!("Payout {} would wait: {}.", it.id, it.reason)));
        let mut blocked = BTreeMap::new();
        preview.blocked.iter().for_each(|it| *blocked.entry(&it.reason).or_default() += 1);
        lines.extend(blocked.into_iter().map(|(reason, count)| {
            format!("{} would be blocked (--json names them): {reason}.", counted(count, "payout"))
        }));
        lines.extend(preview.no_sweeps.iter().map(|why| format!("Note: {why}.")));
        if preview.not_due > 0 {
            let count = preview.not_due;
            lines.push(format!("Not due yet: {count}. `payoutd plan --flush` includes them."));
        }
        lines.join("\n")
    })
}

fn batches(preview: &Preview) -> String {
    let rows = (1..).zip(&preview.batches).map(|(number, batch)| {
        vec![
            format!("{number}"),
            batch.method.to_string(),
            or_blank(batch.replaces),
            batch.payouts.len().to_string(),
            batch.inputs_sat.len().to_string(),
            batch.amount_sat.grouped(),
            batch.change_sat.iter().copied().sum::<Sat>().grouped(),
            batch.fee_sat.grouped(),
            batch.fee_rate.decimal(),
            names(&batch.payouts),
        ]
    });
    let headings = [
        ">#",
        "METHOD",
        ">REPLACES",
        ">PAYOUTS",
        ">INPUTS",
        ">SAT",
        ">CHANGE",
        ">FEE",
        ">SAT/VB",
        "IDS",
    ];
    let why = |(number, batch): (usize, &PlannedBatch)| {
        let steps = batch.steps.iter().map(|tried| format!("\n  {}: {}", tried.step, tried.reason));
        (!batch.steps.is_empty())
            .then(|| format!("\nHow {number} was chosen:{}", steps.collect::<String>()))
    };
    table(&headings, rows) + &(1..).zip(&preview.batches).filter_map(why).collect::<String>()
}

fn names(ids: &[String]) -> String {
    match ids.split_at_checked(NAMED) {
        Some((named, rest @ [_, ..])) => format!("{} and {} more", named.join(", "), rest.len()),
        _ => ids.join(", "),
    }
}

pub async fn quote(
    queue: &Queue,
    address: Option<&str>,
    priority: Priority,
    out: Out,
) -> Result<()> {
    out.show(&queue.quote(address, priority).await?, |quote| {
        let when = quote
            .expected_at
            .map_or("Nothing is being paid now; see `payoutd status`.".to_owned(), |at| {
                format!("It should be mined {}.", relative(at))
            });
        format!(
            "About {} with the present queue, or {} alone, at {}.\nExpect {} to {}. {when}",
            quote.fee_sat,
            quote.fee_alone_sat,
            quote.fee_rate,
            quote.fee_low_sat,
            quote.fee_high_sat
        )
    })
}

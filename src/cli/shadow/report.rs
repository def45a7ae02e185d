//! The wallet beside payoutd, for people.

use std::path::Path;

use anyhow::{Context, Result};

use crate::chart::{Chart, svg};
use crate::cli::output::{fields, or_blank, table};
use crate::model::Sat;
use crate::queue::phrases::counted;
use crate::shadow::{Comparison, Report, Side};

pub fn chart(Comparison { report, clearing, .. }: &Comparison) -> String {
    let both = |title, value: fn(&(Sat, usize)) -> i64| {
        let line = |side: &Side| side.timeline.iter().map(|(&at, it)| (at, value(it))).collect();
        Chart::counting(title, line(&report.payoutd)).beside_wallet(line(&report.wallet))
    };
    let charts = [
        both("Fees so far, sat", |(fee, _)| fee.0),
        both("UTXOs", |&(_, utxos)| utxos as i64),
        Chart::of_rates(clearing.iter().copied()),
    ];
    svg(&charts).into_string()
}

pub fn write_chart(path: Option<&Path>, chart: impl FnOnce() -> String) -> Result<()> {
    let Some(path) = path else { return Ok(()) };
    std::fs::write(path, chart()).with_context(|| format!("cannot write {}", path.display()))
}

fn verdict(report: &Report) -> String {
    let (wallet, payoutd) = (report.wallet_cost_sat.0, report.payoutd_cost_sat.0);
    if report.payouts == 0 || wallet <= 0 {
        return "The wallet has paid nobody yet, so there is nothing to compare.".to_owned();
    }
    let gap = (wallet - payoutd).abs();
    format!(
        "payoutd would have cost {} {} than the wallet did ({:.0}%).",
        Sat(gap),
        if payoutd <= wallet { "less" } else { "more" },
        100.0 * gap as f64 / wallet as f64
    )
}

pub(super) fn in_brief(report: &Report) -> String {
    let height = report.first_block + report.blocks - 1;
    format!(
        "Block {height}, {} so far. {}",
        counted(report.payouts as i64, "payout"),
        verdict(report)
    )
}

fn period(report: &Report) -> String {
    let Report { first_block, blocks, from, to, .. } = report;
    match blocks {
        0 => format!("begins with block {first_block}"),
        _ => format!("{from} to {to}, blocks {first_block} to {}", first_block + blocks - 1),
    }
}

fn sides(report: &Report) -> String {
    let row = |name: &str, cell: &dyn Fn(&Side) -> String| {
        vec![name.to_owned(), cell(&report.wallet), cell(&report.payoutd)]
    };
    let percent = |share: f64| format!("{:.1}%", (share * 1000.0).floor() / 10.0);
    let later = format!("Spending the extra UTXOs at {}", report.later_rate);
    let on_time = format!("Confirmed within {} blocks", report.deadline_blocks);
    let costs = [report.wallet_cost_sat, report.payoutd_cost_sat].map(|cost| cost.to_string());
    let unpaid = row("Payouts it could not fund", &|side| match side.unpaid {
        0 => "0".to_owned(),
        unpaid => format!("{unpaid}, charged {}", side.unpaid_cost_sat),
    });
    let rows = [
        Some(row("Fees", &|side| side.fee_sat.to_string())),
        Some(row(&later, &|side| side.utxo_cost_sat.to_string())),
        Some(unpaid).filter(|_| report.payoutd.unpaid > 0),
        Some([&["Cost".to_owned()], &costs[..]].concat()),
        Some(row(&on_time, &|side| side.on_time.map_or("unknown".to_owned(), percent))),
        Some(row("Blocks waited, median and 99th percentile", &|side| {
            side.wait.map_or("unknown".to_owned(), |it| {
                format!("{} and {}", it.median_blocks, it.p99_blocks)
            })
        })),
        Some(row("Payouts whose txid changed", &|side| {
            side.changed_txid_share.map_or("unknown".to_owned(), percent)
        })),
        Some(row("Payouts still unconfirmed", &|side| side.unconfirmed.to_string())),
        Some(row("Transactions", &|side| side.transactions.to_string())),
        Some(row("UTXOs left", &|side| side.utxos.to_string())),
    ];
    table(&["", ">The wallet", ">payoutd"], rows.into_iter().flatten())
}

pub fn describe(report: &Report, chart: Option<&Path>) -> String {
    let Report { blocks, blocks_watched, blocks_pruned, transfers, transfers_sat, .. } = *report;
    let if_any = |count: usize, text: String| or_blank((count > 0).then_some(text));
    let heading = fields([
        ("Period", period(report)),
        ("Mempool seen", format!("before {blocks_watched} of {}", counted(blocks.into(), "block"))),
        (
            "Pruned",
            if_any(
                blocks_pruned,
                format!("{blocks_pruned} of them, taken to clear at the estimate"),
            ),
        ),
        ("Payouts", report.payouts.to_string()),
        (
            "Left out",
            if_any(
                transfers,
                format!("{transfers_sat} in {}", counted(transfers as i64, "transfer")),
            ),
        ),
        ("payoutd's change", report.change_type.to_string()),
        ("Chart", or_blank(chart.map(Path::display))),
    ]);
    match report.payouts {
        0 => format!("{heading}\n\n{}", verdict(report)),
        _ => format!("{heading}\n\n{}\n\n{}", sides(report), verdict(report)),
    }
}

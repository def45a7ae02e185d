//! A replay's result, for people.

use serde_json::{Map, Value, json};

use crate::chart::{Chart, svg};
use crate::cli::output::{fields, or_blank};
use crate::model::{Priority, Sat};
use crate::shadow::{Comparison, Side};
use crate::sim::{self, Replay};

/// Shadow mode's fields and a replay's. Of a name that both have, the replay's meaning holds.
pub(super) fn with_report(
    Comparison { report, replay, .. }: &Comparison,
) -> serde_json::Result<Value> {
    let Side { fee_sat, utxos, utxo_weight, .. } = report.wallet;
    let lifetime = fee_sat + replay.closing_rate.fee(bitcoin::Weight::from_wu(utxo_weight));
    let actual = json!({"fee_sat": fee_sat, "coins_left": utxos, "lifetime_cost_sat": lifetime});
    let mut fields = Map::from_iter([("actual".to_owned(), actual)]);
    for part in [serde_json::to_value(report)?, serde_json::to_value(replay)?] {
        fields.extend(serde_json::from_value::<Map<_, _>>(part)?);
    }
    Ok(fields.into())
}

pub fn per_payout(cost: Sat, payouts: usize) -> String {
    format!(
        "{cost}{}",
        or_blank(
            cost.0.checked_div(payouts as i64).map(|each| format!(", {} a payout", Sat(each)))
        )
    )
}

pub(super) fn chart(replay: &Replay) -> String {
    let series = |value: fn(&sim::Snapshot) -> i64| {
        replay.timeline.iter().map(|at| (at.block, value(at))).collect()
    };
    let charts = [
        Chart::of_rates(replay.timeline.iter().map(|at| (at.block, at.fee_rate))),
        Chart::counting("Coins in the wallet", series(|at| at.coins as i64)),
        Chart::counting("Fees so far, sat", series(|at| at.fee_sat.0)),
    ];
    svg(&charts).into_string()
}

fn on_time(bidding: &sim::Bidding) -> String {
    let share = |priority: Priority| {
        let count = bidding.on_time[priority];
        let tenths = (count.on_time * 1000).checked_div(count.mined)?;
        Some(format!("{}.{}% of {} {priority}", tenths / 10, tenths % 10, count.mined))
    };
    Priority::ALL.into_iter().filter_map(share).collect::<Vec<_>>().join(", ")
}

fn versions(bidding: &sim::Bidding) -> String {
    let hundredths = bidding.versions_sent * 100 / bidding.versions_mined.max(1);
    format!("{}.{:02} sent for each batch that was mined", hundredths / 100, hundredths % 100)
}

pub(super) fn describe(replay: &Replay) -> String {
    let step = replay.timeline.len().div_ceil(8).max(1);
    let coins: Vec<String> = replay
        .timeline
        .chunks(step)
        .filter_map(|part| Some(part.last()?.coins.to_string()))
        .collect();
    let waits = (0..).zip(&replay.waited_blocks).filter(|(_, count)| **count > 0);
    let waits: Vec<String> = waits.map(|(blocks, count)| format!("{blocks}: {count}")).collect();
    let of_bidding =
        |text: fn(&sim::Bidding) -> String| or_blank(replay.bidding.as_ref().map(text));
    let pairs = &replay.pairs;
    let methods = replay.methods.iter().map(|total| format!("{} {}", total.count, total.method));
    let saving: Sat = replay.methods.iter().map(|total| total.saving_sat).sum();
    fields([
        (
            "Payouts paid",
            format!("{} in {} transactions", replay.payouts_paid, replay.transactions.len()),
        ),
        ("Not paid", or_blank((replay.payouts_left > 0).then_some(replay.payouts_left))),
        ("Fees", per_payout(replay.fee_sat, replay.payouts_paid)),
        ("  for sweeping", replay.sweep_fee_sat.to_string()),
        (
            "Lifetime cost",
            format!(
                "{}, with {} coins left to spend at {}",
                replay.lifetime_cost_sat, replay.coins_left, replay.closing_rate
            ),
        ),
        ("By method", methods.collect::<Vec<_>>().join(", ")),
        ("Saved over fallback", format!("about {saving}, later spending of coins included")),
        ("On time", of_bidding(on_time)),
        (
            "Wait until mined",
            of_bidding(|it| {
                format!(
                    "{} blocks at the median, {} at the 99th percentile",
                    it.wait.median_blocks, it.wait.p99_blocks
                )
            }),
        ),
        (
            "Txid changed",
            of_bidding(|it| format!("for {:.1}% of payouts", 100.0 * it.changed_txid_share)),
        ),
        (
            "Quotes",
            of_bidding(|it| format!("{:.1}% within a factor of two", 100.0 * it.quote_accuracy)),
        ),
        ("Versions", of_bidding(versions)),
        ("Coins over time", coins.join(", ")),
        ("Payouts by blocks waited", waits.join(", ")),
        (
            "Leverage pairs",
            format!(
                "{} planned, {} released, {} refitted",
                pairs.planned, pairs.released, pairs.refitted
            ),
        ),
    ])
}

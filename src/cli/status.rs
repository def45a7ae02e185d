//! `status`, for people.

use super::output::{fields, or_blank, table};
use super::payouts::NO_DAEMON;
use crate::model::PayoutState;
use crate::queue::phrases::{btc, counted, day, grouped, idle_coins, levels, percent, relative};
use crate::queue::{Problem, Status};

/// More lines than this in a section are only counted.
const LINES: usize = 25;
const HELD: usize = 10;

fn section(title: &str, lines: impl Iterator<Item = String>) -> Option<String> {
    let lines: Vec<String> = lines.collect();
    let shown: String = lines.iter().take(LINES).map(|line| format!("\n  {line}")).collect();
    let more = lines.len().saturating_sub(LINES);
    let more = or_blank((more > 0).then(|| format!("\n  and {more} more; --json lists them")));
    (!lines.is_empty()).then(|| format!("{title}{shown}{more}"))
}

fn with_commands(problem: &Problem) -> String {
    let is_new = |command: &&String| !problem.text.contains(&format!("`{command}`"));
    let commands = problem.commands.iter().filter(is_new);
    commands.fold(problem.to_string(), |text, command| format!("{text}\n      {command}"))
}

pub fn describe(status: &Status) -> String {
    let problems = |needs_person| {
        status.problems.iter().filter(move |it| it.needs_person == needs_person).map(with_commands)
    };
    let payouts = status.payouts.iter().map(|total| {
        let oldest = status.oldest_queued_at.filter(|_| total.state == PayoutState::Queued);
        let note = or_blank(oldest.map(|at| format!("the oldest came {}", relative(at))));
        vec![total.state.to_string(), total.count.to_string(), total.amount_sat.grouped(), note]
    });
    let methods = status.methods.iter().map(|total| {
        vec![total.method.to_string(), total.count.to_string(), total.fee_sat.grouped()]
    });
    let held = status.held_batches.iter().take(HELD).map(|batch| {
        format!("batch {}, of {} payouts, {}", batch.id, batch.payouts.len(), batch.note())
    });
    let unlisted = status.held_batch_count - HELD as i64;
    let held = held.chain(
        (unlisted > 0)
            .then(|| format!("and {unlisted} more; `payoutd batches --state held` lists them")),
    );
    let transfers = status.treasury.transfers.iter();
    let transfers = transfers.map(|it| format!("{} is {}: {}", it.id, it.state, it.amount_sat));
    let parts = [
        (!status.daemon_running).then(|| NO_DAEMON.to_owned()),
        section("Needs attention", problems(true)),
        Some(summary(status)),
        section("Waiting", problems(false)),
        section("Left alone", status.left_alone.iter().map(idle_coins)),
        Some(table(&["PAYOUTS", ">COUNT", ">SAT", ""], payouts)),
        section("Transfers", transfers),
        section("Held", held),
        (!status.methods.is_empty())
            .then(|| table(&["CONFIRMED BATCHES", ">COUNT", ">FEES"], methods)),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join("\n\n")
}

fn summary(status: &Status) -> String {
    let daemon = if status.daemon_running { "running" } else { "not running" };
    let leader = or_blank(status.leader.as_ref().map(|name| format!(", leader {name}")));
    let standbys =
        or_blank((status.standbys > 0).then(|| format!(", {} standing by", status.standbys)));
    let cycle = status
        .cycle_at
        .map_or("no cycle yet".to_owned(), |at| format!("last cycle {}", relative(at)));
    let tip = or_blank(status.tip_height.map(|tip| format!(", block {tip}")));
    let coins = or_blank(
        status.coins.map(|coins| format!(", {} when last listed", counted(coins.into(), "coin"))),
    );
    let stale = if status.is_stale() { "; as of when the node last answered" } else { "" };
    let balance =
        status.balance_sat.map(|balance| format!("{balance} ({}){coins}{stale}", btc(balance)));
    let tied_up = (status.tied_up_sat.0 > 0)
        .then(|| format!("{} of that, in batches that are not in the mempool", status.tied_up_sat));
    let since = or_blank(status.fees_since.map(|at| format!(" since {}", day(at))));
    let rates = status.fee_rates.map(|rates| {
        format!("{} (high {}, low {})", rates.normal, rates.high.decimal(), rates.low.decimal())
    });
    let each = or_blank(status.fee_per_payout_sat.map(|each| format!(", {each} a payout")));
    let saved = status.saving.as_ref().map(|it| format!("{}; {}", it.saving_sat, it.terms()));
    let on_time = (status.on_time_per_mille())
        .map(|share| format!("{}, with {} late", percent(share), grouped(status.late_count)));
    let unexplained = (status.unexplained_count > 0).then(|| {
        let outputs = counted(status.unexplained_count, "output");
        format!("{outputs}, for {}; `payoutd audit` lists them", status.unexplained_sat)
    });
    let undelivered = (status.undelivered_events > 0)
        .then(|| format!("{} to deliver", counted(status.undelivered_events, "event")));
    fields([
        ("Daemon", format!("{daemon}{leader}{standbys}, {cycle}")),
        ("Wallet", format!("{} on {}{tip}", status.wallet, status.network)),
        ("Balance", or_blank(balance)),
        ("Treasury", levels(&status.treasury)),
        ("Tied up", or_blank(tied_up)),
        ("Fee rate", or_blank(rates)),
        ("Market", or_blank(status.market().map(|(rate, block)| format!("{rate}, {block}")))),
        ("Fees paid", format!("{}{since}{each}", status.confirmed_fee_sat)),
        ("Saved", or_blank(saved)),
        ("Fees pending", status.pending_fee_sat.to_string()),
        ("On time", or_blank(on_time)),
        ("Unexplained", or_blank(unexplained)),
        ("Webhook", or_blank(undelivered)),
    ])
}

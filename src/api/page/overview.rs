//! The first page: whether all is well, then the figures, then what is under way.

use maud::{Markup, html};
use serde::Deserialize;

use super::frame::{Asked, Frame, Shown, Viewer};
use super::parts::{age, pager, problems, prose};
use super::tables;
use crate::chart::{Chart, svg};
use crate::model::{BatchState, FeeRate, Height, PayoutState};
use crate::queue::phrases::{btc, day, grouped, idle_coins, levels, percent};
use crate::queue::{Problem, Status, TreasuryStatus};
use crate::store::{Page, Sample};

const ROWS: u32 = 25;
const SETTLED_ROWS: usize = 10;
const CHART_BLOCKS: usize = 1008;

/// How many rows of each list to skip.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Skip {
    unconfirmed: u32,
    queue: u32,
}

pub async fn overview(Viewer(queue): Viewer, Asked(skip): Asked<Skip>) -> Shown {
    let (store, status) = (&queue.store, queue.status().await?);
    let waiting = queue.unsent_payouts(skip.queue, ROWS).await?;
    let open = store.open_batches(skip.unconfirmed, ROWS).await?;
    let mut settled = store.batches(Page::newest(3 * ROWS)).await?;
    settled.retain(|batch| !matches!(batch.state, BatchState::Sent | BatchState::Held));
    settled.truncate(SETTLED_ROWS);

    let (headline, samples) = (headline(&status), store.samples(CHART_BLOCKS).await?);
    let blocks = store.clearing_rates().await?;
    let unsent = status.count(PayoutState::Blocked) + status.count(PayoutState::Queued);
    let content = html! {
        (verdict(&headline, &status))
        (figures(&status))
        @if status.unexplained.len() > 1 {
            h2 { "Left the wallet, and no payout's" }
            (tables::outflows(&status.unexplained))
            @if status.unexplained_count > status.unexplained.len() as i64 {
                p.dim { "These are " (status.unexplained.len()) " of " (grouped(status.unexplained_count)) "; " code { "payoutd audit" } " lists all." }
            }
        }
        h2 { "Unconfirmed batches" }
        @if open.is_empty() { p.dim { "None." } } @else { (tables::unconfirmed(&open, &status)) }
        (pager("unconfirmed", skip.unconfirmed, ROWS, status.sent_batch_count + status.held_batch_count))
        h2 { "Blocked and queued payouts" }
        @if waiting.is_empty() { p.dim { "None." } } @else { (tables::payouts("queue", &waiting)) }
        (pager("queue", skip.queue, ROWS, unsent))
        (treasury(&status.treasury))
        (charts(&samples, &blocks, queue.settings.policy().fees.fixed_rate.is_some()))
        @if let Some(since) = status.fees_since.filter(|_| !status.methods.is_empty()) {
            h2 { "Confirmed batches since " (day(since)) }
            (tables::methods(&status.methods))
            @if let Some(saving) = &status.saving { p #saving { b { "Saved " (saving.saving_sat) ": " } (saving.terms()) "." } }
        }
        h2 { "Latest settled batches" }
        @if settled.is_empty() { p.dim { "None yet." } } @else { (tables::batches(&settled)) }
    };
    Ok(Frame { title: &headline, refreshes: true, ..Frame::default() }.around(content))
}

fn headline(status: &Status) -> String {
    match status.problems.iter().filter(|problem| problem.needs_person).count() {
        _ if !status.unexplained.is_empty() => {
            format!("{} left the wallet unexplained", btc(status.unexplained_sat))
        }
        _ if status.trouble.is_some() => "Payments have stopped".to_owned(),
        0 if status.cycle_at.is_none() => "The first cycle has not ended yet".to_owned(),
        0 => "All is well".to_owned(),
        1 => "1 thing needs a person".to_owned(),
        count => format!("{count} things need a person"),
    }
}

fn verdict(headline: &str, status: &Status) -> Markup {
    let (urgent, passing): (Vec<&Problem>, Vec<_>) =
        status.problems.iter().partition(|problem| problem.needs_person);
    html! {
        section.verdict.bad[!urgent.is_empty()] {
            h1 { (headline) }
            @if !urgent.is_empty() { (problems("problems", urgent)) }
        }
        p.dim {
            "Wallet " (status.wallet) " on " (status.network)
            @if let Some(tip) = status.tip_height { " · block " (grouped(tip)) }
            @if let Some(at) = status.cycle_at { " · last cycle " (age(at)) }
            " · " a href="statement" { "Statement" }
            @if let Some(leader) = status.leader.as_ref().filter(|_| status.standbys > 0) { " · led by " (leader) ", " (status.standbys) " standing by" }
            @if status.is_stale() { br; b { "The block, the balance and all below are as of when the node last answered." } }
            @for total in &status.left_alone { br; "Left alone: " (prose(&idle_coins(total))) }
        }
        @if !passing.is_empty() { (problems("passing", passing)) }
    }
}

fn treasury(treasury: &TreasuryStatus) -> Markup {
    let levels = levels(treasury);
    html! {
        @if !levels.is_empty() || treasury.pending_sat.0 + treasury.transferred_sat.0 > 0 {
            h2 { "Treasury" }
            p.dim {
                (btc(treasury.transferred_sat)) " moved to cold storage"
                @if !levels.is_empty() { " · " (levels) }
            }
            @if !treasury.transfers.is_empty() { (tables::payouts("transfers", &treasury.transfers)) }
        }
    }
}

fn figures(status: &Status) -> Markup {
    // Blocked and held payouts are the exception, so they get a tile only when there are some.
    let totals = status.payouts.iter().filter(|total| match total.state {
        PayoutState::Blocked | PayoutState::Held => total.count > 0,
        state => state != PayoutState::Cancelled,
    });
    html! {
        dl.tiles.stale[status.is_stale()] {
            @for total in totals {
                div { dt { (total.state) } dd { (grouped(total.count)) small { (btc(total.amount_sat)) } } }
            }
            div { dt { "balance" } dd {
                @if let Some(balance) = status.balance_sat { (btc(balance)) small { (balance.grouped()) " sat" } } @else { "unknown" }
                @if status.tied_up_sat.0 > 0 { small { (btc(status.tied_up_sat)) " tied up outside the mempool" } }
            } }
            div { dt { "fees paid" @if let Some(since) = status.fees_since { " since " (day(since)) } } dd {
                (status.confirmed_fee_sat.grouped()) " sat"
                @if let Some(each) = status.fee_per_payout_sat { small { (each) " a payout" } }
            } }
            div { dt { "on time" } dd {
                (status.on_time_per_mille().map_or("–".to_owned(), percent))
                small { (grouped(status.late_count)) " late" }
            } }
        }
    }
}

/// What blocks took is the market. Without that there are the samples, which hold the node's
/// estimate or the fixed rate.
fn charts(samples: &[Sample], blocks: &[(Height, Option<FeeRate>)], is_fixed: bool) -> Markup {
    let mut took: Vec<_> =
        blocks.iter().filter_map(|&(height, rate)| Some((height, rate?))).collect();
    took.sort_unstable();
    let sampled = || Chart::of_rates(samples.iter().map(|sample| (sample.height, sample.rate)));
    let rates = match &took[took.len().saturating_sub(CHART_BLOCKS)..] {
        [] if is_fixed => Chart { title: "fees.fixed_rate, sat/vB", ..sampled() },
        [] => sampled(),
        took => {
            Chart { title: "What blocks took, sat/vB", ..Chart::of_rates(took.iter().copied()) }
        }
    };
    let coins = samples.iter().filter_map(|sample| Some((sample.height, sample.coins?.into())));
    html! {
        div.charts {
            (svg(&[rates]))
            (svg(&[Chart::counting("Coins in the wallet", coins.collect())]))
        }
    }
}

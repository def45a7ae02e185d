//! The first page: whether all is well, then the figures, then what is under way.

use maud::{Markup, html};

use super::frame::{Frame, Shown, Viewer};
use super::parts::{age, problems};
use super::tables;
use crate::chart::{Chart, svg};
use crate::model::{BatchState, PayoutState};
use crate::queue::phrases::{btc, counted, grouped, idle_coins, percent};
use crate::queue::{Problem, Status};
use crate::store::{Page, PayoutFilter, Sample};

const ROWS: u32 = 25;
const SETTLED_ROWS: usize = 10;
const CHART_BLOCKS: usize = 1008;

pub async fn overview(Viewer(queue): Viewer) -> Shown {
    let (store, status) = (&queue.store, queue.status().await?);
    let mut waiting = Vec::new();
    for state in [PayoutState::Blocked, PayoutState::Queued] {
        let filter = PayoutFilter { state: Some(state), ..PayoutFilter::default() };
        waiting.extend(queue.payouts(&filter, Page::oldest(ROWS)).await?);
    }
    let mut open = store.open_batches(BatchState::Sent, ROWS).await?;
    open.extend(status.held_batches.iter().take(ROWS as usize).cloned());
    open.sort_by_key(|batch| (batch.parent.unwrap_or(batch.id), batch.id));
    let mut settled = store.batches(Page::newest(3 * ROWS)).await?;
    settled.retain(|batch| !matches!(batch.state, BatchState::Sent | BatchState::Held));
    settled.truncate(SETTLED_ROWS);

    let (headline, samples) = (headline(&status), store.samples(CHART_BLOCKS).await?);
    let unlisted = status.count(PayoutState::Blocked) + status.count(PayoutState::Queued)
        - waiting.len() as i64;
    let content = html! {
        (verdict(&headline, &status))
        (figures(&status))
        h2 { "Unconfirmed batches" }
        @if open.is_empty() { p.dim { "None." } } @else { (tables::unconfirmed(&open, &status)) }
        h2 { "Blocked and queued payouts" }
        @if waiting.is_empty() { p.dim { "None." } } @else { (tables::payouts("queue", &waiting)) }
        @if unlisted > 0 { p.dim { "And " (grouped(unlisted)) " more." } }
        (charts(&samples))
        h2 { "Latest settled batches" }
        @if settled.is_empty() { p.dim { "None yet." } } @else { (tables::batches(&settled)) }
    };
    Ok(Frame { title: &headline, refreshes: true, ..Frame::default() }.around(content))
}

fn headline(status: &Status) -> String {
    match status.problems.iter().filter(|problem| problem.needs_person).count() {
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
            @for total in &status.left_alone { br; "Left alone: " (idle_coins(total)) }
            @if status.unexplained_count > 0 {
                br; "Spent outside payoutd: " (counted(status.unexplained_count, "output")) ", "
                (btc(status.unexplained_sat)) "; " code { "payoutd audit" } " lists them"
            }
        }
        @if !passing.is_empty() { (problems("passing", passing)) }
    }
}

fn figures(status: &Status) -> Markup {
    // Blocked and held payouts are the exception, so they get a tile only when there are some.
    let totals = status.payouts.iter().filter(|total| match total.state {
        PayoutState::Blocked | PayoutState::Held => total.count > 0,
        state => state != PayoutState::Cancelled,
    });
    html! {
        dl.tiles {
            @for total in totals {
                div { dt { (total.state) } dd { (grouped(total.count)) small { (btc(total.amount_sat)) } } }
            }
            div { dt { "balance" } dd {
                @if let Some(balance) = status.balance_sat { (btc(balance)) small { (balance.grouped()) " sat" } } @else { "unknown" }
            } }
            div { dt { "fees paid" } dd {
                (status.confirmed_fee_sat.grouped()) " sat"
                small { (status.estimate_fee_sat.grouped()) " at the node's estimate" }
            } }
            div { dt { "on time" } dd {
                (status.on_time_per_mille().map_or("–".to_owned(), percent))
                small { (grouped(status.late_count)) " late" }
            } }
        }
    }
}

fn charts(samples: &[Sample]) -> Markup {
    let coins = samples.iter().filter_map(|sample| Some((sample.height, sample.coins?.into())));
    html! {
        div.charts {
            (svg(&[Chart::of_rates(samples.iter().map(|sample| (sample.height, sample.rate)))]))
            (svg(&[Chart::counting("Coins in the wallet", coins.collect())]))
        }
    }
}

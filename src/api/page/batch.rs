//! One batch.

use maud::{Markup, html};
use serde::Deserialize;

use super::frame::{Asked, Frame, Shown, Viewer};
use super::parts::{age, amount, badge, batch_link, fact, problems, text};
use super::tables;
use crate::model::{BatchId, BatchState};
use crate::queue::phrases::{counted, grouped};
use crate::queue::{BatchDetail, Problem, Status};
use crate::store::{BatchView, Package, VersionView};

#[derive(Deserialize)]
pub struct Numbered {
    id: i64,
}

pub async fn batch(Viewer(queue): Viewer, Asked(Numbered { id }): Asked<Numbered>) -> Shown {
    let BatchDetail { batch, package, transactions, payout_details, events } =
        queue.batch_detail(BatchId(id)).await?;
    let (title, status) = (format!("Batch {id}"), queue.status().await?);
    let (left_out, its_own): (Vec<_>, Vec<_>) = payout_details
        .into_iter()
        .partition(|payout| batch.has_paid_nobody() || batch.left_out.contains(&payout.id));
    let content = html! {
        h1 { (title) " " (badge(batch.state)) }
        @if let Some(problem) = Problem::of_batch(&batch, status.paused).filter(|_| batch.state == BatchState::Sent) {
            section.verdict.bad[problem.needs_person] { (problems("problems", [&problem])) }
        }
        @if batch.has_paid_nobody() {
            section.verdict.bad { p {
                b { "This batch paid nobody. " }
                (if batch.is_recalled { "It was recalled, and its coins went back to the wallet." } else { "What was mined in its place pays none of its payouts." })
                " Each payout below shows how it stands now."
            } }
        }
        (facts(&batch, package.as_ref(), &status))
        @if !transactions.is_empty() { h2 { "Versions" } (versions(&transactions)) }
        @if !its_own.is_empty() { h2 { "Payouts" } (tables::payouts("payouts", &its_own)) }
        @if !left_out.is_empty() { h2 { "Left out, and not paid by this batch" } (tables::payouts("left-out", &left_out)) }
        (tables::history(&events))
    };
    Ok(Frame { title: &title, ..Frame::default() }.around(content))
}

fn facts(batch: &BatchView, package: Option<&Package>, status: &Status) -> Markup {
    let is_open = matches!(batch.state, BatchState::Sent | BatchState::Held);
    let note = batch.note();
    let depth = counted(batch.confirmations.into(), "confirmation");
    html! {
        dl.facts {
            (fact("Method", Some(text(batch.method))))
            (fact("Note", (batch.state != BatchState::Sent && !batch.has_paid_nobody() && !note.is_empty()).then(|| text(&note))))
            (fact("Amount", Some(tables::paid(batch))))
            (fact("Fee", Some(amount(batch.fee_sat))))
            (fact("Bid", batch.fee_rate.map(text)))
            (fact("Package", package.map(|package| in_package(batch.id, package))))
            (fact("Market", (is_open && batch.confirmations == 0).then(|| tables::market(status))))
            (fact("Deadline", tables::deadline(batch, status.tip_height)))
            (fact(if batch.has_paid_nobody() { "Ended by" } else { "Transaction" }, batch.txid.as_ref().map(|txid| html! { code { (txid) } " " small { (depth) } })))
            (fact("Spends change of", batch.parent.map(batch_link)))
            (fact("Made", Some(age(batch.created_at))))
        }
    }
}

fn in_package(id: BatchId, Package { fee_rate, child, ancestors }: &Package) -> Markup {
    html! {
        b { (fee_rate) }
        @if id == *child {
            ", with" @for (place, &parent) in ancestors.iter().enumerate() { @if place > 0 { " and" } " batch " (batch_link(parent)) }
            ", which it lifts"
        } @else { ", with its child, batch " (batch_link(*child)) ", which lifts it" }
    }
}

fn versions(versions: &[VersionView]) -> Markup {
    html! {
        table #versions {
            thead { tr { th { "Transaction" } th { "State" } th.number { "Payouts" } th.number { "Fee" } th.number { "Bid" } th { "Made" } } }
            tbody { @for version in versions { tr {
                td.key { code { (version.txid.as_deref().unwrap_or("not yet signed")) } }
                td { (badge(version.state)) @if let Some(height) = version.height { " " small { "block " (grouped(height)) } } }
                td.number data-label="payouts" { (version.payout_count) }
                td.number data-label="fee" { (version.fee_sat.grouped()) " sat" }
                td.number data-label="bid" { @if let Some(rate) = version.fee_rate { (rate) } }
                td { (age(version.created_at)) }
            } } }
        }
    }
}

//! Tables. On a narrow screen each row folds into a few lines, and `data-label` names its cells.

use maud::{Markup, html};

use super::parts::{age, amount, badge, batch_link, payout_link, prose, txid_link};
use crate::model::{BatchState, Height};
use crate::queue::Status;
use crate::queue::phrases::{blocks_left, counted, grouped};
use crate::store::{BatchView, Event, MethodTotal, Outflow, PayoutView};

pub fn payouts(name: &str, payouts: &[PayoutView]) -> Markup {
    let has_txids = payouts.iter().any(|payout| payout.txid.is_some());
    html! {
        table id=(name) {
            thead { tr { th { "Payout" } th { "State" } th.number { "Amount" } th { "Priority" } th { "Came" } th { "Expected" } @if has_txids { th { "Transaction" } } th { "Reason" } } }
            tbody { @for payout in payouts { tr {
                td.key { (payout_link(&payout.id)) }
                td { (badge(payout.state)) }
                td.number { (amount(payout.amount_sat)) }
                td { (payout.priority) }
                td data-label="came" { (age(payout.created_at)) }
                td data-label="expected" { @if let Some(at) = payout.expected_at { (age(at)) } }
                @if has_txids { td data-label="txid" { @if let Some(txid) = &payout.txid { (txid_link(txid)) } } }
                td.note { @if let Some(reason) = &payout.reason { (prose(reason)) } }
            } } }
        }
    }
}

/// A batch that is mined has met its deadline or missed it, and only its depth is news.
pub fn deadline(batch: &BatchView, tip: Option<Height>) -> Option<Markup> {
    let is_open = matches!(batch.state, BatchState::Sent | BatchState::Held) && !batch.is_recalled;
    if is_open && batch.confirmations > 0 {
        return Some(
            html! { "mined " small { (counted(batch.confirmations.into(), "confirmation")) } },
        );
    }
    let height = batch.deadline_height?;
    Some(html! {
        @if let Some(tip) = tip.filter(|_| is_open) { span.late[height <= tip] { (blocks_left(height, tip)) } " " }
        small { "block " (grouped(height)) }
    })
}

pub fn market(status: &Status) -> Markup {
    html! {
        @if let Some((rate, block)) = status.market() { (rate) " " small { (block) } } @else { span.dim { "unknown" } }
    }
}

pub fn paid(batch: &BatchView) -> Markup {
    html! { @if batch.has_paid_nobody() { "paid nobody" } @else { (amount(batch.amount_sat)) } }
}

fn name_cells(batch: &BatchView) -> Markup {
    html! {
        td.key data-label="batch" { @if batch.parent.is_some() { "↳ " } (batch_link(batch.id)) }
        td { (batch.method) }
        td { (badge(batch.state)) }
        td.number data-label="payouts" { @if !batch.has_paid_nobody() { (batch.payouts.len()) } }
        td.number { (paid(batch)) }
    }
}

pub fn unconfirmed(batches: &[BatchView], status: &Status) -> Markup {
    html! {
        table #unconfirmed {
            thead { tr {
                th { "Batch" } th { "Method" } th { "State" } th.number { "Payouts" } th.number { "Amount" }
                th.number { "Bid" } th.number { "Market" } th { "Deadline" } th { "Note" }
            } }
            tbody { @for batch in batches { tr {
                (name_cells(batch))
                td.number data-label="bid" { @if let Some(rate) = batch.fee_rate { b { (rate) } } }
                td.number data-label="market" { @if batch.confirmations == 0 { (market(status)) } }
                td data-label="deadline" { @if let Some(deadline) = deadline(batch, status.tip_height) { (deadline) } }
                td.note { @if batch.confirmations == 0 || batch.reason.is_some() { (prose(&batch.note())) } }
            } } }
        }
    }
}

pub fn batches(batches: &[BatchView]) -> Markup {
    html! {
        table #batches {
            thead { tr {
                th { "Batch" } th { "Method" } th { "State" } th.number { "Payouts" } th.number { "Amount" }
                th.number { "Fee" } th { "Transaction" } th { "Made" }
            } }
            tbody { @for batch in batches { tr {
                (name_cells(batch))
                td.number data-label="fee" { (batch.fee_sat.grouped()) " sat " @if let Some(rate) = batch.fee_rate { small { (rate) } } }
                td { @if let Some(txid) = &batch.txid { (txid_link(txid)) } }
                td { (age(batch.created_at)) }
            } } }
        }
    }
}

pub fn outflows(outflows: &[Outflow]) -> Markup {
    html! {
        table #outflows {
            thead { tr { th { "To" } th.number { "Amount" } th { "Transaction" } th { "Seen" } } }
            tbody { @for outflow in outflows { tr {
                td.key { code { (outflow.address) } }
                td.number { (amount(outflow.amount_sat)) }
                td { (txid_link(&outflow.txid.to_string())) }
                td data-label="seen" { (age(outflow.seen_at)) }
            } } }
        }
    }
}

pub fn methods(totals: &[MethodTotal]) -> Markup {
    html! {
        table #methods {
            thead { tr { th { "Method" } th.number { "Batches" } th.number { "Fees" } } }
            tbody { @for total in totals { tr {
                td.key { (total.method) }
                td.number data-label="batches" { (grouped(total.count)) }
                td.number data-label="fees" { (total.fee_sat.grouped()) " sat" }
            } } }
        }
    }
}

pub fn history(events: &[Event]) -> Markup {
    html! {
        h2 { "History" }
        table #events {
            thead { tr { th { "Event" } th { "When" } th { "By" } th { "Transaction" } th { "Detail" } } }
            tbody { @for event in events { tr {
                td.key { (event.kind) }
                td { (age(event.at)) }
                td data-label="by" { (event.actor) }
                td { @if let Some(txid) = &event.txid { (txid_link(txid)) } }
                td.note { @if let Some(detail) = &event.detail { (prose(detail)) } }
            } } }
        }
    }
}

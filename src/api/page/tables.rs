//! Tables. On a narrow screen each row folds into a few lines, and `data-label` names its cells.

use maud::{Markup, html};

use super::parts::{age, amount, badge, batch_link, payout_link, prose, txid_link};
use crate::model::Height;
use crate::queue::Status;
use crate::queue::phrases::{blocks_left, grouped};
use crate::store::{BatchView, Event, PayoutView};

pub fn payouts(name: &str, payouts: &[PayoutView]) -> Markup {
    html! {
        table id=(name) {
            thead { tr { th { "Payout" } th { "State" } th.number { "Amount" } th { "Priority" } th { "Came" } th { "Expected" } th { "Reason" } } }
            tbody { @for payout in payouts { tr {
                td.key { (payout_link(&payout.id)) }
                td { (badge(payout.state)) }
                td.number { (amount(payout.amount_sat)) }
                td { (payout.priority) }
                td data-label="came" { (age(payout.created_at)) }
                td data-label="expected" { @if let Some(at) = payout.expected_at { (age(at)) } }
                td.note { @if let Some(reason) = &payout.reason { (prose(reason)) } }
            } } }
        }
    }
}

pub fn deadline(height: Height, tip: Option<Height>) -> Markup {
    html! {
        @if let Some(tip) = tip { span.late[height <= tip] { (blocks_left(height, tip)) } " " }
        small { "block " (grouped(height)) }
    }
}

/// What the next block takes, and what a new batch of the same priority would bid.
pub fn market(batch: &BatchView, status: &Status) -> Markup {
    html! {
        @if let Some(rates) = status.fee_rates { (rates[batch.priority]) " " }
        @if let Some(rate) = status.next_block_rate { small { "next block " (rate.decimal()) } }
    }
}

fn name_cells(batch: &BatchView) -> Markup {
    html! {
        td.key data-label="batch" { @if batch.parent.is_some() { "↳ " } (batch_link(batch.id)) }
        td { (batch.method) }
        td { (badge(batch.state)) }
        td.number data-label="payouts" { (batch.payouts.len()) }
        td.number { (amount(batch.amount_sat)) }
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
                td.number data-label="market" { (market(batch, status)) }
                td data-label="deadline" { @if let Some(height) = batch.deadline_height { (deadline(height, status.tip_height)) } }
                td.note { (prose(&batch.note())) }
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

//! How one value looks.

use maud::{Markup, html};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::model::{BatchId, Sat, Timestamp, printable};
use crate::queue::Problem;
use crate::queue::phrases::{btc, grouped, relative, short_txid};

pub fn link_to(page: &str, text: &str) -> String {
    format!("{page}={}", utf8_percent_encode(text, NON_ALPHANUMERIC))
}

pub fn payout_link(id: &str) -> Markup {
    html! { a.id href=(link_to("payout?id", id)) { (id) } }
}

pub fn batch_link(id: BatchId) -> Markup {
    html! { a href={ "batch?id=" (id) } { (id) } }
}

pub fn txid_link(txid: &str) -> Markup {
    html! { a href=(link_to("search?q", txid)) title=(txid) { code { (short_txid(txid)) } } }
}

pub fn amount(amount: Sat) -> Markup {
    html! { span.amount { (amount.grouped()) " sat " small { (btc(amount)) } } }
}

pub fn age(moment: Timestamp) -> Markup {
    html! { time datetime=(moment) title=(moment) { (relative(moment)) } }
}

pub fn badge(state: impl ToString) -> Markup {
    let state = state.to_string();
    html! { span.state.(state) { (state) } }
}

/// A message, whose backticks mark commands.
pub fn prose(text: &str) -> Markup {
    html! {
        @for (place, piece) in text.split('`').enumerate() {
            @if place % 2 == 1 { code { (printable(piece)) } } @else { (printable(piece)) }
        }
    }
}

pub fn problems<'a>(class: &str, problems: impl IntoIterator<Item = &'a Problem>) -> Markup {
    html! {
        ul.(class) {
            @for problem in problems {
                li {
                    @if let Some(id) = &problem.payout_id {
                        b { "Payout " (payout_link(id)) @if problem.more_payouts > 0 { " and " (problem.more_payouts) " more" } ": " }
                    }
                    @if let Some(batch) = problem.batch { b { "Batch " (batch_link(batch)) @if problem.more_batches > 0 { " and " (problem.more_batches) " more" } ": " } }
                    (prose(&problem.text))
                    div.commands { @for command in &problem.commands { kbd { (command) } } }
                }
            }
        }
    }
}

/// Says which rows of a cut list are shown, and links to the others. `key` is the list's parameter.
pub fn pager(key: &str, skipped: u32, rows: u32, total: i64) -> Markup {
    let end = total.min(i64::from(skipped) + i64::from(rows));
    let link = |skip: i64, name: &str| html! { " · " a href={ "./?" (key) "=" (skip) "#" (key) } { (name) } };
    html! {
        @if skipped > 0 || end < total {
            p.dim.pager {
                @if end > i64::from(skipped) { (grouped(i64::from(skipped) + 1)) " to " (grouped(end)) } @else { "None" }
                " of " (grouped(total)) ", the nearest deadline first"
                @if skipped > 0 { (link(skipped.saturating_sub(rows).into(), "Previous")) }
                @if end < total { (link(end, "Next")) }
            }
        }
    }
}

/// A row of a list of facts, if it has a value.
pub fn fact(name: &str, value: Option<Markup>) -> Markup {
    html! { @if let Some(value) = value { dt { (name) } dd { (value) } } }
}

pub fn text(value: impl ToString) -> Markup {
    html! { (value.to_string()) }
}

//! The read-only status page. It has no scripts and no outside assets, and `maud` escapes all text.

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use bitcoin::base64::Engine;
use bitcoin::base64::prelude::BASE64_STANDARD;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::auth::{Reader, credentials};
use super::{Api, ApiError};
use crate::chart::{Chart, svg};
use crate::model::PayoutState;
use crate::queue::Status;
use crate::store::{BatchView, Page, PayoutView, Sample};

const ROWS: u32 = 25;
const CHART_BLOCKS: usize = 1008;

/// A browser sends the token as the password of HTTP Basic. Only this page takes that scheme, so
/// no other site can make a browser act with it.
pub async fn page(State(api): State<Api>, headers: HeaderMap) -> Result<Response, ApiError> {
    let basic = || {
        let pair = String::from_utf8(BASE64_STANDARD.decode(credentials(&headers, "Basic")?).ok()?)
            .ok()?;
        Some(pair.split_once(':')?.1.to_owned())
    };
    let secret =
        credentials(&headers, "Bearer").map(str::to_owned).or_else(basic).unwrap_or_default();
    match Reader::with_secret(&api, &secret).await {
        Err(error) if error.status == StatusCode::UNAUTHORIZED => {
            let challenge = [(header::WWW_AUTHENTICATE, "Basic realm=\"payoutd\"")];
            return Ok((
                error.status,
                challenge,
                "Log in with any name, and a token as the password.",
            )
                .into_response());
        }
        other => other?,
    };
    let (store, status) = (&api.store, api.queue().status().await?);
    let mut waiting =
        store.payouts(Some(PayoutState::Blocked), Page { after: 0, limit: ROWS }).await?;
    waiting.extend(store.payouts(Some(PayoutState::Queued), Page { after: 0, limit: ROWS }).await?);
    let mut batches = store.latest_batches(ROWS).await?;
    batches.extend(status.held_batches.iter().take(ROWS as usize).cloned());
    for parent in batches.iter().filter_map(|batch| batch.parent).collect::<Vec<_>>() {
        batches.extend(store.batch(parent).await?);
    }
    batches.sort_by_key(|batch| (std::cmp::Reverse(batch.parent.unwrap_or(batch.id)), batch.id));
    batches.dedup_by_key(|batch| batch.id);
    let markup = render(&status, &waiting, &batches, &store.samples(CHART_BLOCKS).await?);
    let policy =
        "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";
    let headers = [(header::CONTENT_SECURITY_POLICY, policy), (header::CACHE_CONTROL, "no-store")];
    Ok((headers, Html(markup.into_string())).into_response())
}

fn render(
    status: &Status,
    waiting: &[PayoutView],
    batches: &[BatchView],
    samples: &[Sample],
) -> Markup {
    let coins = samples.iter().filter_map(|sample| Some((sample.height, sample.coins?.into())));
    let problems = status.problems();
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="refresh" content="15";
                link rel="icon" href="data:,";
                title { "payoutd: " (status.wallet) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                header {
                    h1 { "payoutd" }
                    p {
                        "wallet " (status.wallet) " on " (status.network)
                        @if let (Some(tip), Some(at)) = (status.tip_height, status.cycle_at) { ", block " (tip) ", last cycle " (at) }
                    }
                }
                @if !problems.is_empty() { ul.problems { @for problem in problems { li { (problem) } } } }
                (figures(status))
                div.charts {
                    (svg(&[Chart::of_rates(samples.iter().map(|sample| (sample.height, sample.rate)))]))
                    (svg(&[Chart::counting("Coins in the wallet", coins.collect())]))
                }
                h2 { "Queue" }
                @if waiting.is_empty() { p.none { "Nothing is waiting." } } @else { div.scroll { (queue_table(waiting)) } }
                h2 { "Latest batches" }
                @if batches.is_empty() { p.none { "None yet." } } @else { div.scroll { (batch_table(batches)) } }
            }
        }
    }
}

fn figures(status: &Status) -> Markup {
    let shown = [PayoutState::Queued, PayoutState::Held, PayoutState::Sent, PayoutState::Confirmed];
    html! {
        dl {
            @for total in status.payouts.iter().filter(|total| shown.contains(&total.state)) {
                div { dt { (total.state) } dd { (total.count) small { (total.amount_sat) } } }
            }
            div { dt { "fees, sat" } dd {
                (status.confirmed_fee_sat.grouped())
                @if let Some(each) = status.fee_per_payout_sat { small { (each) " a payout" } }
            } }
            div { dt { "balance, sat" } dd { (status.balance_sat.map_or("unknown".to_owned(), |balance| balance.grouped())) } }
        }
    }
}

fn queue_table(payouts: &[PayoutView]) -> Markup {
    html! {
        table #queue {
            tr { th { "Payout" } th { "State" } th { "Priority" } th.number { "Amount, sat" } th { "Since" } th { "Reason" } }
            @for payout in payouts {
                tr {
                    td { (payout.id) }
                    td { span.state.(payout.state) { (payout.state) } }
                    td { (payout.priority) }
                    td.number { (payout.amount_sat.grouped()) }
                    td { (payout.created_at) }
                    td.note { (payout.reason.as_deref().unwrap_or("")) }
                }
            }
        }
    }
}

fn batch_table(batches: &[BatchView]) -> Markup {
    html! {
        table #batches {
            tr {
                th { "Batch" } th { "Method" } th { "State" } th.number { "Payouts" } th.number { "Amount, sat" }
                th.number { "Fee, sat" } th { "Transaction" } th { "Note" }
            }
            @for batch in batches {
                tr.child[batch.parent.is_some()] {
                    td { @if batch.parent.is_some() { "↳ " } (batch.id) }
                    td { (batch.method) }
                    td { span.state.(batch.state) { (batch.state) } }
                    td.number { (batch.payouts.len()) }
                    td.number { (batch.amount_sat.grouped()) }
                    td.number { (batch.fee_sat.grouped()) }
                    td { @if let Some(txid) = &batch.txid { code title=(txid) { (format!("{txid:.16}…")) } } }
                    td.note { (batch.note()) }
                }
            }
        }
    }
}

//! Finds payouts and batches by whatever was pasted.

use axum::response::{IntoResponse, Redirect};
use maud::html;
use serde::Deserialize;

use super::frame::{Frame, Shown, Viewer};
use super::parts::link_to;
use super::tables;
use crate::api::extract::Query;
use crate::model::redacted;
use crate::queue::{Queue, QueueError};
use crate::store::{BatchView, Page, PayoutFilter, PayoutView};

const ROWS: u32 = 100;

#[derive(Deserialize)]
pub struct Search {
    #[serde(default)]
    q: String,
    #[serde(default)]
    after: i64,
}

pub async fn search(Viewer(queue): Viewer, Query(Search { q, after }): Query<Search>) -> Shown {
    let query = q.trim();
    let named = queue.payout_if_any(query).await?.filter(|_| after == 0);
    let (listed, batch) = (listed(&queue, query, after).await?, batch(&queue, query).await?);
    if named.is_some() && listed.is_empty() && batch.is_none() {
        return Ok(Redirect::to(&link_to("payout?id", query)).into_response());
    }
    let older = listed.last().filter(|_| listed.len() == ROWS as usize).map(|last| last.seq.0);
    let payouts: Vec<_> = named.into_iter().chain(listed).collect();
    let content = html! {
        @if payouts.is_empty() && batch.is_none() {
            h1 { "Nothing was found" }
            p.dim { "Give a payout's whole id, an address, at least eight digits of a txid, or a batch's number." }
        }
        @if let Some(batch) = batch { h2 { "Batch" } (tables::batches(&[batch])) }
        @if !payouts.is_empty() { h2 { "Payouts, newest first" } (tables::payouts("payouts", &payouts)) }
        @if let Some(seq) = older { p { a href={ (link_to("search?q", query)) "&after=" (seq) } { "Older" } } }
    };
    Ok(Frame { title: "Search", query: &redacted(query), ..Frame::default() }.around(content))
}

async fn listed(queue: &Queue, query: &str, after: i64) -> Result<Vec<PayoutView>, QueueError> {
    let filter = match (queue.script_of(query), query.parse()) {
        (Ok(script), _) => PayoutFilter { script: Some(script), ..PayoutFilter::default() },
        (_, Ok(txid)) => PayoutFilter { txid: Some(txid), ..PayoutFilter::default() },
        _ => return Ok(Vec::new()),
    };
    queue.payouts(&filter, Page { after, ..Page::newest(ROWS) }).await
}

async fn batch(queue: &Queue, query: &str) -> Result<Option<BatchView>, QueueError> {
    match queue.batch_named(query).await {
        Ok((id, _)) => queue.batch(id).await.map(Some),
        Err(failure @ QueueError::Store(_)) => Err(failure),
        Err(_) => Ok(None),
    }
}

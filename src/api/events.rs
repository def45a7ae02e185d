//! The event log, by polling or as server-sent events.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::IntoResponse;
use axum::response::sse::{self, KeepAlive, Sse};
use futures_util::{StreamExt, stream};

use super::auth::Reader;
use super::error::{ApiError, ApiResult, Query};
use super::overview::PageQuery;
use super::{Api, page_of};
use crate::store::{Event, Page};

/// Commands write events from other processes, so the database is the only place to look.
const POLL: Duration = Duration::from_millis(200);

/// The events after a sequence number, in order.
#[utoipa::path(get, path = "/v1/events", params(PageQuery), responses((status = 200, description = "A page", body = Vec<Event>)))]
pub async fn poll(
    _: Reader,
    State(api): State<Api>,
    Query(query): Query<PageQuery>,
) -> ApiResult<Vec<Event>> {
    let Page { after, limit } = page_of(query.after, query.limit)?;
    Ok(Json(api.store.events(after, limit).await?))
}

/// The same as server-sent events. `Last-Event-ID` takes the place of `after`.
#[utoipa::path(get, path = "/v1/events/stream", params(PageQuery), responses(
    (status = 200, description = "An endless stream", content_type = "text/event-stream", body = Event),
))]
pub async fn stream(
    caller: Reader,
    State(api): State<Api>,
    headers: HeaderMap,
    Query(query): Query<PageQuery>,
) -> Result<impl IntoResponse, ApiError> {
    let resumed =
        headers.get("last-event-id").map(|id| id.to_str().ok().and_then(|id| id.parse().ok()));
    let resumed = resumed
        .map(|id| id.ok_or_else(|| ApiError::invalid("Last-Event-ID must be an event's number")));
    let Page { after, limit } = page_of(resumed.transpose()?.or(query.after), query.limit)?;
    // The stream ends on an error, or when its token is revoked.
    let pages = stream::unfold(
        (api.store, caller.secret, after),
        move |(store, secret, after)| async move {
            loop {
                let events = store.events(after, limit).await.ok()?;
                store.live_token(&secret).await.ok()??;
                match events.last().map(|event| event.seq) {
                    Some(last) => return Some((stream::iter(events), (store, secret, last))),
                    None => tokio::time::sleep(POLL).await,
                }
            }
        },
    );
    let messages = pages
        .flatten()
        .map(|event| sse::Event::default().id(event.seq.to_string()).json_data(event));
    Ok(Sse::new(messages).keep_alive(KeepAlive::default()))
}

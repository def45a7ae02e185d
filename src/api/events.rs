//! The event log, by polling or as server-sent events.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::IntoResponse;
use axum::response::sse::{self, KeepAlive, Sse};
use futures_util::{StreamExt, stream};

use super::auth::Reader;
use super::error::{ApiError, ApiResult};
use super::extract::Query;
use super::paging::PageQuery;
use super::state::Api;
use crate::store::{Event, Page};

/// Commands write events from other processes, so the database is the only place to look.
const POLL: Duration = Duration::from_millis(200);

#[derive(serde::Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct StreamQuery {
    /// The last event that you have. The header `Last-Event-ID` takes its place.
    #[param(minimum = 0)]
    after: Option<i64>,
    /// How many events are read at a time.
    #[param(minimum = 1, maximum = 1000, default = 1000)]
    limit: Option<u32>,
}

/// List events by their numbers.
#[utoipa::path(get, path = "/v1/events", tag = "watching", params(PageQuery), responses(
    (status = 200, description = "A page", body = Vec<Event>),
))]
pub async fn list_events(
    _: Reader,
    State(api): State<Api>,
    Query(query): Query<PageQuery>,
) -> ApiResult<Vec<Event>> {
    Ok(Json(api.store.event_page(query.page()?).await?))
}

/// Follow the events as server-sent events.
#[utoipa::path(get, path = "/v1/events/stream", tag = "watching", params(StreamQuery), responses(
    (status = 200, description = "An endless stream. Each message's `id` is an event's `seq`, and its `data` the `Event`", content_type = "text/event-stream", body = String),
))]
pub async fn stream_events(
    caller: Reader,
    State(api): State<Api>,
    headers: HeaderMap,
    Query(query): Query<StreamQuery>,
) -> Result<impl IntoResponse, ApiError> {
    let resumed =
        headers.get("last-event-id").map(|id| id.to_str().ok().and_then(|id| id.parse().ok()));
    let resumed = resumed
        .map(|id| id.ok_or_else(|| ApiError::invalid("Last-Event-ID must be an event's number")));
    let after = resumed.transpose()?.or(query.after);
    let Page { after, limit, .. } = PageQuery { after, limit: query.limit, order: None }.page()?;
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

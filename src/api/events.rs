//! The event log, by polling or as server-sent events.

use std::convert::Infallible;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, header};
use axum::response::IntoResponse;
use futures_util::stream;

use super::auth::Caller;
use super::error::{ApiError, ApiResult};
use super::extract::Query;
use super::paging::PageQuery;
use super::state::Api;
use crate::store::{Event, Page};

#[derive(serde::Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct StreamQuery {
    /// The last event that you have. The header `Last-Event-ID` takes its place.
    #[param(minimum = 0)]
    after: Option<i64>,
    /// The most events that are read at a time.
    #[param(minimum = 1, maximum = 1000, default = 1000)]
    limit: Option<u32>,
}

/// List events by their numbers.
#[utoipa::path(get, path = "/v1/events", tag = "watching", params(PageQuery), responses(
    (status = 200, description = "A page", body = Vec<Event>),
))]
pub async fn list_events(
    caller: Caller,
    State(api): State<Api>,
    Query(query): Query<PageQuery>,
) -> ApiResult<Vec<Event>> {
    Ok(Json(api.queue_for(&caller).store.event_page(query.page()?).await?))
}

/// Follow the events as server-sent events.
#[utoipa::path(get, path = "/v1/events/stream", tag = "watching", params(StreamQuery), responses(
    (status = 200, description = "An endless stream. Each message's `id` is an event's `seq`, and its `data` the `Event`", content_type = "text/event-stream", body = String),
))]
pub async fn stream_events(
    caller: Caller,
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
    let pieces =
        stream::unfold(api.feed.follow(caller.secret, after, limit), async |mut follower| {
            Some((Ok::<_, Infallible>(follower.next().await?), follower))
        });
    let headers =
        [(header::CONTENT_TYPE, "text/event-stream"), (header::CACHE_CONTROL, "no-cache")];
    Ok((headers, Body::from_stream(pieces)))
}

//! Reading about the service as a whole.

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::auth::Reader;
use super::error::{ApiError, ApiResult, Query};
use super::{Api, page_of};
use crate::model::Priority;
use crate::queue::{Quote, Status};
use crate::store::BatchView;

#[derive(Serialize, ToSchema)]
pub struct Health {
    ok: bool,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct PageQuery {
    /// The number of the last row of the page before.
    pub after: Option<i64>,
    /// At most 1000, which is the default.
    pub limit: Option<u32>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct QuoteQuery {
    address: Option<String>,
    #[param(inline)]
    priority: Option<Priority>,
}

/// Whether the API can reach its database. It says nothing about the node.
#[utoipa::path(get, path = "/health", security(()), responses((status = 200, description = "Up", body = Health)))]
pub async fn health(State(api): State<Api>) -> ApiResult<Health> {
    api.store.last_event().await?;
    Ok(Json(Health { ok: true }))
}

/// What waits, what is stuck and why, and what it all cost.
#[utoipa::path(get, path = "/v1/status", responses((status = 200, description = "The status", body = Status)))]
pub async fn status(_: Reader, State(api): State<Api>) -> ApiResult<Status> {
    Ok(Json(api.queue().status().await?))
}

/// List batches in order of their ids.
#[utoipa::path(get, path = "/v1/batches", params(PageQuery), responses((status = 200, description = "A page", body = Vec<BatchView>)))]
pub async fn batches(
    _: Reader,
    State(api): State<Api>,
    Query(query): Query<PageQuery>,
) -> ApiResult<Vec<BatchView>> {
    Ok(Json(api.store.batches(page_of(query.after, query.limit)?).await?))
}

/// Estimate a payout's fee at the rate of the last cycle.
#[utoipa::path(get, path = "/v1/quote", params(QuoteQuery), responses(
    (status = 200, description = "The estimate", body = Quote),
    (status = 503, description = "No rate is known yet", body = ApiError),
))]
pub async fn quote(
    _: Reader,
    State(api): State<Api>,
    Query(query): Query<QuoteQuery>,
) -> ApiResult<Quote> {
    Ok(Json(api.queue().quote(query.address.as_deref(), query.priority.unwrap_or_default()).await?))
}

//! Reading about the service as a whole.

use axum::Json;
use axum::extract::State;
use serde::Deserialize;
use utoipa::IntoParams;

use super::error::{ApiError, ApiResult};
use super::extract::Query;
use super::state::Api;
use crate::model::Priority;
use crate::queue::{Quote, Status};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct QuoteQuery {
    /// The default is one of the same type as the change.
    #[param(format = "bitcoin-address")]
    address: Option<String>,
    priority: Option<Priority>,
}

/// What waits, what is stuck and why, and what it all cost.
#[utoipa::path(get, path = "/v1/status", tag = "watching", responses(
    (status = 200, description = "The status", body = Status),
))]
pub async fn get_status(State(api): State<Api>) -> ApiResult<Status> {
    Ok(Json(api.queue().status().await?))
}

/// Estimate a payout's fee at the rate of the last cycle.
#[utoipa::path(get, path = "/v1/quote", tag = "payouts", params(QuoteQuery), responses(
    (status = 200, description = "The estimate", body = Quote),
    (status = 503, description = "No rate is known yet, or the database failed", body = ApiError),
))]
pub async fn get_quote(
    State(api): State<Api>,
    Query(query): Query<QuoteQuery>,
) -> ApiResult<Quote> {
    Ok(Json(api.queue().quote(query.address.as_deref(), query.priority.unwrap_or_default()).await?))
}

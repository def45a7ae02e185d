//! Looking at batches, and orders that only the daemon can carry out.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::auth::Caller;
use super::error::{ApiError, ApiResult};
use super::extract::{Body, Id, Query};
use super::limits::ORDER_TIMEOUT;
use super::paging::PageQuery;
use super::state::Api;
use crate::model::{BatchId, FeeRate};
use crate::queue::{BatchDetail, Bumped, wait_for};
use crate::store::BatchView;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
#[expect(dead_code, reason = "it describes the parameter that `Id` reads")]
pub struct BatchPath {
    /// The batch's number.
    #[param(minimum = 1)]
    id: i64,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RateRequest {
    /// In sat/vB, with up to three decimals. The default is the going rate.
    #[schema(value_type = Option<f64>, minimum = 0.001, maximum = 10000, multiple_of = 0.001)]
    fee_rate: Option<serde_json::Number>,
}

/// The order is on record, and the daemon will get to it. Do not send it again.
#[derive(Serialize, ToSchema)]
pub struct Pending {
    pending: bool,
}

impl RateRequest {
    fn rate(&self) -> Result<Option<FeeRate>, ApiError> {
        let rate = self.fee_rate.as_ref().map(|number| number.to_string().parse());
        rate.transpose().map_err(ApiError::invalid)
    }
}

fn pending() -> Response {
    (StatusCode::ACCEPTED, Json(Pending { pending: true })).into_response()
}

/// List batches by their numbers.
#[utoipa::path(get, path = "/v1/batches", tag = "batches", params(PageQuery), responses(
    (status = 200, description = "A page", body = Vec<BatchView>),
))]
pub async fn list_batches(
    State(api): State<Api>,
    Query(query): Query<PageQuery>,
) -> ApiResult<Vec<BatchView>> {
    Ok(Json(api.store.batches(query.page()?).await?))
}

/// Read one batch, with its versions and its payouts.
#[utoipa::path(get, path = "/v1/batches/{id}", tag = "batches", params(BatchPath), responses(
    (status = 200, description = "The batch", body = BatchDetail),
))]
pub async fn get_batch(State(api): State<Api>, Id(id): Id<i64>) -> ApiResult<BatchDetail> {
    Ok(Json(api.queue().batch_detail(BatchId(id)).await?))
}

/// Bump the fee of an unconfirmed batch.
#[utoipa::path(post, path = "/v1/batches/{id}/bump", tag = "batches", params(BatchPath), request_body = RateRequest, responses(
    (status = 200, description = "Bumped", body = Bumped),
    (status = 202, description = "The daemon has not got to it within ten seconds", body = Pending),
    (status = 409, description = "Not bumped, for the reason given", body = ApiError),
))]
pub async fn bump_batch(
    caller: Caller,
    State(api): State<Api>,
    Id(id): Id<i64>,
    Body(request): Body<RateRequest>,
) -> Result<Response, ApiError> {
    let (queue, rate) = (api.queue(), request.rate()?);
    let before = queue.batch(BatchId(id)).await?;
    queue.order_bump(before.id, rate, &caller.actor).await?;
    match wait_for(ORDER_TIMEOUT, || queue.is_bump_answered(before.id)).await? {
        true => Ok(Json(queue.bumped(&before).await?).into_response()),
        false => Ok(pending()),
    }
}

/// End a batch, by spending its coins back to the wallet.
///
/// It can still be paid until that is final. Then its payouts are blocked, to be cancelled or released.
#[utoipa::path(post, path = "/v1/batches/{id}/recall", tag = "batches", params(BatchPath), responses(
    (status = 200, description = "On record; the next cycle acts on it", body = BatchView),
    (status = 409, description = "It is mined, or over", body = ApiError),
))]
pub async fn recall_batch(
    caller: Caller,
    State(api): State<Api>,
    Id(id): Id<i64>,
) -> ApiResult<BatchView> {
    let queue = api.queue();
    let id = queue.batch(BatchId(id)).await?.id;
    queue.order_recall(id, &caller.actor).await?;
    Ok(Json(queue.batch(id).await?))
}

/// Sweep small coins now, within the limits of `[consolidation]`.
#[utoipa::path(post, path = "/v1/consolidate", tag = "batches", request_body = RateRequest, responses(
    (status = 200, description = "The sweeps that are under way", body = Vec<BatchView>),
    (status = 202, description = "The daemon has not got to it within ten seconds", body = Pending),
    (status = 409, description = "Nothing was swept, for the reason given", body = ApiError),
))]
pub async fn consolidate(
    caller: Caller,
    State(api): State<Api>,
    Body(request): Body<RateRequest>,
) -> Result<Response, ApiError> {
    let queue = api.queue();
    queue.order_sweep(request.rate()?, &caller.actor).await?;
    match wait_for(ORDER_TIMEOUT, || queue.is_sweep_answered()).await? {
        true => Ok(Json(queue.swept().await?).into_response()),
        false => Ok(pending()),
    }
}

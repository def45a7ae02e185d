//! Transfers to cold storage. No request names a destination.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::auth::Caller;
use super::error::{ApiError, ApiResult};
use super::extract::{Body, Id, Query, some_whole};
use super::paging::PageQuery;
use super::state::Api;
use crate::model::Sat;
use crate::queue::Transfer;
use crate::store::{Decision, PayoutFilter, PayoutView, TRANSFER_PREFIX, Whose};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TransferRequest {
    /// Your own id, which must not begin with `auto-`. Sending it again never transfers again.
    #[schema(min_length = 1, max_length = 119, format = "transfer-id")]
    id: String,
    /// At least the dust limit of the cold address, which is 294 to 546.
    #[serde(default, deserialize_with = "some_whole")]
    #[schema(nullable = false, minimum = 294, maximum = 2100000000000000_i64)]
    amount_sat: Option<i64>,
    /// In place of an amount, and only in a pause: all that is not frozen, at a bid for the next block.
    #[serde(default)]
    all: bool,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
#[expect(dead_code, reason = "it describes the parameter that `Id` reads")]
pub struct TransferPath {
    /// The id that it was given, without `transfer:`, percent-encoded.
    #[param(min_length = 1, max_length = 119)]
    id: String,
}

/// Move money to `treasury.cold`.
///
/// The answer's `id` is `transfer:` and yours. By that the routes for one payout take it too.
#[utoipa::path(post, path = "/v1/transfers", tag = "treasury", request_body = TransferRequest, responses(
    (status = 201, description = "New, and on disk", body = Transfer),
    (status = 200, description = "An identical repeat", body = Transfer),
    (status = 409, description = "The id has another amount, treasury.cold is not set, or `all` is asked for outside a pause", body = ApiError),
))]
pub async fn submit_transfer(
    caller: Caller,
    State(api): State<Api>,
    Body(TransferRequest { id, amount_sat, all }): Body<TransferRequest>,
) -> Result<(StatusCode, Json<Transfer>), ApiError> {
    if amount_sat.is_some() == all {
        return Err(ApiError::invalid("give either amount_sat, or \"all\": true"));
    }
    let (first, is_new) = api.queue().transfer(&id, amount_sat.map(Sat), &caller.actor).await?;
    let status = if is_new { StatusCode::CREATED } else { StatusCode::OK };
    Ok((status, Json(api.queue().whole_transfer(&first.id).await?)))
}

/// List the transfers, automatic ones included.
#[utoipa::path(get, path = "/v1/transfers", tag = "treasury", params(PageQuery), responses(
    (status = 200, description = "A page", body = Vec<PayoutView>),
))]
pub async fn list_transfers(
    State(api): State<Api>,
    Query(query): Query<PageQuery>,
) -> ApiResult<Vec<PayoutView>> {
    let filter = PayoutFilter { whose: Whose::Treasury, ..PayoutFilter::default() };
    Ok(Json(api.queue().payouts(&filter, query.page()?).await?))
}

/// Cancel a transfer that is not yet signed.
#[utoipa::path(post, path = "/v1/transfers/{id}/cancel", tag = "treasury", params(TransferPath), responses(
    (status = 200, description = "Cancelled; it will never be made", body = PayoutView),
    (status = 409, description = "It is signed, or may have been made", body = ApiError),
))]
pub async fn cancel_transfer(
    caller: Caller,
    State(api): State<Api>,
    Id(id): Id,
) -> ApiResult<PayoutView> {
    let id = format!("{TRANSFER_PREFIX}{id}");
    Ok(Json(api.queue().decide(&id, Decision::Cancel, &caller.actor).await?))
}

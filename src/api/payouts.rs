//! Submitting, reading and deciding on payouts.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::auth::{Admin, Reader, Submitter};
use super::error::{ApiError, ApiResult, Body, Id, Query};
use super::{Api, MAX_ITEMS, page_of};
use crate::model::{PayoutState, Priority, Sat};
use crate::store::{Decision, PayoutView};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PayoutRequest {
    /// Your own id, of 1 to 128 bytes. Sending it again never pays again.
    id: String,
    /// An address or a `bitcoin:` URI.
    address: String,
    amount_sat: Sat,
    priority: Option<Priority>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct ListQuery {
    #[param(inline)]
    state: Option<PayoutState>,
    /// The `seq` of the last payout of the page before.
    after: Option<i64>,
    /// At most 1000, which is the default.
    limit: Option<u32>,
}

type Submitted<T> = Result<(StatusCode, Json<T>), ApiError>;

async fn queue_all(
    api: &Api,
    caller: Submitter,
    requests: &[PayoutRequest],
) -> Submitted<Vec<PayoutView>> {
    let validate = |(place, request): (usize, &PayoutRequest)| {
        let payout = api.queue().new_payout(
            &request.id,
            &request.address,
            request.amount_sat,
            request.priority.unwrap_or_default(),
        );
        payout.map_err(|error| {
            let mut error = ApiError::from(error);
            if requests.len() > 1 {
                error.error.message.insert_str(0, &format!("item {place}: "));
            }
            error
        })
    };
    let payouts = requests.iter().enumerate().map(validate).collect::<Result<_, _>>()?;
    let (views, is_new): (Vec<_>, Vec<_>) =
        api.intake.submit(api.queue().submission(payouts, caller.actor)).await?.into_iter().unzip();
    Ok((if is_new.contains(&true) { StatusCode::CREATED } else { StatusCode::OK }, Json(views)))
}

/// Queue a payout. Needs the submit role.
#[utoipa::path(post, path = "/v1/payouts", request_body = PayoutRequest, responses(
    (status = 201, description = "New, and on disk", body = PayoutView),
    (status = 200, description = "An identical repeat", body = PayoutView),
    (status = 409, description = "The id has other contents", body = ApiError),
    (status = 422, description = "Invalid", body = ApiError),
))]
pub async fn submit(
    caller: Submitter,
    State(api): State<Api>,
    Body(request): Body<PayoutRequest>,
) -> Submitted<Option<PayoutView>> {
    let (status, Json(mut views)) = queue_all(&api, caller, &[request]).await?;
    Ok((status, Json(views.pop())))
}

/// Queue up to 1000 payouts, all or none. Needs the submit role.
#[utoipa::path(post, path = "/v1/bulk-payouts", request_body = Vec<PayoutRequest>, responses(
    (status = 201, description = "Some are new, and all are on disk", body = Vec<PayoutView>),
    (status = 200, description = "All are identical repeats", body = Vec<PayoutView>),
    (status = 409, description = "An id has other contents; none was queued", body = ApiError),
    (status = 422, description = "One is invalid; none was queued", body = ApiError),
))]
pub async fn submit_many(
    caller: Submitter,
    State(api): State<Api>,
    Body(requests): Body<Vec<PayoutRequest>>,
) -> Submitted<Vec<PayoutView>> {
    if !(1..=MAX_ITEMS as usize).contains(&requests.len()) {
        return Err(ApiError::invalid(format!("send from 1 to {MAX_ITEMS} payouts at once")));
    }
    queue_all(&api, caller, &requests).await
}

/// List payouts in order of arrival.
#[utoipa::path(get, path = "/v1/payouts", params(ListQuery), responses((status = 200, description = "A page", body = Vec<PayoutView>)))]
pub async fn list(
    _: Reader,
    State(api): State<Api>,
    Query(query): Query<ListQuery>,
) -> ApiResult<Vec<PayoutView>> {
    Ok(Json(api.store.payouts(query.state, page_of(query.after, query.limit)?).await?))
}

/// Read one payout.
#[utoipa::path(get, path = "/v1/payouts/{id}", params(("id" = String, Path)), responses(
    (status = 200, description = "The payout", body = PayoutView),
    (status = 404, description = "Unknown", body = ApiError),
))]
pub async fn read(_: Reader, State(api): State<Api>, Id(id): Id) -> ApiResult<PayoutView> {
    Ok(Json(api.queue().payout(&id).await?))
}

/// Cancel a payout that is not yet signed. Needs the submit role.
#[utoipa::path(post, path = "/v1/payouts/{id}/cancel", params(("id" = String, Path)), responses(
    (status = 200, description = "Cancelled; it will never be paid", body = PayoutView),
    (status = 409, description = "Already sent", body = ApiError),
))]
pub async fn cancel(
    caller: Submitter,
    State(api): State<Api>,
    Id(id): Id,
) -> ApiResult<PayoutView> {
    Ok(Json(api.queue().decide(&id, Decision::Cancel, &caller.actor).await?))
}

/// Approve a payout that someone else submitted. Needs the admin role.
#[utoipa::path(post, path = "/v1/payouts/{id}/approve", params(("id" = String, Path)), responses(
    (status = 200, description = "Approved", body = PayoutView),
    (status = 403, description = "The caller submitted it", body = ApiError),
    (status = 409, description = "It does not await approval", body = ApiError),
))]
pub async fn approve(caller: Admin, State(api): State<Api>, Id(id): Id) -> ApiResult<PayoutView> {
    Ok(Json(api.queue().decide(&id, Decision::Approve, &caller.actor).await?))
}

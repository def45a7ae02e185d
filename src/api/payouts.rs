//! Finding payouts, and deciding on them.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use bitcoin::Txid;
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::auth::Caller;
use super::error::{ApiError, ApiResult};
use super::extract::{Body, Id, Query, some_parsed, some_whole};
use super::paging::{Order, PageQuery};
use super::state::Api;
use crate::ledger::BlockReason;
use crate::model::{BatchId, MetadataField, PayoutState, Priority};
use crate::queue::PayoutDetail;
use crate::queue::phrases::Time;
use crate::store::{Decision, PayoutFilter, PayoutView, TxidPrefix, Whose};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct ListQuery {
    state: Option<PayoutState>,
    /// In any of its spellings.
    #[param(format = "bitcoin-address")]
    address: Option<String>,
    /// Of any version that pays it, also one that was replaced. Eight digits are enough.
    #[serde(default, deserialize_with = "some_parsed")]
    #[param(value_type = Option<String>, pattern = r"^[0-9a-fA-F]{8,64}(…|\.\.\.)?$")]
    txid: Option<TxidPrefix>,
    /// A batch that has it, or once had.
    batch: Option<i64>,
    /// A top-level string, whole number or boolean of its metadata, as `customer=42`.
    #[serde(default, deserialize_with = "some_parsed")]
    #[param(value_type = Option<String>, pattern = "=")]
    metadata: Option<MetadataField>,
    /// It arrived at this time or later.
    #[serde(default, deserialize_with = "some_parsed")]
    #[param(value_type = Option<String>, format = DateTime)]
    since: Option<Time>,
    /// It arrived before this time.
    #[serde(default, deserialize_with = "some_parsed")]
    #[param(value_type = Option<String>, format = DateTime)]
    until: Option<Time>,
    /// The `seq` of the last payout of the page before, in either order.
    #[param(minimum = 0)]
    after: Option<i64>,
    #[param(minimum = 1, maximum = 1000, default = 1000)]
    limit: Option<u32>,
    /// Which come first. The default is `oldest`.
    order: Option<Order>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
#[expect(dead_code, reason = "it describes the parameter that `Id` reads")]
pub struct PayoutPath {
    /// The payout's id, percent-encoded.
    #[param(min_length = 1, max_length = 128)]
    id: String,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Resolution {
    decision: Verdict,
    /// With `paid`: the transaction that paid it, where several could have.
    #[schema(value_type = Option<String>, pattern = "^[0-9a-fA-F]{64}$")]
    txid: Option<Txid>,
    /// With `txid`: which of its outputs. The default is the nearest in amount.
    #[serde(default, deserialize_with = "some_whole")]
    #[schema(minimum = 0, maximum = 4294967295u32)]
    vout: Option<i64>,
    /// With `release`: the reason to lift, which must be named if there are several.
    reason: Option<BlockReason>,
}

/// `paid`: one of its `candidates` was its payment. `release`: it is still owed, so pay it.
/// `cancel`: it was not paid, and is no longer wanted.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Paid,
    Release,
    Cancel,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PriorityChange {
    priority: Priority,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct BlockRequest {
    /// Why. At most 1,024 bytes, which only `admin` can read.
    note: Option<String>,
}

/// Find payouts. All the filters must hold.
#[utoipa::path(get, path = "/v1/payouts", tag = "payouts", params(ListQuery), responses(
    (status = 200, description = "A page", body = Vec<PayoutView>),
))]
pub async fn list_payouts(
    State(api): State<Api>,
    Query(query): Query<ListQuery>,
) -> ApiResult<Vec<PayoutView>> {
    let ListQuery { state, address, txid, batch, metadata, since, until, after, limit, order } =
        query;
    let queue = api.queue();
    let filter = PayoutFilter {
        whose: Whose::Customers,
        metadata,
        vout: None,
        state,
        script: address.map(|address| queue.script_of(&address)).transpose()?,
        txid,
        batch: batch.map(BatchId),
        since: since.map(|time| time.0),
        until: until.map(|time| time.0),
    };
    Ok(Json(queue.payouts(&filter, PageQuery { after, limit, order }.page()?).await?))
}

/// Read one payout, with its history.
#[utoipa::path(get, path = "/v1/payouts/{id}", tag = "payouts", params(PayoutPath), responses(
    (status = 200, description = "The payout", body = PayoutDetail),
))]
pub async fn get_payout(
    caller: Caller,
    State(api): State<Api>,
    Id(id): Id,
) -> ApiResult<PayoutDetail> {
    Ok(Json(api.queue_for(&caller).payout_detail(&id).await?))
}

/// Cancel a payout that is not yet signed.
#[utoipa::path(post, path = "/v1/payouts/{id}/cancel", tag = "payouts", params(PayoutPath), responses(
    (status = 200, description = "Cancelled; it will never be paid", body = PayoutView),
    (status = 409, description = "It is signed, or may have been paid; do not refund it", body = ApiError),
))]
pub async fn cancel_payout(
    caller: Caller,
    State(api): State<Api>,
    Id(id): Id,
) -> ApiResult<PayoutView> {
    if api.queue().payout(&id).await?.is_transfer {
        let message = "that is a transfer; an admin cancels it at /v1/transfers/{id}/cancel";
        return Err(ApiError::new(StatusCode::FORBIDDEN, "forbidden", message));
    }
    Ok(Json(api.queue().decide(&id, Decision::Cancel, &caller.actor).await?))
}

/// Stop a payout until it is released or cancelled.
///
/// A signed one is taken out of its batch, and can still be paid until that replacement is final.
#[utoipa::path(post, path = "/v1/payouts/{id}/block", tag = "payouts", params(PayoutPath), request_body = BlockRequest, responses(
    (status = 200, description = "Blocked", body = PayoutView),
    (status = 409, description = "It is in a block or cancelled, or the note is too long", body = ApiError),
))]
pub async fn block_payout(
    caller: Caller,
    State(api): State<Api>,
    Id(id): Id,
    Body(BlockRequest { note }): Body<BlockRequest>,
) -> ApiResult<PayoutView> {
    Ok(Json(api.queue().block(&id, note, &caller.actor).await?))
}

/// Approve a payout that someone else submitted.
#[utoipa::path(post, path = "/v1/payouts/{id}/approve", tag = "payouts", params(PayoutPath), responses(
    (status = 200, description = "Approved", body = PayoutView),
    (status = 403, description = "The caller submitted it, or lacks the role", body = ApiError),
    (status = 409, description = "It does not await approval", body = ApiError),
))]
pub async fn approve_payout(
    caller: Caller,
    State(api): State<Api>,
    Id(id): Id,
) -> ApiResult<PayoutView> {
    let queue = api.queue();
    Ok(Json(queue.decide(&id, queue.approval(), &caller.actor).await?))
}

/// Decide on a blocked payout.
#[utoipa::path(post, path = "/v1/payouts/{id}/resolve", tag = "payouts", params(PayoutPath), request_body = Resolution, responses(
    (status = 200, description = "Decided", body = PayoutView),
    (status = 409, description = "The decision does not fit the payout or the txid", body = ApiError),
))]
pub async fn resolve_payout(
    caller: Caller,
    State(api): State<Api>,
    Id(id): Id,
    Body(Resolution { decision, txid, vout, reason }): Body<Resolution>,
) -> ApiResult<PayoutView> {
    let vout = vout.map(u32::try_from).transpose();
    let vout = vout.map_err(|_| ApiError::invalid("vout must be an output's number, from 0"))?;
    let decision = match (decision, txid) {
        (_, None) if vout.is_some() => {
            return Err(ApiError::invalid("a vout goes only with a txid"));
        }
        (Verdict::Paid | Verdict::Cancel, _) if reason.is_some() => {
            return Err(ApiError::invalid("a reason goes only with the decision `release`"));
        }
        (Verdict::Paid, txid) => Decision::mark_paid(txid, vout),
        (Verdict::Release, None) => Decision::release(reason),
        (Verdict::Cancel, None) => Decision::ReleaseAndCancel,
        (_, Some(_)) => return Err(ApiError::invalid("a txid goes only with the decision `paid`")),
    };
    Ok(Json(api.queue().decide(&id, decision, &caller.actor).await?))
}

/// Change the priority of a payout that is not yet signed.
#[utoipa::path(post, path = "/v1/payouts/{id}/priority", tag = "payouts", params(PayoutPath), request_body = PriorityChange, responses(
    (status = 200, description = "Changed", body = PayoutView),
    (status = 409, description = "It is signed or cancelled", body = ApiError),
))]
pub async fn set_priority(
    caller: Caller,
    State(api): State<Api>,
    Id(id): Id,
    Body(PriorityChange { priority }): Body<PriorityChange>,
) -> ApiResult<PayoutView> {
    Ok(Json(api.queue().decide(&id, Decision::SetPriority(priority), &caller.actor).await?))
}

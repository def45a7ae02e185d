//! Switches for the service as a whole.

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::auth::Caller;
use super::error::{ApiError, ApiResult};
use super::extract::{Body, some_parsed, some_whole};
use super::state::Api;
use crate::model::Timestamp;
use crate::queue::Resumed;
use crate::queue::WebhookStatus;
use crate::queue::phrases::Time;
use crate::store::{Dismissal, DismissalOrder, Dismissed};

#[derive(Serialize, ToSchema)]
pub struct Paused {
    paused: bool,
}

#[derive(Serialize, ToSchema)]
pub struct Flushed {
    /// How many payouts are queued.
    due: u32,
}

/// Give either `txid` or `before`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct DismissRequest {
    /// A transaction that was made outside payoutd, or `TXID:VOUT` for one output. Eight digits are enough.
    #[serde(default, deserialize_with = "some_parsed")]
    #[schema(value_type = Option<String>, pattern = r"^[0-9a-fA-F]{8,64}(…|\.\.\.)?(:[0-9]{1,9})?$")]
    txid: Option<crate::queue::OutputPrefix>,
    /// All that is on record as mined before this time, but for what may be a known payout's payment.
    #[serde(default, deserialize_with = "some_parsed")]
    #[schema(value_type = Option<String>, format = DateTime)]
    before: Option<Time>,
    /// Why, for the event. At most 1,024 bytes.
    note: Option<String>,
    /// Only show what it would cover.
    #[serde(default)]
    dry_run: bool,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct EventRequest {
    /// An event's number. The default is the one that the webhook stands at.
    #[serde(default, deserialize_with = "some_whole")]
    #[schema(minimum = 1)]
    seq: Option<i64>,
}

impl EventRequest {
    fn seq(&self) -> Result<Option<i64>, ApiError> {
        match self.seq {
            Some(..=0) => Err(ApiError::invalid("seq must be at least 1")),
            seq => Ok(seq),
        }
    }
}

/// Sign nothing new until `resume`.
#[utoipa::path(post, path = "/v1/pause", tag = "steering", responses(
    (status = 200, description = "Paused", body = Paused),
))]
pub async fn pause(caller: Caller, State(api): State<Api>) -> ApiResult<Paused> {
    api.store.set_paused(true, &caller.actor, Timestamp::now()).await?;
    Ok(Json(Paused { paused: true }))
}

/// Undo `pause`, and end a restore.
#[utoipa::path(post, path = "/v1/resume", tag = "steering", responses(
    (status = 200, description = "Resumed, unless the answer says otherwise", body = Resumed),
    (status = 409, description = "A restore cannot safely end yet", body = ApiError),
))]
pub async fn resume(caller: Caller, State(api): State<Api>) -> ApiResult<Resumed> {
    Ok(Json(api.queue().resume(false, &caller.actor).await?))
}

/// Make every queued payout due now.
#[utoipa::path(post, path = "/v1/flush", tag = "steering", responses(
    (status = 200, description = "They are due", body = Flushed),
))]
pub async fn flush(caller: Caller, State(api): State<Api>) -> ApiResult<Flushed> {
    Ok(Json(Flushed { due: api.store.flush(&caller.actor, Timestamp::now()).await? }))
}

/// Declare a transaction, or those mined before a time, to be no payout's payment.
#[utoipa::path(post, path = "/v1/dismiss", tag = "steering", request_body = DismissRequest, responses(
    (status = 200, description = "Dismissed", body = Dismissed),
    (status = 409, description = "The transaction is unknown, the time has not come, or the wallet was not read lately", body = ApiError),
))]
pub async fn dismiss(
    caller: Caller,
    State(api): State<Api>,
    Body(request): Body<DismissRequest>,
) -> ApiResult<Dismissed> {
    let (queue, DismissRequest { txid, before, note, dry_run }) = (api.queue(), request);
    let dismissal = match (txid, before) {
        (Some(prefix), None) => queue.dismissal_of(&prefix).await?,
        (None, Some(Time(moment))) => Dismissal::MinedBefore(moment),
        _ => return Err(ApiError::invalid("give either txid or before")),
    };
    let order = DismissalOrder { dismissal, note, is_dry_run: dry_run };
    Ok(Json(queue.dismiss(order, &caller.actor).await?))
}

/// Give up the webhooks up to and including `seq`.
#[utoipa::path(post, path = "/v1/webhook/skip", tag = "steering", request_body = EventRequest, responses(
    (status = 200, description = "Where the webhook stands now", body = WebhookStatus),
    (status = 409, description = "There is no webhook, or no such event", body = ApiError),
))]
pub async fn skip_webhooks(
    caller: Caller,
    State(api): State<Api>,
    Body(request): Body<EventRequest>,
) -> ApiResult<WebhookStatus> {
    Ok(Json(api.queue().skip_webhooks(request.seq()?, &caller.actor).await?))
}

/// Send the webhooks from `seq` on again.
#[utoipa::path(post, path = "/v1/webhook/resend", tag = "steering", request_body = EventRequest, responses(
    (status = 200, description = "Where the webhook stands now", body = WebhookStatus),
    (status = 409, description = "There is no webhook, or that event was not yet sent", body = ApiError),
))]
pub async fn resend_webhooks(
    caller: Caller,
    State(api): State<Api>,
    Body(request): Body<EventRequest>,
) -> ApiResult<WebhookStatus> {
    Ok(Json(api.queue().resend_webhooks(request.seq()?, &caller.actor).await?))
}

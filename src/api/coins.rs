//! The wallet's coins, and freezing one.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::Deserialize;
use tokio::sync::Mutex;
use utoipa::ToSchema;

use super::auth::Caller;
use super::error::{ApiError, ApiResult};
use super::extract::Body;
use super::limits::ORDER_TIMEOUT;
use super::state::Api;
use crate::ledger::FreezeReason;
use crate::model::{CoinName, Timestamp, parsed};
use crate::node::{Bitcoind, Holdings, Mark, Node};
use crate::queue::{CoinView, Freeze, Queue, QueueError, wait_for};
use crate::store::Role;

/// The node's last listing of the wallet, which serves all readers until the wallet changes.
#[derive(Clone, Default)]
pub struct Listing(Arc<Mutex<Option<(Mark, Holdings)>>>);

impl Listing {
    /// Freezes and reservations are read anew each time.
    pub async fn coins(&self, queue: &Queue) -> Result<Vec<CoinView>, QueueError> {
        let (node, mut last) = (Bitcoind(queue.settings.node.clone()), self.0.lock().await);
        let mark = node.status().await?.mark;
        let (_, holdings) = match &mut *last {
            Some(known) if known.0 == mark => known,
            stale => stale.insert((mark, node.holdings().await?)),
        };
        Ok(queue.coins_of(holdings.clone()).await?.0)
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct FreezeRequest {
    /// A deposit's txid, for all that it pays to the wallet, or `txid:vout` for one coin.
    #[serde(deserialize_with = "parsed")]
    #[schema(value_type = String, pattern = "^[0-9a-fA-F]{64}(:(0|[1-9][0-9]{0,8}))?$")]
    coin: CoinName,
    /// Why. At most 1,024 bytes, which only `admin` can read.
    note: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct UnfreezeRequest {
    /// A deposit's txid, for all that it pays to the wallet, or `txid:vout` for one coin.
    #[serde(deserialize_with = "parsed")]
    #[schema(value_type = String, pattern = "^[0-9a-fA-F]{64}(:(0|[1-9][0-9]{0,8}))?$")]
    coin: CoinName,
    /// The one to lift, which must be named if there are several.
    reason: Option<FreezeReason>,
    /// Why. At most 1,024 bytes, which only `admin` can read.
    note: Option<String>,
}

/// List the wallet's confirmed coins.
///
/// The node lists them again only once the wallet has changed.
#[utoipa::path(get, path = "/v1/coins", tag = "coins", responses(
    (status = 200, description = "All of them, those that can be spent first", body = Vec<CoinView>),
))]
pub async fn list_coins(State(api): State<Api>) -> ApiResult<Vec<CoinView>> {
    Ok(Json(api.listing.coins(&api.queue()).await?))
}

/// Keep a deposit from every payment and sweep.
///
/// If a batch spends it, the answer waits up to ten seconds for that to be replaced.
#[utoipa::path(post, path = "/v1/coins/freeze", tag = "coins", request_body = FreezeRequest, responses(
    (status = 200, description = "On record. Unless `is_kept`, `spends` says what still spends it", body = Freeze),
    (status = 404, description = "The wallet has received no such coin", body = ApiError),
    (status = 409, description = "The note is too long", body = ApiError),
))]
pub async fn freeze(
    caller: Caller,
    State(api): State<Api>,
    Body(FreezeRequest { coin, note }): Body<FreezeRequest>,
) -> ApiResult<Freeze> {
    let queue = api.queue();
    let answer = queue.freeze(coin, note, &caller.actor).await?;
    if !answer.awaits_cycle() {
        return Ok(Json(answer));
    }
    let asked_at = Timestamp::now();
    api.store.nudge().await?;
    wait_for(ORDER_TIMEOUT, || queue.has_cycled_since(asked_at)).await?;
    Ok(Json(queue.freeze_answer(coin, answer.is_checked).await?))
}

/// Let a frozen or screened deposit be spent.
///
/// A `screen` token clears screening only. It never lifts a freeze that a person made.
#[utoipa::path(post, path = "/v1/coins/unfreeze", tag = "coins", request_body = UnfreezeRequest, responses(
    (status = 200, description = "On record", body = Freeze),
    (status = 404, description = "The wallet has received no such coin", body = ApiError),
    (status = 409, description = "The note is too long", body = ApiError),
))]
pub async fn unfreeze(
    caller: Caller,
    State(api): State<Api>,
    Body(UnfreezeRequest { coin, reason, note }): Body<UnfreezeRequest>,
) -> ApiResult<Freeze> {
    let reason = match (caller.role, reason) {
        (Role::Admin, reason) => reason,
        (_, None | Some(FreezeReason::Screening)) => Some(FreezeReason::Screening),
        (_, Some(FreezeReason::Manual)) => {
            let message = "only the admin role lifts a freeze that a person made";
            return Err(ApiError::new(axum::http::StatusCode::FORBIDDEN, "forbidden", message));
        }
    };
    Ok(Json(api.queue().unfreeze(coin, reason, note, &caller.actor).await?))
}

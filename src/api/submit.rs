//! Queueing payouts.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::Value;
use utoipa::ToSchema;

use super::auth::Caller;
use super::error::{ApiError, ItemError};
use super::extract::{Body, Items, object, some_whole};
use super::limits::MAX_ITEMS;
use super::state::Api;
use crate::model::{NewPayout, Priority, Sat};
use crate::queue::{Queue, QueueError};
use crate::store::{PayoutView, Submission};

/// The message spells out this many faults. `items` has them all.
const SPELLED_OUT: usize = 20;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PayoutRequest {
    /// Your own id: 1 to 128 bytes of printable text with no space at either end. Sending it again
    /// never pays again.
    #[schema(min_length = 1, max_length = 128, format = "payout-id")]
    id: String,
    /// An address of the wallet's network, or a `bitcoin:` URI.
    #[schema(format = "bitcoin-address")]
    address: String,
    /// At least the address's dust limit, which is 294 to 546. It may be left out if the URI has it.
    #[serde(default, deserialize_with = "some_whole")]
    #[schema(minimum = 294, maximum = 2100000000000000_i64)]
    amount_sat: Option<i64>,
    /// The default is `normal`.
    priority: Option<Priority>,
    /// Whether its share of the fee comes out of its amount.
    subtract_fee: Option<bool>,
    /// Your own data, of at most 1,024 bytes. It comes back in lists, events and the export.
    #[schema(value_type = Option<Object>)]
    metadata: Option<Value>,
}

type Submitted<T> = Result<(StatusCode, Json<T>), ApiError>;

impl PayoutRequest {
    fn checked(&self, queue: &Queue) -> Result<NewPayout, ApiError> {
        let priority = self.priority.unwrap_or_default();
        let payout =
            queue.new_payout(&self.id, &self.address, self.amount_sat.map(Sat), priority)?;
        let whole = payout.with(self.subtract_fee.unwrap_or(false), self.metadata.as_ref());
        Ok(whole.map_err(QueueError::from)?)
    }
}

async fn queue_all(api: &Api, submission: Submission) -> Submitted<Vec<PayoutView>> {
    let (views, is_new): (Vec<_>, Vec<_>) =
        api.intake.submit(submission).await?.into_iter().unzip();
    Ok((if is_new.contains(&true) { StatusCode::CREATED } else { StatusCode::OK }, Json(views)))
}

/// Queue a payout.
#[utoipa::path(post, path = "/v1/payouts", tag = "payouts", request_body = PayoutRequest, responses(
    (status = 201, description = "New, and on disk", body = PayoutView),
    (status = 200, description = "An identical repeat", body = PayoutView),
    (status = 409, description = "The id has other contents", body = ApiError),
))]
pub async fn submit_payout(
    caller: Caller,
    State(api): State<Api>,
    Body(request): Body<PayoutRequest>,
) -> Submitted<Option<PayoutView>> {
    let queue = api.queue();
    let submission = queue.submission(vec![request.checked(&queue)?], caller.actor);
    let (status, Json(mut views)) = queue_all(&api, submission).await?;
    Ok((status, Json(views.pop())))
}

/// Queue up to 1,000 payouts, all or none.
///
/// A refusal lists every payout that is at fault in `error.items`.
#[utoipa::path(post, path = "/v1/bulk-payouts", tag = "payouts", request_body = Vec<PayoutRequest>, responses(
    (status = 201, description = "Some are new, and all are on disk", body = Vec<PayoutView>),
    (status = 200, description = "All are identical repeats", body = Vec<PayoutView>),
    (status = 409, description = "Ids have other contents; none was queued", body = ApiError),
))]
pub async fn submit_payouts(
    caller: Caller,
    State(api): State<Api>,
    Items(items): Items,
) -> Submitted<Vec<PayoutView>> {
    if !(1..=MAX_ITEMS as usize).contains(&items.len()) {
        return Err(ApiError::invalid(format!("send from 1 to {MAX_ITEMS} payouts at once")));
    }
    let (queue, mut valid, mut faults) = (api.queue(), Vec::new(), Vec::new());
    for (index, item) in items.iter().enumerate() {
        match object::<PayoutRequest>(item.get().as_bytes()).and_then(|it| it.checked(&queue)) {
            Ok(payout) => valid.push((index, payout)),
            Err(error) => faults.push(error.of_item(index)),
        }
    }
    let (indexes, payouts): (Vec<_>, Vec<_>) = valid.into_iter().unzip();
    let submission = queue.submission(payouts, caller.actor);
    let Some(code) = faults.first().map(|fault| fault.code) else {
        return queue_all(&api, submission).await;
    };
    if let Err(conflicts) = queue.dry_run(submission).await {
        let in_request = |item: ItemError| ItemError { index: indexes[item.index], ..item };
        faults.extend(ApiError::from(conflicts).error.items.into_iter().map(in_request));
    }
    Err(refusal(code, faults))
}

fn refusal(code: &'static str, mut faults: Vec<ItemError>) -> ApiError {
    faults.sort_by_key(|fault| fault.index);
    let spelled = faults.iter().take(SPELLED_OUT);
    let mut lines: Vec<_> =
        spelled.map(|it| format!("item {}: {}", it.index, it.message)).collect();
    if faults.len() > SPELLED_OUT {
        lines.push(format!("and {} more", faults.len() - SPELLED_OUT));
    }
    let mut error = ApiError::new(StatusCode::UNPROCESSABLE_ENTITY, code, lines.join("\n"));
    error.error.items = faults;
    error
}

//! Carrying batches to outside signers and back.

use axum::Json;
use axum::extract::{Request, State};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::auth::Signer;
use super::error::{ApiError, ApiResult};
use super::extract::{Query, bytes, object};
use super::limits::{MAX_PSBT_BODY_BYTES, PSBT_PATIENCE};
use super::state::Api;
use crate::model::BatchId;
use crate::queue::{SignedBatch, WaitingPsbt};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct PsbtQuery {
    /// Only this batch.
    batch: Option<i64>,
}

/// Other fields are ignored, so a signer's own answer can be passed on as it is.
#[derive(Deserialize, ToSchema)]
pub struct Returned {
    /// PSBTs or finished transactions, in base64 or hex, one to a line.
    #[schema(format = "psbt")]
    psbt: String,
}

/// Fetch the PSBTs that await signatures.
#[utoipa::path(get, path = "/v1/psbts", tag = "signing", security(("token" = ["sign"])), params(PsbtQuery), responses(
    (status = 200, description = "With the signatures so far", body = Vec<WaitingPsbt>),
    (status = 404, description = "That batch awaits no signature", body = ApiError),
))]
pub async fn list_psbts(
    _: Signer,
    State(api): State<Api>,
    Query(query): Query<PsbtQuery>,
) -> ApiResult<Vec<WaitingPsbt>> {
    Ok(Json(api.queue().waiting_psbts(query.batch.map(BatchId)).await?))
}

/// Return signatures.
///
/// In place of JSON, the body may be the signer's file as it is, of up to 128 MiB.
#[utoipa::path(post, path = "/v1/psbts", tag = "signing", security(("token" = ["sign"])), request_body = Returned, responses(
    (status = 200, description = "How each batch stands now", body = Vec<SignedBatch>),
    (status = 409, description = "It is not a transaction that awaits signatures", body = ApiError),
))]
pub async fn return_psbts(
    _: Signer,
    State(api): State<Api>,
    request: Request,
) -> ApiResult<Vec<SignedBatch>> {
    let mut file = bytes(request, MAX_PSBT_BODY_BYTES, PSBT_PATIENCE).await?;
    if let Ok(Returned { psbt }) = object(&file) {
        file = psbt.into();
    }
    Ok(Json(api.queue().import_signed(&file).await?))
}

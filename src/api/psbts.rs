//! Carrying batches to outside signers and back.

use axum::Json;
use axum::body::HttpBody;
use axum::extract::{Request, State};
use serde::Deserialize;
use serde_json::value::RawValue;
use tokio::sync::Mutex;
use utoipa::{IntoParams, ToSchema};

use super::error::{ApiError, ApiResult};
use super::extract::{Query, bytes};
use super::limits::{MAX_BODY_BYTES, MAX_PSBT_BODY_BYTES, PSBT_TIMEOUT};
use super::state::Api;
use crate::model::BatchId;
use crate::node::signer::{SignerError, parse_returned};
use crate::queue::{PsbtError, SignedBatch, WaitingPsbt};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct PsbtQuery {
    /// Only this batch.
    batch: Option<i64>,
}

/// Other fields are ignored, so a signer's own answer can be passed on as it is.
#[derive(Deserialize, ToSchema)]
pub struct Returned<'a> {
    /// PSBTs or finished transactions, in base64 or hex, one to a line.
    #[schema(value_type = String, format = "psbt")]
    #[serde(borrow)]
    psbt: &'a RawValue,
}

/// Fetch the PSBTs that await signatures.
#[utoipa::path(get, path = "/v1/psbts", tag = "signing", params(PsbtQuery), responses(
    (status = 200, description = "With the signatures so far", body = Vec<WaitingPsbt>),
    (status = 404, description = "That batch awaits no signature", body = ApiError),
))]
pub async fn list_psbts(
    State(api): State<Api>,
    Query(query): Query<PsbtQuery>,
) -> ApiResult<Vec<WaitingPsbt>> {
    Ok(Json(api.queue().waiting_psbts(query.batch.map(BatchId)).await?))
}

/// Return signatures.
///
/// In place of JSON, the body may be the signer's file as it is, of up to 128 MiB.
#[utoipa::path(post, path = "/v1/psbts", tag = "signing", request_body = Returned, responses(
    (status = 200, description = "How each batch stands now", body = Vec<SignedBatch>),
    (status = 409, description = "It is not a transaction that awaits signatures", body = ApiError),
))]
pub async fn return_psbts(State(api): State<Api>, request: Request) -> ApiResult<Vec<SignedBatch>> {
    /// Large bodies take turns, so that their memory does not add up.
    static LARGE: Mutex<()> = Mutex::const_new(());
    let is_small =
        request.body().size_hint().upper().is_some_and(|most| most <= MAX_BODY_BYTES as u64);
    let turn = if is_small { None } else { Some(LARGE.lock().await) };
    let file = bytes(request, MAX_PSBT_BODY_BYTES, PSBT_TIMEOUT).await?;
    let parse = move || {
        let items = parse_returned(unwrapped(file));
        drop(turn);
        items
    };
    let items = tokio::task::spawn_blocking(parse).await.unwrap_or(Err(SignerError::Unreadable));
    Ok(Json(api.queue().import_items(items.map_err(PsbtError::from)?).await?))
}

/// The field `psbt` of a JSON object, or else the body as it is.
fn unwrapped(body: Vec<u8>) -> Vec<u8> {
    // A failure's message would repeat a whole string, so only an object is given to the parser.
    let is_object = body.trim_ascii_start().starts_with(b"{");
    let field = is_object.then(|| serde_json::from_slice::<Returned>(&body).ok()).flatten();
    let string = field.and_then(|field| field.psbt.get().strip_prefix('"')?.strip_suffix('"'));
    string.and_then(unescaped).map_or(body, String::into_bytes)
}

/// The parser would make two copies of a string with escapes, so it is given one escape at a time.
fn unescaped(mut string: &str) -> Option<String> {
    let mut text = String::with_capacity(string.len());
    while let Some((plain, escape)) = string.split_once('\\') {
        let (escape, rest) =
            escape.split_at_checked(if escape.starts_with('u') { 5 } else { 1 })?;
        text += plain;
        text.push(serde_json::from_str(&format!("\"\\{escape}\"")).ok()?);
        string = rest;
    }
    Some(text + string)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_field_is_unescaped_and_any_other_body_is_left_as_it_is() {
        let unwrapped = |body: &str| String::from_utf8(super::unwrapped(body.into())).unwrap();
        assert_eq!(unwrapped(r#" {"a": 1, "psbt": "a\/b\u002B\nc\\"}"#), "a/b+\nc\\");
        for body in [r#"{"psbt": 1}"#, r#"{"hex": "02"}"#, r#""cHNidP8""#, "cHNidP8"] {
            assert_eq!(unwrapped(body), body);
        }
    }
}

//! Reads the parts of a request, and refuses bad ones in the API's own form.

use std::time::Duration;

use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::error::ApiError;
use super::limits::{CLIENT_TIMEOUT, MAX_BODY_BYTES};

/// A JSON object. No body at all counts as an empty one.
pub struct Body<T>(pub T);
/// A JSON array, whose items are yet to be read.
pub struct Items(pub Vec<Box<RawValue>>);
/// A query string.
pub struct Query<T>(pub T);
/// The id in a path.
pub struct Id<T = String>(pub T);

/// Reads a body into one buffer, since joining its pieces afterwards would hold it twice.
pub async fn bytes(
    request: Request,
    most: usize,
    time_limit: Duration,
) -> Result<Vec<u8>, ApiError> {
    let read = async {
        let (mut pieces, mut bytes) = (request.into_body().into_data_stream(), Vec::new());
        while let Some(piece) = pieces.next().await {
            let piece = piece
                .map_err(|error| ApiError::new(StatusCode::BAD_REQUEST, "malformed_json", error))?;
            if bytes.len() + piece.len() > most {
                let message = format!("the body is over {most} bytes; send less at once");
                return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", message));
            }
            bytes.extend_from_slice(&piece);
        }
        Ok(bytes)
    };
    let too_slow = "the body did not arrive in time; send it again";
    (tokio::time::timeout(time_limit, read).await)
        .map_err(|_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "too_slow", too_slow))?
}

fn json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, ApiError> {
    axum::Json::from_bytes(bytes).map(|json| json.0).map_err(|rejection| match rejection.status() {
        StatusCode::UNPROCESSABLE_ENTITY => ApiError::invalid(cause(&rejection.body_text())),
        status => ApiError::new(status, "malformed_json", rejection.body_text()),
    })
}

/// Without the framework's preamble.
fn cause(rejection: &str) -> &str {
    rejection.split_once(": ").map_or(rejection, |(_, cause)| cause)
}

/// serde would also fill a struct from an array, by position.
pub fn object<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, ApiError> {
    match bytes.trim_ascii_start() {
        [] => json(b"{}"),
        [b'[', ..] => Err(ApiError::invalid("send a JSON object here, not an array")),
        bytes => json(bytes),
    }
}

/// For an optional field that is read by its `FromStr`.
pub fn some_parsed<'de, D, T>(from: D) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: std::str::FromStr<Err: std::fmt::Display>,
{
    let text = Option::<String>::deserialize(from)?;
    text.map(|text| text.parse().map_err(serde::de::Error::custom)).transpose()
}

/// For an optional integer. JSON Schema counts `5.0` as one; it is read as text, never as a float.
pub fn some_whole<'de, D: Deserializer<'de>>(from: D) -> Result<Option<i64>, D::Error> {
    let whole = |number: Box<RawValue>| {
        let digits = number.get().strip_suffix(".0").unwrap_or(number.get());
        digits.parse().map_err(|_| serde::de::Error::custom("it must be a whole number of 64 bits"))
    };
    Option::deserialize(from)?.map(whole).transpose()
}

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Body<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> Result<Self, ApiError> {
        object(&bytes(request, MAX_BODY_BYTES, CLIENT_TIMEOUT).await?).map(Self)
    }
}

impl<S: Send + Sync> FromRequest<S> for Items {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> Result<Self, ApiError> {
        json(&bytes(request, MAX_BODY_BYTES, CLIENT_TIMEOUT).await?).map(Self)
    }
}

impl<T: DeserializeOwned, S: Send + Sync> FromRequestParts<S> for Query<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let query = axum::extract::Query::try_from_uri(&parts.uri);
        query
            .map(|query| Self(query.0))
            .map_err(|rejection| ApiError::invalid(cause(&rejection.body_text())))
    }
}

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Id<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let path = axum::extract::Path::from_request_parts(parts, state).await;
        path.map(|path| Self(path.0)).map_err(|rejection| ApiError::invalid(rejection.body_text()))
    }
}

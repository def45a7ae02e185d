//! Every error is `{"error": {"code", "message"}}`, those of malformed requests included.

use axum::Json;
use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::limits::{CLIENT_PATIENCE, MAX_BODY_BYTES};
use crate::queue::QueueError;
use crate::store::StoreError;

#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
#[schema(as = Error)]
pub struct ApiError {
    #[serde(skip)]
    pub status: StatusCode,
    pub error: Detail,
}

#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
#[schema(as = ErrorDetail)]
pub struct Detail {
    /// Stable, for programs.
    code: &'static str,
    /// The cause and the remedy, for people.
    pub message: String,
}

pub type ApiResult<T> = Result<Json<T>, ApiError>;

impl ApiError {
    pub fn new(status: StatusCode, code: &'static str, message: impl ToString) -> Self {
        Self { status, error: Detail { code, message: message.to_string() } }
    }

    pub fn invalid(message: impl ToString) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, "invalid_request", message)
    }
}

impl From<QueueError> for ApiError {
    fn from(error: QueueError) -> Self {
        let status = match error {
            QueueError::Invalid(_) => StatusCode::UNPROCESSABLE_ENTITY,
            QueueError::Conflict(_) | QueueError::WrongState(_) => StatusCode::CONFLICT,
            QueueError::NotFound(_) => StatusCode::NOT_FOUND,
            QueueError::OwnSubmission(_) => StatusCode::FORBIDDEN,
            QueueError::NoRate | QueueError::Store(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, error.code(), error)
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        QueueError::from(error).into()
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let challenge = (self.status == StatusCode::UNAUTHORIZED)
            .then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (self.status, challenge, Json(self)).into_response()
    }
}

/// A JSON body.
pub struct Body<T>(pub T);
/// A query string.
pub struct Query<T>(pub T);
/// The payout id in a path.
pub struct Id(pub String);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Body<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &S) -> Result<Self, ApiError> {
        let read = tokio::time::timeout(CLIENT_PATIENCE, Bytes::from_request(request, state)).await;
        let too_slow = "the body did not arrive in time; send it again";
        let bytes = read
            .map_err(|_| ApiError::new(StatusCode::REQUEST_TIMEOUT, "too_slow", too_slow))?
            .map_err(|rejection| match rejection.status() {
                status @ StatusCode::PAYLOAD_TOO_LARGE => ApiError::new(
                    status,
                    "too_large",
                    format!("the body is over {MAX_BODY_BYTES} bytes; send less at once"),
                ),
                status => ApiError::new(status, "malformed_json", rejection),
            })?;
        Json::from_bytes(&bytes).map(|json| Self(json.0)).map_err(|rejection| {
            match rejection.status() {
                StatusCode::UNPROCESSABLE_ENTITY => ApiError::invalid(rejection.body_text()),
                status => ApiError::new(status, "malformed_json", rejection.body_text()),
            }
        })
    }
}

impl<T: DeserializeOwned, S: Send + Sync> FromRequestParts<S> for Query<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let query = axum::extract::Query::try_from_uri(&parts.uri);
        query
            .map(|query| Self(query.0))
            .map_err(|rejection| ApiError::invalid(rejection.body_text()))
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Id {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let path = axum::extract::Path::from_request_parts(parts, state).await;
        path.map(|path| Self(path.0)).map_err(|rejection| ApiError::invalid(rejection.body_text()))
    }
}

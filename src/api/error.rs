//! Every error is `{"error": {"code", "message"}}`, those of malformed requests included.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

use crate::model::redacted;
use crate::queue::{PsbtError, QueueError};
use crate::store::StoreError;

#[derive(Clone, Debug, Serialize, ToSchema)]
#[schema(as = Error)]
pub struct ApiError {
    #[serde(skip)]
    pub status: StatusCode,
    pub error: Detail,
}

#[derive(Clone, Debug, Serialize, ToSchema)]
#[schema(as = ErrorDetail)]
pub struct Detail {
    /// Stable, for programs.
    pub code: &'static str,
    /// The cause and the remedy, for people.
    pub message: String,
    /// For a submission, every payout that is at fault.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub items: Vec<ItemError>,
}

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct ItemError {
    /// Its place in the request, from 0.
    pub index: usize,
    pub code: &'static str,
    pub message: String,
}

pub type ApiResult<T> = Result<Json<T>, ApiError>;

impl ApiError {
    /// A parser's message repeats its input, which may be a private key that was pasted by mistake.
    pub fn new(status: StatusCode, code: &'static str, message: impl ToString) -> Self {
        let message = redacted(&message.to_string());
        Self { status, error: Detail { code, message, items: Vec::new() } }
    }

    pub fn invalid(message: impl ToString) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, "invalid_request", message)
    }

    pub fn of_item(self, index: usize) -> ItemError {
        ItemError { index, code: self.error.code, message: self.error.message }
    }
}

impl From<QueueError> for ApiError {
    fn from(error: QueueError) -> Self {
        let status = match error {
            QueueError::Invalid(_) => StatusCode::UNPROCESSABLE_ENTITY,
            QueueError::Conflict(_) | QueueError::WrongState(_) | QueueError::Declined(_) => {
                StatusCode::CONFLICT
            }
            QueueError::NotFound(_) => StatusCode::NOT_FOUND,
            QueueError::OwnSubmission(_) => StatusCode::FORBIDDEN,
            QueueError::NoRate | QueueError::Store(_) | QueueError::Node(_) => {
                StatusCode::SERVICE_UNAVAILABLE
            }
        };
        let code = error.code();
        let mut refusal = Self::new(status, code, &error);
        if let QueueError::Conflict(conflicts) = error {
            let item = |(index, message)| ItemError { index, code, message };
            refusal.error.items = conflicts.into_iter().map(item).collect();
        }
        refusal
    }
}

impl From<PsbtError> for ApiError {
    fn from(error: PsbtError) -> Self {
        let status = match error.code() {
            "invalid_psbt" => StatusCode::UNPROCESSABLE_ENTITY,
            "unknown_transaction" => StatusCode::CONFLICT,
            "not_found" => StatusCode::NOT_FOUND,
            _ => StatusCode::SERVICE_UNAVAILABLE,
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

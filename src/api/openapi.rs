//! The OpenAPI document, gathered from the handlers and their types.

use axum::Json;
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};

use super::{events, metrics, overview, payouts};

#[derive(OpenApi)]
#[openapi(
    paths(
        payouts::submit, payouts::submit_many, payouts::list, payouts::read, payouts::cancel, payouts::approve,
        overview::batches, overview::quote, overview::status, overview::health,
        events::poll, events::stream, metrics::metrics,
    ),
    security(("token" = [])),
)]
struct Document;

pub async fn document() -> Json<utoipa::openapi::OpenApi> {
    let mut document = Document::openapi();
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("token", bearer);
    Json(document)
}

//! The HTTP API. A handler checks the caller's role, calls one operation and returns its result.

mod auth;
mod error;
mod events;
mod intake;
mod limits;
mod metrics;
mod openapi;
mod overview;
mod page;
mod payouts;
mod server;

use anyhow::Context;
use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::http::StatusCode;
use axum::routing::{get, post};
use tokio::net::TcpListener;

use self::error::ApiError;
use self::limits::{MAX_BODY_BYTES, MAX_ITEMS};
use crate::queue::Queue;
use crate::settings::Live;
use crate::store::Store;

#[derive(Clone)]
struct Api {
    store: Store,
    settings: Live,
    intake: intake::Intake,
}

impl Api {
    /// With the settings that are in force now.
    fn queue(&self) -> Queue {
        Queue { store: self.store.clone(), settings: self.settings.borrow().clone() }
    }
}

/// Starts serving in the background, if `api.listen` is set.
pub async fn start(queue: &Queue) -> anyhow::Result<()> {
    start_with(queue, tokio::sync::watch::channel(queue.settings.clone()).1).await
}

/// The same, for settings that can be reloaded.
pub async fn start_with(queue: &Queue, settings: Live) -> anyhow::Result<()> {
    let Some(address) = queue.settings.api.listen else { return Ok(()) };
    let listener = (TcpListener::bind(address).await).with_context(|| {
        format!("cannot listen on {address}; free that port, or change api.listen")
    })?;
    tracing::info!(address = %listener.local_addr()?, "listening");
    let intake = intake::Intake::start(queue.clone());
    let api = Api { store: queue.store.clone(), settings: settings.clone(), intake };
    tokio::spawn(server::serve(listener, routes().with_state(api), settings));
    Ok(())
}

fn routes() -> Router<Api> {
    Router::new()
        .route("/", get(page::page))
        .route("/health", get(overview::health))
        .route("/metrics", get(metrics::metrics))
        .route("/openapi.json", get(openapi::document))
        .route("/v1/payouts", post(payouts::submit).get(payouts::list))
        .route("/v1/bulk-payouts", post(payouts::submit_many))
        .route("/v1/payouts/{id}", get(payouts::read))
        .route("/v1/payouts/{id}/cancel", post(payouts::cancel))
        .route("/v1/payouts/{id}/approve", post(payouts::approve))
        .route("/v1/batches", get(overview::batches))
        .route("/v1/quote", get(overview::quote))
        .route("/v1/status", get(overview::status))
        .route("/v1/events", get(events::poll))
        .route("/v1/events/stream", get(events::stream))
        .fallback(async || {
            ApiError::new(
                StatusCode::NOT_FOUND,
                "no_route",
                "there is no such route; see /openapi.json",
            )
        })
        .method_not_allowed_fallback(async || {
            ApiError::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "wrong_method",
                "this route has no such method; see /openapi.json",
            )
        })
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
}

/// A page of rows from a query's `after` and `limit`.
fn page_of(after: Option<i64>, limit: Option<u32>) -> Result<crate::store::Page, ApiError> {
    match limit.unwrap_or(MAX_ITEMS) {
        limit @ 1..=MAX_ITEMS => Ok(crate::store::Page { after: after.unwrap_or(0), limit }),
        _ => Err(ApiError::invalid(format!("limit must be from 1 to {MAX_ITEMS}"))),
    }
}

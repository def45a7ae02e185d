//! Which handler answers which request.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use tokio::sync::Semaphore;

use super::error::ApiError;
use super::limits::READING_TURNS;
use super::state::Api;
use super::{
    batches, books, coins, events, health, metrics, openapi, overview, page, payouts, psbts, steer,
    submit, transfers,
};

pub fn routes() -> Router<Api> {
    let in_turn = from_fn_with_state(Arc::new(Semaphore::new(READING_TURNS)), take_turn);
    let reading = Router::new()
        .route("/", get(page::overview))
        .route("/search", get(page::search))
        .route("/payout", get(page::payout))
        .route("/batch", get(page::batch))
        .route("/metrics", get(metrics::get_metrics))
        .route("/v1/payouts", get(payouts::list_payouts))
        .route("/v1/payouts/{id}", get(payouts::get_payout))
        .route("/v1/batches", get(batches::list_batches))
        .route("/v1/batches/{id}", get(batches::get_batch))
        .route("/v1/transfers", get(transfers::list_transfers))
        .route("/v1/quote", get(overview::get_quote))
        .route("/v1/status", get(overview::get_status))
        .route("/v1/export", get(books::get_export))
        .route("/v1/events", get(events::list_events));
    reading
        .route_layer(in_turn)
        .route("/statement", get(page::statement))
        .route("/v1/statement", get(books::get_statement))
        .route("/v1/audit", get(books::get_audit))
        .route("/health", get(health::get_health))
        .route("/openapi.json", get(openapi::document))
        .route("/v1/payouts", post(submit::submit_payout))
        .route("/v1/bulk-payouts", post(submit::submit_payouts))
        .route("/v1/payouts/{id}/cancel", post(payouts::cancel_payout))
        .route("/v1/payouts/{id}/approve", post(payouts::approve_payout))
        .route("/v1/payouts/{id}/resolve", post(payouts::resolve_payout))
        .route("/v1/payouts/{id}/priority", post(payouts::set_priority))
        .route("/v1/batches/{id}/bump", post(batches::bump_batch))
        .route("/v1/batches/{id}/recall", post(batches::recall_batch))
        .route("/v1/payouts/{id}/block", post(payouts::block_payout))
        .route("/v1/transfers", post(transfers::submit_transfer))
        .route("/v1/transfers/{id}/cancel", post(transfers::cancel_transfer))
        .route("/v1/coins", get(coins::list_coins))
        .route("/v1/coins/freeze", post(coins::freeze))
        .route("/v1/coins/unfreeze", post(coins::unfreeze))
        .route("/v1/consolidate", post(batches::consolidate))
        .route("/v1/pause", post(steer::pause))
        .route("/v1/resume", post(steer::resume))
        .route("/v1/flush", post(steer::flush))
        .route("/v1/dismiss", post(steer::dismiss))
        .route("/v1/webhook/skip", post(steer::skip_webhooks))
        .route("/v1/webhook/resend", post(steer::resend_webhooks))
        .route("/v1/psbts", post(psbts::return_psbts).get(psbts::list_psbts))
        .route("/v1/events/stream", get(events::stream_events))
        .fallback(async |uri: Uri, headers: HeaderMap| {
            let message = "there is no such route; see /openapi.json";
            refuse(&uri, &headers, ApiError::new(StatusCode::NOT_FOUND, "no_route", message))
        })
        .method_not_allowed_fallback(async |uri: Uri, headers: HeaderMap| {
            let message = "this route has no such method; see /openapi.json";
            refuse(
                &uri,
                &headers,
                ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "wrong_method", message),
            )
        })
}

/// A browser outside the API's own paths gets a page, and so does anyone under a page's route.
fn refuse(uri: &Uri, headers: &HeaderMap, error: ApiError) -> Response {
    let first = uri.path().split('/').nth(1).unwrap_or_default();
    let accepts = headers.get(header::ACCEPT).and_then(|kinds| kinds.to_str().ok());
    let is_browser = accepts.is_some_and(|kinds| kinds.contains("text/html"));
    match first {
        "" | "search" | "payout" | "batch" | "statement" => page::Failure(error).into_response(),
        _ if is_browser && first != "v1" => page::Failure(error).into_response(),
        _ => error.into_response(),
    }
}

/// Readers take turns, so that the cycle and submissions always find a connection to the database.
async fn take_turn(State(turns): State<Arc<Semaphore>>, request: Request, next: Next) -> Response {
    let _turn = turns.acquire().await;
    next.run(request).await
}

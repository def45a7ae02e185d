//! Which role may call which route. The router and the OpenAPI document are both made from this table.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, MethodRouter, get, on};
use tokio::sync::Semaphore;
use utoipa::OpenApi;

use super::auth::authorize;
use super::error::ApiError;
use super::limits::READING_TURNS;
use super::state::Api;
use super::{
    batches, books, coins, events, health, metrics, openapi, overview, page, payouts, psbts, steer,
    submit, transfers,
};
use crate::store::Role;

pub struct Route {
    /// `None` needs no token.
    pub role: Option<Role>,
    takes_turns: bool,
    /// Of the one handler, whose attribute has the method and the path.
    pub document: utoipa::openapi::OpenApi,
    handler: fn(MethodFilter) -> MethodRouter<Api>,
}

macro_rules! table {
    ($($role:expr, $takes_turns:expr => $($module:ident::$handler:ident),+;)+) => {
        vec![$($({
            #[derive(OpenApi)]
            #[openapi(paths($module::$handler))]
            struct Document;
            let handler = |method| on(method, $module::$handler);
            Route { role: $role, takes_turns: $takes_turns, document: Document::openapi(), handler }
        }),+),+]
    };
}

/// Every role includes `read`, and `admin` includes every role.
pub fn table() -> Vec<Route> {
    use Role::{Admin, Approve, Read, Screen, Sign, Submit};
    table! {
        None, false => health::get_health;
        Some(Read), true =>
            overview::get_status, overview::get_quote, metrics::get_metrics,
            payouts::list_payouts, payouts::get_payout, batches::list_batches, batches::get_batch,
            transfers::list_transfers, events::list_events, books::get_export;
        Some(Read), false =>
            books::get_statement, books::get_audit, coins::list_coins, events::stream_events;
        Some(Submit), false =>
            submit::submit_payout, submit::submit_payouts, payouts::cancel_payout;
        Some(Sign), false => psbts::list_psbts, psbts::return_psbts;
        Some(Screen), false => coins::unfreeze;
        Some(Approve), false => payouts::approve_payout;
        Some(Admin), false =>
            payouts::block_payout, payouts::resolve_payout, payouts::set_priority,
            batches::bump_batch, batches::recall_batch, batches::consolidate,
            transfers::submit_transfer, transfers::cancel_transfer, coins::freeze,
            steer::pause, steer::resume, steer::flush, steer::dismiss,
            steer::skip_webhooks, steer::resend_webhooks;
    }
}

pub fn router(api: Api) -> Router {
    let in_turn = from_fn_with_state(Arc::new(Semaphore::new(READING_TURNS)), take_turn);
    // The pages need `read`, and check it themselves, since a browser logs in another way.
    let mut router = Router::new()
        .route("/", get(page::overview))
        .route("/search", get(page::search))
        .route("/payout", get(page::payout))
        .route("/batch", get(page::batch))
        .route_layer(in_turn.clone())
        .route("/statement", get(page::statement))
        .route("/openapi.json", get(openapi::document));
    for route in table() {
        for (path, item) in &route.document.paths.paths {
            let method = if item.get.is_some() { MethodFilter::GET } else { MethodFilter::POST };
            let mut handler = (route.handler)(method);
            if let Some(role) = route.role {
                handler = handler.route_layer(from_fn_with_state((api.clone(), role), authorize));
            }
            if route.takes_turns {
                handler = handler.route_layer(in_turn.clone());
            }
            router = router.route(path, handler);
        }
    }
    router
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
        .with_state(api)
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

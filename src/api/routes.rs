//! Which role may call which route. The router and the OpenAPI document are both made from this table.

use std::collections::HashMap;

use axum::Router;
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::middleware::{from_extractor_with_state, from_fn_with_state, map_response};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, MethodRouter, get, on};
use utoipa::OpenApi;

use super::auth::authorize;
use super::error::ApiError;
use super::lanes::{Kind, Lane, take_turn};
use super::state::Api;
use super::{
    batches, books, coins, events, health, metrics, openapi, overview, page, payouts, psbts, steer,
    submit, transfers,
};
use crate::store::Role;

pub struct Route {
    /// `None` needs no token.
    pub role: Option<Role>,
    /// `None` waits for no turn.
    lane: Option<Kind>,
    /// Of the one handler, whose attribute has the method and the path.
    pub document: utoipa::openapi::OpenApi,
    handler: fn(MethodFilter) -> MethodRouter<Api>,
}

macro_rules! table {
    ($($role:expr, $lane:expr => $($module:ident::$handler:ident),+;)+) => {
        vec![$($({
            #[derive(OpenApi)]
            #[openapi(paths($module::$handler))]
            struct Document;
            let handler = |method| on(method, $module::$handler);
            Route { role: $role, lane: $lane, document: Document::openapi(), handler }
        }),+),+]
    };
}

/// Every role includes `read`, and `admin` includes every role.
pub fn table() -> Vec<Route> {
    use Kind::{Coins, Export, History, List, Lookup, Metrics, Status};
    use Role::{Admin, Approve, Read, Screen, Sign, Submit};
    table! {
        None, None => health::get_health;
        Some(Read), Some(Status) => overview::get_status;
        Some(Read), Some(Metrics) => metrics::get_metrics;
        Some(Read), Some(Lookup) => payouts::get_payout, batches::get_batch, overview::get_quote;
        Some(Read), Some(List) =>
            payouts::list_payouts, batches::list_batches, transfers::list_transfers, events::list_events;
        Some(Read), Some(Export) => books::get_export;
        Some(Read), Some(Coins) => coins::list_coins;
        Some(Read), Some(History) => books::get_statement, books::get_audit;
        Some(Read), None => events::stream_events;
        Some(Submit), None =>
            submit::submit_payout, submit::submit_payouts, payouts::cancel_payout;
        Some(Sign), None => psbts::list_psbts, psbts::return_psbts;
        Some(Screen), None => coins::unfreeze;
        Some(Approve), None => payouts::approve_payout;
        Some(Admin), None =>
            payouts::block_payout, payouts::resolve_payout, payouts::set_priority,
            batches::bump_batch, batches::recall_batch, batches::consolidate,
            transfers::submit_transfer, transfers::cancel_transfer, coins::freeze,
            steer::pause, steer::resume, steer::flush, steer::dismiss,
            steer::skip_webhooks, steer::resend_webhooks;
    }
}

pub fn router(api: Api) -> Router {
    let mut lanes = HashMap::new();
    let mut in_turn = |handler: MethodRouter<Api>, kind| {
        let lane = lanes.entry(kind).or_insert_with(|| Lane::new(kind));
        handler.route_layer(from_fn_with_state(lane.clone(), take_turn))
    };
    let mut router = Router::new().route("/openapi.json", get(openapi::document));
    // Any role may see the pages. A browser logs in another way, so they are not in the table.
    for (path, handler, kind) in [
        ("/", get(page::overview), Kind::Lookup),
        ("/payout", get(page::payout), Kind::Lookup),
        ("/batch", get(page::batch), Kind::Lookup),
        ("/search", get(page::search), Kind::Search),
        ("/statement", get(page::statement), Kind::History),
        (
            "/statement.csv",
            get(books::get_statement).layer(map_response(page::as_download)),
            Kind::History,
        ),
        (
            "/export.csv",
            get(books::get_export).layer(map_response(page::as_download)),
            Kind::Export,
        ),
    ] {
        let login = from_extractor_with_state::<page::Viewer, _>(api.clone());
        router = router.route(path, in_turn(handler, kind).route_layer(login));
    }
    for route in table() {
        for (path, item) in &route.document.paths.paths {
            let method = if item.get.is_some() { MethodFilter::GET } else { MethodFilter::POST };
            let mut handler = (route.handler)(method);
            if let Some(kind) = route.lane {
                handler = in_turn(handler, kind);
            }
            if let Some(role) = route.role {
                handler = handler.route_layer(from_fn_with_state((api.clone(), role), authorize));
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
pub fn refuse(uri: &Uri, headers: &HeaderMap, error: ApiError) -> Response {
    let first = uri.path().split(['/', '.']).nth(1).unwrap_or_default();
    let accepts = headers.get(header::ACCEPT).and_then(|kinds| kinds.to_str().ok());
    let is_browser = accepts.is_some_and(|kinds| kinds.contains("text/html"));
    match first {
        "" | "search" | "payout" | "batch" | "statement" | "export" => {
            page::Failure(error).into_response()
        }
        _ if is_browser && first != "v1" => page::Failure(error).into_response(),
        _ => error.into_response(),
    }
}

//! The status, for Prometheus. All are gauges, since a reorg can lower even a total.

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::auth::Reader;
use super::{Api, ApiError};
use crate::model::{Moment, Priority};
use crate::queue::Status;

/// Metrics in the OpenMetrics text format.
#[utoipa::path(get, path = "/metrics", responses((status = 200, description = "The metrics", body = String)))]
pub async fn metrics(_: Reader, State(api): State<Api>) -> Result<impl IntoResponse, ApiError> {
    let mut text = String::new();
    // Writing to a string cannot fail.
    _ = prometheus_client::encoding::text::encode(
        &mut text,
        &registry(&api.queue().status().await?),
    );
    Ok((
        [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
        text,
    ))
}

fn registry(status: &Status) -> Registry {
    let mut registry = Registry::with_prefix("payoutd");
    add_plain(&mut registry, status);
    add_labelled(&mut registry, status);
    registry
}

fn add_plain(registry: &mut Registry, status: &Status) {
    let age = |moment: Option<Moment>| {
        moment.map_or(0, |moment| Moment::now().since(moment).as_secs() as i64)
    };
    for (name, help, value) in [
        ("node_up", "Whether the last cycle could use the node", status.node_ok.into()),
        (
            "trouble",
            "Whether anything kept the last cycle from paying",
            status.trouble.is_some().into(),
        ),
        ("paused", "Whether payouts are paused", status.paused.into()),
        ("queue_age_seconds", "The age of the oldest queued payout", age(status.oldest_queued_at)),
        ("cycle_age_seconds", "The time since the last cycle began", age(status.cycle_at)),
        (
            "stuck_payouts",
            "Unsigned payouts that wait with a reason",
            status.stuck_payouts.iter().map(|s| s.count).sum(),
        ),
        ("stuck_batches", "Sent batches that wait with a reason", status.stuck_batch_count),
        ("balance_sat", "The wallet's balance", status.balance_sat.unwrap_or_default().0),
        ("shortfall_sat", "The sum of what each unfundable payout lacks", status.shortfall_sat.0),
        ("coins", "Confirmed coins when last listed", status.coins.unwrap_or(0).into()),
        ("pending_fee_sat", "Fees of unconfirmed batches", status.pending_fee_sat.0),
        ("tip_height", "The last block seen", status.tip_height.unwrap_or(0).into()),
        (
            "undelivered_events",
            "Events that the webhook has yet to take",
            status.undelivered_events,
        ),
    ] {
        registry.register(name, help, ConstGauge::<i64>::new(value));
    }
    let cycle_seconds = f64::from(status.cycle_millis.unwrap_or(0)) / 1000.0;
    registry.register(
        "cycle_seconds",
        "How long the last cycle took",
        ConstGauge::new(cycle_seconds),
    );
}

fn add_labelled(registry: &mut Registry, status: &Status) {
    let mut labelled = |name, help, label: &'static str, values: Vec<(String, i64)>| {
        let family = Family::<Vec<(&str, String)>, Gauge>::default();
        values
            .into_iter()
            .for_each(|(key, value)| _ = family.get_or_create(&vec![(label, key)]).set(value));
        registry.register(name, help, family);
    };
    let (payouts, methods) = (status.payouts.iter(), status.methods.iter());
    labelled(
        "payouts",
        "Payouts",
        "state",
        payouts.clone().map(|t| (t.state.to_string(), t.count)).collect(),
    );
    labelled(
        "payouts_sat",
        "Their amounts",
        "state",
        payouts.map(|t| (t.state.to_string(), t.amount_sat.0)).collect(),
    );
    labelled(
        "batches",
        "Confirmed batches",
        "method",
        methods.clone().map(|t| (t.method.to_string(), t.count)).collect(),
    );
    labelled(
        "fee_sat",
        "Their fees",
        "method",
        methods.map(|t| (t.method.to_string(), t.fee_sat.0)).collect(),
    );
    let rates = status
        .fee_rates
        .iter()
        .flat_map(|rates| Priority::ALL.map(|p| (p.to_string(), rates[p].sat_per_kvb())));
    labelled("fee_rate_sat_per_kvb", "The going rate", "priority", rates.collect());
}

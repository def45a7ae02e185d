//! The status, for Prometheus. All are gauges, since a reorg can lower even a total.

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;
use strum::VariantArray;

use super::error::ApiError;
use super::state::Api;
use crate::model::{Priority, Timestamp, WaitKind};
use crate::queue::Status;

/// Metrics in the OpenMetrics text format.
#[utoipa::path(get, path = "/metrics", tag = "watching", responses(
    (status = 200, description = "The metrics", content_type = "application/openmetrics-text", body = String),
))]
pub async fn get_metrics(State(api): State<Api>) -> Result<impl IntoResponse, ApiError> {
    let metrics = gather(&api.queue().status().await?);
    let mut text = String::new();
    // Writing to a string cannot fail.
    _ = prometheus_client::encoding::text::encode(&mut text, &metrics.0);
    let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    Ok(([(header::CONTENT_TYPE, kind)], text))
}

struct Metrics(Registry);

/// Every word is shown, so that a dashboard can tell "none" from "no data".
fn zeros<K: VariantArray + Copy>() -> impl Iterator<Item = (K, i64)> + Clone {
    K::VARIANTS.iter().map(|&kind| (kind, 0))
}

fn age(moment: Option<Timestamp>) -> i64 {
    moment.map_or(0, |moment| Timestamp::now().since(moment).as_secs() as i64)
}

/// The encoder leaves a label's value as it is.
fn escaped(value: &str) -> String {
    value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
}

impl Metrics {
    /// A value of `None` leaves the metric out.
    fn plain(&mut self, name: &str, help: &str, value: impl Into<Option<i64>>) {
        if let Some(value) = value.into() {
            self.0.register(name, help, ConstGauge::new(value));
        }
    }

    fn thousandths(&mut self, name: &str, help: &str, value: Option<i64>) {
        if let Some(value) = value {
            self.0.register(name, help, ConstGauge::new(value as f64 / 1000.0));
        }
    }

    /// Values with the same label add up.
    fn labelled<K: ToString>(
        &mut self,
        name: &str,
        label: &'static str,
        help: &str,
        values: impl IntoIterator<Item = (K, i64)>,
    ) {
        let family = Family::<Vec<(&str, String)>, Gauge>::default();
        for (key, value) in values {
            family.get_or_create(&vec![(label, key.to_string())]).inc_by(value);
        }
        self.0.register(name, help, family);
    }
}

#[rustfmt::skip] // One line a metric.
fn gather(status: &Status) -> Metrics {
    let mut all = Metrics(Registry::with_prefix("payoutd"));
    let for_a_person = status.problems.iter().filter(|problem| problem.needs_person).count();
    let warnings = status.warnings.iter().map(|warning| (warning.kind, 1)).chain(zeros());
    let failing_since = status.webhook.as_ref().and_then(|webhook| webhook.failing_since);
    all.plain("problems", "Problems that need a person", for_a_person as i64);
    all.labelled("leader", "name", "The host and process of the daemon that pays", status.leader.iter().map(|name| (name, 1)));
    all.plain("standbys", "Daemons that wait to take over", i64::from(status.standbys));
    all.plain("node_up", "Whether the last cycle could use the node", i64::from(status.node_ok));
    all.plain("trouble", "Whether anything kept the last cycle from paying", i64::from(status.trouble.is_some()));
    all.labelled("warnings", "kind", "What needs a look but stops nothing", warnings);
    all.plain("paused", "Whether payouts are paused", i64::from(status.paused));
    all.plain("paused_seconds", "How long they have been", age(status.paused_at));
    all.plain("cycle_age_seconds", "The time since the last cycle began", age(status.cycle_at));
    all.thousandths("cycle_seconds", "How long the last cycle took", Some(status.cycle_millis.unwrap_or(0).into()));
    all.plain("tip_height", "The last block seen", i64::from(status.tip_height.unwrap_or(0)));
    all.plain("undelivered_events", "Events that the webhook has yet to take", status.undelivered_events);
    all.plain("webhook_failing_seconds", "How long the receiver has refused an event", age(failing_since));
    all.plain("audit_findings", "Outputs that may have paid a payout twice, or a cancelled one", status.finding_count);
    all.plain("unexplained_outputs", "Outputs that left and are no payout's", status.unexplained_count);
    all.plain("unexplained_sat", "Their sum", status.unexplained_sat.0);

    let payouts = status.stuck_payouts.iter().map(|group| (group.waits_for, group.count));
    let batches = status.stuck_batch_counts.iter().map(|(&kind, &count)| (kind, count));
    let passing = WaitKind::VARIANTS.iter().map(|kind| (kind, i64::from(!kind.needs_person())));
    all.plain("queue_age_seconds", "The age of the oldest queued payout", age(status.oldest_queued_at));
    all.plain("stuck_payouts", "Payouts that wait with a reason", payouts.clone().map(|it| it.1).sum::<i64>());
    all.labelled("waiting_payouts", "reason", "The same, by its kind", payouts.chain(zeros()));
    all.plain("stuck_batches", "Sent batches that wait with a reason", status.stuck_batch_count);
    all.labelled("waiting_batches", "reason", "The same, by its kind", batches.chain(zeros()));
    all.labelled("wait_ends_by_itself", "reason", "Whether a kind of wait needs nobody", passing);
    all.plain("late_batches", "Batches past their deadline, whatever the cause", status.late_batch_count);
    all.plain("shortfall_sat", "The one deposit that lets the whole queue be paid", status.shortfall_sat.0);
    all.plain("shortfall_if_approved_sat", "The same, if the payouts that await approval get it", status.shortfall_if_approved_sat.0);

    let names = vec![("wallet", escaped(&status.wallet)), ("network", escaped(&status.network))];
    let idle: i64 = status.left_alone.iter().map(|total| total.amount_sat.0).sum();
    let bids = status.fee_rates.iter().flat_map(|rates| Priority::ALL.map(|it| (it, rates[it].sat_per_kvb())));
    all.0.register("wallet", "Which wallet this daemon pays from", Info::new(names));
    all.plain("balance_sat", "The wallet's balance", status.balance_sat.unwrap_or_default().0);
    all.plain("tied_up_sat", "The part of it in batches that are not in the mempool", status.tied_up_sat.0);
    all.plain("coins", "Confirmed coins when last listed", i64::from(status.coins.unwrap_or(0)));
    all.plain("left_alone_sat", "Coins that cannot or should not be spent", idle);
    all.plain("market_rate_sat_per_kvb", "What the next block takes, or the last one took", status.market().map(|it| it.0.sat_per_kvb()));
    all.labelled("fee_rate_sat_per_kvb", "priority", "What a new batch would bid", bids);

    let treasury = &status.treasury;
    let refill = (treasury.refill_address.as_deref().unwrap_or_default(), treasury.refill_sat.unwrap_or_default().0);
    let levels = [("low", treasury.low_sat), ("target", treasury.target_sat), ("high", treasury.high_sat)];
    let sums = [("pending", treasury.pending_sat.0), ("confirmed", treasury.transferred_sat.0)];
    all.labelled("refill_sat", "address", "The refill that the wallet asks for", [refill]);
    all.labelled("treasury_sat", "level", "The levels that are set", levels.iter().filter_map(|&(name, sat)| Some((name, sat?.0))));
    all.labelled("transfers_sat", "state", "Transfers to cold storage", sums);
    all.plain("transfer_age_seconds", "The age of the oldest pending transfer", age(treasury.transfers.first().map(|it| it.created_at)));

    let (payouts, methods) = (&status.payouts, &status.methods);
    all.labelled("payouts", "state", "Payouts", payouts.iter().map(|it| (it.state, it.count)));
    all.labelled("payouts_sat", "state", "Their amounts", payouts.iter().map(|it| (it.state, it.amount_sat.0)));
    all.labelled("batches", "method", "Confirmed batches", methods.iter().map(|it| (it.method, it.count)));
    all.labelled("fee_sat", "method", "Their fees", methods.iter().map(|it| (it.method, it.fee_sat.0)));
    all.plain("pending_fee_sat", "Fees of unconfirmed batches", status.pending_fee_sat.0);
    all.plain("on_time_payouts", "Payouts confirmed by their deadline", status.on_time_count);
    all.plain("late_payouts", "Payouts confirmed after it", status.late_count);
    all.thousandths("on_time_ratio", "The share that was on time", status.on_time_per_mille());
    if let Some(saving) = &status.saving {
        all.plain("saving_sat", &format!("What the newest batches saved against {}", saving.baseline), saving.saving_sat.0);
        all.plain("baseline_cost_sat", "What that baseline costs", saving.baseline_cost_sat.0);
    }
    all
}

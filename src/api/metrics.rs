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
use crate::queue::{Status, TreasuryStatus};

/// Metrics in the OpenMetrics text format.
#[utoipa::path(get, path = "/metrics", tag = "watching", responses(
    (status = 200, description = "The metrics", content_type = "application/openmetrics-text", body = String),
))]
pub async fn get_metrics(State(api): State<Api>) -> Result<impl IntoResponse, ApiError> {
    let (status, mut metrics) = (api.queue().status().await?, Metrics::new());
    metrics.add_health(&status);
    metrics.add_waits(&status);
    metrics.add_wallet(&status);
    metrics.add_treasury(&status.treasury);
    metrics.add_results(&status);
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
    fn new() -> Self {
        Self(Registry::with_prefix("payoutd"))
    }

    fn plain(&mut self, name: &str, help: &str, value: impl Into<i64>) {
        self.0.register(name, help, ConstGauge::<i64>::new(value.into()));
    }

    fn thousandths(&mut self, name: &str, help: &str, value: i64) {
        self.0.register(name, help, ConstGauge::new(value as f64 / 1000.0));
    }

    /// Values with the same label add up.
    fn labelled<K: ToString>(
        &mut self,
        (name, label): (&str, &'static str),
        help: &str,
        values: impl Iterator<Item = (K, i64)>,
    ) {
        let family = Family::<Vec<(&str, String)>, Gauge>::default();
        for (key, value) in values {
            family.get_or_create(&vec![(label, key.to_string())]).inc_by(value);
        }
        self.0.register(name, help, family);
    }

    fn add_health(&mut self, status: &Status) {
        let for_a_person = status.problems.iter().filter(|problem| problem.needs_person).count();
        self.plain("problems", "Problems that need a person", for_a_person as i64);
        let leader = status.leader.iter().map(|name| (name, 1));
        self.labelled(("leader", "name"), "The host and process of the daemon that pays", leader);
        self.plain("standbys", "Daemons that wait to take over", status.standbys);
        self.plain("node_up", "Whether the last cycle could use the node", status.node_ok);
        self.plain(
            "trouble",
            "Whether anything kept the last cycle from paying",
            status.trouble.is_some(),
        );
        let warnings = status.warnings.iter().map(|warning| (warning.kind, 1)).chain(zeros());
        self.labelled(("warnings", "kind"), "What needs a look but stops nothing", warnings);
        self.plain("paused", "Whether payouts are paused", status.paused);
        self.plain("paused_seconds", "How long they have been", age(status.paused_at));
        self.plain(
            "cycle_age_seconds",
            "The time since the last cycle began",
            age(status.cycle_at),
        );
        self.thousandths(
            "cycle_seconds",
            "How long the last cycle took",
            status.cycle_millis.unwrap_or(0).into(),
        );
        self.plain("tip_height", "The last block seen", status.tip_height.unwrap_or(0));
        self.plain(
            "undelivered_events",
            "Events that the webhook has yet to take",
            status.undelivered_events,
        );
        let failing_since = status.webhook.as_ref().and_then(|webhook| webhook.failing_since);
        self.plain(
            "webhook_failing_seconds",
            "How long the receiver has refused an event",
            age(failing_since),
        );
        self.plain(
            "audit_findings",
            "Outputs that may have paid a payout twice, or a cancelled one",
            status.finding_count,
        );
        self.plain(
            "unexplained_outputs",
            "Outputs that left and are no payout's",
            status.unexplained_count,
        );
        self.plain("unexplained_sat", "Their sum", status.unexplained_sat.0);
    }

    fn add_waits(&mut self, status: &Status) {
        let groups =
            status.stuck_payouts.iter().map(|group| (group.waits_for, group.count)).chain(zeros());
        self.plain(
            "queue_age_seconds",
            "The age of the oldest queued payout",
            age(status.oldest_queued_at),
        );
        self.plain(
            "stuck_payouts",
            "Payouts that wait with a reason",
            groups.clone().map(|it| it.1).sum::<i64>(),
        );
        self.labelled(("waiting_payouts", "reason"), "The same, by its kind", groups);
        self.plain(
            "stuck_batches",
            "Sent batches that wait with a reason",
            status.stuck_batch_count,
        );
        let batches =
            status.stuck_batch_counts.iter().map(|(kind, &count)| (*kind, count)).chain(zeros());
        self.labelled(("waiting_batches", "reason"), "The same, by its kind", batches);
        let passing = WaitKind::VARIANTS.iter().map(|kind| (kind, i64::from(!kind.needs_person())));
        self.labelled(
            ("wait_ends_by_itself", "reason"),
            "Whether a kind of wait needs nobody",
            passing,
        );
        self.plain(
            "late_batches",
            "Batches past their deadline, whatever the cause",
            status.late_batch_count,
        );
        self.plain(
            "shortfall_sat",
            "The one deposit that lets the whole queue be paid",
            status.shortfall_sat.0,
        );
        self.plain(
            "shortfall_if_approved_sat",
            "The same, if the payouts that await approval get it",
            status.shortfall_if_approved_sat.0,
        );
    }

    fn add_wallet(&mut self, status: &Status) {
        let labels = [("wallet", &status.wallet), ("network", &status.network)];
        let labels = labels.map(|(label, value)| (label, escaped(value))).to_vec();
        self.0.register("wallet", "Which wallet this daemon pays from", Info::new(labels));
        self.plain("balance_sat", "The wallet's balance", status.balance_sat.unwrap_or_default().0);
        self.plain(
            "tied_up_sat",
            "The part of it in batches that are not in the mempool",
            status.tied_up_sat.0,
        );
        if let Some((rate, _)) = status.market() {
            self.plain(
                "market_rate_sat_per_kvb",
                "What the next block takes, or the last one took",
                rate.sat_per_kvb(),
            );
        }
        self.plain("coins", "Confirmed coins when last listed", status.coins.unwrap_or(0));
        let idle: i64 = status.left_alone.iter().map(|total| total.amount_sat.0).sum();
        self.plain("left_alone_sat", "Coins that cannot or should not be spent", idle);
        let rates = status.fee_rates.iter();
        let rates = rates.flat_map(|rates| Priority::ALL.map(|it| (it, rates[it].sat_per_kvb())));
        self.labelled(("fee_rate_sat_per_kvb", "priority"), "What a new batch would bid", rates);
    }

    fn add_treasury(&mut self, treasury: &TreasuryStatus) {
        let address = treasury.refill_address.as_deref().unwrap_or_default();
        let refill = [(address, treasury.refill_sat.unwrap_or_default().0)].into_iter();
        self.labelled(("refill_sat", "address"), "The refill that the wallet asks for", refill);
        let levels = [
            ("low", treasury.low_sat),
            ("target", treasury.target_sat),
            ("high", treasury.high_sat),
        ];
        let levels = levels.into_iter().filter_map(|(name, sat)| Some((name, sat?.0)));
        self.labelled(("treasury_sat", "level"), "The levels that are set", levels);
        let sums = [("pending", treasury.pending_sat.0), ("confirmed", treasury.transferred_sat.0)];
        self.labelled(("transfers_sat", "state"), "Transfers to cold storage", sums.into_iter());
        let oldest = treasury.transfers.first().map(|transfer| transfer.created_at);
        self.plain("transfer_age_seconds", "The age of the oldest pending transfer", age(oldest));
    }

    fn add_results(&mut self, status: &Status) {
        let (payouts, methods) = (status.payouts.iter(), status.methods.iter());
        self.labelled(("payouts", "state"), "Payouts", payouts.clone().map(|t| (t.state, t.count)));
        self.labelled(
            ("payouts_sat", "state"),
            "Their amounts",
            payouts.map(|t| (t.state, t.amount_sat.0)),
        );
        self.labelled(
            ("batches", "method"),
            "Confirmed batches",
            methods.clone().map(|t| (t.method, t.count)),
        );
        self.labelled(
            ("fee_sat", "method"),
            "Their fees",
            methods.map(|t| (t.method, t.fee_sat.0)),
        );
        if let Some(saving) = &status.saving {
            let help = format!("What the newest batches saved against {}", saving.baseline);
            self.plain("saving_sat", &help, saving.saving_sat.0);
            self.plain("baseline_cost_sat", "What that baseline costs", saving.baseline_cost_sat.0);
        }
        self.plain("pending_fee_sat", "Fees of unconfirmed batches", status.pending_fee_sat.0);
        self.plain("on_time_payouts", "Payouts confirmed by their deadline", status.on_time_count);
        self.plain("late_payouts", "Payouts confirmed after it", status.late_count);
        if let Some(share) = status.on_time_per_mille() {
            self.thousandths("on_time_ratio", "The share that was on time", share);
        }
    }
}

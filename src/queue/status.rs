//! The state of things at a glance. It comes from what the daemon last recorded, so it stays quick
//! while the node hangs.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;
use utoipa::ToSchema;

use super::phrases::{counted, relative};
use super::problems::Problem;
use super::webhook::WebhookStatus;
use super::{Queue, Result};
use crate::model::{
    BatchState, FeeRate, Height, Moment, Notice, PayoutState, PerPriority, ProblemKind, Sat,
    WaitKind,
};
use crate::store::{
    BatchView, Finding, LeftAlone, MethodTotal, Page, PayoutView, StateTotal, StuckPayouts,
};

/// How many held and stuck batches are spelled out.
const LISTED: u32 = 100;
/// How many blocked payouts and findings each get a problem of their own.
const NAMED: u32 = 10;
/// A running daemon that is this much overdue for a cycle is stuck.
const OVERDUE: Duration = Duration::from_mins(10);

#[derive(Debug, Serialize, ToSchema)]
pub struct Status {
    /// All that waits with a reason or is amiss, the gravest first.
    pub problems: Vec<Problem>,
    pub network: String,
    pub wallet: String,
    pub daemon_running: bool,
    /// The host and process of the daemon that leads now.
    pub leader: Option<String>,
    /// Daemons that wait to take over.
    pub standbys: u32,
    pub paused: bool,
    pub paused_at: Option<Moment>,
    pub node_ok: bool,
    /// Why the last cycle could not pay.
    pub trouble: Option<String>,
    pub warnings: Vec<Notice>,
    pub cycle_at: Option<Moment>,
    pub cycle_millis: Option<u32>,
    #[schema(value_type = Option<u32>)]
    pub tip_height: Option<Height>,
    pub balance_sat: Option<Sat>,
    /// As of the last cycle that needed to list them.
    pub coins: Option<u32>,
    pub left_alone: Vec<LeftAlone>,
    /// What a new batch would bid, in sat/vB, by priority.
    #[schema(value_type = Option<BTreeMap<String, f64>>)]
    pub fee_rates: Option<PerPriority<FeeRate>>,
    /// What the next block takes by the node's mempool, in sat/vB.
    #[schema(value_type = Option<f64>)]
    pub next_block_rate: Option<FeeRate>,
    pub payouts: Vec<StateTotal>,
    pub oldest_queued_at: Option<Moment>,
    pub shortfall_sat: Sat,
    pub stuck_payouts: Vec<StuckPayouts>,
    pub stuck_batch_count: i64,
    /// How many of them wait for each kind of reason.
    #[schema(value_type = BTreeMap<String, i64>)]
    pub stuck_batch_counts: BTreeMap<WaitKind, i64>,
    /// Batches that have missed their deadline, whatever the cause.
    pub late_batch_count: i64,
    pub stuck_batches: Vec<BatchView>,
    pub held_batches: Vec<BatchView>,
    pub methods: Vec<MethodTotal>,
    pub confirmed_fee_sat: Sat,
    /// What the same transactions would have cost at the node's estimate.
    pub estimate_fee_sat: Sat,
    pub pending_fee_sat: Sat,
    pub fee_per_payout_sat: Option<Sat>,
    /// Payouts that were confirmed by their deadline.
    pub on_time_count: i64,
    pub late_count: i64,
    pub finding_count: i64,
    /// The first ten.
    pub findings: Vec<Finding>,
    /// Outputs that left the wallet and are no payout's.
    pub unexplained_count: i64,
    pub unexplained_sat: Sat,
    /// Events that the webhook has yet to send or pass over.
    pub undelivered_events: i64,
    pub webhook: Option<WebhookStatus>,
}

impl Status {
    pub fn count(&self, state: PayoutState) -> i64 {
        count(&self.payouts, state)
    }

    /// One line for each.
    pub fn problems(&self) -> Vec<String> {
        self.problems.iter().map(Problem::to_string).collect()
    }

    /// In tenths of a percent, rounded down, so that one late payout never shows as 100%.
    pub fn on_time_per_mille(&self) -> Option<i64> {
        (self.on_time_count * 1000).checked_div(self.on_time_count + self.late_count)
    }

    fn list_problems(&self, blocked: &[PayoutView], cycle: Duration) -> Vec<Problem> {
        let mut all: Vec<_> = self.findings.iter().map(Problem::of_finding).collect();
        let unnamed = self.finding_count - self.findings.len() as i64;
        all.extend((unnamed > 0).then(|| {
            Problem::new(ProblemKind::Finding, counted(unnamed, "more finding"), &["audit"])
        }));
        all.extend(self.paused.then(|| Problem::of_pause(self.paused_at)));
        all.extend(
            self.trouble.iter().map(|text| Problem::new(WaitKind::Trouble, text, &["check"])),
        );
        let is_overdue =
            |at: &Moment| self.daemon_running && Moment::now().since(*at) > cycle + OVERDUE;
        all.extend(self.cycle_at.filter(is_overdue).map(|at| {
            let text = format!("the last cycle began {}; see the daemon's log", relative(at));
            Problem::new(ProblemKind::Overdue, text, &["check"])
        }));
        all.extend(self.warnings.iter().map(Problem::of_warning));
        all.extend(blocked.iter().filter_map(Problem::of_payout));
        all.extend(self.stuck_payouts.iter().filter_map(|group| Problem::of_group(group, blocked)));
        all.extend(self.stuck_batches.iter().filter_map(Problem::of_batch));
        all.extend(self.webhook.as_ref().and_then(Problem::of_webhook));
        all
    }
}

pub(super) fn count(totals: &[StateTotal], state: PayoutState) -> i64 {
    totals.iter().find(|total| total.state == state).map_or(0, |total| total.count)
}

impl Queue {
    pub async fn status(&self) -> Result<Status> {
        let mut status = self.figures().await?;
        let blocked = self.store.payouts(Some(PayoutState::Blocked), Page::oldest(NAMED)).await?;
        status.problems = status.list_problems(&blocked, self.settings.cycle);
        Ok(status)
    }

    async fn figures(&self) -> Result<Status> {
        let store = &self.store;
        let (wallet, payouts, methods) =
            (store.wallet().await?, store.state_totals().await?, store.method_totals().await?);
        let (pending_fee_sat, stuck_batch_count, oldest_queued_at) = store.pending().await?;
        let (on_time_count, late_count) = store.punctuality().await?;
        let (finding_count, findings) = store.findings(NAMED).await?;
        let stuck_payouts = store.stuck_payouts().await?;
        let confirmed_fee_sat: Sat = methods.iter().map(|method| method.fee_sat).sum();
        let confirmed = count(&payouts, PayoutState::Confirmed);
        let webhook = self.settings.webhook.as_ref().map(|_| WebhookStatus::of(&wallet));
        let undelivered = store.last_event().await? - wallet.webhook_seq;
        let daemons = store.daemons(&self.settings.database).await?;
        Ok(Status {
            problems: Vec::new(),
            daemon_running: daemons.is_running,
            paused: wallet.paused,
            paused_at: wallet.paused_at,
            node_ok: wallet.node_ok,
            cycle_at: wallet.cycle_at,
            cycle_millis: wallet.cycle_millis,
            tip_height: wallet.tip_height,
            balance_sat: wallet.balance_sat,
            coins: wallet.coins,
            fee_rates: wallet.rates(),
            next_block_rate: wallet.next_block_rate,
            unexplained_count: wallet.unexplained_count,
            unexplained_sat: wallet.unexplained_sat,
            wallet: wallet.name.unwrap_or_else(|| self.settings.node.wallet.clone()),
            network: wallet.network,
            leader: daemons.leader,
            standbys: daemons.standbys,
            trouble: wallet.trouble,
            warnings: wallet.warnings,
            left_alone: wallet.left_alone,
            oldest_queued_at,
            shortfall_sat: stuck_payouts.iter().map(|group| group.shortfall_sat).sum(),
            stuck_payouts,
            stuck_batch_count,
            stuck_batch_counts: store.batch_waits().await?.into_iter().collect(),
            late_batch_count: store.late_batches().await?,
            stuck_batches: store.stuck_batches(LISTED).await?,
            held_batches: store.open_batches(BatchState::Held, LISTED).await?,
            fee_per_payout_sat: confirmed_fee_sat.0.checked_div(confirmed).map(Sat),
            estimate_fee_sat: methods.iter().map(|method| method.estimate_fee_sat).sum(),
            payouts,
            methods,
            confirmed_fee_sat,
            pending_fee_sat,
            on_time_count,
            late_count,
            finding_count,
            findings,
            undelivered_events: if webhook.is_some() { undelivered } else { 0 },
            webhook,
        })
    }
}

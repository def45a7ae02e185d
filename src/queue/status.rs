//! The state of things at a glance. It comes from what the daemon last recorded, so it stays quick
//! while the node hangs.

mod funds;
mod saving;

use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

use self::saving::Saving;
use super::problems::Problem;
use super::webhook::WebhookStatus;
use super::{Queue, Result, TreasuryStatus};
use crate::model::{
    FeeRate, Height, Method, Notice, PayoutState, PerPriority, Sat, Timestamp, WaitKind,
    WarningKind,
};
use crate::store::{BatchView, Finding, LeftAlone, MethodTotal, Outflow, StateTotal, StuckPayouts};

/// How many held and stuck batches are spelled out.
const LISTED: u32 = 100;
/// How many findings and unexplained outputs are.
const NAMED: u32 = 10;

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
    pub paused_at: Option<Timestamp>,
    /// From a restore until `resume`. Nothing is signed meanwhile.
    pub restore: Option<super::RestoreStatus>,
    pub node_ok: bool,
    /// Why the last cycle could not pay.
    pub trouble: Option<String>,
    /// When the first of the cycles in a row that could not pay began.
    pub trouble_since: Option<Timestamp>,
    pub warnings: Vec<Notice>,
    pub cycle_at: Option<Timestamp>,
    pub cycle_millis: Option<u32>,
    #[schema(value_type = Option<u32>)]
    pub tip_height: Option<Height>,
    pub balance_sat: Option<Sat>,
    /// The part of it that is in batches which the mempool does not hold, as one that was evicted.
    pub tied_up_sat: Sat,
    /// As of the last cycle that needed to list them.
    pub coins: Option<u32>,
    pub left_alone: Vec<LeftAlone>,
    pub treasury: TreasuryStatus,
    /// What a new batch would bid, in sat/vB, by priority.
    #[schema(value_type = Option<BTreeMap<String, f64>>)]
    pub fee_rates: Option<PerPriority<FeeRate>>,
    /// What the latest block that was read took, in sat/vB.
    #[schema(value_type = Option<f64>)]
    pub last_block_rate: Option<FeeRate>,
    /// What the next block takes by the node's mempool, in sat/vB. Null unless a bid depended on it.
    #[schema(value_type = Option<f64>)]
    pub next_block_rate: Option<FeeRate>,
    pub payouts: Vec<StateTotal>,
    pub oldest_queued_at: Option<Timestamp>,
    /// The one deposit that lets the whole queue be paid.
    pub shortfall_sat: Sat,
    /// The same, if the payouts that await approval get it.
    pub shortfall_if_approved_sat: Sat,
    pub stuck_payouts: Vec<StuckPayouts>,
    pub stuck_batch_count: i64,
    /// How many of them wait for each kind of reason.
    #[schema(value_type = BTreeMap<String, i64>)]
    pub stuck_batch_counts: BTreeMap<WaitKind, i64>,
    /// Batches that have missed their deadline, whatever the cause.
    pub late_batch_count: i64,
    /// The 100 with the nearest deadlines.
    pub stuck_batches: Vec<BatchView>,
    pub sent_batch_count: i64,
    pub held_batch_count: i64,
    /// The 100 with the nearest deadlines.
    pub held_batches: Vec<BatchView>,
    /// When the first batch was made, from which on fees are counted.
    pub fees_since: Option<Timestamp>,
    pub methods: Vec<MethodTotal>,
    pub confirmed_fee_sat: Sat,
    /// Null where there is no baseline, as at a fixed rate.
    pub saving: Option<Saving>,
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
    /// The ten largest of the newest thousand.
    pub unexplained: Vec<Outflow>,
    /// Events that the webhook has yet to send or pass over.
    pub undelivered_events: i64,
    pub webhook: Option<WebhookStatus>,
}

impl Status {
    pub fn count(&self, state: PayoutState) -> i64 {
        count(&self.payouts, state)
    }

    /// Whether the balance, the tip and the rates are from before the node went out of use.
    pub fn is_stale(&self) -> bool {
        !self.node_ok && self.trouble.is_some()
    }

    /// The market's rate, whatever the settings make payoutd bid, and which block it is of.
    pub fn market(&self) -> Option<(FeeRate, &'static str)> {
        let next = self.next_block_rate.map(|rate| (rate, "next block"));
        next.or(self.last_block_rate.map(|rate| (rate, "last block")))
    }

    /// One line for each.
    pub fn problems(&self) -> Vec<String> {
        self.problems.iter().map(Problem::to_string).collect()
    }

    /// In tenths of a percent, rounded down, so that one late payout never shows as 100%.
    pub fn on_time_per_mille(&self) -> Option<i64> {
        (self.on_time_count * 1000).checked_div(self.on_time_count + self.late_count)
    }
}

pub(super) fn count(totals: &[StateTotal], state: PayoutState) -> i64 {
    totals.iter().find(|total| total.state == state).map_or(0, |total| total.count)
}

impl Queue {
    pub async fn status(&self) -> Result<Status> {
        let mut status = self.figures().await?;
        status.problems = self.problems(&status).await?;
        self.tell_of_funds(&mut status).await?;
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
        let of_transfers = methods.iter().filter(|total| total.method == Method::Transfer);
        let transfer_fees: Sat = of_transfers.map(|total| total.fee_sat).sum();
        let confirmed = count(&payouts, PayoutState::Confirmed);
        let webhook = self.settings.webhook.as_ref().map(|_| WebhookStatus::of(&wallet));
        let undelivered = match webhook {
            Some(_) => store.events_after(wallet.webhook_seq).await?,
            None => 0,
        };
        let daemons = store.daemons(&self.settings.database).await?;
        let (trouble_since, tied_up_sat, fees_since) = store.landmarks().await?;
        let (held_batch_count, sent_batch_count) = store.open_batch_counts().await?;
        let unexplained = store.outflows(self.settings.node.network, NAMED).await?;
        // After a dismissal the stored totals and warnings are stale until the next cycle.
        let (unexplained_count, unexplained_sat) = match unexplained.len() < NAMED as usize {
            true => (unexplained.len() as i64, unexplained.iter().map(|it| it.amount_sat).sum()),
            false => (wallet.unexplained_count, wallet.unexplained_sat),
        };
        let mut warnings = wallet.warnings.clone();
        warnings.retain(|it| it.kind != WarningKind::Sweeps || unexplained_count > 0);
        Ok(Status {
            problems: Vec::new(),
            restore: self.restore_status(wallet.restore.as_ref()).await?,
            treasury: self.treasury(&wallet).await?,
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
            last_block_rate: store.last_block_rate().await?,
            next_block_rate: wallet.next_block_rate,
            unexplained_count,
            unexplained_sat,
            unexplained,
            wallet: wallet.name.unwrap_or_else(|| self.settings.node.wallet.clone()),
            network: wallet.network,
            leader: daemons.leader,
            standbys: daemons.standbys,
            trouble_since,
            trouble: wallet.trouble,
            warnings,
            left_alone: wallet.left_alone,
            oldest_queued_at,
            shortfall_sat: stuck_payouts
                .iter()
                .map(|group| group.shortfall_sat)
                .max()
                .unwrap_or_default(),
            shortfall_if_approved_sat: Sat::ZERO,
            stuck_payouts,
            stuck_batch_count,
            stuck_batch_counts: store.batch_waits().await?.into_iter().collect(),
            late_batch_count: store.late_batches().await?,
            stuck_batches: store.stuck_batches(None, LISTED).await?,
            held_batches: store.held_batches(LISTED).await?,
            sent_batch_count,
            held_batch_count,
            fees_since,
            tied_up_sat,
            fee_per_payout_sat: (confirmed_fee_sat - transfer_fees)
                .0
                .checked_div(confirmed)
                .map(Sat),
            saving: self.saving().await?,
            payouts,
            methods,
            confirmed_fee_sat,
            pending_fee_sat,
            on_time_count,
            late_count,
            finding_count,
            findings,
            undelivered_events: undelivered,
            webhook,
        })
    }
}

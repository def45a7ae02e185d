//! The state of things at a glance, and what a payout would cost. Both come from what the daemon
//! last recorded, so they stay quick while the node hangs.

use serde::Serialize;
use utoipa::ToSchema;

use super::{Queue, QueueError, Result};
use crate::model::{
    BatchState, Destination, FeeRate, Height, Moment, PayoutError, PayoutState, PerPriority,
    Priority, Sat,
};
use crate::model::{frame_weight, output_weight};
use crate::store::{BatchView, DaemonLock, MethodTotal, StateTotal, StuckPayouts};

/// How many held and stuck batches are spelled out.
const LISTED: u32 = 100;

#[derive(Debug, Serialize, ToSchema)]
pub struct Status {
    pub network: String,
    pub wallet: String,
    pub daemon_running: bool,
    pub paused: bool,
    pub node_ok: bool,
    /// Why the last cycle could not pay.
    pub trouble: Option<String>,
    pub cycle_at: Option<Moment>,
    pub cycle_millis: Option<u32>,
    #[schema(value_type = Option<u32>)]
    pub tip_height: Option<Height>,
    pub balance_sat: Option<Sat>,
    /// As of the last cycle that needed to list them.
    pub coins: Option<u32>,
    /// In sat/vB, by priority.
    #[schema(value_type = Option<Object>)]
    pub fee_rates: Option<PerPriority<FeeRate>>,
    pub payouts: Vec<StateTotal>,
    pub oldest_queued_at: Option<Moment>,
    pub shortfall_sat: Sat,
    pub stuck_payouts: Vec<StuckPayouts>,
    pub stuck_batch_count: i64,
    pub stuck_batches: Vec<BatchView>,
    pub held_batches: Vec<BatchView>,
    pub methods: Vec<MethodTotal>,
    pub confirmed_fee_sat: Sat,
    pub pending_fee_sat: Sat,
    pub fee_per_payout_sat: Option<Sat>,
    pub undelivered_events: i64,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct Quote {
    pub priority: Priority,
    #[schema(value_type = f64)]
    pub fee_rate: FeeRate,
    /// Its share of a batch with the payouts that are queued now.
    pub fee_sat: Sat,
    /// In a transaction of its own, with one input and change.
    pub fee_alone_sat: Sat,
}

impl Status {
    /// Everything that needs attention, each with its remedy.
    pub fn problems(&self) -> Vec<String> {
        let paused = self.paused.then(|| "payouts are paused; run `payoutd resume`".to_owned());
        let payouts = self.stuck_payouts.iter().map(
            |StuckPayouts { first, count, reason, .. }| match count {
                1 => format!("payout {first}: {reason}"),
                _ => format!("payout {first} and {} more: {reason}", count - 1),
            },
        );
        let batches =
            self.stuck_batches.iter().map(|batch| format!("batch {}: {}", batch.id, batch.note()));
        paused.into_iter().chain(self.trouble.clone()).chain(payouts).chain(batches).collect()
    }
}

fn count(totals: &[StateTotal], state: PayoutState) -> i64 {
    totals.iter().find(|total| total.state == state).map_or(0, |total| total.count)
}

impl Queue {
    pub async fn status(&self) -> Result<Status> {
        let store = &self.store;
        let (wallet, payouts, methods) =
            (store.wallet().await?, store.state_totals().await?, store.method_totals().await?);
        let (pending_fee_sat, stuck_batch_count, oldest_queued_at) = store.pending().await?;
        let stuck_payouts = store.stuck_payouts().await?;
        let confirmed_fee_sat: Sat = methods.iter().map(|method| method.fee_sat).sum();
        let undelivered = store.last_event().await? - wallet.webhook_seq;
        Ok(Status {
            wallet: self.settings.node.wallet.clone(),
            daemon_running: DaemonLock::is_taken(&self.settings.database),
            paused: wallet.paused,
            node_ok: wallet.node_ok,
            cycle_at: wallet.cycle_at,
            cycle_millis: wallet.cycle_millis,
            tip_height: wallet.tip_height,
            balance_sat: wallet.balance_sat,
            coins: wallet.coins,
            fee_rates: wallet.rates(),
            network: wallet.network,
            trouble: wallet.trouble,
            oldest_queued_at,
            shortfall_sat: stuck_payouts.iter().map(|group| group.shortfall_sat).sum(),
            stuck_payouts,
            stuck_batch_count,
            stuck_batches: store.waiting_batches(BatchState::Sent, LISTED).await?,
            held_batches: store.waiting_batches(BatchState::Held, LISTED).await?,
            fee_per_payout_sat: confirmed_fee_sat
                .0
                .checked_div(count(&payouts, PayoutState::Confirmed))
                .map(Sat),
            payouts,
            methods,
            confirmed_fee_sat,
            pending_fee_sat,
            undelivered_events: if self.settings.webhook.is_some() { undelivered } else { 0 },
        })
    }

    /// Without an address, the payout is taken to be of the same type as the change.
    pub async fn quote(&self, address: Option<&str>, priority: Priority) -> Result<Quote> {
        let policy = self.settings.policy();
        let kind = policy.change_kind;
        let output =
            match address.map(|address| Destination::parse(address, self.settings.node.network)) {
                Some(destination) => {
                    output_weight(&destination.map_err(PayoutError::from)?.address.script_pubkey())
                }
                None => kind.output_weight(),
            };
        let recorded = self.store.wallet().await?.rates().map(|rates| rates[priority]);
        let fee_rate = recorded
            .or(policy.fees.fixed_rate)
            .or(policy.fees.fallback_rate)
            .ok_or(QueueError::NoRate)?;
        let overhead =
            frame_weight(1, 2, kind.is_segwit()) + kind.input_weight() + kind.output_weight();
        let queued = count(&self.store.state_totals().await?, PayoutState::Queued);
        let sharing = (queued + 1).clamp(1, policy.batch_size as i64) as u64;
        let (fee_sat, fee_alone_sat) =
            (fee_rate.fee(output + overhead / sharing), fee_rate.fee(output + overhead));
        Ok(Quote { priority, fee_rate, fee_sat, fee_alone_sat })
    }
}

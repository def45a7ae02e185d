//! What a payout would cost, by what the daemon last recorded.

use serde::Serialize;
use utoipa::ToSchema;

use super::status::count;
use super::{Queue, QueueError, Result};
use crate::model::{FeeRate, PayoutState, Priority, Sat, frame_weight, output_weight};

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

impl Queue {
    /// Without an address, the payout is taken to be of the same type as the change.
    pub async fn quote(&self, address: Option<&str>, priority: Priority) -> Result<Quote> {
        let policy = self.settings.policy();
        let kind = policy.change_kind;
        let output = match address {
            Some(address) => output_weight(&self.script_of(address)?),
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

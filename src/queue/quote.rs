//! What a payout would cost, by what the daemon last recorded.

use serde::Serialize;
use utoipa::ToSchema;

use super::status::count;
use super::{Queue, QueueError, Result};
use crate::model::{
    BLOCK_INTERVAL, FeeRate, PayoutState, Priority, Sat, Timestamp, frame_weight, output_weight,
};

#[derive(Debug, Serialize, ToSchema)]
pub struct Quote {
    pub priority: Priority,
    #[schema(value_type = f64)]
    pub fee_rate: FeeRate,
    /// Its share of a batch with the payouts that are queued now.
    pub fee_sat: Sat,
    /// In a transaction of its own, with one input and change.
    pub fee_alone_sat: Sat,
    /// Its share of a full batch.
    pub fee_low_sat: Sat,
    /// Alone, with two inputs, and bumped to what an urgent payout pays now. A market that rises
    /// further can ask more.
    pub fee_high_sat: Sat,
    /// When it should be in a block, at ten minutes a block. Null while nothing is being paid.
    pub expected_at: Option<Timestamp>,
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
        let wallet = self.store.wallet().await?;
        let fee_rate = (wallet.rates().map(|rates| rates[priority]))
            .or(policy.fees.fixed_rate)
            .or(policy.fees.fallback_rate)
            .ok_or(QueueError::NoRate)?;
        let overhead =
            frame_weight(1, 2, kind.is_segwit()) + kind.input_weight() + kind.output_weight();
        let queued = count(&self.store.state_totals().await?, PayoutState::Queued);
        let sharing = (queued + 1).clamp(1, policy.batch_size as i64) as u64;
        let (fee_sat, fee_alone_sat) =
            (fee_rate.fee(output + overhead / sharing), fee_rate.fee(output + overhead));
        let urgent = wallet.rates().map_or(fee_rate, |rates| rates.high).max(fee_rate);
        let (allowed, is_paying) =
            (policy.urgency[priority], !wallet.paused && wallet.trouble.is_none());
        let expected =
            Timestamp::now() + allowed.max_wait + BLOCK_INTERVAL * u32::from(allowed.target_blocks);
        Ok(Quote {
            priority,
            fee_rate,
            fee_sat,
            fee_alone_sat,
            fee_low_sat: fee_rate.fee(output + overhead / policy.batch_size as u64),
            fee_high_sat: urgent.fee(output + overhead + kind.input_weight()),
            expected_at: is_paying.then_some(expected),
        })
    }
}

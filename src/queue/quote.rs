//! What a payout would cost, by what the daemon last recorded.

use serde::Serialize;
use utoipa::ToSchema;

use super::status::count;
use super::{Queue, QueueError, Result};
use crate::model::{
    BLOCK_INTERVAL, FeeRate, PayoutState, PerPriority, Priority, Sat, Timestamp, output_weight,
};
use crate::plan::{self, Market, PastRates, Recent};

#[derive(Debug, Serialize, ToSchema)]
pub struct Quote {
    pub priority: Priority,
    /// What its batch should pay in the end, fee bumps included.
    #[schema(value_type = f64)]
    pub fee_rate: FeeRate,
    /// Its share of a batch like the last day's, or of the payouts that are queued now if those are more.
    pub fee_sat: Sat,
    /// In a transaction of its own, with one input and change.
    pub fee_alone_sat: Sat,
    /// Its share of a full batch.
    pub fee_low_sat: Sat,
    /// Alone, with two inputs, and bumped to what a batch now pays on its last block. A market that rises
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
        let mut blocks = self.store.clearing_rates().await?;
        blocks.sort_unstable();
        // The daemon's own opening bids stand in for the node's estimates, and the lowest for its min fee.
        let estimates = PerPriority::from_fn(|it| wallet.rates().map(|rates| rates[it]));
        let market = Market {
            estimates,
            next_block: wallet.next_block_rate,
            mempool_min_fee: wallet.rates().map(|it| it.low.min(it.normal)).unwrap_or_default(),
            incremental_relay_fee: FeeRate::default(),
        };
        let (payouts, batches) = self.store.traffic(Timestamp::now() - plan::DAY).await?;
        let recent = Recent { payouts, batches, ..Recent::default() };
        let queued = count(&self.store.state_totals().await?, PayoutState::Queued) as usize;
        let past = PastRates::new(blocks.into_iter().map(|(_, rate)| rate).collect());
        let quote = plan::Quote::new(&policy, &market, &past, recent, priority, queued)
            .map_err(|_| QueueError::NoRate)?;
        let (allowed, is_paying) =
            (policy.urgency[priority], !wallet.paused && wallet.trouble.is_none());
        let expected =
            Timestamp::now() + allowed.max_wait + BLOCK_INTERVAL * u32::from(allowed.target_blocks);
        Ok(Quote {
            priority,
            fee_rate: quote.rate,
            fee_sat: quote.fee(output, quote.sharing),
            fee_alone_sat: quote.fee(output, 1),
            fee_low_sat: quote.fee(output, policy.batch_size),
            fee_high_sat: quote.last_rate.fee(output + policy.overhead() + kind.input_weight()),
            expected_at: is_paying.then_some(expected),
        })
    }
}

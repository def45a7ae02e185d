//! What the node says of the fee market now.

use crate::model::{FeeRate, NoRate, PerPriority};
use crate::plan::Fees;

#[derive(Clone, Copy, Debug)]
pub struct Market {
    pub estimates: PerPriority<Option<FeeRate>>,
    /// What the next block will take, going by the mempool. It is the min fee if that holds less than
    /// a block, and `None` if the mempool cannot be seen or trusted.
    pub next_block: Option<FeeRate>,
    /// The mempool takes nothing below this.
    pub mempool_min_fee: FeeRate,
    /// What a replacement must pay on top of what it replaces.
    pub incremental_relay_fee: FeeRate,
}

impl Market {
    /// The fixed rate, or else the node's estimates, or else the fallback.
    pub fn rates(&self, fees: &Fees) -> Result<PerPriority<FeeRate>, NoRate> {
        if self.mempool_min_fee > fees.max_rate {
            return Err(NoRate::MinFeeAboveMax(self.mempool_min_fee));
        }
        let all = |rate| PerPriority::from_fn(|_| rate);
        let rates = fees.fixed_rate.map(all).or(self.estimates()).or(fees.fallback_rate.map(all));
        let rates = rates.ok_or(NoRate::NoEstimate)?;
        Ok(PerPriority::from_fn(|priority| {
            rates[priority].max(fees.least_rate(self.mempool_min_fee))
        }))
    }

    /// A young node can estimate near targets before far ones, and sooner is always allowed.
    pub(super) fn estimates(&self) -> Option<PerPriority<FeeRate>> {
        let PerPriority { high, normal, low } = self.estimates;
        let normal = normal.or(high).or(low)?;
        Some(PerPriority { high: high.unwrap_or(normal), normal, low: low.unwrap_or(normal) })
    }
}

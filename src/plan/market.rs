//! From the node's estimates to the rate that each priority pays.

use super::Fees;
use crate::model::{FeeRate, PerPriority};

#[derive(Clone, Copy, Debug)]
pub struct Market {
    pub estimates: PerPriority<Option<FeeRate>>,
    /// What the next block will take, going by the mempool. It is the floor if that holds less than
    /// a block, and `None` if the mempool cannot be seen or trusted.
    pub next_block: Option<FeeRate>,
    /// The mempool takes nothing below this.
    pub floor: FeeRate,
    /// What a replacement must pay on top of what it replaces.
    pub increment: FeeRate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NoRate {
    #[error("the node has no fee estimate; wait for one, or set fees.fallback_rate")]
    NoEstimate,
    #[error("the mempool's floor of {0} is above fees.max_rate; wait, or raise that setting")]
    FloorAboveMax(FeeRate),
}

impl Market {
    /// A young node can estimate near targets before far ones, and sooner is always allowed.
    pub(super) fn estimates(&self) -> Option<PerPriority<FeeRate>> {
        let PerPriority { high, normal, low } = self.estimates;
        let normal = normal.or(high).or(low)?;
        Some(PerPriority { high: high.unwrap_or(normal), normal, low: low.unwrap_or(normal) })
    }

    pub fn rates(&self, fees: &Fees) -> Result<PerPriority<FeeRate>, NoRate> {
        if self.floor > fees.max_rate {
            return Err(NoRate::FloorAboveMax(self.floor));
        }
        let rate = |estimate: Option<FeeRate>| {
            let rate = fees.fixed_rate.or(estimate).or(fees.fallback_rate);
            Ok(rate.ok_or(NoRate::NoEstimate)?.clamp(self.floor, fees.max_rate))
        };
        let PerPriority { high, normal, low } = self.estimates;
        // A young node can estimate near targets before far ones, and sooner is always allowed.
        let normal = normal.or(high);
        Ok(PerPriority {
            high: rate(high.or(normal))?,
            normal: rate(normal)?,
            low: rate(low.or(normal))?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_stay_between_the_floor_and_the_maximum() {
        let vb = FeeRate::per_vb;
        let estimates = PerPriority { high: Some(vb(5000)), normal: Some(vb(1)), low: None };
        let market = Market { estimates, next_block: None, floor: vb(3), increment: vb(1) };
        let fees = Fees::default();
        assert_eq!(
            market.rates(&fees),
            Ok(PerPriority { high: vb(1000), normal: vb(3), low: vb(3) })
        );
        let flooded = Market { floor: vb(1001), ..market };
        assert_eq!(flooded.rates(&fees), Err(NoRate::FloorAboveMax(vb(1001))));
        let fresh = Market { estimates: PerPriority::default(), ..market };
        assert_eq!(fresh.rates(&fees), Err(NoRate::NoEstimate));
        assert_eq!(fresh.rates(&Fees { fallback_rate: Some(vb(7)), ..fees }).unwrap().low, vb(7));
    }
}

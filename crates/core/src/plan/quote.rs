//! What a payout that comes now should cost in the end.

use bitcoin::Weight;

use super::fees::{Bids, Need};
use super::{Market, PastRates, Policy, Recent};
use crate::model::{FeeRate, NoRate, Priority, Sat};

#[derive(Clone, Copy, Debug)]
pub struct Quote {
    /// What its batch should pay once it is mined, fee bumps included.
    pub rate: FeeRate,
    /// What a batch pays on its last block.
    pub last_rate: FeeRate,
    /// How many payouts should be in its batch.
    pub sharing: usize,
    overhead: Weight,
}

impl Quote {
    /// `queued` payouts are waiting already.
    pub fn new(
        policy: &Policy,
        market: &Market,
        past: &PastRates,
        recent: Recent,
        priority: Priority,
        queued: usize,
    ) -> Result<Self, NoRate> {
        let bids = Bids::new(policy, market, past, recent, false)?;
        let (need, last_rate) = (Need::when_due(policy, priority), bids.opening(Need::NEXT_BLOCK));
        // A payout is likelier to find itself in a large batch than in a small one.
        let usual =
            recent.payouts / recent.batches.max(1) + usize::from(recent.payouts > recent.batches);
        let rate = bids.expected(need);
        Ok(Self {
            rate,
            last_rate: last_rate.max(rate),
            sharing: usual.max(queued + 1).min(policy.batch_size),
            overhead: policy.overhead(),
        })
    }

    /// The fee of a payout with this output, in a batch of so many.
    pub fn fee(&self, output: Weight, sharing: usize) -> Sat {
        self.rate.fee(output + self.overhead / sharing as u64)
    }
}

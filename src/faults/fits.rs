//! Payouts that are sized to use up a coin, so that knapsack and leverage have something to find.

use anyhow::Result;
use bitcoin::Weight;
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::meddle::Meddling;
use super::run::Run;
use super::scenario::one_of;
use super::truth::Owed;
use crate::model::{Priority, Sat};

/// An overpayment well within what change would cost.
const SLACK_VBYTES: i64 = 12;
/// The planner chooses a pair's two rates, so the last payout comes in sizes for several sums of fees.
const LADDER_VBYTES: [i64; 5] = [-50, 0, 50, 100, 150];
const LEAST_PAYOUT: Sat = Sat(4000);

impl Run {
    /// A change-free batch is bumped or topped up, and perhaps beaten by its older version. Or the
    /// first of a pair is mined.
    pub async fn exact_fit(&mut self) -> Result<()> {
        self.cycle().await?;
        if self.policy.batch_size <= 3 && self.rng.random_ratio(2, 3) {
            self.submit_pair().await?;
            self.cycle().await?;
            self.meddle(Meddling::MineAnything);
            return Ok(());
        }
        let priority = one_of(&[Priority::High, Priority::Normal], &mut self.rng);
        let count = self.rng.random_range(1..=self.policy.batch_size.min(2));
        self.submit_exact(priority, count).await?;
        self.cycle().await?;
        if self.rng.random_ratio(1, 4) {
            return self.bump().await;
        }
        self.submit().await?;
        self.cycle().await?;
        if self.rng.random() {
            self.meddle(Meddling::MineReplaced);
        }
        Ok(())
    }

    /// So many payouts, which some coin pays at the rate that `status` shows. Returns the first.
    pub async fn submit_exact(
        &mut self,
        priority: Priority,
        count: usize,
    ) -> Result<Option<usize>> {
        let coins = self.node.world.borrow().holdings().spendable;
        let coin = coins.iter().map(|listed| listed.coin.value).choose(&mut self.rng);
        self.use_up(coin, priority, count, &[158 + 34 * count as i64 + SLACK_VBYTES]).await
    }

    /// Two full batches, of which the second needs no more than the change of the first.
    pub async fn submit_pair(&mut self) -> Result<Option<usize>> {
        let coins = self.node.world.borrow().holdings().spendable;
        let largest = coins.iter().map(|listed| listed.coin.value).max();
        let count = 2 * self.policy.batch_size;
        let sizes = LADDER_VBYTES.map(|step| 2 * 158 + 34 * (count as i64 + 1) + step);
        self.use_up(largest, Priority::Normal, count, &sizes).await
    }

    /// Shares the coin among payouts that are then due. The last one comes once for each size of fee.
    async fn use_up(
        &mut self,
        coin: Option<Sat>,
        priority: Priority,
        count: usize,
        vbytes: &[i64],
    ) -> Result<Option<usize>> {
        let (Some(rates), Some(mut rest)) = (self.store.wallet().await?.rates(), coin) else {
            return Ok(None);
        };
        let share = rest.0 / count as i64;
        let mut amounts: Vec<_> =
            (1..count).map(|_| Sat(self.rng.random_range(share / 2..=share))).collect();
        rest -= amounts.iter().copied().sum();
        let fee = |&size: &i64| rates[priority].whole_fee(Weight::from_vb_unchecked(size as u64));
        amounts.extend(vbytes.iter().map(|size| rest - fee(size)));
        if amounts.iter().any(|&amount| amount < LEAST_PAYOUT) {
            return Ok(None);
        }
        let first = self.truth.owed.len();
        for amount in amounts {
            let owed = Owed::new(self.address_for(amount), priority);
            self.owe(owed);
        }
        self.submit_from(first).await?;
        self.wait(self.policy.urgency[priority].max_wait);
        Ok(Some(first))
    }
}

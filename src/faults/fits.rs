//! Payouts that are sized to use up a coin, so that knapsack and leverage have something to find.

use anyhow::Result;
use bitcoin::Weight;
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::meddle::Meddling;
use super::run::Run;
use super::scenario::one_of;
use super::truth::Owed;
use crate::model::{FeeRate, PerPriority, Priority, Sat};

/// An overpayment well within what change would cost.
const SLACK_VBYTES: i64 = 12;
/// The planner chooses a pair's two rates, so the last payout comes in sizes for several fees.
const LADDER_VBYTES: [i64; 6] = [0, 40, 80, 120, 180, 240];
const LEAST_PAYOUT: Sat = Sat(4000);

impl Run {
    /// A change-free batch is bumped or topped up, and perhaps beaten by its older version. Or the
    /// first of a pair is mined.
    pub async fn exact_fit(&mut self) -> Result<()> {
        self.cycle().await?;
        if self.policy.batch_size <= 3 && self.rng.random_ratio(2, 3) {
            let priorities = [[Priority::Normal; 2], [Priority::High, Priority::Low]];
            let priorities = one_of(&priorities, &mut self.rng);
            self.submit_pair(priorities).await?;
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
        // It takes a bump to make a top-up cheaper than a batch of its own.
        let (first, newcomer) = (self.truth.owed.len(), self.invent_payout(Priority::High));
        self.owe(newcomer);
        self.submit_from(first).await?;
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
        self.use_up(coin, &[(priority, count)], &[SLACK_VBYTES]).await
    }

    /// Two full batches, of which the second needs no more than the change of the first.
    pub async fn submit_pair(&mut self, priorities: [Priority; 2]) -> Result<Option<usize>> {
        let coins = self.node.world.borrow().holdings().spendable;
        let largest = coins.iter().map(|listed| listed.coin.value).max();
        let batches = priorities.map(|priority| (priority, self.policy.batch_size));
        self.use_up(largest, &batches, &LADDER_VBYTES).await
    }

    /// Shares the coin among a chain of batches, of which the first is then due. The last payout
    /// comes once for each slack.
    async fn use_up(
        &mut self,
        coin: Option<Sat>,
        batches: &[(Priority, usize)],
        slack_vbytes: &[i64],
    ) -> Result<Option<usize>> {
        let (Some(rates), Some(mut rest)) = (self.store.wallet().await?.rates(), coin) else {
            return Ok(None);
        };
        // `status` shows opening bids. A `high` payout also outbids the mempool by a quarter, and a
        // pair, which cannot be bumped cheaply, bids what blocks take.
        let market = self.node.world.borrow().market_rate();
        let rates = PerPriority::from_fn(|priority| match priority {
            Priority::High => rates.high.max(FeeRate::per_kvb(market.sat_per_kvb() * 5 / 4)),
            _ if batches.len() > 1 => rates[priority].max(market),
            _ => rates[priority],
        });
        let fee = |priority, vbytes: i64| {
            rates[priority].whole_fee(Weight::from_vb_unchecked(vbytes as u64))
        };
        let mut priorities = Vec::new();
        for (place, &(priority, count)) in batches.iter().enumerate() {
            let outputs = count + usize::from(place + 1 < batches.len());
            rest -= fee(priority, 158 + 34 * outputs as i64);
            priorities.extend(vec![priority; count]);
        }
        let share = (rest.0 / priorities.len() as i64).max(0);
        let Some(last) = priorities.pop() else { return Ok(None) };
        let draw = |priority| (priority, Sat(self.rng.random_range(share / 2..=share)));
        let mut payouts: Vec<_> = priorities.into_iter().map(draw).collect();
        rest -= payouts.iter().map(|&(_, amount)| amount).sum();
        payouts.extend(slack_vbytes.iter().map(|&slack| (last, rest - fee(last, slack))));
        if payouts.iter().any(|&(_, amount)| amount < LEAST_PAYOUT) {
            return Ok(None);
        }
        let first = self.truth.owed.len();
        for (priority, amount) in payouts {
            let owed = Owed::new(self.address_for(amount), priority);
            self.owe(owed);
        }
        self.submit_from(first).await?;
        self.wait(self.policy.urgency[batches[0].0].max_wait);
        Ok(Some(first))
    }
}

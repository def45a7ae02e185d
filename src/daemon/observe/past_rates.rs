//! Reads what past blocks took, from the newest back, in time that paying does not need.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use tokio::time::{Instant, sleep, timeout};
use tracing::info;

use super::Observation;
use crate::daemon::Daemon;
use crate::model::{FeeRate, Height};
use crate::node::{Node, NodeError};
use crate::plan::{BLOCKS_PER_DAY, PastRates};

/// What a cycle may spend on this before it pays, and after.
const BEFORE_PAYING: Duration = Duration::from_secs(1);
const AFTER_PAYING: Duration = Duration::from_secs(5);
/// Until a day of blocks is known, it reads up to so many times, while each brings so many blocks.
const FIRST_READINGS: usize = 8;
const QUICK_READING: usize = 8;
/// Once reading has failed, as it does below a pruned node's blocks, it rests this long.
const REST: Duration = Duration::from_secs(600);
const NUDGE_POLL: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(in crate::daemon) struct RateArchive {
    /// `None` until the database has been read.
    clearing: Option<BTreeMap<Height, Option<FeeRate>>>,
    tip: Height,
    last_estimate: Option<(Height, FeeRate)>,
    /// The block that could not be read, and when to try it and older ones again.
    failed: Option<(Height, Instant)>,
    /// Made anew only when the rates change, since the planner keeps its fit in it.
    past: Rc<PastRates>,
}

impl RateArchive {
    pub fn past(&self) -> &Rc<PastRates> {
        &self.past
    }

    fn oldest(&self) -> Height {
        (self.tip + 1).saturating_sub(PastRates::BLOCKS as Height).max(1)
    }

    /// Newest first.
    fn missing(&self) -> Vec<Height> {
        let resting = self.failed.filter(|&(_, until)| Instant::now() < until);
        let oldest = resting.map_or(0, |(height, _)| height + 1).max(self.oldest());
        let is_missing = |height: &Height| {
            self.clearing.as_ref().is_some_and(|known| !known.contains_key(height))
        };
        (oldest..=self.tip).rev().filter(is_missing).collect()
    }

    fn rebuild(&mut self) {
        let (oldest, tip) = (self.oldest(), self.tip);
        let known = self.clearing.get_or_insert_default();
        known.retain(|height, _| (oldest..=tip).contains(height));
        self.past = PastRates::new(known.values().copied().collect()).into();
    }
}

impl<N: Node> Daemon<N> {
    /// Changes nothing in the database.
    pub(in crate::daemon) async fn load_past_rates(&mut self, tip: Height) -> Result<()> {
        let archive = &mut self.cache.rates;
        if archive.clearing.is_none() {
            archive.clearing = Some(self.store.clearing_rates().await?.into_iter().collect());
        }
        archive.tip = tip;
        archive.rebuild();
        Ok(())
    }

    /// Notes the estimate at this tip, and reads as many of the newest blocks as there is time for.
    pub(in crate::daemon) async fn update_past_rates(&mut self, seen: &Observation) -> Result<()> {
        let archive = &self.cache.rates;
        let estimate = seen.estimates.map(|rates| (seen.tip, rates.normal));
        if archive.clearing.is_some()
            && (archive.tip, archive.last_estimate) == (seen.tip, estimate)
        {
            return Ok(());
        }
        if let Some((height, rate)) = estimate {
            self.store.record_estimate(height, rate).await?;
        }
        self.load_past_rates(seen.tip).await?;
        self.cache.rates.last_estimate = estimate;
        let mut read = Vec::new();
        // The first bids are worth a short wait for a forecast, unless the node is too slow to give one.
        for _ in 0..FIRST_READINGS {
            let before = read.len();
            _ = timeout(BEFORE_PAYING, self.read_blocks(BEFORE_PAYING / 2, &mut read)).await;
            let known = self.cache.rates.clearing.iter().flatten().count() + read.len();
            if known >= BLOCKS_PER_DAY || read.len() - before < QUICK_READING {
                break;
            }
        }
        self.keep(read).await
    }

    /// Gives way as soon as someone asks for a cycle.
    pub(in crate::daemon) async fn read_older_blocks(&mut self) -> Result<()> {
        if self.cache.rates.missing().is_empty() {
            return Ok(());
        }
        let store = self.store.clone();
        let nudged = async {
            let nudges = async || store.wallet().await.ok().map(|wallet| wallet.nudges);
            sleep(NUDGE_POLL).await;
            let before = nudges().await;
            while nudges().await == before {
                sleep(NUDGE_POLL).await;
            }
        };
        let mut read = Vec::new();
        tokio::select! {
            () = self.read_blocks(AFTER_PAYING, &mut read) => {}
            () = nudged => {}
        }
        self.keep(read).await
    }

    /// Starts no call after `budget`. Bids can do without history, so no failure here is an error.
    async fn read_blocks(&mut self, budget: Duration, read: &mut Vec<(Height, Option<FeeRate>)>) {
        let (started, missing) = (Instant::now(), self.cache.rates.missing());
        for height in
            missing.into_iter().skip(read.len()).take_while(|_| started.elapsed() < budget)
        {
            match self.node.clearing_rate(height).await {
                Ok(rate) => read.push((height, rate)),
                Err(error) => {
                    if self.cache.rates.failed.is_none() {
                        info!(height, reason = %error, "older blocks are left unread");
                    }
                    let is_lasting = matches!(
                        error,
                        NodeError::Rpc { .. } | NodeError::Forbidden(_) | NodeError::TimedOut
                    );
                    self.cache.rates.failed =
                        Some((height, Instant::now() + REST * u32::from(is_lasting)));
                    return;
                }
            }
        }
    }

    async fn keep(&mut self, read: Vec<(Height, Option<FeeRate>)>) -> Result<()> {
        if !read.is_empty() {
            self.store.record_clearing_rates(&read, self.cache.rates.oldest()).await?;
            self.cache.rates.clearing.get_or_insert_default().extend(read);
            self.cache.rates.rebuild();
        }
        Ok(())
    }
}

//! The cycle, and the service that repeats it.
//!
//! Every step may be cut short at any point, by an error or by a crash. The next cycle starts from
//! the database and the chain, and needs nothing that was only in memory.

mod attempts;
mod bump;
#[cfg(test)]
mod faults;
mod follow;
mod observe;
mod pay;
mod preview;
mod purse;
mod push;
mod release;
mod screen;
mod send;
mod service;
mod webhooks;

use std::cell::RefCell;
use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use bitcoin::ScriptBuf;
pub use observe::WrongWallet;
pub use preview::Preview;
use rand::rngs::StdRng;
pub use service::until_stopped;
pub use webhooks::Webhooks;

use crate::model::{FeeRate, Height, Moment, PayoutKey, PerPriority, WalletCoin};
use crate::node::{Keys, Mark, Node, NodeError};
use crate::plan::{FeeHistory, Market, Policy};
use crate::settings::Settings;
use crate::store::{CycleReport, Store, WalletRow};

pub struct Daemon<N> {
    node: N,
    store: Store,
    settings: Arc<Settings>,
    policy: Policy,
    rng: RefCell<StdRng>,
    memory: Memory,
    report: CycleReport,
}

/// What one cycle keeps for the next, only to save work.
#[derive(Default)]
struct Memory {
    /// The wallet as it was when the database last caught up with it.
    observed: Option<Mark>,
    coins: Option<(Mark, Vec<WalletCoin>)>,
    history: FeeHistory,
    /// Payouts that the node rejected. They are tried alone, so that they split no more batches.
    rejected: HashSet<PayoutKey>,
    /// Change scripts of transactions that never left. Reuse keeps the wallet's address gap small.
    spare_change: RefCell<Vec<ScriptBuf>>,
    /// Why the outside signer failed in this cycle. It is not kept waiting on for every batch.
    signer_failure: Option<String>,
}

/// The world at the start of a cycle.
struct View {
    now: Moment,
    wallet: WalletRow,
    mark: Mark,
    keys: Keys,
    tip: Height,
    market: Market,
    /// The rates to sign at, unless nothing new may be signed.
    rates: Option<PerPriority<FeeRate>>,
    /// Whether there is a new block or a new rate.
    is_new_market: bool,
}

impl<N: Node> Daemon<N> {
    pub fn new(node: N, store: Store, settings: Arc<Settings>, rng: StdRng) -> Self {
        let (policy, rng) = (settings.policy(), RefCell::new(rng));
        Self {
            node,
            store,
            settings,
            policy,
            rng,
            memory: Memory::default(),
            report: CycleReport::default(),
        }
    }

    async fn cycle(&mut self, now: Moment) -> Result<()> {
        let view = self.observe(now).await?;
        let sent = self.follow(&view).await?;
        let loose = self.release(&view, sent.held).await?;
        self.pay(&view, &loose, sent.incoming).await?;
        match view.keys {
            Keys::Ready => Ok(()),
            Keys::Locked => Err(NodeError::WalletLocked.into()),
            // What was just stored has yet to be signed outside and broadcast.
            Keys::Elsewhere => self.follow(&view).await.map(drop),
        }
    }

    /// The first half of a cycle: it follows and bumps what was sent, and plans nothing new.
    pub async fn follow_only(&mut self, now: Moment) -> Result<()> {
        let view = self.observe(now).await?;
        self.follow(&view).await.map(drop)
    }

    /// Runs one cycle, and records how it went for `status`.
    pub async fn run_cycle(&mut self, now: Moment) -> Result<()> {
        let started = Instant::now();
        self.report = CycleReport { at: now, ..CycleReport::default() };
        self.memory.signer_failure = None;
        let outcome = self.cycle(now).await;
        self.report.took = started.elapsed();
        self.report.node_ok = outcome.as_ref().err().is_none_or(|error| !error.is::<NodeError>());
        if let Err(error) = &outcome {
            self.report.trouble = Some(format!("{error:#}"));
            // The node that comes back may not be the one that left.
            (self.memory.observed, self.memory.coins) = (None, None);
        }
        let recorded = self.store.report_cycle(&self.report).await;
        outcome.and(recorded.map_err(Into::into))
    }
}

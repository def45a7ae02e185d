//! One cycle: its state, and the order of its stages.

use anyhow::Result;

use super::Daemon;
use super::explain::Outcomes;
use super::observe::Observation;
use crate::ledger::Ledger;
use crate::node::{Keys, Node, NodeError};

/// All that one cycle knows. What outlasts it is the daemon's.
pub(super) struct Cycle<'a, N> {
    pub daemon: &'a mut Daemon<N>,
    pub seen: Observation,
    /// After `reconcile` it agrees with the database.
    pub ledger: Ledger,
    pub outcomes: Outcomes,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    Everything,
    /// A command stands in for the daemon, and signs only what people have ordered.
    Orders,
}

impl<'a, N: Node> Cycle<'a, N> {
    pub fn new(daemon: &'a mut Daemon<N>, seen: Observation) -> Self {
        let ledger = daemon.cache.ledger.take().unwrap_or_else(Ledger::empty);
        Self { daemon, seen, ledger, outcomes: Outcomes::default() }
    }

    /// Hands the ledger on to the next cycle. One that fails may have a ledger that is ahead of the
    /// database, and never gets here.
    pub async fn end(self) -> Result<()> {
        self.daemon.cache.ledger = Some(self.ledger);
        self.daemon.mark_news(&self.seen.node.mark, self.seen.now).await
    }

    pub async fn run(mut self, scope: Scope) -> Result<()> {
        // In a pause the queue cannot go anyway, and `transfer --all` must not wait for a daemon.
        let scope = if self.seen.wallet.paused { Scope::Everything } else { scope };
        if !self.seen.is_news {
            self.daemon.follow_descriptors(&self.seen.wallet).await?;
        }
        self.keep_frozen().await?;
        self.reconcile().await?;
        self.daemon.report.reading = Some(self.daemon.whole_reading(self.seen.now));
        self.count_balance().await?;
        if self.seen.wallet.restore.is_some() {
            self.screened_queue().await?;
            self.review().await?;
            return self.end().await;
        }
        self.rebroadcast().await?;
        if scope == Scope::Everything {
            self.run_treasury().await?;
        }
        self.decide_and_execute(scope).await?;
        if self.outcomes.needs_second_look {
            self.reconcile().await?;
            self.rebroadcast().await?;
        }
        self.explain().await?;
        if let Some(error) = self.daemon.mishaps.first_lost.take() {
            return Err(error.into());
        }
        if self.seen.keys == Keys::Locked {
            self.daemon.mark_news(&self.seen.node.mark, self.seen.now).await?;
            return Err(NodeError::WalletLocked.into());
        }
        self.end().await
    }
}

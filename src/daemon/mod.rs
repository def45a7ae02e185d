//! The cycle, and the service that repeats it. `cycle.rs` runs these stages in order:
//!
//! | Stage | Does |
//! |---|---|
//! | `observe` | Reads the node, the wallet's history, its coins and past blocks' rates |
//! | `settle` | Reconciles the ledger with the chain, screens what a person must see, rebroadcasts |
//! | `treasury` | Asks for a refill, and readies the transfers to cold storage |
//! | `decide` | Makes an outlook of the requests, what is in flight and the holds, for `plan::decide` |
//! | `carry_out` | Builds, signs, stores and broadcasts what was decided |
//! | `explain` | Gives every wait its reason |
//!
//! A cycle may be cut short at any point, by an error or by a crash. The next one starts from the
//! database and the chain, and needs nothing that was only in memory.

mod balance;
mod carry_out;
mod cycle;
mod decide;
mod explain;
mod observe;
mod service;
mod settle;
mod treasury;

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use bitcoin::{ScriptBuf, Txid};
pub use decide::preview::{PlannedBatch, Preview};
pub use observe::WrongWallet;
use rand::rngs::StdRng;
pub use service::standby::{once_reachable, take_turns};
pub use service::until_stopped;
pub use service::webhooks::{WebhookBody, Webhooks};

use self::cycle::{Cycle, Scope};
use self::observe::past_rates::RateArchive;
use crate::ledger::{Ledger, Revision};
use crate::model::{CoinType, FeeRate, Height, PayoutKey, Timestamp, Warning};
use crate::node::{Holdings, IdleCoin, Mark, Node, NodeError, Relatives};
use crate::plan::Policy;
use crate::settings::Settings;
use crate::store::{CycleReport, Store, StoreError, WholeReading};

/// Calls in flight. The node has at least four RPC threads.
const PARALLEL: usize = 4;
/// After this many calls that timed out or broke off, a cycle stops asking the node.
const MAX_LOST_CALLS: u32 = 2;
/// For so long after a reading of the wallet, or for two cycles, a payout may be cancelled by it.
const READING_LASTS: Duration = Duration::from_mins(10);

pub struct Daemon<N> {
    node: N,
    store: Store,
    settings: Arc<Settings>,
    policy: Policy,
    /// What the service wants every cycle's report to warn of.
    notices: Vec<Warning>,
    rng: RefCell<StdRng>,
    /// Change scripts of transactions that never left. Reuse keeps the wallet's address gap small.
    spare_change: RefCell<Vec<ScriptBuf>>,
    cache: Cache,
    mishaps: Mishaps,
    report: CycleReport,
}

/// What one cycle keeps for the next, only to save work.
#[derive(Default)]
struct Cache {
    ledger: Option<Ledger>,
    /// The wallet as it was when the database last caught up with it.
    synced: Option<Mark>,
    /// A reading between cycles found news, which the next cycle has yet to act on.
    has_news: bool,
    holdings: Option<(Mark, Holdings)>,
    /// The deposits among those that screening has yet to record.
    unscreened: Vec<IdleCoin>,
    /// The freezes that those were listed by, and the ones that the node's locks were last made for.
    frozen_at: Revision,
    locked_at: Option<Revision>,
    /// The wallet's word on deposits and absent transactions, since it last changed.
    confirmations: HashMap<Txid, Option<i64>>,
    /// The spends that the wallet listed then, which include all that are in no block.
    listed: HashSet<Txid>,
    /// The versions that stood alone in the mempool when the node was asked, at this tip.
    alone: HashMap<Txid, Relatives>,
    change_type: Option<CoinType>,
    rates: RateArchive,
    /// The tip and the estimate at which the planner last had the coins.
    planned_at: Option<(Height, Option<FeeRate>)>,
    /// Payouts that the node rejected. They are tried alone, so that they split no more batches.
    rejected: HashSet<PayoutKey>,
    /// Where the frozen coins are, while a refill may be among them.
    frozen_scripts: HashMap<bitcoin::OutPoint, bitcoin::ScriptBuf>,
}

/// What went wrong in this cycle without ending it.
#[derive(Default)]
struct Mishaps {
    lost_calls: Cell<u32>,
    first_lost: RefCell<Option<NodeError>>,
    /// Why the outside signer failed. It is not kept waiting on for every batch.
    signer_failure: Option<String>,
}

impl<N: Node> Daemon<N> {
    pub fn new(node: N, store: Store, settings: Arc<Settings>, rng: StdRng) -> Self {
        let (policy, rng) = (settings.policy(), RefCell::new(rng));
        let (notices, spare_change, cache, mishaps, report) = Default::default();
        Self { node, store, settings, policy, notices, rng, spare_change, cache, mishaps, report }
    }

    pub fn set_settings(&mut self, settings: Arc<Settings>) {
        (self.policy, self.settings) = (settings.policy(), settings);
        (self.cache.change_type, self.cache.planned_at, self.cache.holdings) = (None, None, None);
    }

    /// Runs one cycle, and records how it went for `status`. The caller must hold the daemon's lock.
    pub async fn run_cycle(&mut self, now: Timestamp) -> Result<()> {
        self.run_within(now, Scope::Everything).await?;
        self.read_older_blocks().await
    }

    /// A cycle that follows what was sent and obeys orders, but leaves the queue as it is.
    pub async fn follow_only(&mut self, now: Timestamp) -> Result<()> {
        self.run_within(now, Scope::Orders).await
    }

    /// Brings the records up to date for a person's decision, and neither signs nor sends. The caller
    /// must hold the daemon's lock.
    pub async fn read_wallet(&mut self, now: Timestamp) -> Result<()> {
        self.lead(now).await?;
        let asked = self.store.wallet().await?.readings_asked;
        let read = async {
            let seen = self.observe(now).await?;
            self.cache.has_news = seen.is_news;
            let mut cycle = Cycle::new(self, seen);
            cycle.keep_frozen().await?;
            cycle.reconcile().await?;
            cycle.screened_queue().await?;
            cycle.end().await
        };
        let outcome = read.await;
        match outcome.as_ref().map_err(anyhow::Error::downcast_ref) {
            Ok(()) => self.store.note_reading(Some(self.whole_reading(now)), asked).await?,
            // While the node is away, the last reading serves for as long as it is recent.
            Err(Some(NodeError::Unreachable(_) | NodeError::Stopped(_) | NodeError::TimedOut)) => {
                self.store.note_unanswered_reading(asked).await?
            }
            Err(_) => self.store.note_reading(None, asked).await?,
        }
        if outcome.is_err() {
            self.forget_node();
        }
        outcome
    }

    /// The node that comes back may not be the one that left.
    fn forget_node(&mut self) {
        (self.cache.synced, self.cache.holdings, self.cache.change_type) = (None, None, None);
    }

    fn whole_reading(&self, now: Timestamp) -> WholeReading {
        let until = now + READING_LASTS.max(self.settings.cycle * 2);
        WholeReading { until }
    }

    async fn lead(&mut self, now: Timestamp) -> Result<()> {
        if !self.store.has_led() {
            self.store = self.store.lead(&host_and_process()).await?;
        }
        Ok(self.store.notice_copy(now).await?)
    }

    async fn run_within(&mut self, now: Timestamp, scope: Scope) -> Result<()> {
        let started = Instant::now();
        self.lead(now).await?;
        self.report =
            CycleReport { at: now, warnings: self.notices.clone(), ..CycleReport::default() };
        self.mishaps = Mishaps::default();
        let outcome = match self.observe(now).await {
            Ok(seen) => Cycle::new(self, seen).run(scope).await,
            Err(error) => Err(error),
        };
        self.report.took = started.elapsed();
        self.report.node_ok = outcome.as_ref().err().is_none_or(|error| error.is::<StoreError>());
        if let Err(error) = &outcome {
            if matches!(error.downcast_ref(), Some(StoreError::Deposed)) {
                return outcome;
            }
            self.report.trouble = Some(format!("{error:#}"));
            self.forget_node();
        }
        let recorded = self.store.report_cycle(&self.report).await;
        outcome.and(recorded.map_err(Into::into))
    }

    /// Keeps one batch's trouble from ending the cycle for the others: the inner error is that
    /// batch's. A lost call may be either, so the node is asked whether it is still there.
    async fn isolate<T>(
        &self,
        outcome: Result<T, NodeError>,
    ) -> Result<Result<T, String>, NodeError> {
        match outcome {
            Ok(value) => Ok(Ok(value)),
            Err(error) if error.is_of_one_request() => Ok(Err(error.to_string())),
            Err(error @ (NodeError::TimedOut | NodeError::Unreachable(_))) => {
                let lost = self.mishaps.lost_calls.get();
                self.mishaps.lost_calls.set(lost + 1);
                if lost >= MAX_LOST_CALLS || self.node.status().await.is_err() {
                    return Err(error);
                }
                let reason = error.to_string();
                self.mishaps.first_lost.borrow_mut().get_or_insert(error);
                Ok(Err(reason))
            }
            Err(error) => Err(error),
        }
    }
}

fn host_and_process() -> String {
    format!("{}:{}", rustix::system::uname().nodename().to_string_lossy(), std::process::id())
}

//! One account of every transaction that spends the wallet's coins and is not yet settled, and of
//! the payouts in them. Only this module says that a payout was paid, or that it never can be.
//!
//! A *carrier* of a payout is a transaction with an output that pays it: a version of one of our
//! batches, or an outside transaction. No chain may be able to hold two carriers of one payout.
//!
//! | File | Answers |
//! |---|---|
//! | `graph` | Can this transaction still be mined? Can these two both be? |
//! | `claims` | Which payouts does an outside transaction pay? |
//! | `verdict`, `status` | Where does each payout and each batch stand? |
//! | `task` | What must the next transaction for some payouts be? |
//! | `pending_batch` | Which is that for a batch that can still be mined? |
//! | `left_out` | On which coin may the payouts of a version that lost go at once? |
//! | `outlook` | What is the planner told of all this? |
//! | `gate` | May this be signed now? |
//! | `freezes` | Which coins are frozen, and can a batch do without one? |
//! | `treasury` | What is there to pay with, and where does a transfer go? |
//! | `blocks` | For which reasons must a person decide? |
//! | `unexplained` | Which outputs may have paid a payout that is still owed? |
//! | `findings` | Which may have paid one that was paid or cancelled? |
//! | `restore` | Has this database lost facts, and which payments has it forgotten? |
//! | `decisions`, `adoption`, `dismissal` | What does a person's word change? |

mod adoption;
mod blocks;
mod claims;
#[cfg(test)]
mod conflicts;
mod decisions;
mod dismissal;
mod findings;
mod freezes;
mod gate;
mod graph;
mod left_out;
pub mod outlook;
mod pending_batch;
mod records;
mod restore;
#[cfg(test)]
mod scene;
mod status;
mod task;
#[cfg(test)]
mod tests;
mod treasury;
mod unexplained;
mod verdict;

use std::collections::{BTreeMap, HashMap};

pub use adoption::{ADOPTED_TARGET_BLOCKS, Adoption, Evidence};
pub use blocks::{BlockReason, BlockReasons};
pub use claims::{Claim, Home, TakeOver};
pub use decisions::*;
pub use dismissal::{Dismissal, Kept, Spend, WhyKept};
pub use findings::{BLOCK_TIME_SLACK, SurplusCarrier};
pub use freezes::{FreezeReason, Freezes};
pub use gate::{Draft, Gate, Limits, PayoutToSign, Signature};
pub use graph::{Chain, Graph, Prospect, in_mempool};
pub use pending_batch::{Dependant, PendingBatch};
pub use records::*;
pub use restore::{Memory, Restore, Stamp, Stops, WalletMark, Witness, digest};
pub use status::{Depth, Flight, Hitch, PaidBy, Status};
pub use task::{Purpose, Task};
pub use treasury::{Aim, ColdAddress, ColdStorage, Levels, PendingExcess};
pub use unexplained::{Address, Addressee, Candidate, OutsideOutput};
pub use verdict::Verdicts;

use crate::model::{BatchId, PayoutKey};

pub struct Ledger {
    pub graph: Graph,
    pub batches: BTreeMap<BatchId, BatchRecord>,
    pub payouts: BTreeMap<PayoutKey, PayoutRecord>,
    pub revision: Revision,
    pub freezes: Freezes,
    /// Oldest first.
    carriers: HashMap<PayoutKey, Vec<(TxKey, Payment)>>,
    versions: HashMap<BatchId, Vec<TxKey>>,
    members: HashMap<BatchId, Vec<PayoutKey>>,
    /// The outside transactions that each adopted batch stands for.
    adopted: HashMap<BatchId, Vec<TxKey>>,
}

impl Ledger {
    pub fn new(records: Records) -> Self {
        let Records { entries, batches, payouts, revision, freezes, chain } = records;
        let graph = Graph::new(entries, chain);
        let mut carriers: HashMap<_, Vec<_>> = HashMap::with_capacity(payouts.len());
        let mut versions: HashMap<_, Vec<_>> = HashMap::new();
        let mut adopted: HashMap<_, Vec<_>> = HashMap::new();
        let mut members: HashMap<_, Vec<_>> = HashMap::new();
        for entry in graph.entries() {
            for &payment in &entry.payments {
                carriers
                    .entry(payment.payout)
                    .or_insert_with(|| Vec::with_capacity(1))
                    .push((entry.key, payment));
            }
            if let Some(batch) = entry.batch() {
                versions.entry(batch).or_default().push(entry.key);
            }
            for &(payout, batch) in entry.adopted() {
                adopted.entry(batch).or_default().push(entry.key);
                members.entry(batch).or_default().push(payout);
            }
        }
        for (&key, payout) in &payouts {
            for batch in
                [payout.status.batch(), payout.held_by, payout.last_batch].into_iter().flatten()
            {
                members.entry(batch).or_default().push(key);
            }
        }
        for keys in members.values_mut() {
            keys.sort_unstable();
            keys.dedup();
        }
        Self { graph, batches, payouts, revision, freezes, carriers, versions, members, adopted }
    }

    pub fn empty() -> Self {
        Self::new(Records::default())
    }

    /// For the store to bring up to date.
    pub fn into_records(self) -> Records {
        let Self { graph, batches, payouts, revision, freezes, .. } = self;
        let chain = graph.chain.clone();
        Records { entries: graph.into_entries(), batches, payouts, revision, freezes, chain }
    }

    fn is_recalled(&self, batch: Option<BatchId>) -> bool {
        batch.and_then(|id| self.batches.get(&id)).is_some_and(|batch| batch.is_recalled)
    }

    /// A recall binds its batch, and its payouts in any other that a restore brings to light.
    fn is_withdrawn(&self, payout: &PayoutRecord, batch: Option<BatchId>) -> bool {
        self.is_recalled(batch) || payout.blocks.has(BlockReason::Recalled)
    }

    /// Oldest first. An adopted batch has none.
    pub fn versions(&self, batch: BatchId) -> impl DoubleEndedIterator<Item = &TxRecord> + Clone {
        self.versions.get(&batch).into_iter().flatten().map(|&key| self.graph.entry(key))
    }

    /// The payouts that a batch holds, or answers for.
    pub fn members(&self, batch: BatchId) -> impl Iterator<Item = &PayoutRecord> {
        self.members.get(&batch).into_iter().flatten().filter_map(|key| self.payouts.get(key))
    }

    /// The carriers that are mined or still could be, oldest first.
    pub fn live_carriers(
        &self,
        payout: PayoutKey,
    ) -> impl DoubleEndedIterator<Item = (&TxRecord, Payment)> + Clone {
        let carriers = self.carriers.get(&payout).into_iter().flatten();
        let carriers = carriers.map(|&(key, payment)| (self.graph.entry(key), payment));
        carriers.filter(|(entry, _)| self.graph.is_live(entry))
    }

    /// Whether some carrier is mined or still could be.
    pub fn is_signed(&self, payout: PayoutKey) -> bool {
        self.live_carriers(payout).next().is_some()
    }

    /// Rule 1: whether a transaction with these inputs could share a chain with no carrier of the payout.
    pub fn may_carry(
        &self,
        inputs: &[bitcoin::OutPoint],
        payouts: impl Iterator<Item = PayoutKey>,
    ) -> bool {
        let carriers = payouts.flat_map(|payout| self.live_carriers(payout));
        let carriers: std::collections::BTreeSet<TxKey> =
            carriers.map(|(entry, _)| entry.key).collect();
        carriers.into_iter().all(|carrier| self.graph.would_exclude(inputs, carrier))
    }
}

/// A sender that has paid from the wallet within this time is taken to be still at work.
pub const RECENT_SPENDING: std::time::Duration = std::time::Duration::from_hours(7 * 24);

//! The wallet's unconfirmed transactions in a replay. They end by being mined or replaced. One that is
//! below the min fee is out of the mempool meanwhile, and returns when that falls.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use crate::model::{BatchId, FeeRate, Height};
use crate::plan::Batch;
use crate::plan::outlook::{Cluster, Descendant, Owner, Package, Presence, Unconfirmed};
use crate::select::Coin;

pub(super) struct MempoolEntry {
    pub batch: Batch,
    pub change: Vec<Coin>,
    pub own: Package,
    /// Its place among the broadcasts.
    pub place: usize,
    pub versions: usize,
    pub signed_at: Height,
}

#[derive(Default)]
pub(super) struct Mempool {
    /// A parent's number is lower than its children's.
    entries: BTreeMap<BatchId, MempoolEntry>,
    /// Whose output each unconfirmed coin is.
    makers: BTreeMap<usize, BatchId>,
    parents: BTreeMap<BatchId, BTreeSet<BatchId>>,
    spent: HashSet<usize>,
}

impl Mempool {
    pub fn entries(&self) -> impl Iterator<Item = &MempoolEntry> {
        self.entries.values()
    }

    pub fn is_confirmed(&self, coin: &Coin) -> bool {
        !self.makers.contains_key(&coin.id)
    }

    pub fn is_spent(&self, coin: &Coin) -> bool {
        self.spent.contains(&coin.id)
    }

    pub fn insert(&mut self, id: BatchId, entry: MempoolEntry) {
        let inputs = || entry.batch.inputs.iter().map(|coin| coin.id);
        let parents = inputs().filter_map(|coin| self.makers.get(&coin).copied()).collect();
        self.parents.insert(id, parents);
        self.spent.extend(inputs());
        self.makers.extend(entry.change.iter().map(|coin| (coin.id, id)));
        self.entries.insert(id, entry);
    }

    /// Takes out a transaction and its descendants, the transaction first.
    pub fn evict(&mut self, id: BatchId) -> Vec<MempoolEntry> {
        self.line(id).into_iter().filter_map(|id| self.remove(id)).collect()
    }

    /// Takes out all that pays the rate together with its ancestors, and those ancestors.
    pub fn mine(&mut self, clearing: FeeRate) -> Vec<(BatchId, MempoolEntry)> {
        let mut mined = BTreeSet::new();
        for (&id, entry) in &self.entries {
            let ancestors = self.ancestors(id);
            let package = self.total(&ancestors).plus(entry.own);
            if package.fee >= clearing.whole_fee(package.weight) {
                mined.extend(ancestors.into_iter().chain([id]));
            }
        }
        mined.into_iter().filter_map(|id| Some((id, self.remove(id)?))).collect()
    }

    /// Those that pay less than the min fee, alone and with their descendants, and all that rests on them.
    fn below(&self, mempool_min_fee: FeeRate) -> BTreeSet<BatchId> {
        let cheap = self.entries.iter().filter(|(_, entry)| entry.own.rate() < mempool_min_fee);
        let lines = cheap.map(|(&id, _)| self.line(id));
        lines.filter(|line| self.total(line).rate() < mempool_min_fee).flatten().collect()
    }

    /// A transaction and its descendants.
    fn line(&self, id: BatchId) -> BTreeSet<BatchId> {
        let is_in_line = |other: &BatchId| *other == id || self.ancestors(*other).contains(&id);
        self.entries.keys().copied().filter(is_in_line).collect()
    }

    pub fn unconfirmed(&self, mempool_min_fee: FeeRate) -> Vec<Unconfirmed> {
        let below = self.below(mempool_min_fee);
        let mut descendants: BTreeMap<BatchId, Vec<Descendant>> = BTreeMap::new();
        for (&id, &MempoolEntry { own, signed_at: entered_at, .. }) in
            self.entries.iter().filter(|(id, _)| !below.contains(id))
        {
            let ancestors = self.ancestors(id);
            let with_ancestors = self.total(&ancestors).plus(own);
            for ancestor in ancestors {
                let descendant =
                    Descendant { owner: Owner::Batch(id), own, with_ancestors, entered_at };
                descendants.entry(ancestor).or_default().push(descendant);
            }
        }
        let describe = |(&id, entry): (&BatchId, &MempoolEntry)| Unconfirmed {
            id,
            method: entry.batch.method,
            payouts: entry.batch.payouts.clone(),
            excess: None,
            inputs: entry.batch.inputs.clone(),
            change: entry
                .change
                .iter()
                .copied()
                .filter(|coin| !self.is_spent(coin) && !below.contains(&id))
                .collect(),
            own: entry.own,
            sweep_fee: entry.batch.sweep_fee,
            presence: match below.contains(&id) {
                true if self.parents_of(id).any(|parent| below.contains(&parent)) => {
                    Presence::Absent
                }
                true => Presence::PricedOut,
                false => Presence::InMempool(Cluster {
                    ancestors: self.total(&self.ancestors(id)),
                    descendants: descendants.remove(&id).unwrap_or_default(),
                }),
            },
            is_unbroadcast: false,
            holds_up: Vec::new(),
            parents: self.parents_of(id).collect(),
            versions: entry.versions,
            signed_at: entry.signed_at,
            replaced_fee: None,
            entered_at: None,
            pays_stopped: false,
            order: None,
            is_replacement_refused: false,
            is_child_refused: false,
        };
        self.entries.iter().map(describe).collect()
    }

    fn remove(&mut self, id: BatchId) -> Option<MempoolEntry> {
        let entry = self.entries.remove(&id)?;
        self.parents.remove(&id);
        entry.batch.inputs.iter().for_each(|coin| _ = self.spent.remove(&coin.id));
        entry.change.iter().for_each(|coin| _ = self.makers.remove(&coin.id));
        Some(entry)
    }

    fn parents_of(&self, id: BatchId) -> impl Iterator<Item = BatchId> {
        let parents = self.parents.get(&id).into_iter().flatten().copied();
        parents.filter(|parent| self.entries.contains_key(parent))
    }

    fn ancestors(&self, id: BatchId) -> BTreeSet<BatchId> {
        let (mut found, mut pending) = (BTreeSet::new(), vec![id]);
        while let Some(id) = pending.pop() {
            pending.extend(self.parents_of(id).filter(|&parent| found.insert(parent)));
        }
        found
    }

    fn total(&self, ids: &BTreeSet<BatchId>) -> Package {
        ids.iter().map(|id| self.entries[id].own).fold(Package::NONE, Package::plus)
    }
}

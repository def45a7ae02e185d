//! The unconfirmed batches as a graph, and what the mempool's rules allow to be done to each.

use std::collections::{BTreeSet, HashMap, HashSet};

use bitcoin::Weight;

use crate::model::{BatchId, FeeRate, Method, Sat};
use crate::plan::outlook::{Descendant, Owner, Package, Presence, Unconfirmed};
use crate::plan::tx_builder::Displaced;
use crate::plan::{total_amount, total_value};

/// Nodes before Core 31 take no longer chain. So few transactions also fit a cluster of Core 31.
const MAX_CHAIN: usize = 25;
const MAX_CLUSTER: usize = 64;
const MAX_CLUSTER_WEIGHT: Weight = Weight::from_vb_unchecked(101_000);
const MAX_DISPLACED: usize = 100;

pub struct MempoolGraph<'a> {
    by_id: HashMap<BatchId, &'a Unconfirmed>,
    children: HashMap<BatchId, Vec<BatchId>>,
    /// Those whose cluster has a step already. A second one could undo it.
    claimed: HashSet<BatchId>,
}

/// Which nodes would take one more transaction in a cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Room {
    OnEveryNode,
    WithClusters,
}

/// Why a batch must not be replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dependants {
    OperatorPayment,
    Payouts,
    TooMany,
}

impl Package {
    pub const NONE: Self = Self { count: 0, weight: Weight::ZERO, fee: Sat::ZERO };

    pub fn rate(self) -> FeeRate {
        FeeRate::paid_by(self.fee, self.weight)
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            count: self.count + other.count,
            weight: self.weight + other.weight,
            fee: self.fee + other.fee,
        }
    }
}

impl Descendant {
    /// The rate at which it brings its ancestors into a block.
    pub fn lift(&self) -> FeeRate {
        self.own.rate().min(self.with_ancestors.rate())
    }
}

impl Unconfirmed {
    pub fn is_in_mempool(&self) -> bool {
        matches!(self.presence, Presence::InMempool(_))
    }

    /// Whether the node refuses it for something other than its fee.
    pub fn is_kept_out(&self) -> bool {
        matches!(self.presence, Presence::Absent)
    }

    /// Whether nobody waits for it. An automatic transfer is a sweep with an output to cold storage.
    pub fn is_sweep(&self) -> bool {
        self.payouts.is_empty() && (self.method == Method::Consolidation || self.excess.is_some())
    }

    /// An automatic transfer that would take stopped money out of the wallet. No sweep's cap may keep
    /// it from being cancelled.
    pub fn is_stopped_transfer(&self) -> bool {
        self.is_sweep() && self.excess.is_some() && self.pays_stopped
    }

    /// What its automatic transfer takes out of the wallet.
    pub fn excess_amount(&self) -> Sat {
        total_amount(self.excess.as_slice())
    }

    /// What it gives back to the wallet, in change that nothing else spends yet.
    pub fn returned(&self) -> Sat {
        match self.presence {
            Presence::InMempool(_) => total_value(&self.change),
            _ => self.surplus(),
        }
    }

    pub fn is_changeless(&self) -> bool {
        self.change.is_empty() && self.surplus() == Sat::ZERO
    }

    fn surplus(&self) -> Sat {
        total_value(&self.inputs)
            - total_amount(&self.payouts)
            - self.excess_amount()
            - self.own.fee
    }

    pub fn descendants(&self) -> &[Descendant] {
        match &self.presence {
            Presence::InMempool(cluster) => &cluster.descendants,
            _ => &[],
        }
    }

    fn ancestors(&self) -> Package {
        match &self.presence {
            Presence::InMempool(cluster) => cluster.ancestors,
            _ => Package::NONE,
        }
    }

    /// The rate at which a miner would take it: with its ancestors, or for the sake of a descendant
    /// that the miner `has`.
    pub fn package_rate(&self, has: impl Fn(&Descendant) -> bool) -> FeeRate {
        let alone = self.own.rate().min(self.own.plus(self.ancestors()).rate());
        self.descendants()
            .iter()
            .filter(|it| has(it))
            .map(Descendant::lift)
            .fold(alone, FeeRate::max)
    }

    pub(in crate::plan) fn displaced(&self, incremental_relay_fee: FeeRate) -> Displaced {
        let fee = self.own.fee + self.descendants().iter().map(|child| child.own.fee).sum();
        Displaced {
            fee,
            rate: self.own.rate().max(self.package_rate(|_| true)),
            incremental_relay_fee,
        }
    }

    pub fn is_pinned(&self) -> bool {
        self.descendants().iter().any(|child| child.owner == Owner::Stranger)
    }
}

impl<'a> MempoolGraph<'a> {
    pub fn new(batches: &'a [Unconfirmed]) -> Self {
        let mut children: HashMap<BatchId, Vec<BatchId>> = HashMap::new();
        for batch in batches {
            batch.parents.iter().for_each(|&id| children.entry(id).or_default().push(batch.id));
        }
        let by_id = batches.iter().map(|batch| (batch.id, batch)).collect();
        Self { by_id, children, claimed: HashSet::new() }
    }

    pub fn get(&self, id: BatchId) -> Option<&'a Unconfirmed> {
        self.by_id.get(&id).copied()
    }

    pub fn is_claimed(&self, batch: &Unconfirmed) -> bool {
        self.claimed.contains(&batch.id)
    }

    /// A child that is out of the mempool does not tie its parents together. Otherwise one whose steps
    /// the node refuses in every cycle would keep the other from ever being bumped.
    pub fn claim(&mut self, batch: &'a Unconfirmed) {
        let cluster = self.reach(&[batch], |member| match member.is_in_mempool() {
            false if member.id != batch.id => self.children_of(member).to_vec(),
            _ => [&member.parents, self.children_of(member)].concat(),
        });
        self.claimed.extend(cluster.iter().map(|relative| relative.id));
    }

    pub fn has_children(&self, batch: &Unconfirmed) -> bool {
        self.children.contains_key(&batch.id) || !batch.descendants().is_empty()
    }

    /// The batch, and every batch that descends from it.
    pub fn line(&self, batch: &'a Unconfirmed) -> Vec<&'a Unconfirmed> {
        self.reach(&[batch], |batch| self.children_of(batch).to_vec())
    }

    pub fn dependants(&self, batch: &'a Unconfirmed) -> Option<Dependants> {
        // One that the node keeps out has nothing to lose, and may be waiting for this batch to make room.
        let pays = |other: &&Unconfirmed| {
            other.id != batch.id && !other.payouts.is_empty() && !other.is_kept_out()
        };
        if batch.descendants().iter().any(|child| child.owner == Owner::Operator) {
            Some(Dependants::OperatorPayment)
        // While a batch is out of the mempool, nothing that descends from it can get in.
        } else if batch.is_in_mempool() && self.line(batch).iter().any(pays) {
            Some(Dependants::Payouts)
        } else {
            (batch.descendants().len() >= MAX_DISPLACED).then_some(Dependants::TooMany)
        }
    }

    /// Whether all that it spends is confirmed or in the mempool.
    pub fn has_footing(&self, batch: &Unconfirmed) -> bool {
        // One whose next version is with a signer may be in the mempool too.
        self.parents_of(batch).all(|it| it.is_in_mempool() || it.entered_at.is_some())
    }

    pub fn ancestors(&self, batch: &Unconfirmed) -> Package {
        match &batch.presence {
            Presence::InMempool(cluster) => cluster.ancestors,
            _ => self.lineage(&self.parents_of(batch).collect::<Vec<_>>()),
        }
    }

    /// These batches and their ancestors, each once.
    pub fn lineage(&self, parents: &[&'a Unconfirmed]) -> Package {
        if let [parent] = parents {
            return parent.own.plus(parent.ancestors());
        }
        let members = self.reach(parents, |batch| batch.parents.clone());
        members.iter().fold(Package::NONE, |sum, member| sum.plus(member.own))
    }

    /// Whether the clusters of these batches can take `count` more transactions and `weight` more.
    pub fn room(&self, batches: &[&'a Unconfirmed], count: usize, weight: Weight) -> Option<Room> {
        let mut total = Package { count, weight, fee: Sat::ZERO };
        for member in self.cluster(batches) {
            total = total.plus(member.own);
            if self.parents_of(member).next().is_none() {
                let is_other = |child: &&Descendant| !matches!(child.owner, Owner::Batch(_));
                let others = member.descendants().iter().filter(is_other).map(|child| child.own);
                total = others.fold(total.plus(member.ancestors()), Package::plus);
            }
        }
        match total.count {
            _ if total.weight > MAX_CLUSTER_WEIGHT => None,
            ..=MAX_CHAIN => Some(Room::OnEveryNode),
            count => (count <= MAX_CLUSTER).then_some(Room::WithClusters),
        }
    }

    fn cluster(&self, batches: &[&'a Unconfirmed]) -> Vec<&'a Unconfirmed> {
        self.reach(batches, |batch| [&batch.parents, self.children_of(batch)].concat())
    }

    fn parents_of(&self, batch: &Unconfirmed) -> impl Iterator<Item = &'a Unconfirmed> {
        batch.parents.iter().filter_map(|&id| self.get(id))
    }

    fn children_of(&self, batch: &Unconfirmed) -> &[BatchId] {
        self.children.get(&batch.id).map_or(&[], Vec::as_slice)
    }

    fn reach(
        &self,
        from: &[&'a Unconfirmed],
        neighbours: impl Fn(&Unconfirmed) -> Vec<BatchId>,
    ) -> Vec<&'a Unconfirmed> {
        let (mut seen, mut found) = (BTreeSet::new(), Vec::new());
        let mut pending = from.to_vec();
        while let Some(batch) = pending.pop() {
            if seen.insert(batch.id) {
                found.push(batch);
                pending.extend(neighbours(batch).into_iter().filter_map(|id| self.get(id)));
            }
        }
        found
    }
}

//! The batches that are signed and in no block, and what must be done to each.

use std::collections::{BTreeSet, HashMap, HashSet};

use bitcoin::{OutPoint, TxOut, Txid, Weight};

use super::{Describer, KnownCoins};
use crate::ledger::{BatchRecord, Ledger, PendingBatch, Purpose, TxRecord};
use crate::model::{BatchId, Height, Method, frame_weight, output_weight};
use crate::plan::outlook::{Cluster, Descendant, Order, Owner, Package, Presence, Unconfirmed};
use crate::plan::{BLOCKS_PER_DAY, Request};

/// A cancellation that has been passed over by so many blocks is made again, at a higher rate.
const CANCELLATION_DELAY: Height = 2;

/// A transaction's relatives in the mempool.
#[derive(Clone, Debug)]
pub struct Relatives {
    /// Without itself.
    pub ancestors: Package,
    /// Each alone and with all its ancestors, and the tip when the mempool took it.
    pub descendants: Vec<(Txid, Package, Package, Height)>,
    /// Whether no peer has fetched it yet.
    pub is_unbroadcast: bool,
    /// The tip when the mempool took it.
    pub entered_at: Height,
}

/// Why the node did not take a batch's newest version.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rejection {
    Fee,
    /// As for a miner's variant that a reorg has undone. Only a new signature helps.
    Signature,
    Other,
}

impl Ledger {
    /// The change of a signed version that is not frozen, and that nothing in the mempool spends.
    pub fn free_change<'a>(
        &'a self,
        version: &'a TxRecord,
    ) -> impl Iterator<Item = (OutPoint, &'a TxOut)> {
        let change = version
            .other_outputs()
            .filter_map(|(vout, output)| Some((OutPoint::new(version.txid()?, vout), output)));
        change.filter(|&(coin, _)| {
            !self.freezes.is_frozen(coin)
                && !self.freezes.is_spent_by(version)
                && !self.graph.spenders(coin).any(|it| self.graph.in_mempool(it))
        })
    }

    fn cluster(&self, relatives: &Relatives) -> Cluster {
        let describe = |&(txid, own, with_ancestors, entered_at)| {
            let owner = match self.graph.named(txid) {
                Some(entry) => entry.batch().map_or(Owner::Operator, Owner::Batch),
                None => Owner::Stranger,
            };
            Descendant { owner, own, with_ancestors, entered_at }
        };
        let descendants = relatives.descendants.iter().map(describe).collect();
        Cluster { ancestors: relatives.ancestors, descendants }
    }
}

impl Describer<'_> {
    /// `relatives` are those of the versions in the mempool, and `change` is as much of their free
    /// change as may be spent.
    pub fn unconfirmed(
        &mut self,
        relatives: &HashMap<Txid, Relatives>,
        change: &KnownCoins,
        rejection_of: impl Fn(BatchId) -> Option<Rejection>,
    ) -> Vec<Unconfirmed> {
        let ledger = self.ledger;
        let mut unconfirmed: Vec<Unconfirmed> = Vec::new();
        let (mut doomed, in_the_way) = (HashSet::new(), ledger.in_the_way());
        for batch in ledger.batches.values() {
            let Some(pending_batch) = ledger.pending_batch(batch) else { continue };
            // Nothing may replace it or build on it, so the planner is not told of it.
            if matches!(pending_batch.task.purpose, Purpose::Impossible(_)) {
                doomed.insert(batch.id);
                continue;
            }
            let rejection = rejection_of(batch.id);
            let relatives =
                pending_batch.in_mempool.and_then(|version| relatives.get(&version.txid()?));
            let mut cluster = relatives.map(|relatives| ledger.cluster(relatives));
            // Its parents may be what spends the frozen coin, so its cancellation does not pay for them.
            if let Some(cluster) =
                cluster.as_mut().filter(|_| pending_batch.task.purpose == Purpose::RecallFrozen)
            {
                cluster.ancestors = Package::NONE;
            }
            let mut described = self.batch(batch, &pending_batch, cluster, change, rejection);
            described.is_unbroadcast = relatives.is_some_and(|it| it.is_unbroadcast);
            described.entered_at = relatives.map(|it| it.entered_at);
            let behind = in_the_way.get(&batch.id).into_iter().flatten();
            described.holds_up = behind.copied().map(self.request).collect();
            // To build on a version that must be cancelled would help it into a block.
            if pending_batch.has_unwanted_version_in_mempool()
                || described.parents.iter().any(|parent| doomed.contains(parent))
            {
                doomed.insert(batch.id);
                described.change.clear();
            }
            // A CPFP child that is still on its way, or was turned away, tells on its parent.
            if batch.method == Method::Child && pending_batch.in_mempool.is_none() {
                for parent in unconfirmed.iter_mut().filter(|it| described.parents.contains(&it.id))
                {
                    parent.is_child_refused |= rejection.is_some();
                    if pending_batch.to_sign().is_some() && parent.order != Some(Order::Rebuild) {
                        parent.presence = Presence::WithSigner;
                    }
                }
            }
            unconfirmed.push(described);
        }
        unconfirmed
    }

    fn must_rebuild(&self, pending_batch: &PendingBatch, rejection: Option<Rejection>) -> bool {
        let is_priced_out = pending_batch.in_mempool.is_none() && rejection == Some(Rejection::Fee);
        let is_passed_over = pending_batch.task.purpose.stops_a_payment()
            && pending_batch.to_sign().is_none()
            && (is_priced_out || self.tip >= pending_batch.newest.made_at() + CANCELLATION_DELAY);
        is_passed_over
            || if self.is_paused {
                pending_batch.needs_whole_cancellation()
            } else {
                let is_unusable = rejection == Some(Rejection::Signature)
                    && pending_batch.in_mempool.is_none()
                    && pending_batch.to_sign().is_none();
                !pending_batch.task.is_met || is_unusable
            }
    }

    fn batch(
        &mut self,
        batch: &BatchRecord,
        pending_batch: &PendingBatch,
        cluster: Option<Cluster>,
        change: &KnownCoins,
        rejection: Option<Rejection>,
    ) -> Unconfirmed {
        let (ledger, current) = (self.ledger, pending_batch.current());
        let kept: HashSet<OutPoint> = pending_batch.task.spend.iter().copied().collect();
        let inputs = batch.coins.iter().filter(|coin| kept.contains(&coin.outpoint));
        let inputs: Vec<_> = inputs.map(|&coin| self.index.set_aside(coin)).collect();
        let change = ledger.free_change(current).filter_map(|(coin, _)| change.get(&coin));
        let change = change.map(|&coin| self.index.set_aside(coin)).collect();
        let is_rebuilt = self.must_rebuild(pending_batch, rejection);
        // A pause lets nothing be paid, so then a batch is cancelled whole.
        let payouts = pending_batch.task.pay.iter().filter(|_| !(is_rebuilt && self.is_paused));
        let (automatic, payouts): (Vec<_>, Vec<_>) =
            payouts.copied().partition(|it| it.is_automatic);
        // Its deadline never comes nearer.
        let excess = automatic.first().map(|it| Request {
            deadline: self.tip + BLOCKS_PER_DAY as Height,
            ..(self.request)(it)
        });
        let presence = match (cluster, rejection) {
            _ if pending_batch.to_sign().is_some() && !is_rebuilt => Presence::WithSigner,
            (Some(cluster), _) => Presence::InMempool(cluster),
            (None, Some(Rejection::Fee)) => Presence::PricedOut,
            (None, _) => Presence::Absent,
        };
        let parents =
            pending_batch.task.spend.iter().filter_map(|coin| ledger.graph.named(coin.txid));
        let parents: BTreeSet<BatchId> =
            parents.filter(|it| !it.is_mined()).filter_map(|parent| parent.batch()).collect();
        let weight = match current.txid() {
            Some(_) => current.transaction.weight(),
            None => signed_weight(current, inputs.iter().map(|it| it.kind.input_weight()).sum()),
        };
        let bump = batch.bump.map(Order::Bump);
        // Miners may still hold a sweep of another batch, whose replacement freed one of these coins.
        let rivals = ledger.graph.rivals(current).filter(|it| !ledger.graph.has_lost(it));
        let earlier = rivals.filter(|it| it.key < current.key && it.is_signed());
        Unconfirmed {
            id: batch.id,
            method: batch.method,
            payouts: payouts.into_iter().map(self.request).collect(),
            excess,
            inputs,
            change,
            own: Package { count: 1, weight, fee: current.fee },
            sweep_fee: current.sweep_fee,
            presence,
            is_unbroadcast: false,
            holds_up: Vec::new(),
            parents: parents.into_iter().collect(),
            versions: ledger.versions(batch.id).count(),
            replaced_fee: earlier.map(|version| version.fee).max(),
            entered_at: None,
            pays_stopped: pending_batch.needs_whole_cancellation(),
            signed_at: pending_batch.newest.made_at().min(self.tip),
            order: if is_rebuilt { Some(Order::Rebuild) } else { bump },
            is_replacement_refused: pending_batch.in_mempool.is_some() && rejection.is_some(),
            is_child_refused: false,
        }
    }
}

fn signed_weight(unsigned: &TxRecord, inputs: Weight) -> Weight {
    let outputs = &unsigned.transaction.output;
    frame_weight(unsigned.transaction.input.len(), outputs.len(), true)
        + inputs
        + outputs.iter().map(|output| output_weight(&output.script_pubkey)).sum()
}

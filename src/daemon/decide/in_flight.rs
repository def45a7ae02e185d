//! Describes to the planner the batches that are signed and in no block.

use std::collections::{BTreeSet, HashSet};

use anyhow::Result;
use bitcoin::{OutPoint, Weight};

use crate::daemon::Daemon;
use crate::daemon::explain::{Delivery, Outcomes};
use crate::daemon::observe::Observation;
use crate::daemon::observe::coins::CoinIndex;
use crate::ledger::{BatchRecord, Course, Entry, Ledger, Stranded};
use crate::model::{BatchId, FeeRate, Height, Method, frame_weight, output_weight};
use crate::node::{Fault, Node};
use crate::plan::outlook::{
    AskedRate, Descendant, Family, LeftOut, Order, Owner, Package, Presence, Unconfirmed,
};

/// A withdrawal that has been passed over by so many blocks is made again, at a higher rate.
const WITHDRAWAL_PATIENCE: Height = 2;

/// Gathers what is in flight, numbering its coins on the way.
pub(in crate::daemon) struct InFlight<'a> {
    pub seen: &'a Observation,
    pub ledger: &'a Ledger,
    /// Coins that no new transaction may spend.
    pub taken: HashSet<OutPoint>,
    pub index: CoinIndex,
}

impl<'a> InFlight<'a> {
    pub fn new(seen: &'a Observation, ledger: &'a Ledger) -> Self {
        Self { seen, ledger, taken: HashSet::new(), index: CoinIndex::default() }
    }
}

/// Zero stands for the going rate.
pub(in crate::daemon) fn asked(rate: FeeRate) -> AskedRate {
    if rate == FeeRate::default() { AskedRate::Going } else { AskedRate::Exactly(rate) }
}

impl<N: Node> Daemon<N> {
    pub(in crate::daemon) async fn unconfirmed(
        &self,
        flight: &mut InFlight<'_>,
        outcomes: &Outcomes,
    ) -> Result<Vec<Unconfirmed>> {
        let ledger = flight.ledger;
        let mut unconfirmed: Vec<Unconfirmed> = Vec::new();
        let (mut doomed, in_the_way) = (HashSet::new(), ledger.in_the_way());
        for batch in ledger.batches.values() {
            let Some(course) = ledger.course(batch) else { continue };
            let delivery = outcomes.deliveries.get(&batch.id).cloned().unwrap_or_default();
            let mut described = self.describe(flight, batch, &course, &delivery).await?;
            // To build on a version that must be withdrawn would help it into a block.
            if course.has_unwanted_version_in_mempool()
                || described.parents.iter().any(|parent| doomed.contains(parent))
            {
                doomed.insert(batch.id);
                described.change.clear();
            }
            // One without payouts has no deadline of its own, so it is raised at each block for their sake.
            if in_the_way.contains(&batch.id)
                && described.payouts.is_empty()
                && described.signed_at < flight.seen.tip
                && course.to_sign().is_none()
            {
                described.order.get_or_insert(Order::Bump(AskedRate::Going));
            }
            // A child that is still on its way, or was turned away, tells on its parent.
            if batch.method == Method::Child && course.in_mempool.is_none() {
                for parent in
                    unconfirmed.iter_mut().filter(|parent| described.parents.contains(&parent.id))
                {
                    parent.is_child_refused |= delivery.refusal.is_some();
                    if course.to_sign().is_some() && parent.order != Some(Order::Rebuild) {
                        parent.presence = Presence::WithSigner;
                    }
                }
            }
            unconfirmed.push(described);
        }
        Ok(unconfirmed)
    }

    async fn describe(
        &self,
        flight: &mut InFlight<'_>,
        batch: &BatchRecord,
        course: &Course<'_>,
        delivery: &Delivery,
    ) -> Result<Unconfirmed> {
        let (seen, ledger, current) =
            (flight.seen, flight.ledger, course.in_mempool.unwrap_or(course.newest));
        let kept: HashSet<OutPoint> = course.inputs.iter().copied().collect();
        let inputs: Vec<_> = batch
            .coins
            .iter()
            .filter(|coin| kept.contains(&coin.outpoint))
            .map(|&coin| flight.index.set_aside(coin))
            .collect();
        let is_stale_withdrawal = course.is_exposed
            && course.to_sign().is_none()
            && seen.tip >= course.newest.made_at() + WITHDRAWAL_PATIENCE;
        let is_rebuilt = is_stale_withdrawal
            || if seen.wallet.paused {
                course.must_be_withdrawn_whole()
            } else {
                course.needs_rebuild
            };
        // A pause lets nothing be paid, so then a batch is withdrawn whole.
        let payouts = course.payouts.iter().filter(|_| !(is_rebuilt && seen.wallet.paused));

        let family = match course.in_mempool {
            Some(version) => self.family(ledger, version).await?,
            None => None,
        };
        let mut change = Vec::new();
        for (outpoint, output) in free_change(ledger, current).filter(|_| family.is_some()) {
            let coin =
                self.isolate(self.as_change(outpoint, output).await).await?.unwrap_or_default();
            change.extend(
                coin.filter(|_| !flight.taken.contains(&outpoint))
                    .map(|coin| flight.index.set_aside(coin)),
            );
        }
        let presence = match (family, &delivery.refusal) {
            _ if course.to_sign().is_some() && !is_rebuilt => Presence::WithSigner,
            (Some(family), _) => Presence::InMempool(family),
            (None, Some(refusal)) if refusal.fault == Fault::Fee => Presence::PricedOut,
            (None, _) => Presence::Absent,
        };
        let parents = course.inputs.iter().filter_map(|coin| ledger.graph.named(coin.txid));
        let parents: BTreeSet<BatchId> = parents
            .filter(|parent| parent.height.is_none())
            .filter_map(|parent| parent.batch)
            .collect();
        let weight = match current.txid {
            Some(_) => current.transaction.weight(),
            None => {
                signed_weight(current, inputs.iter().map(|coin| coin.kind.input_weight()).sum())
            }
        };
        Ok(Unconfirmed {
            id: batch.id,
            method: batch.method,
            payouts: payouts.map(|payout| self.request_in_flight(seen, payout)).collect(),
            inputs,
            change,
            own: Package { count: 1, weight, fee: current.fee },
            sweep_fee: current.sweep_fee,
            presence,
            parents: parents.into_iter().collect(),
            versions: ledger.versions(batch.id).count(),
            signed_at: course.newest.made_at().min(seen.tip),
            order: if is_rebuilt {
                Some(Order::Rebuild)
            } else {
                batch.bump.map(|rate| Order::Bump(asked(rate)))
            },
            is_replacement_refused: course.in_mempool.is_some() && delivery.refusal.is_some(),
            is_child_refused: false,
        })
    }

    async fn family(&self, ledger: &Ledger, version: &Entry) -> Result<Option<Family>> {
        let Some(txid) = version.txid else { return Ok(None) };
        let Ok(Some(relatives)) = self.isolate(self.node.relatives(txid).await).await? else {
            return Ok(None);
        };
        let describe = |(txid, own, with_ancestors)| {
            let owner = match ledger.graph.named(txid) {
                Some(entry) => entry.batch.map_or(Owner::Operator, Owner::Batch),
                None => Owner::Stranger,
            };
            Descendant { owner, own, with_ancestors }
        };
        Ok(Some(Family {
            ancestors: relatives.ancestors,
            descendants: relatives.descendants.into_iter().map(describe).collect(),
        }))
    }

    pub(in crate::daemon) async fn left_out(
        &mut self,
        flight: &mut InFlight<'_>,
    ) -> Result<Vec<LeftOut>> {
        let (seen, ledger) = (flight.seen, flight.ledger);
        let mut left_out = Vec::new();
        for Stranded { required, payouts, .. } in ledger.left_out() {
            if let Some(anchor) = self.spendable(&seen.node.mark, required).await? {
                let payouts = payouts
                    .into_iter()
                    .map(|payout| self.request_in_flight(seen, payout))
                    .collect();
                left_out.push(LeftOut { payouts, anchor: flight.index.set_aside(anchor) });
            }
        }
        Ok(left_out)
    }
}

/// The change of a signed version that nothing in the mempool spends.
fn free_change<'a>(
    ledger: &'a Ledger,
    version: &'a Entry,
) -> impl Iterator<Item = (OutPoint, &'a bitcoin::TxOut)> {
    let change = version
        .other_outputs()
        .filter_map(|(vout, output)| Some((OutPoint::new(version.txid?, vout), output)));
    change.filter(|&(coin, _)| {
        !ledger.graph.spenders(coin).any(|child| ledger.graph.in_mempool(child))
    })
}

fn signed_weight(unsigned: &Entry, inputs: Weight) -> Weight {
    let outputs = &unsigned.transaction.output;
    frame_weight(unsigned.transaction.input.len(), outputs.len(), true)
        + inputs
        + outputs.iter().map(|output| output_weight(&output.script_pubkey)).sum()
}

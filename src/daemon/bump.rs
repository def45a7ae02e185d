//! Raises a late batch to the going rate, by replacing it or with a child.

use std::collections::HashSet;

use anyhow::Result;
use bitcoin::{OutPoint, Weight};
use tracing::info;

use super::follow::Sent;
use super::purse::{Purse, numbered};
use super::send::{Draft, output_of};
use super::{Daemon, View};
use crate::model::{FeeRate, Method, Payee, Sat, ScriptKind, WalletCoin};
use crate::node::Node;
use crate::plan::bump::{NoBump, Raise};
use crate::plan::transaction::spends;
use crate::plan::verdict::Spender;
use crate::store::{BumpRequest, NewBatch, OpenBatch};

pub(super) enum Bumped {
    Yes,
    Needless,
    Impossible(String),
}

/// A transaction to be funded: a replacement, or a child.
struct Shape {
    coins: Vec<WalletCoin>,
    payees: Vec<Payee>,
    displaced: Option<Sat>,
    parent: Option<(Weight, Sat)>,
}

fn size_and_fee(version: &Spender) -> (Weight, Sat) {
    (version.transaction.weight(), version.fee)
}

fn change_of(version: &Spender) -> Option<WalletCoin> {
    let outpoint = OutPoint::new(version.txid?, version.change_vout?);
    let output = version.transaction.output.get(outpoint.vout as usize)?;
    Some(WalletCoin {
        outpoint,
        value: output.value.into(),
        kind: ScriptKind::of(&output.script_pubkey)?.into(),
    })
}

impl<N: Node> Daemon<N> {
    pub(super) async fn bump(
        &mut self,
        view: &View,
        sent: &mut Sent,
        place: usize,
    ) -> Result<Bumped> {
        let batch = sent.batches[place].clone();
        // An adopted transaction may pay others too, so it is not ours to rebuild.
        let newest = batch.evidence().unopposed(&sent.chain).first().copied();
        let Some(newest) = newest.filter(|_| batch.method != Method::Adopted) else {
            return Ok(Bumped::Needless);
        };
        let parent = sent.batches.iter().find(|other| Some(other.id) == batch.parent);
        let parent = parent.and_then(|parent| sent.in_mempool(parent)).map(size_and_fee);
        let visible = sent.in_mempool(&batch);
        // If it has a child, that is bumped in its place.
        let has_child = visible.is_some_and(|version| sent.has_child(version));
        let Some(rate) = self.higher_rate(view, &batch, newest, parent).filter(|_| !has_child)
        else {
            return Ok(Bumped::Needless);
        };
        let shape = Shape { parent, ..self.replacing(&batch, newest, visible).await? };
        let replacement = self.fund(view, &batch, shape, rate).await?;
        let child = match visible.filter(|_| parent.is_none()) {
            Some(version) => self.child(view, &batch, version, rate).await?,
            None => None,
        };
        let is_cheaper =
            |child: &Draft, than: &Draft| child.batch.fee < than.batch.fee - newest.fee;
        let (obstacle, child) = match (replacement, child) {
            (Ok(draft), Some(child)) if is_cheaper(&child, &draft) => {
                return self.send_child(view, child).await;
            }
            (Ok(draft), child) => match self.sign(view, &draft).await? {
                Ok(version) => return self.replace(view, sent, place, &draft, version).await,
                Err(refusal) => (format!("it cannot be replaced, as {refusal}"), child),
            },
            (Err(why), child) => (why.to_string(), child),
        };
        match child {
            Some(child) => self.send_child(view, child).await,
            None => Ok(Bumped::Impossible(obstacle)),
        }
    }

    /// Keeping every input is what makes it impossible for two versions to confirm.
    async fn replacing(
        &self,
        batch: &OpenBatch,
        newest: &Spender,
        in_mempool: Option<&Spender>,
    ) -> Result<Shape> {
        let to_outbid = match in_mempool.and_then(|version| version.txid) {
            Some(txid) => self.node.fees_with_descendants(txid).await?.unwrap_or_default(),
            None => Sat::ZERO,
        };
        let kept: HashSet<OutPoint> = spends(&newest.transaction).collect();
        Ok(Shape {
            coins: batch
                .inputs
                .iter()
                .copied()
                .filter(|coin| kept.contains(&coin.outpoint))
                .collect(),
            payees: batch.payees.clone(),
            displaced: Some(to_outbid.max(newest.fee)),
            parent: None,
        })
    }

    async fn send_child(&self, view: &View, child: Draft) -> Result<Bumped> {
        Ok(match self.sign(view, &child).await? {
            Ok(version) => {
                let child =
                    NewBatch { version: Some(version), due_height: view.tip + 1, ..child.batch };
                self.commit_and_broadcast(view, &[child]).await?;
                Bumped::Yes
            }
            Err(refusal) => Bumped::Impossible(format!("no child can pay for it, as {refusal}")),
        })
    }

    /// The rate to raise it to, if it pays less than that.
    fn higher_rate(
        &self,
        view: &View,
        batch: &OpenBatch,
        newest: &Spender,
        parent: Option<(Weight, Sat)>,
    ) -> Option<FeeRate> {
        let ((weight, fee), (parent_weight, parent_fee)) =
            (size_and_fee(newest), parent.unwrap_or((Weight::ZERO, Sat::ZERO)));
        let paid = FeeRate::paid_by(fee + parent_fee, weight + parent_weight);
        let going = view.rates?[batch.priority];
        let wanted = match batch.bump_request() {
            None => going,
            Some(BumpRequest::To(rate)) => rate,
            Some(BumpRequest::GoingRate) => going.max(FeeRate::per_kvb(paid.sat_per_kvb() + 1)),
        };
        Some(wanted.min(self.policy.fees.max_rate)).filter(|&wanted| wanted > paid)
    }

    /// A child on the version's change, if it has change that nothing else is to spend.
    async fn child(
        &mut self,
        view: &View,
        batch: &OpenBatch,
        version: &Spender,
        rate: FeeRate,
    ) -> Result<Option<Draft>> {
        let Some(change) = change_of(version) else { return Ok(None) };
        let shape = Shape {
            coins: vec![change],
            payees: Vec::new(),
            displaced: None,
            parent: Some(size_and_fee(version)),
        };
        if self.store.is_taken(change.outpoint).await?
            || !self.node.mempool_spenders(&[change.outpoint]).await?.is_empty()
        {
            return Ok(None);
        }
        Ok(self.fund(view, batch, shape, rate).await?.ok().map(|draft| Draft {
            batch: NewBatch { method: Method::Child, parent: Some(batch.id), ..draft.batch },
            ..draft
        }))
    }

    async fn fund(
        &mut self,
        view: &View,
        batch: &OpenBatch,
        shape: Shape,
        rate: FeeRate,
    ) -> Result<Result<Draft, NoBump>> {
        let Shape { mut coins, payees, displaced, parent } = shape;
        let (inputs, fixed): (Vec<_>, Vec<_>) =
            (numbered(&coins).collect(), payees.iter().map(output_of).collect());
        let raise = Raise {
            inputs: &inputs,
            fixed: &fixed,
            displaced,
            parent,
            rate,
            increment: view.market.increment,
        };
        // Most bumps need no coin, and so no listing of the wallet.
        let mut purse = Purse::default();
        if raise.plan(&self.policy, &purse.pool) == Err(NoBump::NoCoin) {
            purse = self.purse(&view.mark, &HashSet::new()).await?;
        }
        Ok(raise.plan(&self.policy, &purse.pool).map(|bump| {
            coins.extend(purse.wallet_coins(&bump.added));
            let batch = NewBatch::new(batch.method, batch.priority, payees, coins, bump.fee);
            let carried = parent.map_or(Weight::ZERO, |(weight, _)| weight);
            Draft {
                carried,
                ..Draft::new(batch, bump.change.into_iter().collect(), FeeRate::default())
            }
        }))
    }

    async fn replace(
        &self,
        view: &View,
        sent: &mut Sent,
        place: usize,
        draft: &Draft,
        version: Spender,
    ) -> Result<Bumped> {
        let id = sent.batches[place].id;
        self.store.add_version(id, &version, &draft.batch.inputs, view.tip + 1).await?;
        info!(batch = %id, fee_sat = version.fee.0, "replacement stored");
        if let (true, Some(txid)) = (self.broadcast(id, &version).await?, version.txid) {
            sent.note_broadcast(place, txid);
        }
        Ok(Bumped::Yes)
    }
}

//! Check, sign, store, broadcast: the only way that a new batch leaves, and always in that order.

use anyhow::{Result, ensure};
use bitcoin::{ScriptBuf, Transaction, TxOut, Weight};
use futures_util::{StreamExt, TryStreamExt, stream};
use tracing::{info, warn};

use super::{Daemon, View};
use crate::model::{BatchId, FeeRate, Payee, Sat, WalletCoin, output_weight};
use crate::node::{Fault, Keys, Node, Refusal};
use crate::plan::transaction::{Audit, build, is_signed_copy};
use crate::plan::verdict::Spender;
use crate::select::Output;
use crate::store::{NewBatch, OpenBatch};

/// Batches per durable commit.
const CHUNK: usize = 32;
/// Calls in flight. The node has at least four RPC threads.
const PARALLEL: usize = 4;

/// A batch that is planned and not yet signed.
pub(super) struct Draft {
    pub batch: NewBatch,
    pub change: Vec<Sat>,
    /// The weight of an unconfirmed parent that it pays for.
    pub carried: Weight,
    /// The rate that the signed transaction must reach.
    pub rate: FeeRate,
}

pub(super) fn output_of(payee: &Payee) -> Output {
    Output { amount: payee.amount, weight: output_weight(&payee.script) }
}

impl Draft {
    pub fn new(batch: NewBatch, change: Vec<Sat>, rate: FeeRate) -> Self {
        Self { batch, change, carried: Weight::ZERO, rate }
    }

    pub fn releasing(held: OpenBatch, coins: Vec<WalletCoin>) -> Self {
        let batch = NewBatch::new(held.method, held.priority, held.payees, coins, held.fee_sat);
        Self::new(
            NewBatch { releases: Some(held.id), parent: held.parent, ..batch },
            Vec::new(),
            FeeRate::default(),
        )
    }
}

impl<N: Node> Daemon<N> {
    /// Returns the drafts that the node rejected. Those were never stored and never left.
    pub(super) async fn send(
        &self,
        view: &View,
        mut drafts: Vec<Draft>,
    ) -> Result<Vec<(Draft, Refusal)>> {
        let mut rejected = Vec::new();
        while !drafts.is_empty() {
            let chunk: Vec<Draft> = drafts.drain(..drafts.len().min(CHUNK)).collect();
            let signing = stream::iter(&chunk).map(|draft| self.sign(view, draft));
            let versions: Vec<_> = signing.buffered(PARALLEL).try_collect().await?;
            let mut signed = Vec::new();
            for (draft, version) in chunk.into_iter().zip(versions) {
                let due_height =
                    view.tip + u32::from(self.policy.urgency[draft.batch.priority].target_blocks);
                match version {
                    Ok(version) => {
                        signed.push(NewBatch { version: Some(version), due_height, ..draft.batch })
                    }
                    Err(refusal) => rejected.push((draft, refusal)),
                }
            }
            self.commit_and_broadcast(view, &signed).await?;
        }
        Ok(rejected)
    }

    pub(super) async fn commit_and_broadcast(
        &self,
        view: &View,
        signed: &[NewBatch],
    ) -> Result<()> {
        let ids = self.store.commit(signed, view.now).await?;
        let stored = ids
            .into_iter()
            .zip(signed)
            .filter_map(|(id, batch)| Some((id?, batch, batch.version.as_ref()?)));
        let broadcast = async |(id, batch, version): (BatchId, &NewBatch, &Spender)| {
            info!(batch = %id, method = %batch.method, payouts = batch.payees.len(), fee_sat = batch.fee.0, "stored");
            self.broadcast(id, version).await.map(drop)
        };
        stream::iter(stored).map(broadcast).buffered(PARALLEL).try_collect().await
    }

    /// Broadcasts a stored version, unless it awaits an outside signer. Says whether the node took it.
    pub(super) async fn broadcast(&self, id: BatchId, version: &Spender) -> Result<bool> {
        let Some(txid) = version.txid else { return Ok(false) };
        let refusal = self.node.broadcast(&version.transaction).await?;
        match &refusal {
            None => info!(batch = %id, %txid, "broadcast"),
            Some(refusal) => {
                warn!(batch = %id, %txid, reason = refusal.reason, "not taken; it will be sent again");
                self.store.annotate(id, Some(&refusal.to_string()), false).await?;
            }
        }
        Ok(refusal.is_none())
    }

    /// Builds and checks the draft's transaction. With keys at hand it is also signed. It is tried
    /// against the mempool while it can still be dropped.
    pub(super) async fn sign(
        &self,
        view: &View,
        draft: &Draft,
    ) -> Result<Result<Spender, Refusal>> {
        let NewBatch { inputs: coins, payees, .. } = &draft.batch;
        let mut change = Vec::new();
        for _ in &draft.change {
            change.push(self.change_script().await?);
        }
        let to_self = |(script, &value): (&ScriptBuf, &Sat)| TxOut {
            value: value.into(),
            script_pubkey: script.clone(),
        };
        let outputs =
            payees.iter().map(Payee::output).chain(change.iter().zip(&draft.change).map(to_self));
        let unsigned = build(coins, outputs.collect(), view.tip, &mut *self.rng.borrow_mut());
        let fee = Audit { coins, payees, change: &change, carried: draft.carried }
            .check(&unsigned, &self.policy)?;
        ensure!(
            fee == draft.batch.fee,
            "a planned transaction was not signed, as its fee is not the planned one"
        );
        let change_vout = (0..)
            .zip(&unsigned.output)
            .find(|(_, output)| change.contains(&output.script_pubkey))
            .map(|found| found.0);
        let version = |txid, transaction| Spender {
            txid,
            transaction,
            fee,
            change_vout,
            height: None,
            taken: Vec::new(),
        };
        let outcome = match view.keys {
            // It can never be dropped once a signer has it. The node judges outputs before signatures.
            Keys::Elsewhere => match self.node.test(&unsigned).await? {
                Some(refusal) if refusal.is_of_an_output() => Err(refusal),
                _ => Ok(version(None, unsigned)),
            },
            _ => (self.sign_with_wallet(&unsigned, draft).await?)
                .map(|signed| version(Some(signed.compute_txid()), signed)),
        };
        if outcome.is_err() {
            self.memory.spare_change.borrow_mut().extend(change);
        }
        Ok(outcome)
    }

    async fn sign_with_wallet(
        &self,
        unsigned: &Transaction,
        draft: &Draft,
    ) -> Result<Result<Transaction, Refusal>> {
        let unusable =
            |reason: &str| Err(Refusal { fault: Fault::Coins, reason: reason.to_owned() });
        let signed = self.node.sign(unsigned).await?;
        Ok(match signed.filter(|signed| is_signed_copy(signed, unsigned)) {
            None => unusable("the wallet cannot sign for one of its coins"),
            Some(signed) if draft.rate.whole_fee(signed.weight()) > draft.batch.fee => {
                unusable("a coin is heavier than its type")
            }
            Some(signed) => self.node.test(&signed).await?.map_or(Ok(signed), Err),
        })
    }

    /// A script that the wallet has confirmed to be its own.
    async fn change_script(&self) -> Result<ScriptBuf> {
        if let Some(spare) = self.memory.spare_change.borrow_mut().pop() {
            return Ok(spare);
        }
        let script = self.node.change_script(self.policy.change_kind.script).await?;
        ensure!(
            self.node.owns(&script).await?,
            "the wallet gave a change address that it does not own; examine the node"
        );
        Ok(script)
    }
}

//! Handing out PSBTs, and taking signatures back. Unlike the other operations, these need the node.

use std::collections::BTreeMap;

use bitcoin::{Psbt, Transaction, Txid};
use serde::Serialize;

use super::Queue;
use crate::ledger::TxKey;
use crate::model::{BatchId, SignatureCount, Timestamp};
use crate::node::signer::{Progress, SignerError, Signing, parse_returned};
use crate::node::{Bitcoind, Node};
use crate::plan::transaction::is_signed_copy;
use crate::store::{Finished, Store, StoreError, Unsigned};

/// A PSBT that awaits signatures. A very large batch has several.
#[derive(Serialize, utoipa::ToSchema)]
pub struct WaitingPsbt {
    pub batch: BatchId,
    /// In base64, with the signatures so far.
    pub psbt: String,
    pub signatures_had: u32,
    pub signatures_needed: u32,
}

/// How a batch stands after signatures were returned for it.
#[derive(Clone, Copy, Serialize, utoipa::ToSchema)]
pub struct SignedBatch {
    pub batch: BatchId,
    /// Once it has all of its signatures.
    #[schema(value_type = Option<String>)]
    pub txid: Option<Txid>,
    pub signatures_had: u32,
    pub signatures_needed: u32,
}

#[derive(Debug, thiserror::Error)]
pub enum PsbtError {
    #[error("batch {0} awaits no signature; see `payoutd status`")]
    NotWaiting(BatchId),
    #[error(
        "this PSBT is not a planned transaction that awaits its signature; export it again, and change nothing"
    )]
    Unplanned,
    #[error("item {number} of {count} was refused, and the valid ones were kept: {cause}")]
    OneOfSeveral { number: usize, count: usize, cause: Box<Self> },
    #[error(transparent)]
    Signer(#[from] SignerError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl PsbtError {
    /// Stable, for programs.
    pub fn code(&self) -> &'static str {
        match self {
            Self::NotWaiting(_) => "not_found",
            Self::Unplanned => "unknown_transaction",
            Self::OneOfSeveral { cause, .. } => cause.code(),
            Self::Signer(SignerError::Node(_)) => "node_failed",
            Self::Signer(_) => "invalid_psbt",
            Self::Store(_) => "database_failed",
        }
    }
}

impl SignedBatch {
    fn new(batch: BatchId, txid: Option<Txid>, count: SignatureCount) -> Self {
        Self { batch, txid, signatures_had: count.had, signatures_needed: count.needed }
    }
}

/// Why each item of a signer's file was refused, by its place in the file.
type Refusals = BTreeMap<usize, PsbtError>;

impl Queue {
    /// Leaves out what the controls would stop now.
    pub async fn waiting_psbts(
        &self,
        only: Option<BatchId>,
    ) -> Result<Vec<WaitingPsbt>, PsbtError> {
        let node = Bitcoind(self.settings.node.clone());
        let mut waiting = Vec::new();
        for Unsigned { batch, version, transaction, .. } in self.free_to_sign(only).await? {
            let (kept, _) = self.store.signatures(version).await?;
            let signing = Signing::resume(&node, &transaction, kept.as_ref()).await?;
            let SignatureCount { had, needed } = signing.count();
            waiting.extend(signing.requests(&self.settings.signer).iter().map(|psbt| {
                WaitingPsbt {
                    batch,
                    psbt: psbt.to_string(),
                    signatures_had: had,
                    signatures_needed: needed,
                }
            }));
        }
        match only {
            Some(batch) if waiting.is_empty() => Err(PsbtError::NotWaiting(batch)),
            _ => Ok(waiting),
        }
    }

    async fn free_to_sign(&self, only: Option<BatchId>) -> Result<Vec<Unsigned>, PsbtError> {
        self.settings.controls.refresh();
        Ok(self.store.free_to_sign(&self.settings.controls, only, Timestamp::now()).await?)
    }

    /// Takes the signatures in a signer's file. One bad item does not keep out the others.
    pub async fn import_signed(&self, file: Vec<u8>) -> Result<Vec<SignedBatch>, PsbtError> {
        self.import_items(parse_returned(file)?).await
    }

    /// The same, for a file that is parsed already.
    pub async fn import_items(&self, items: Vec<Psbt>) -> Result<Vec<SignedBatch>, PsbtError> {
        let mut items: Vec<(usize, Psbt)> = (1..).zip(items).collect();
        let (count, mut batches, mut refusals) = (items.len(), Vec::new(), Refusals::new());
        let mut take_those_of = |transaction: &Transaction| -> Vec<_> {
            items
                .extract_if(.., |(_, item)| is_signed_copy(transaction, &item.unsigned_tx))
                .collect()
        };
        for unsigned in self.store.unsigned().await?.iter().rev() {
            let its = take_those_of(&unsigned.transaction);
            if !its.is_empty() {
                batches.push(self.add_items(unsigned, &its, &mut refusals).await?);
            }
        }
        // A late signer has done no wrong.
        for Finished { batch, transaction, needed } in self.store.finished_outside().await? {
            if !take_those_of(&transaction).is_empty() {
                let count = SignatureCount { had: needed, needed };
                batches.push(SignedBatch::new(batch, Some(transaction.compute_txid()), count));
            }
        }
        refusals.extend(items.iter().map(|&(number, _)| (number, PsbtError::Unplanned)));
        batches.sort_by_key(|signed| signed.batch);
        match refusals.pop_first() {
            None => Ok(batches),
            Some((_, cause)) if count == 1 => Err(cause),
            Some((number, cause)) => {
                Err(PsbtError::OneOfSeveral { number, count, cause: cause.into() })
            }
        }
    }

    async fn add_items(
        &self,
        unsigned: &Unsigned,
        items: &[(usize, Psbt)],
        refusals: &mut Refusals,
    ) -> Result<SignedBatch, PsbtError> {
        let node = Bitcoind(self.settings.node.clone());
        let mut signing = Signing::resume(&node, &unsigned.transaction, None).await?;
        for (number, item) in items {
            refusals.extend(signing.add(item).err().map(|error| (*number, error.into())));
        }
        let Progress { count, signed } =
            keep_signatures(&self.store, &node, unsigned.version, signing, Timestamp::now())
                .await?;
        Ok(SignedBatch::new(unsigned.batch, signed.map(|signed| signed.compute_txid()), count))
    }
}

/// Joins the signatures to those in the store, and puts in the signed transaction if they suffice.
pub async fn keep_signatures(
    store: &Store,
    node: &impl Node,
    version: TxKey,
    mut signing: Signing,
    now: Timestamp,
) -> Result<Progress, PsbtError> {
    let (mut kept, mut counted) = store.signatures(version).await?;
    loop {
        signing.restore(kept.as_ref());
        let progress = signing.finish(node).await?;
        if let Some(signed) = &progress.signed {
            store.record_needed(version, progress.count.needed).await?;
            store.add_signatures(version, signed, now).await?;
            return Ok(progress);
        }
        let joined = signing.signatures();
        let is_unchanged = kept.as_ref() == Some(&joined) && counted == Some(progress.count);
        if is_unchanged
            || store.swap_signatures(version, kept.as_ref(), &joined, progress.count).await?
        {
            return Ok(progress);
        }
        // Another signer answered meanwhile. If that finished the version, it has no PSBT any more.
        (kept, counted) = store.signatures(version).await?;
        if kept.is_none() {
            return Ok(progress);
        }
    }
}

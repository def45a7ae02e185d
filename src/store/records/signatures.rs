//! Versions that are with an outside signer.

use bitcoin::{Psbt, Transaction};

use crate::ledger::{Ledger, Limits, Records, TxKey, TxRecord};
use crate::model::{BatchId, SignatureCount, Timestamp};
use crate::settings::Controls;
use crate::store::columns::stored_as;
use crate::store::sql::{macro_rules_derive, record, sql};
use crate::store::{Result, Store};

pub struct Unsigned {
    pub batch: BatchId,
    pub version: TxKey,
    pub transaction: Transaction,
    /// Whether it may be handed to a signer now: it is the version that its batch needs, and it
    /// passes the gate. Others may still come back signed.
    pub is_wanted: bool,
}

/// A version that an outside signer has finished.
#[macro_rules_derive(record!)]
pub struct Finished {
    pub batch: BatchId,
    pub transaction: Transaction,
    pub needed: u32,
}

stored_as!(Psbt, Vec<u8>, Psbt::serialize, |bytes| Ok(Psbt::deserialize(&bytes)?));

impl Store {
    /// Of the batches that are still followed.
    pub async fn finished_outside(&self) -> Result<Vec<Finished>> {
        let finished = sql(
            "SELECT t.batch, t.raw AS \"transaction\", t.signatures_needed AS needed
             FROM batches b CROSS JOIN transactions t
             WHERE b.watched AND t.batch = b.id AND t.txid || '' IS NOT NULL AND t.signatures_needed IS NOT NULL",
        );
        Ok(self.readers.all(finished).await?)
    }

    /// The version's signatures so far, and their count if it has been taken.
    pub async fn signatures(
        &self,
        version: TxKey,
    ) -> Result<(Option<Psbt>, Option<SignatureCount>)> {
        let read =
            sql("SELECT psbt, signatures_had, signatures_needed FROM transactions WHERE id = $1");
        let row: Option<(_, Option<u32>, Option<u32>)> =
            self.readers.maybe(read.bind(version)).await?;
        let (psbt, had, needed) = row.unwrap_or_default();
        Ok((psbt, had.zip(needed).map(|(had, needed)| SignatureCount { had, needed })))
    }

    pub async fn record_needed(&self, version: TxKey, needed: u32) -> Result<()> {
        let record =
            sql("UPDATE transactions SET signatures_needed = $1 WHERE id = $2 AND txid IS NULL");
        self.write_one(record.bind((needed, version))).await.map(drop)
    }

    /// Replaces the signatures, unless they are no longer those that were read `before`.
    pub async fn swap_signatures(
        &self,
        version: TxKey,
        before: Option<&Psbt>,
        after: &Psbt,
        count: SignatureCount,
    ) -> Result<bool> {
        let swap =
            sql("UPDATE transactions SET psbt = $1, signatures_had = $2, signatures_needed = $3
             WHERE id = $4 AND txid IS NULL AND psbt IS NOT DISTINCT FROM $5");
        let swap = swap.bind((after, count.had, count.needed, version, before));
        Ok(self.write_one(swap).await? == 1)
    }

    /// Oldest first. Here `is_wanted` knows nothing of the settings' limits.
    pub async fn unsigned(&self) -> Result<Vec<Unsigned>> {
        self.pass_unsigned(&Controls::default(), None, Timestamp::default()).await
    }

    /// Those that may be handed to a signer now, all together or each alone.
    pub async fn free_to_sign(
        &self,
        limits: &dyn Limits,
        only: Option<BatchId>,
        now: Timestamp,
    ) -> Result<Vec<Unsigned>> {
        let mut unsigned = self.pass_unsigned(limits, only, now).await?;
        unsigned.retain(|version| version.is_wanted);
        Ok(unsigned)
    }

    async fn pass_unsigned(
        &self,
        limits: &dyn Limits,
        only: Option<BatchId>,
        now: Timestamp,
    ) -> Result<Vec<Unsigned>> {
        let (records, mut gate) =
            (self.records(Records::default()).await?, self.gate(limits, now).await?);
        let ledger = Ledger::new(records);
        let unsigned = |version: &TxRecord| {
            let batch =
                ledger.batches.get(&version.batch()?).filter(|it| it.status.is_pending())?;
            let is_needed = batch.status.to_sign == Some(version.key);
            let is_wanted = is_needed
                && only.is_none_or(|only| only == batch.id)
                && gate.admit(&ledger.signature_of(version)).is_ok();
            let transaction = version.transaction.clone();
            Some(Unsigned { batch: batch.id, version: version.key, transaction, is_wanted })
        };
        Ok(ledger.graph.entries().filter(|it| !it.is_signed()).filter_map(unsigned).collect())
    }

    /// Puts the signed transaction in the place of the unsigned one. If the signer also broadcast it,
    /// it is on record already, and the cycle takes that over as a version.
    pub async fn add_signatures(
        &self,
        version: TxKey,
        signed: &Transaction,
        now: Timestamp,
    ) -> Result<()> {
        let mut db = self.write().await?;
        let sign = sql(
            "UPDATE transactions SET txid = $1, raw = $2, psbt = NULL, signatures_had = signatures_needed
             WHERE id = $3 AND txid IS NULL AND NOT EXISTS (SELECT 1 FROM transactions WHERE txid = $1)",
        );
        db.run(sign.bind((signed.compute_txid(), signed, version))).await?;
        let count = sql(
            "UPDATE payouts SET signed_at = $1 WHERE seq IN (SELECT payout FROM payments WHERE tx = $2) AND signed_at + 0 IS NULL",
        );
        db.run(count.bind((now, version))).await?;
        db.run(
            sql("UPDATE batches SET to_sign = NULL WHERE watched AND to_sign = $1").bind(version),
        )
        .await?;
        db.run(sql("UPDATE wallet SET nudges = nudges + 1")).await?;
        Ok(db.commit().await?)
    }
}

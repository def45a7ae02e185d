//! Versions that are with an outside signer.

use bitcoin::{Psbt, Transaction};

use super::columns::stored_as;
use super::sql::{record, sql};
use super::transitions::WITH_SIGNER;
use super::{Result, Store};
use crate::ledger::TxKey;
use crate::model::{BatchId, Moment, Sat, SignatureCount};

pub struct Unsigned {
    pub batch: BatchId,
    pub version: TxKey,
    pub transaction: Transaction,
    /// Whether it may be handed to a signer now: it is the version that its batch needs, and neither
    /// a pause, a recall nor a blocked payout stands in the way. Others may still come back signed.
    pub is_wanted: bool,
}

record!(Unsigned { batch, version, transaction, is_wanted });

/// A version that an outside signer has finished.
pub struct Finished {
    pub batch: BatchId,
    pub transaction: Transaction,
    pub needed: u32,
}

record!(Finished { batch, transaction, needed });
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
        self.write_one(record.bind(needed).bind(version)).await.map(drop)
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
        let swap = swap.bind(after).bind(count.had).bind(count.needed).bind(version).bind(before);
        Ok(self.write_one(swap).await? == 1)
    }

    pub async fn unsigned(&self) -> Result<Vec<Unsigned>> {
        let unsigned = sql(
            "SELECT t.batch, t.id AS version, t.raw AS \"transaction\",
                    b.to_sign IS NOT DISTINCT FROM t.id AND NOT EXISTS (
                        SELECT 1 FROM payments m CROSS JOIN payouts p WHERE m.tx = t.id AND p.seq = m.payout
                        AND (w.paused OR b.is_recalled OR p.state != 'sent')) AS is_wanted
             FROM batches b CROSS JOIN transactions t CROSS JOIN wallet w
             WHERE b.watched AND b.state = 'sent' AND b.height IS NULL AND t.batch = b.id AND t.txid || '' IS NULL
             ORDER BY t.id",
        );
        Ok(self.readers.all(unsigned).await?)
    }

    /// What has left in the last day, and what this version's signature would add to that.
    pub async fn outflow_with(&self, version: TxKey, now: Moment) -> Result<(Sat, Sat)> {
        let sums = sql(
            "SELECT CAST(coalesce(sum(amount_sat), 0) AS BIGINT), CAST(coalesce(sum(CASE
                WHEN EXISTS (SELECT 1 FROM payments WHERE tx = $2 AND payout = seq) THEN amount_sat END), 0) AS BIGINT)
             FROM payouts WHERE signed_at = $1 AND is_signed",
        );
        let (with_signers, added): (Sat, Sat) =
            self.readers.one(sums.bind(WITH_SIGNER).bind(version)).await?;
        Ok((self.last_day(now).await?.0 - with_signers, added))
    }

    /// Puts the signed transaction in the place of the unsigned one. If the signer also broadcast it,
    /// it is on record already, and the cycle takes that over as a version.
    pub async fn add_signatures(
        &self,
        version: TxKey,
        signed: &Transaction,
        now: Moment,
    ) -> Result<()> {
        let mut db = self.write().await?;
        let sign = sql(
            "UPDATE transactions SET txid = $1, raw = $2, psbt = NULL, signatures_had = signatures_needed
             WHERE id = $3 AND txid IS NULL AND NOT EXISTS (SELECT 1 FROM transactions WHERE txid = $1)",
        );
        db.run(sign.bind(signed.compute_txid()).bind(signed).bind(version)).await?;
        let count = sql(
            "UPDATE payouts SET signed_at = $1 WHERE seq IN (SELECT payout FROM payments WHERE tx = $2) AND signed_at + 0 = $3",
        );
        db.run(count.bind(now).bind(version).bind(WITH_SIGNER)).await?;
        db.run(
            sql("UPDATE batches SET to_sign = NULL WHERE watched AND to_sign = $1").bind(version),
        )
        .await?;
        db.run(sql("UPDATE wallet SET nudges = nudges + 1")).await?;
        Ok(db.commit().await?)
    }
}

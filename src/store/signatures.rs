//! Versions that are with an outside signer.

use bitcoin::Transaction;

use super::sql::{record, sql};
use super::transitions::WITH_SIGNER;
use super::{Result, Store};
use crate::ledger::TxKey;
use crate::model::{BatchId, Moment, Sat};

pub struct Unsigned {
    pub batch: BatchId,
    pub version: TxKey,
    pub transaction: Transaction,
    /// Whether it may be handed to a signer now: it is the version that its batch needs, and neither
    /// a pause, a recall nor a blocked payout stands in the way. Others may still come back signed.
    pub is_wanted: bool,
}

record!(Unsigned { batch, version, transaction, is_wanted });

impl Store {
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

    /// The payouts that no signature has let out yet: their sum, and the part that is in this version.
    pub async fn awaiting_signature(&self, version: TxKey) -> Result<(Sat, Sat)> {
        let sums = sql(
            "SELECT CAST(coalesce(sum(amount_sat), 0) AS BIGINT), CAST(coalesce(sum(CASE
                WHEN EXISTS (SELECT 1 FROM payments WHERE tx = $2 AND payout = seq) THEN amount_sat END), 0) AS BIGINT)
             FROM payouts WHERE signed_at = $1 AND is_signed",
        );
        Ok(self.readers.one(sums.bind(WITH_SIGNER).bind(version)).await?)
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
            "UPDATE transactions SET txid = $1, raw = $2, psbt = NULL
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

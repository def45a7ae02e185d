//! The rows of the accounts.

use futures_util::{Stream, TryStreamExt};
use serde::Serialize;
use serde_json::Value;

use crate::model::{BatchId, Sat, Timestamp};
use crate::store::sql::{macro_rules_derive, record, sql};
use crate::store::{Result, Store};

/// A confirmed payout, or the part of a fee that no payout bears.
#[macro_rules_derive(record!)]
#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct ExportRow {
    pub confirmed_at: Timestamp,
    pub kind: String,
    pub id: Option<String>,
    pub address: Option<String>,
    pub amount_sat: Sat,
    pub fee_sat: Sat,
    pub txid: String,
    pub vout: Option<u32>,
    pub block: u32,
    pub batch: BatchId,
    pub received_sat: Sat,
    #[schema(value_type = Option<Object>)]
    pub metadata: Option<Value>,
}

impl Store {
    /// From `from` up to but not including `until`. Block times are not in order, so each of those
    /// stands for the first block with a spend that is dated then or later.
    pub fn export(
        &self,
        from: Timestamp,
        until: Timestamp,
    ) -> impl Stream<Item = Result<ExportRow>> {
        let rows = sql(
            "WITH period AS (SELECT (SELECT min(height) FROM transactions WHERE mined_at >= $1) AS opens,
                coalesce((SELECT min(height) FROM transactions WHERE mined_at >= $2), 4294967296) AS closes)
             SELECT t.mined_at AS confirmed_at, CASE WHEN p.is_transfer THEN 'transfer' ELSE 'payout' END AS kind,
                p.id, p.address, p.amount_sat, coalesce(p.fee_sat, 0) AS fee_sat,
                    t.txid, p.vout AS vout, t.height AS block, p.batch AS batch,
                    coalesce((SELECT amount_sat FROM payments WHERE tx = t.id AND payout = p.seq), p.received_sat, p.amount_sat) AS received_sat,
                    p.metadata
             FROM period CROSS JOIN transactions t CROSS JOIN payouts p
             WHERE t.height >= opens AND t.height < closes AND p.txid = t.txid AND p.state || '' = 'confirmed'
             UNION ALL
             SELECT * FROM (
                SELECT t.mined_at,
                       CASE WHEN b.method = 'consolidation' OR t.sweep_fee_sat > 0 THEN 'consolidation'
                            WHEN b.state = 'conflicted' THEN 'recall' ELSE 'bump' END AS kind,
                       CAST(NULL AS TEXT) AS id, CAST(NULL AS TEXT) AS address, 0 AS amount_sat,
                       CAST(t.fee_sat - (SELECT coalesce(sum(p.fee_sat), 0) FROM payouts p WHERE p.txid = t.txid) AS BIGINT) AS rest,
                       t.txid, CAST(NULL AS BIGINT) AS vout, t.height, b.id AS batch, 0 AS received_sat, CAST(NULL AS TEXT) AS metadata
                FROM period CROSS JOIN transactions t CROSS JOIN batches b
                WHERE t.height >= opens AND t.height < closes AND b.state IN ('confirmed', 'conflicted')
                  AND b.id = coalesce(t.batch, (SELECT min(p.batch) FROM payouts p WHERE p.txid = t.txid))
             ) fees WHERE rest != 0
             ORDER BY block, batch, vout NULLS FIRST",
        );
        self.readers.stream(rows.bind((from, until))).err_into()
    }
}

//! What the CLI and the API show. No query here grows with the number of settled payouts.

use futures_util::{Stream, TryStreamExt};
use serde::Serialize;
use utoipa::ToSchema;

use super::sql::{Query, Record, Row, record, sql};
use super::{Result, Store};
use crate::model::{BatchId, BatchState, Method, Moment, PayoutKey, PayoutState, Priority, Sat};

#[derive(Clone, Debug, Serialize, ToSchema)]
#[schema(as = Payout)]
pub struct PayoutView {
    pub id: String,
    pub address: String,
    pub amount_sat: Sat,
    /// Whether its share of the fee comes out of its amount.
    pub subtract_fee: bool,
    /// What arrives. With `subtract_fee` it is known once the payout is signed.
    pub received_sat: Option<Sat>,
    pub priority: Priority,
    pub state: PayoutState,
    /// Why it is not moving, if it is not.
    pub reason: Option<String>,
    /// It may change until the payout is final.
    pub txid: Option<String>,
    pub vout: Option<u32>,
    pub confirmations: u32,
    /// Whether it is deep enough that its txid can no longer change.
    pub is_final: bool,
    /// Its share of its transaction's fee.
    pub fee_sat: Option<Sat>,
    pub shortfall_sat: Option<Sat>,
    pub batch: Option<BatchId>,
    /// Its place in the order of arrival, for paging.
    pub seq: PayoutKey,
    pub created_at: Moment,
    pub submitted_by: String,
    pub approved_by: Option<String>,
}

#[derive(Clone, Debug, Serialize, ToSchema)]
#[schema(as = Batch)]
pub struct BatchView {
    pub id: BatchId,
    pub method: Method,
    pub state: BatchState,
    pub txid: Option<String>,
    pub fee_sat: Sat,
    /// The batch whose change it spends.
    pub parent: Option<BatchId>,
    pub payouts: Vec<String>,
    pub amount_sat: Sat,
    pub confirmations: u32,
    /// How many transactions were made for it: one, and one for each replacement.
    pub versions: u32,
    pub reason: Option<String>,
    pub created_at: Moment,
}

#[derive(Clone, Copy, Debug, Serialize, ToSchema)]
pub struct StateTotal {
    pub state: PayoutState,
    pub count: i64,
    pub amount_sat: Sat,
}

/// Confirmed batches.
#[derive(Clone, Copy, Debug, Serialize, ToSchema)]
pub struct MethodTotal {
    pub method: Method,
    pub count: i64,
    pub fee_sat: Sat,
}

/// Unsigned payouts that wait for one reason. Shortfalls differ, but count as one.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct StuckPayouts {
    pub reason: String,
    pub count: i64,
    /// The one that arrived first.
    pub first: String,
    pub shortfall_sat: Sat,
}

/// A confirmed payout, or the part of a fee that no payout bears.
#[derive(Debug, Serialize)]
pub struct ExportRow {
    pub confirmed_at: Moment,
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
}

/// Up to `limit` rows whose number is above `after`.
#[derive(Clone, Copy, Debug)]
pub struct Page {
    pub after: i64,
    pub limit: u32,
}

impl Page {
    pub const ALL: Self = Self { after: 0, limit: u32::MAX };
}

impl BatchView {
    /// What a person should know about its state.
    pub fn note(&self) -> String {
        match (self.state, self.parent) {
            (BatchState::Held, Some(parent)) => {
                format!("waits for the change of batch {parent} to confirm")
            }
            _ => self.reason.clone().unwrap_or_default(),
        }
    }
}

record!(PayoutView {
    id,
    address,
    amount_sat,
    subtract_fee,
    received_sat,
    priority,
    state,
    reason,
    txid,
    vout,
    confirmations,
    is_final,
    fee_sat,
    shortfall_sat,
    batch,
    seq,
    created_at,
    submitted_by,
    approved_by,
});
record!(StateTotal { state, count, amount_sat });
record!(MethodTotal { method, count, fee_sat });
record!(StuckPayouts { reason, count, first, shortfall_sat });
record!(ExportRow {
    confirmed_at,
    kind,
    id,
    address,
    amount_sat,
    fee_sat,
    txid,
    vout,
    block,
    batch,
    received_sat
});

impl Record for BatchView {
    fn read(row: &Row) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.get("id")?,
            method: row.get("method")?,
            state: row.get("state")?,
            txid: row.get("txid")?,
            fee_sat: row.get("fee_sat")?,
            parent: row.get("parent")?,
            payouts: Vec::new(),
            amount_sat: row.get("amount_sat")?,
            confirmations: row.get("confirmations")?,
            versions: row.get("versions")?,
            reason: row.get("reason")?,
            created_at: row.get("created_at")?,
        })
    }
}

/// A join that leads is the one that SQLite loops over.
macro_rules! payouts {
    ($(after $lead:literal,)? $rest:literal) => {
        sql(concat!(
            "SELECT p.id, p.address, p.amount_sat, p.subtract_fee, p.priority, p.state, p.txid, p.vout, p.fee_sat, p.shortfall_sat,
                p.batch, p.seq, p.created_at, p.submitted_by, p.approved_by, p.is_final,
                CASE WHEN p.subtract_fee THEN p.received_sat ELSE p.amount_sat END AS received_sat,
                CASE WHEN w.tip_height >= p.height THEN w.tip_height - p.height + 1 ELSE 0 END AS confirmations,
                CASE
                    WHEN p.state IN ('queued', 'held') AND w.paused THEN 'payouts are paused; run `payoutd resume`'
                    WHEN p.state = 'queued' THEN coalesce(w.trouble, p.reason)
                    WHEN p.state = 'held' THEN coalesce(w.trouble, 'it goes when the change of batch ' || b.parent || ' confirms')
                    WHEN p.state = 'sent' AND p.height IS NULL THEN coalesce(p.reason, b.reason, CASE WHEN NOT w.node_ok THEN w.trouble END)
                    ELSE p.reason
                END AS reason
             FROM ",
            $($lead, " CROSS JOIN ",)?
            "payouts p CROSS JOIN wallet w LEFT JOIN batches b ON b.id = p.batch ",
            $rest
        ))
    };
}

macro_rules! batches {
    ($rest:literal) => {
        sql(concat!(
            "SELECT b.*, CASE WHEN w.tip_height >= b.height THEN w.tip_height - b.height + 1 ELSE 0 END AS confirmations,
                (SELECT count(*) FROM transactions WHERE batch = b.id) AS versions
             FROM batches b CROSS JOIN wallet w ",
            $rest
        ))
    };
}

impl Store {
    /// Those that exist, in the order given.
    pub async fn payouts_named(
        &self,
        ids: impl IntoIterator<Item = &str>,
    ) -> Result<Vec<PayoutView>> {
        let named =
            payouts!(after "given", "WHERE p.id = given.named ORDER BY place").given("named", ids);
        Ok(self.readers.all(named).await?)
    }

    pub async fn payouts_keyed(&self, keys: &[PayoutKey]) -> Result<Vec<PayoutView>> {
        let keyed = payouts!(after "given", "WHERE p.seq = given.named ORDER BY place")
            .given("named", keys);
        Ok(self.readers.all(keyed).await?)
    }

    pub async fn payouts(&self, state: Option<PayoutState>, page: Page) -> Result<Vec<PayoutView>> {
        let list = match state {
            Some(state) => {
                payouts!("WHERE p.state = $1 AND p.seq > $2 ORDER BY p.seq LIMIT $3").bind(state)
            }
            None => payouts!("WHERE p.seq > $1 ORDER BY p.seq LIMIT $2"),
        };
        Ok(self.readers.all(list.bind(page.after).bind(page.limit)).await?)
    }

    /// Runs a query for batches, and adds every payout that each ever had.
    async fn batch_views(&self, query: Query) -> Result<Vec<BatchView>> {
        let mut batches: Vec<BatchView> = self.readers.all(query).await?;
        let members =
            sql("SELECT place, p.id FROM given CROSS JOIN batch_payouts m CROSS JOIN payouts p
             WHERE m.batch = named AND p.seq = m.payout ORDER BY place, m.payout");
        let members =
            members.given("named", batches.iter().map(|batch| batch.id).collect::<Vec<_>>());
        for (place, id) in self.readers.all::<(u32, String)>(members).await? {
            batches[place as usize].payouts.push(id);
        }
        Ok(batches)
    }

    pub async fn batches(&self, page: Page) -> Result<Vec<BatchView>> {
        self.batch_views(
            batches!("WHERE b.id > $1 ORDER BY b.id LIMIT $2").bind(page.after).bind(page.limit),
        )
        .await
    }

    /// The newest first.
    pub async fn latest_batches(&self, limit: u32) -> Result<Vec<BatchView>> {
        self.batch_views(batches!("ORDER BY b.id DESC LIMIT $1").bind(limit)).await
    }

    pub async fn batch(&self, id: BatchId) -> Result<Option<BatchView>> {
        Ok(self.batch_views(batches!("WHERE b.id = $1").bind(id)).await?.pop())
    }

    /// The batch of the payout with this id, or else that has this txid or number.
    pub async fn find_batch(&self, name: &str) -> Result<Option<BatchId>> {
        let find = sql(
            "SELECT coalesce((SELECT batch FROM payouts WHERE id = $1), (SELECT batch FROM transactions WHERE txid = $1),
                             (SELECT id FROM batches WHERE id = $2))",
        );
        Ok(self.readers.one(find.bind(name).bind(name.parse::<i64>().ok())).await?)
    }

    /// Held batches, and sent ones that are stuck.
    pub async fn waiting_batches(&self, state: BatchState, limit: u32) -> Result<Vec<BatchView>> {
        let list = batches!(
            "WHERE b.watched AND b.state = $1 AND ($1 = 'held' OR b.reason IS NOT NULL) ORDER BY b.id LIMIT $2"
        );
        self.batch_views(list.bind(state).bind(limit)).await
    }

    pub async fn state_totals(&self) -> Result<Vec<StateTotal>> {
        let totals =
            sql("SELECT state, count, CAST(amount_sat AS BIGINT) AS amount_sat FROM payout_totals");
        let mut totals: Vec<StateTotal> = self.readers.all(totals).await?;
        totals.sort_by_key(|total| total.state);
        Ok(totals)
    }

    pub async fn method_totals(&self) -> Result<Vec<MethodTotal>> {
        Ok(self
            .readers
            .all(sql("SELECT * FROM method_totals WHERE count > 0 OR fee_sat > 0 ORDER BY method"))
            .await?)
    }

    /// The fees of unconfirmed batches, how many of them are stuck, and when the oldest queued payout came.
    pub async fn pending(&self) -> Result<(Sat, i64, Option<Moment>)> {
        let pending = sql("SELECT CAST(coalesce(sum(fee_sat), 0) AS BIGINT), count(reason),
                    (SELECT created_at FROM payouts WHERE state = 'queued' ORDER BY seq LIMIT 1)
             FROM batches WHERE watched AND state = 'sent'");
        Ok(self.readers.one(pending).await?)
    }

    pub async fn stuck_payouts(&self) -> Result<Vec<StuckPayouts>> {
        let groups = sql(
            "SELECT p.reason, g.count, p.id AS first, CAST(CASE WHEN g.short > 9e18 THEN 9e18 ELSE g.short END AS BIGINT) AS shortfall_sat
             FROM (SELECT count(*) AS count, min(seq) AS seq, coalesce(sum(shortfall_sat * 1.0), 0) AS short
                   FROM payouts WHERE state IN ('queued', 'blocked', 'sent') AND reason IS NOT NULL
                   GROUP BY coalesce(blocked_for, CASE WHEN shortfall_sat IS NULL THEN reason END, '')) g
             CROSS JOIN payouts p WHERE p.seq = g.seq ORDER BY g.seq",
        );
        Ok(self.readers.all(groups).await?)
    }

    /// By the time of the block, from `from` up to but not including `until`.
    pub fn export(&self, from: Moment, until: Moment) -> impl Stream<Item = Result<ExportRow>> {
        let rows = sql(
            "SELECT t.mined_at AS confirmed_at, 'payout' AS kind, p.id, p.address, p.amount_sat, coalesce(p.fee_sat, 0) AS fee_sat,
                    t.txid, p.vout AS vout, t.height AS block, p.batch AS batch, coalesce(p.received_sat, p.amount_sat) AS received_sat
             FROM transactions t CROSS JOIN payouts p
             WHERE t.mined_at >= $1 AND t.mined_at < $2 AND p.txid = t.txid AND p.state || '' = 'confirmed'
             UNION ALL
             SELECT * FROM (
                SELECT t.mined_at,
                       CASE WHEN b.method = 'consolidation' OR t.sweep_fee_sat > 0 THEN 'consolidation'
                            WHEN b.state = 'conflicted' THEN 'recall' ELSE 'bump' END AS kind,
                       CAST(NULL AS TEXT) AS id, CAST(NULL AS TEXT) AS address, 0 AS amount_sat,
                       CAST(t.fee_sat - (SELECT coalesce(sum(p.fee_sat), 0) FROM payouts p WHERE p.txid = t.txid) AS BIGINT) AS rest,
                       t.txid, CAST(NULL AS BIGINT) AS vout, t.height, b.id AS batch, 0 AS received_sat
                FROM transactions t CROSS JOIN batches b
                WHERE t.mined_at >= $1 AND t.mined_at < $2 AND b.state IN ('confirmed', 'conflicted')
                  AND b.id = coalesce(t.batch, (SELECT min(p.batch) FROM payouts p WHERE p.txid = t.txid))
             ) fees WHERE rest != 0
             ORDER BY block, batch, vout NULLS FIRST",
        );
        self.readers.stream(rows.bind(from).bind(until)).err_into()
    }
}

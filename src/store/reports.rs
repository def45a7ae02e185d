//! What the CLI and the API show. No query here grows with the number of settled payouts.

use serde::Serialize;
use sqlx::{FromRow, query_as, query_scalar};
use utoipa::ToSchema;

use super::{Result, Store, json_list};
use crate::model::{BatchId, BatchState, Method, Moment, PayoutKey, PayoutState, Priority, Sat};

#[derive(Clone, Debug, FromRow, Serialize, ToSchema)]
#[schema(as = Payout)]
pub struct PayoutView {
    pub id: String,
    pub address: String,
    pub amount_sat: Sat,
    pub priority: Priority,
    pub state: PayoutState,
    /// Why it is not moving, if it is not.
    pub reason: Option<String>,
    /// It may change until the payout is confirmed.
    pub txid: Option<String>,
    pub vout: Option<u32>,
    pub confirmations: u32,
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

#[derive(Clone, Debug, FromRow, Serialize, ToSchema)]
#[schema(as = Batch)]
pub struct BatchView {
    pub id: BatchId,
    pub method: Method,
    pub state: BatchState,
    pub txid: Option<String>,
    pub fee_sat: Sat,
    /// The batch whose change it spends.
    pub parent: Option<BatchId>,
    #[sqlx(json)]
    pub payouts: Vec<String>,
    pub amount_sat: Sat,
    pub confirmations: u32,
    /// How many transactions were made for it: one, and one for each replacement.
    pub versions: u32,
    pub reason: Option<String>,
    pub created_at: Moment,
}

#[derive(Clone, Copy, Debug, FromRow, Serialize, ToSchema)]
pub struct StateTotal {
    pub state: PayoutState,
    pub count: i64,
    pub amount_sat: Sat,
}

/// Confirmed batches.
#[derive(Clone, Copy, Debug, FromRow, Serialize, ToSchema)]
pub struct MethodTotal {
    pub method: Method,
    pub count: i64,
    pub fee_sat: Sat,
}

/// Unsigned payouts that wait for one reason. Shortfalls differ, but count as one.
#[derive(Clone, Debug, FromRow, Serialize, ToSchema)]
pub struct StuckPayouts {
    pub reason: String,
    pub count: i64,
    /// The one that arrived first.
    pub first: String,
    pub shortfall_sat: Sat,
}

/// A confirmed payout, or the part of a fee that no payout bears.
#[derive(Debug, FromRow, Serialize)]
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

/// A join that leads is the one that SQLite loops over.
macro_rules! payouts {
    ($(after $lead:literal,)? $rest:literal) => {
        concat!(
            "SELECT p.id, p.address, p.amount_sat, p.priority, p.state, p.txid, p.vout, p.fee_sat, p.shortfall_sat,
                p.batch, p.seq, p.created_at, p.submitted_by, p.approved_by,
                max(coalesce(w.tip_height - p.height + 1, 0), 0) AS confirmations,
                CASE p.state
                    WHEN 'queued' THEN iif(w.paused, 'payouts are paused; run `payoutd resume`', coalesce(w.trouble, p.reason))
                    WHEN 'held' THEN 'it goes when the change of batch ' || b.parent || ' confirms'
                    WHEN 'sent' THEN b.reason
                    ELSE p.reason
                END AS reason
             FROM ",
            $($lead, " CROSS JOIN ",)?
            "payouts p CROSS JOIN wallet w LEFT JOIN batches b ON b.id = p.batch ",
            $rest
        )
    };
}

macro_rules! batches {
    ($rest:literal) => {
        concat!(
            "SELECT b.*, max(coalesce(w.tip_height - b.height + 1, 0), 0) AS confirmations,
                (SELECT count(*) FROM transactions WHERE batch = b.id) AS versions,
                (SELECT json_group_array(p.id) FROM batch_payouts m CROSS JOIN payouts p ON p.seq = m.payout
                 WHERE m.batch = b.id) AS payouts
             FROM batches b CROSS JOIN wallet w ",
            $rest
        )
    };
}

impl Store {
    /// Those that exist, in the order given.
    pub async fn payouts_named(
        &self,
        ids: impl IntoIterator<Item = &str>,
    ) -> Result<Vec<PayoutView>> {
        let named = query_as(
            payouts!(after "json_each(?) named", "WHERE p.id = named.value ORDER BY named.key"),
        );
        Ok(named.bind(json_list(ids)).fetch_all(&self.readers).await?)
    }

    pub async fn payouts_keyed(&self, keys: &[PayoutKey]) -> Result<Vec<PayoutView>> {
        let keyed = query_as(payouts!("WHERE p.seq IN (SELECT value FROM json_each(?))"));
        Ok(keyed.bind(json_list(keys)).fetch_all(&self.readers).await?)
    }

    pub async fn payouts(&self, state: Option<PayoutState>, page: Page) -> Result<Vec<PayoutView>> {
        let list = match state {
            Some(state) => {
                query_as(payouts!("WHERE p.state = ? AND p.seq > ? ORDER BY p.seq LIMIT ?"))
                    .bind(state)
            }
            None => query_as(payouts!("WHERE p.seq > ? ORDER BY p.seq LIMIT ?")),
        };
        Ok(list.bind(page.after).bind(page.limit).fetch_all(&self.readers).await?)
    }

    pub async fn batches(&self, page: Page) -> Result<Vec<BatchView>> {
        let list = query_as(batches!("WHERE b.id > ? ORDER BY b.id LIMIT ?"));
        Ok(list.bind(page.after).bind(page.limit).fetch_all(&self.readers).await?)
    }

    /// The newest first.
    pub async fn latest_batches(&self, limit: u32) -> Result<Vec<BatchView>> {
        Ok(query_as(batches!("ORDER BY b.id DESC LIMIT ?"))
            .bind(limit)
            .fetch_all(&self.readers)
            .await?)
    }

    pub async fn batch(&self, id: BatchId) -> Result<Option<BatchView>> {
        Ok(query_as(batches!("WHERE b.id = ?")).bind(id).fetch_optional(&self.readers).await?)
    }

    /// The batch of the payout with this id, or else that has this txid or number.
    pub async fn find_batch(&self, name: &str) -> Result<Option<BatchId>> {
        let find = query_scalar(
            "SELECT coalesce((SELECT batch FROM payouts WHERE id = ?1), (SELECT batch FROM transactions WHERE txid = ?1),
                             (SELECT id FROM batches WHERE id = ?1))",
        );
        Ok(find.bind(name).fetch_one(&self.readers).await?)
    }

    /// Held batches, and sent ones that are stuck.
    pub async fn waiting_batches(&self, state: BatchState, limit: u32) -> Result<Vec<BatchView>> {
        let list = query_as(batches!(
            "WHERE b.watched AND b.state = ?1 AND (?1 = 'held' OR b.reason IS NOT NULL) ORDER BY b.id LIMIT ?2"
        ));
        Ok(list.bind(state).bind(limit).fetch_all(&self.readers).await?)
    }

    pub async fn state_totals(&self) -> Result<Vec<StateTotal>> {
        let totals = query_as(
            "SELECT state, count, max(CAST(amount_sat AS INTEGER), 0) AS amount_sat FROM payout_totals",
        );
        let mut totals: Vec<StateTotal> = totals.fetch_all(&self.readers).await?;
        totals.sort_by_key(|total| total.state);
        Ok(totals)
    }

    pub async fn method_totals(&self) -> Result<Vec<MethodTotal>> {
        Ok(query_as("SELECT * FROM method_totals WHERE count > 0").fetch_all(&self.readers).await?)
    }

    /// The fees of unconfirmed batches, how many of them are stuck, and when the oldest queued payout came.
    pub async fn pending(&self) -> Result<(Sat, i64, Option<Moment>)> {
        let pending = query_as(
            "SELECT coalesce(sum(fee_sat), 0), count(reason),
                    (SELECT created_at FROM payouts WHERE state = 'queued' ORDER BY seq LIMIT 1)
             FROM batches WHERE watched AND state = 'sent'",
        );
        Ok(pending.fetch_one(&self.readers).await?)
    }

    pub async fn stuck_payouts(&self) -> Result<Vec<StuckPayouts>> {
        let groups = query_as(
            "SELECT reason, count(*) AS count, id AS first, min(seq), CAST(total(shortfall_sat) AS INTEGER) AS shortfall_sat
             FROM payouts WHERE state IN ('queued', 'blocked') AND reason IS NOT NULL
             GROUP BY coalesce(blocked_for, iif(shortfall_sat IS NULL, reason, '')) ORDER BY min(seq)",
        );
        Ok(groups.fetch_all(&self.readers).await?)
    }

    /// By the time of the block, from `from` up to but not including `until`.
    pub fn export(
        &self,
        from: Moment,
        until: Moment,
    ) -> impl futures_util::Stream<Item = Result<ExportRow>> {
        let rows = query_as(
            "WITH mined AS (SELECT * FROM transactions WHERE mined_at >= ? AND mined_at < ?)
             SELECT t.mined_at AS confirmed_at, 'payout' AS kind, p.id, p.address, p.amount_sat,
                    coalesce(p.fee_sat, 0) AS fee_sat, t.txid, p.vout AS vout, t.height AS block, p.batch AS batch
             FROM mined t CROSS JOIN payouts p ON p.txid = t.txid WHERE +p.state = 'confirmed'
             UNION ALL
             SELECT * FROM (
                SELECT t.mined_at, iif(b.method = 'child', 'bump', 'consolidation'), NULL, NULL, 0,
                       b.fee_sat - (SELECT coalesce(sum(p.fee_sat), 0) FROM batch_payouts m CROSS JOIN payouts p ON p.seq = m.payout
                                    WHERE m.batch = b.id AND p.batch = b.id) AS rest,
                       t.txid, NULL, t.height, b.id
                FROM mined t CROSS JOIN batches b ON b.txid = t.txid WHERE b.state IN ('confirmed', 'conflicted')
             ) WHERE rest > 0
             ORDER BY block, batch, vout",
        );
        futures_util::TryStreamExt::err_into(rows.bind(from).bind(until).fetch(&self.readers))
    }
}

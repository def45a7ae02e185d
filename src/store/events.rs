//! The log of changes. An event commits together with its change.

use bitcoin::Txid;
use serde::Serialize;

use super::sql::{Transaction, record, sql};
use super::{ROWS_PER_STATEMENT, Result, Store};
use crate::model::{Actor, BatchId, Moment, PayoutKey, Sat};

#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct Event {
    /// Rises by one with each event.
    pub seq: i64,
    pub at: Moment,
    /// `daemon`, `cli:USER` or `token:NAME`.
    pub actor: String,
    /// Such as `payout.confirmed`, `batch.held` or `queue.paused`.
    #[serde(rename = "type")]
    pub kind: String,
    pub payout_id: Option<String>,
    pub batch: Option<BatchId>,
    pub state: Option<String>,
    pub txid: Option<String>,
    pub vout: Option<u32>,
    pub fee_sat: Option<Sat>,
    /// Whether the txid can no longer change.
    pub is_final: bool,
    pub detail: Option<String>,
}

record!(Event {
    seq,
    at,
    actor,
    kind,
    payout_id,
    batch,
    state,
    txid,
    vout,
    fee_sat,
    is_final,
    detail
});

#[derive(Default)]
pub(super) struct NewEvent {
    pub kind: String,
    pub payout: Option<PayoutKey>,
    pub batch: Option<BatchId>,
    pub state: Option<String>,
    pub txid: Option<Txid>,
    pub vout: Option<u32>,
    pub fee: Option<Sat>,
    pub is_final: bool,
    pub detail: Option<String>,
}

impl NewEvent {
    pub fn new(kind: impl ToString) -> Self {
        Self { kind: kind.to_string(), ..Self::default() }
    }
}

/// An event that is about no one payout or batch.
pub(super) async fn record(
    db: &mut Transaction,
    kind: &str,
    detail: Option<&str>,
    actor: &Actor,
    now: Moment,
) -> Result<()> {
    let event = NewEvent { detail: detail.map(str::to_owned), ..NewEvent::new(kind) };
    record_all(db, &[event], actor, now).await
}

pub(super) async fn record_all(
    db: &mut Transaction,
    events: &[NewEvent],
    actor: &Actor,
    now: Moment,
) -> Result<()> {
    for chunk in events.chunks(ROWS_PER_STATEMENT) {
        let rows = chunk.iter().map(|e| {
            ((&e.kind, e.payout, e.batch, &e.state), (e.txid, e.vout, e.fee, e.is_final, &e.detail))
        });
        let insert = sql(
            "INSERT INTO events (seq, at, actor, type, payout_id, batch, state, txid, vout, fee_sat, is_final, detail)
             SELECT (SELECT coalesce(max(seq), 0) FROM events) + place + 1, $1, $2, kind,
                    (SELECT id FROM payouts WHERE seq = payout), batch, state, txid, vout, fee, is_final, detail
             FROM given",
        );
        let columns = "kind, payout, batch, state, txid, vout, fee, is_final, detail";
        db.run(insert.bind(now).bind(actor).given(columns, rows)).await?;
    }
    Ok(())
}

impl Store {
    pub async fn events(&self, after: i64, limit: u32) -> Result<Vec<Event>> {
        let page = sql("SELECT *, type AS kind FROM events WHERE seq > $1 ORDER BY seq LIMIT $2");
        Ok(self.readers.all(page.bind(after).bind(limit)).await?)
    }

    pub async fn events_of(&self, payout_id: &str) -> Result<Vec<Event>> {
        let all = sql("SELECT *, type AS kind FROM events WHERE payout_id = $1 ORDER BY seq");
        Ok(self.readers.all(all.bind(payout_id)).await?)
    }

    pub async fn last_event(&self) -> Result<i64> {
        Ok(self.readers.one(sql("SELECT coalesce(max(seq), 0) FROM events")).await?)
    }

    pub async fn mark_delivered(&self, seq: i64) -> Result<()> {
        self.write_one(sql("UPDATE wallet SET webhook_seq = $1").bind(seq)).await.map(drop)
    }
}

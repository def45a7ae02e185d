//! The log of changes. Those of payouts and batches are written by triggers.

use serde::Serialize;
use sqlx::{FromRow, SqliteConnection, query, query_as, query_scalar};

use super::{Result, Store};
use crate::model::{Actor, BatchId, Moment};

#[derive(Debug, FromRow, Serialize, utoipa::ToSchema)]
pub struct Event {
    /// Rises by one with each event.
    pub seq: i64,
    pub at: Moment,
    /// `daemon`, `cli:USER` or `token:NAME`.
    pub actor: String,
    /// Such as `payout.confirmed`, `batch.held` or `queue.paused`.
    #[sqlx(rename = "type")]
    #[serde(rename = "type")]
    pub kind: String,
    pub payout_id: Option<String>,
    pub batch: Option<BatchId>,
    pub state: Option<String>,
    pub txid: Option<String>,
    pub detail: Option<String>,
}

pub(super) async fn record(
    db: &mut SqliteConnection,
    kind: &str,
    detail: Option<&str>,
    actor: &Actor,
    now: Moment,
) -> Result<()> {
    let insert = query("INSERT INTO events (at, actor, type, detail) VALUES (?, ?, ?, ?)");
    insert.bind(now).bind(actor).bind(kind).bind(detail).execute(db).await?;
    Ok(())
}

impl Store {
    pub async fn events(&self, after: i64, limit: u32) -> Result<Vec<Event>> {
        let page = query_as("SELECT * FROM events WHERE seq > ? ORDER BY seq LIMIT ?");
        Ok(page.bind(after).bind(limit).fetch_all(&self.readers).await?)
    }

    pub async fn events_of(&self, payout_id: &str) -> Result<Vec<Event>> {
        let all = query_as("SELECT * FROM events WHERE payout_id = ? ORDER BY seq");
        Ok(all.bind(payout_id).fetch_all(&self.readers).await?)
    }

    pub async fn last_event(&self) -> Result<i64> {
        Ok(query_scalar("SELECT coalesce(max(seq), 0) FROM events")
            .fetch_one(&self.readers)
            .await?)
    }

    pub async fn mark_delivered(&self, seq: i64) -> Result<()> {
        query("UPDATE wallet SET webhook_seq = ?").bind(seq).execute(&self.writer).await?;
        Ok(())
    }
}

//! The log of changes. An event commits together with its change.

use bitcoin::Txid;
use serde::Serialize;
use serde_json::Value;

use super::reports::Page;
use super::sql::{Query, Transaction, macro_rules_derive, record, sql};
use super::{ROWS_PER_STATEMENT, Result, Store};
use crate::model::{Actor, BatchId, EventKind, PayoutKey, PayoutState, Sat, Timestamp, WaitKind};

#[macro_rules_derive(record!)]
#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct Event {
    /// Rises by one with each event, and leaps ahead at a restore.
    pub seq: i64,
    pub at: Timestamp,
    /// `node.wallet`, for a receiver that hears of several.
    pub wallet: Option<String>,
    /// `daemon`, `cli:USER` or `token:NAME`.
    pub actor: String,
    #[serde(rename = "type")]
    #[schema(value_type = EventKind)]
    pub kind: String,
    pub payout_id: Option<String>,
    /// Of the payout, or for `audit.unexplained` of the output. Likewise the amount.
    pub address: Option<String>,
    pub amount_sat: Option<Sat>,
    /// What arrives. With `subtract_fee` it is known once there is a txid.
    pub received_sat: Option<Sat>,
    #[schema(value_type = Option<Object>)]
    pub metadata: Option<Value>,
    pub batch: Option<BatchId>,
    /// Of the payout, or else of the batch, just after the event.
    pub state: Option<String>,
    pub txid: Option<String>,
    pub vout: Option<u32>,
    /// The payout's share, or else the batch's fee.
    pub fee_sat: Option<Sat>,
    /// Whether the txid can no longer change.
    pub is_final: bool,
    /// Of `payout.delayed`: the kind of the reason that is in `detail`.
    pub waits_for: Option<WaitKind>,
    pub detail: Option<String>,
    /// What a person wrote. Only the CLI and `admin` tokens get it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
}

pub(super) struct NewEvent {
    pub kind: EventKind,
    pub payout: Option<PayoutKey>,
    pub batch: Option<BatchId>,
    pub state: Option<String>,
    pub txid: Option<Txid>,
    pub vout: Option<u32>,
    pub fee: Option<Sat>,
    pub is_final: bool,
    pub waits_for: Option<WaitKind>,
    /// The address and the value of an output that is no payout's.
    pub output: Option<(String, Sat)>,
    pub detail: Option<String>,
    pub note: Option<String>,
}

impl NewEvent {
    pub fn new(kind: EventKind) -> Self {
        Self {
            kind,
            payout: None,
            batch: None,
            state: None,
            txid: None,
            vout: None,
            fee: None,
            is_final: false,
            waits_for: None,
            output: None,
            detail: None,
            note: None,
        }
    }
}

/// An event that is about no one payout or batch.
pub(super) async fn record(
    db: &mut Transaction,
    kind: EventKind,
    detail: Option<&str>,
    actor: &Actor,
    now: Timestamp,
) -> Result<()> {
    let event = NewEvent { detail: detail.map(str::to_owned), ..NewEvent::new(kind) };
    record_all(db, &[event], actor, now).await
}

pub(super) async fn record_all(
    db: &mut Transaction,
    events: &[NewEvent],
    actor: &Actor,
    now: Timestamp,
) -> Result<()> {
    for chunk in events.chunks(ROWS_PER_STATEMENT) {
        let rows = chunk.iter().map(|e| {
            (
                (e.kind.to_string(), e.payout, e.batch, &e.state),
                (e.txid, e.vout, e.fee, e.is_final, e.waits_for, &e.detail),
                (e.output.as_ref().map(|it| &it.0), e.output.as_ref().map(|it| it.1), &e.note),
            )
        });
        let insert = sql(
            "INSERT INTO events (seq, at, actor, type, payout_id, batch, state, txid, vout, fee_sat, is_final, waits_for, detail, output_address, output_sat, note)
             SELECT (SELECT coalesce(max(seq), 0) FROM events) + place + 1, $1, $2, kind,
                    (SELECT id FROM payouts WHERE seq = payout), batch, state, txid, vout, fee, is_final, waits_for, detail, output_address, output_sat, note
             FROM given",
        );
        let columns = "kind, payout, batch, state, txid, vout, fee, is_final, waits_for, detail, output_address, output_sat, note";
        db.run(insert.bind((now, actor)).given(columns, rows)).await?;
    }
    Ok(())
}

/// Puts a note on the events by which this write blocked these payouts. One that was blocked so
/// before gets another.
pub(super) async fn note_blocks(
    db: &mut Transaction,
    keys: &[PayoutKey],
    note: &str,
    actor: &Actor,
    now: Timestamp,
) -> Result<()> {
    let blocked = sql(
        "SELECT p.seq, p.is_transfer, p.reason, (SELECT max(e.seq) FROM events e WHERE e.payout_id = p.id
            AND e.at = $1 AND e.actor = $2 AND e.state = 'blocked' AND e.note IS NULL)
         FROM given CROSS JOIN payouts p WHERE p.seq = named AND p.state || '' = 'blocked'",
    );
    let blocked: Vec<(PayoutKey, bool, Option<String>, Option<i64>)> =
        db.all(blocked.bind((now, actor)).given("named", keys)).await?;
    let update = sql("UPDATE events SET note = $1 WHERE seq IN (SELECT event FROM given)");
    db.run(update.bind(note).given("event", blocked.iter().filter_map(|it| it.3))).await?;
    let repeats = blocked.into_iter().filter(|it| it.3.is_none());
    let event = |(key, is_transfer, detail, _)| NewEvent {
        payout: Some(key),
        state: Some(PayoutState::Blocked.to_string()),
        detail,
        note: Some(note.to_owned()),
        ..NewEvent::new(EventKind::PayoutBlocked.of_transfer_if(is_transfer))
    };
    record_all(db, &Vec::from_iter(repeats.map(event)), actor, now).await
}

impl Store {
    fn events_where(&self, rest: &str) -> Query {
        let shows_notes = self.shows_notes;
        sql(format!(
            "SELECT e.seq, e.at, e.actor, e.type AS kind, e.payout_id, e.batch, e.state, e.txid, e.vout, e.fee_sat, e.is_final,
                e.waits_for, e.detail, CASE WHEN {shows_notes} THEN e.note END AS note, p.metadata, (SELECT name FROM wallet) AS wallet,
                coalesce(p.address, e.output_address) AS address, coalesce(p.amount_sat, e.output_sat) AS amount_sat,
                coalesce((SELECT m.amount_sat FROM transactions t CROSS JOIN payments m WHERE t.txid = e.txid AND m.tx = t.id AND m.payout = p.seq),
                    CASE WHEN NOT p.subtract_fee THEN p.amount_sat WHEN e.txid IS NOT NULL THEN p.received_sat END) AS received_sat
             FROM events e LEFT JOIN payouts p ON p.id = e.payout_id WHERE {rest}"
        ))
    }

    pub async fn events(&self, after: i64, limit: u32) -> Result<Vec<Event>> {
        self.event_page(Page { after, ..Page::oldest(limit) }).await
    }

    pub async fn event_page(&self, page: Page) -> Result<Vec<Event>> {
        Ok(self.readers.all(self.events_where(&page.by("e.seq"))).await?)
    }

    pub async fn events_of(&self, payout_id: &str) -> Result<Vec<Event>> {
        Ok(self
            .readers
            .all(self.events_where("e.payout_id = $1 ORDER BY e.seq").bind(payout_id))
            .await?)
    }

    /// Without those of its payouts.
    pub async fn events_of_batch(&self, id: BatchId) -> Result<Vec<Event>> {
        let own = self.events_where("e.batch = $1 AND e.payout_id IS NULL ORDER BY e.seq");
        Ok(self.readers.all(own.bind(id)).await?)
    }

    pub async fn last_event(&self) -> Result<i64> {
        Ok(self.readers.one(sql("SELECT coalesce(max(seq), 0) FROM events")).await?)
    }

    pub async fn events_after(&self, seq: i64) -> Result<i64> {
        Ok(self.readers.one(sql("SELECT count(*) FROM events WHERE seq > $1").bind(seq)).await?)
    }

    /// Moves the webhook on from `from`. `false` if a person has moved it meanwhile.
    pub async fn mark_delivered(&self, from: i64, to: i64) -> Result<bool> {
        let mark = sql(
            "UPDATE wallet SET webhook_seq = $2, webhook_answer = NULL, webhook_failed_at = NULL WHERE webhook_seq = $1",
        );
        Ok(self.write_one(mark.bind((from, to))).await? > 0)
    }

    /// Notes why the event after `from` was not taken. The time is that of its first refusal.
    pub async fn mark_refused(&self, from: i64, answer: &str, now: Timestamp) -> Result<()> {
        let mark = sql(
            "UPDATE wallet SET webhook_answer = $2, webhook_failed_at = coalesce(webhook_failed_at, $3) WHERE webhook_seq = $1",
        );
        self.write_one(mark.bind((from, answer, now))).await.map(drop)
    }

    /// Has the webhook go on with the event `next`, on a person's word.
    pub async fn move_webhook(&self, next: i64, actor: &Actor, now: Timestamp) -> Result<()> {
        let mut db = self.write().await?;
        let was_next = db.one::<i64>(sql("SELECT webhook_seq FROM wallet")).await? + 1;
        let place = sql(
            "UPDATE wallet SET webhook_seq = $1, webhook_answer = NULL, webhook_failed_at = NULL",
        );
        db.run(place.bind(next - 1)).await?;
        let (kind, detail) = match next > was_next {
            true => (EventKind::WebhookSkipped, format!("events {was_next} to {}", next - 1)),
            false => (EventKind::WebhookResent, format!("from event {next}")),
        };
        record(&mut db, kind, Some(&detail), actor, now).await?;
        Ok(db.commit().await?)
    }
}

//! Records why payouts and batches wait, and tells clients of each new delay.

use bitcoin::Txid;
use strum::VariantArray;

use crate::model::{
    Actor, BatchId, EventKind, Height, PayoutKey, PayoutState, Stall, Timestamp, WaitKind,
    blocks_late,
};
use crate::store::columns::stored_as;
use crate::store::events::{self, NewEvent};
use crate::store::sql::{Transaction, macro_rules_derive, record, sql};
use crate::store::{ROWS_PER_STATEMENT, Result, Store};

stored_as!(WaitKind, String, ToString::to_string, |word| Ok(word
    .parse()
    .unwrap_or(WaitKind::Other)));

/// A payout that waits, with the reason.
#[macro_rules_derive(record!)]
struct Delayed {
    seq: PayoutKey,
    state: PayoutState,
    batch: Option<BatchId>,
    txid: Option<Txid>,
    deadline: Option<Height>,
    waits_for: WaitKind,
    reason: String,
}

impl Store {
    pub async fn explain_payouts(
        &self,
        stalls: &[(PayoutKey, Option<Stall>)],
        now: Timestamp,
    ) -> Result<()> {
        for chunk in stalls.chunks(ROWS_PER_STATEMENT) {
            let rows = chunk.iter().map(|(key, stall)| {
                let stall = stall.as_ref();
                (
                    key,
                    stall.map(Stall::kind),
                    stall.map(Stall::to_string),
                    stall.and_then(Stall::shortfall),
                )
            });
            let update = sql(
                "UPDATE payouts SET waits_for = kind, reason = why, shortfall_sat = shortfall FROM given
                 WHERE seq = payout AND state || '' = 'queued' AND reason IS DISTINCT FROM why",
            );
            let mut db = self.write().await?;
            if db.run(update.given("payout, kind, why, shortfall", rows)).await? > 0 {
                let delayed = sql(format!(
                    "SELECT p.seq, p.state, p.batch, p.txid, p.deadline, p.waits_for, p.reason FROM given CROSS JOIN payouts p
                     WHERE p.seq = payout AND p.state || '' = 'queued' AND p.waits_for IN ({}) AND {IS_UNTOLD} ORDER BY place",
                    delays()
                ));
                let delayed =
                    db.all(delayed.given("payout", chunk.iter().map(|(key, _)| key))).await?;
                tell(&mut db, delayed, now).await?;
            }
            db.commit().await?;
        }
        Ok(())
    }

    pub async fn explain_batches(&self, stalls: &[(BatchId, Option<Stall>)]) -> Result<()> {
        for chunk in stalls.chunks(ROWS_PER_STATEMENT) {
            let rows = chunk.iter().map(|(id, stall)| {
                (id, stall.as_ref().map(Stall::kind), stall.as_ref().map(Stall::to_string))
            });
            let update = sql(
                "UPDATE batches SET waits_for = kind, reason = why FROM given WHERE id = batch AND state = 'sent'",
            );
            self.write_one(update.given("batch, kind, why", rows)).await?;
        }
        Ok(())
    }

    /// Tells of the payouts whose batch is held up, or which have passed their own deadline. It
    /// goes by what is stored, so a cycle that was cut short loses no event.
    pub async fn tell_of_late_payouts(&self, tip: Height, now: Timestamp) -> Result<()> {
        let deadlines = sql("SELECT due_height FROM batches WHERE watched AND reason IS NOT NULL AND due_height IS NOT NULL
            UNION SELECT deadline FROM payouts WHERE state = 'queued' AND deadline IS NOT NULL");
        let deadlines: Vec<Height> = self.readers.all(deadlines).await?;
        let is_missed = |deadline| blocks_late(deadline, tip + 1).is_some();
        let delayed = || {
            sql(format!(
            "SELECT * FROM (
                SELECT p.seq, p.id, p.is_transfer, p.state, p.batch, p.txid, p.deadline,
                    coalesce(p.reason, b.reason) AS reason, coalesce(p.waits_for, b.waits_for) AS waits_for
                FROM batches b CROSS JOIN batch_payouts m CROSS JOIN payouts p
                WHERE b.watched AND b.reason IS NOT NULL AND m.batch = b.id AND p.seq = m.payout AND p.batch = b.id
                  AND p.state || '' = 'sent' AND p.height IS NULL
                  AND (b.due_height IS NULL OR b.due_height IN (SELECT missed FROM given) OR b.waits_for IN ({delays}))
                UNION ALL
                SELECT seq, id, is_transfer, state, batch, txid, deadline, 'it is past its deadline, and still queued' || coalesce(': ' || reason, ''), 'late'
                FROM payouts WHERE state = 'queued' AND deadline IN (SELECT missed FROM given)) p
             WHERE p.waits_for IS NOT NULL AND {IS_UNTOLD} ORDER BY p.seq",
            delays = delays()
        )).given("missed", deadlines.iter().copied().filter(|&it| is_missed(it)))
        };
        let is_due = |it: &Delayed| it.waits_for.is_delay() || it.deadline.is_some_and(is_missed);
        if !self.readers.all(delayed()).await?.iter().any(is_due) {
            return Ok(());
        }
        let mut db = self.write().await?;
        let delayed = db.all(delayed()).await?.into_iter().filter(is_due).collect();
        tell(&mut db, delayed, now).await?;
        Ok(db.commit().await?)
    }
}

/// The words that count as a delay, as a list in SQL.
fn delays() -> String {
    let kinds = WaitKind::VARIANTS.iter().filter(|kind| kind.is_delay());
    kinds.map(|kind| format!("'{kind}'")).collect::<Vec<_>>().join(", ")
}

/// Holds for payout `p` if it is a customer's, and no event has given its kind of reason.
const IS_UNTOLD: &str = "NOT p.is_transfer
    AND NOT EXISTS (SELECT 1 FROM events e WHERE e.payout_id = p.id AND e.waits_for = p.waits_for)";

async fn tell(db: &mut Transaction, delayed: Vec<Delayed>, now: Timestamp) -> Result<()> {
    let event = |payout: Delayed| NewEvent {
        payout: Some(payout.seq),
        batch: payout.batch,
        state: Some(payout.state.to_string()),
        txid: payout.txid,
        waits_for: Some(payout.waits_for),
        detail: Some(payout.reason),
        ..NewEvent::new(EventKind::PayoutDelayed)
    };
    events::record_all(db, &Vec::from_iter(delayed.into_iter().map(event)), &Actor::daemon(), now)
        .await
}

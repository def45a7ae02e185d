//! The one place where a payout or a batch changes state, so that no change misses its event or
//! the running totals.

use std::collections::BTreeMap;

use crate::ledger::{BatchStatus, Depth, Flight, Hitch, PaidBy, Status};
use crate::model::{
    Actor, BatchId, BatchState, EventKind, Height, Method, PayoutKey, PayoutState, Priority, Sat,
    Timestamp, blocks_late,
};
use crate::store::events::{self, NewEvent};
use crate::store::sql::{Record, Row, Transaction, record, sql};
use crate::store::{ROWS_PER_STATEMENT, Result};

/// The columns that hold a [`Status`].
macro_rules! status_columns {
    () => {
        " state, reasons, hitch, reason IS NOT NULL AS has_reason, batch, txid, vout, height, fee_sat, is_signed, is_final "
    };
}
pub(in crate::store) use status_columns;

impl Record for Status {
    fn read(row: &Row) -> sqlx::Result<Self> {
        let output = |txid| -> sqlx::Result<PaidBy> {
            let (vout, fee): (Option<u32>, Option<Sat>) = (row.get("vout")?, row.get("fee_sat")?);
            Ok(PaidBy { txid, vout: vout.unwrap_or_default(), fee: fee.unwrap_or_default() })
        };
        let state = row.get("state")?;
        Ok(match state {
            PayoutState::Queued => Self::Queued,
            PayoutState::Cancelled => Self::Cancelled,
            PayoutState::Held => Self::Held(row.get("batch")?),
            PayoutState::Blocked => {
                Self::Blocked { reasons: row.get("reasons")?, is_signed: row.get("is_signed")? }
            }
            PayoutState::Sent | PayoutState::Confirmed => {
                let batch = row.get("batch")?;
                let flight = match (row.get("txid")?, row.get("height")?) {
                    (Some(txid), Some(height)) => {
                        let depth = match row.get("is_final")? {
                            true => Depth::Final,
                            false if state == PayoutState::Confirmed => Depth::Confirmed,
                            false => Depth::Shallow,
                        };
                        return Ok(Self::Mined { batch, output: output(txid)?, height, depth });
                    }
                    (Some(txid), None) if row.get("has_reason")? => {
                        Flight::ByOutsider(output(txid)?)
                    }
                    (Some(txid), None) => Flight::By(output(txid)?),
                    (None, _) => row
                        .get::<Option<Hitch>, _>("hitch")?
                        .map_or(Flight::WithSigner, Flight::Stranded),
                };
                Self::Sent { batch, flight }
            }
        })
    }
}

record!(BatchStatus { state, txid, height, vsize, fee_sat, to_sign, watched });

/// What a payout's event and totals need to know of its past.
struct Before {
    status: Status,
    amount: Sat,
    received: Option<Sat>,
    deadline: Option<Height>,
    is_transfer: bool,
}

impl Record for Before {
    fn read(row: &Row) -> sqlx::Result<Self> {
        Ok(Self {
            status: Status::read(row)?,
            amount: row.get("amount_sat")?,
            received: row.get("received_sat")?,
            deadline: row.get("deadline")?,
            is_transfer: row.get("is_transfer")?,
        })
    }
}

/// Changes to the totals of each state: count, amount, and how many were on time and late.
#[derive(Default)]
pub(in crate::store) struct Tally(BTreeMap<PayoutState, (i64, Sat, i64, i64)>);

impl Tally {
    /// `sign` is 1 for a payout that enters the state, and -1 for one that leaves it.
    pub fn add(&mut self, state: PayoutState, sign: i64, amount: Sat, is_on_time: Option<bool>) {
        let (count, sum, on_time, late) = self.0.entry(state).or_default();
        *count += sign;
        *sum += Sat(amount.0 * sign);
        match is_on_time.filter(|_| state == PayoutState::Confirmed) {
            Some(true) => *on_time += sign,
            Some(false) => *late += sign,
            None => {}
        }
    }

    /// A sum stops short of 64 bits, so that no queue can make a write fail.
    pub async fn write(self, db: &mut Transaction) -> Result<()> {
        let most = Sat(i64::MAX / 4);
        let rows = self.0.into_iter().map(|(state, (count, sum, on_time, late))| {
            (state, count, sum.clamp(Sat::ZERO - most, most), on_time, late)
        });
        let update = sql(
            "UPDATE payout_totals SET count = count + more, on_time = on_time + more_on_time, late = late + more_late,
                amount_sat = CASE WHEN amount_sat + more_sat > $1 THEN $1 WHEN amount_sat + more_sat < 0 THEN 0
                             ELSE amount_sat + more_sat END
             FROM given WHERE state = of_state",
        );
        db.run(update.bind(most).given("of_state, more, more_sat, more_on_time, more_late", rows))
            .await?;
        Ok(())
    }
}

pub(super) async fn move_payouts(
    db: &mut Transaction,
    moves: &[(PayoutKey, Status)],
    actor: &Actor,
    now: Timestamp,
) -> Result<()> {
    for chunk in moves.chunks(ROWS_PER_STATEMENT) {
        let read = sql(concat!(
            "SELECT amount_sat, received_sat, deadline, is_transfer,",
            status_columns!(),
            "FROM given CROSS JOIN payouts WHERE seq = payout ORDER BY place"
        ));
        let before: Vec<Before> =
            db.all(read.given("payout", chunk.iter().map(|(key, _)| *key))).await?;
        let (mut tally, mut log, mut unsigned) = (Tally::default(), Vec::new(), Vec::new());
        for ((key, new), old) in chunk.iter().zip(before) {
            let is_on_time =
                |status: &Status| Some(blocks_late(old.deadline?, status.height()?).is_none());
            if !old.is_transfer {
                tally.add(old.status.state(), -1, old.amount, is_on_time(&old.status));
                tally.add(new.state(), 1, old.amount, is_on_time(new));
            }
            let event =
                |kind: EventKind| payout_event(kind.of_transfer_if(old.is_transfer), *key, new);
            let news = |status: &Status| (status.state(), status.blocked_for(), status.txid());
            log.extend((news(new) != news(&old.status)).then(|| event(new.state().into())));
            log.extend(
                (new.is_final() && !old.status.is_final()).then(|| event(EventKind::PayoutFinal)),
            );
            unsigned.extend(old.received.filter(|_| !new.is_signed()).map(|sat| (*key, sat)));
        }
        let rows = chunk.iter().map(|(key, status)| {
            let (output, (kind, reason)) = (status.output(), status.reason().unzip());
            let hitch = match *status {
                Status::Sent { flight: Flight::Stranded(hitch), .. } => Some(hitch),
                _ => None,
            };
            let reasons = status.blocked_for();
            (
                (key, status.state(), status.batch(), status.is_signed(), status.is_final()),
                (reasons.iter().next(), reasons, hitch, kind, reason),
                (status.txid(), output.map(|it| it.vout), output.map(|it| it.fee), status.height()),
            )
        });
        let update = sql(
            "UPDATE payouts SET state = given.state, batch = given.batch, is_signed = given.is_signed, is_final = given.is_final,
                blocked_for = given.blocked_for, reasons = given.reasons, hitch = given.hitch, waits_for = given.kind,
                reason = given.reason, txid = given.txid, vout = given.vout, fee_sat = given.fee, height = given.height,
                approved_by = CASE WHEN given.txid IS NOT NULL OR approved_by != 'restore' THEN approved_by END,
                shortfall_sat = NULL, signed_at = coalesce(signed_at, CASE WHEN given.txid IS NOT NULL THEN $2 END),
                revision = (SELECT revision FROM wallet), updated_by = $1, updated_at = $2
             FROM given WHERE seq = payout",
        );
        let columns = "payout, state, batch, is_signed, is_final, blocked_for, reasons, hitch, kind, reason, txid, vout, fee, height";
        db.run(update.bind((actor, now)).given(columns, rows)).await?;
        end_fee_shares(db, &unsigned).await?;
        tally.write(db).await?;
        events::record_all(db, &log, actor, now).await?;
    }
    Ok(())
}

/// Rule 13: a recipient's share of a fee ends with the last transaction that could charge it. Those
/// keep what they would have paid, in case one comes back.
async fn end_fee_shares(db: &mut Transaction, received: &[(PayoutKey, Sat)]) -> Result<()> {
    if !received.is_empty() {
        for statement in [
            "UPDATE payments SET amount_sat = coalesce(amount_sat, sat) FROM given WHERE payout = whose",
            "UPDATE payouts SET received_sat = NULL FROM given WHERE seq = whose",
        ] {
            db.run(sql(statement).given("whose, sat", received.iter().copied())).await?;
        }
    }
    Ok(())
}

pub(in crate::store) fn payout_event(kind: EventKind, key: PayoutKey, status: &Status) -> NewEvent {
    NewEvent {
        payout: Some(key),
        batch: status.batch(),
        state: Some(status.state().to_string()),
        txid: status.txid(),
        vout: status.output().map(|output| output.vout),
        fee: status.output().map(|output| output.fee),
        is_final: status.is_final(),
        detail: status.reason().map(|(_, sentence)| sentence),
        ..NewEvent::new(kind)
    }
}

pub(in crate::store) fn batch_event(
    id: BatchId,
    status: &BatchStatus,
    detail: Option<String>,
) -> NewEvent {
    NewEvent {
        batch: Some(id),
        state: Some(status.state.to_string()),
        txid: status.txid,
        fee: Some(status.fee_sat),
        detail,
        ..NewEvent::new(status.state.into())
    }
}

/// A dissolved batch needs a `reason`. That of a sent one is left as it is.
pub(super) async fn move_batch(
    db: &mut Transaction,
    id: BatchId,
    new: BatchStatus,
    reason: Option<&str>,
    (actor, now): (&Actor, Timestamp),
) -> Result<()> {
    let old: BatchStatus = db.one(sql("SELECT * FROM batches WHERE id = $1").bind(id)).await?;
    let terms = sql("SELECT method, is_recalled FROM batches WHERE id = $1");
    let (method, is_recalled): (Method, bool) = db.one(terms.bind(id)).await?;
    let reason = match new.state {
        BatchState::Conflicted if is_recalled => Some("it was recalled"),
        BatchState::Conflicted => Some("another transaction took its coins"),
        _ => reason,
    };
    let update = sql(
        "UPDATE batches SET state = $2, txid = $3, height = $4, vsize = $5, fee_sat = $6, to_sign = $7, watched = $8,
            reason = CASE WHEN $9 THEN reason ELSE $10 END, waits_for = CASE WHEN $9 THEN waits_for END,
            bump = CASE WHEN $9 THEN bump END,
            bump_answer = CASE WHEN $9 OR bump IS NULL THEN bump_answer ELSE 'it is no longer waiting for a block' END, updated_by = $11, updated_at = $12
         WHERE id = $1",
    );
    let update = update.bind((id, new.state, new.txid, new.height, new.vsize, new.fee_sat));
    db.run(update.bind((new.to_sign, new.watched, new.is_pending(), reason, actor, now))).await?;
    if !new.watched {
        db.run(sql("UPDATE batch_inputs SET reserved = false WHERE batch = $1").bind(id)).await?;
    }
    let ((was_counted, was_paid), (count, fee)) = (booked(&old), booked(&new));
    if (was_counted, was_paid) != (count, fee) {
        let add = sql(
            "INSERT INTO method_totals (method, count, fee_sat) VALUES ($1, $2, $3)
             ON CONFLICT (method) DO UPDATE SET count = method_totals.count + $2, fee_sat = method_totals.fee_sat + $3",
        );
        db.run(add.bind((method, count - was_counted, fee - was_paid))).await?;
    }
    if (new.state, new.txid) != (old.state, old.txid) {
        events::record_all(db, &[batch_event(id, &new, reason.map(str::to_owned))], actor, now)
            .await?;
    }
    Ok(())
}

/// What a batch adds to its method's totals: itself, and its fee.
fn booked(status: &BatchStatus) -> (i64, Sat) {
    match status.state {
        BatchState::Confirmed => (1, status.fee_sat),
        BatchState::Conflicted => (0, status.fee_sat),
        _ => (0, Sat::ZERO),
    }
}

/// Adds a batch that has no payouts, coins or versions yet.
pub(in crate::store) async fn add_batch(
    db: &mut Transaction,
    (method, priority, parent): (Method, Priority, Option<BatchId>),
    status: BatchStatus,
    (actor, now): (&Actor, Timestamp),
) -> Result<BatchId> {
    let insert = sql(
        "INSERT INTO batches (id, method, priority, parent, state, txid, vsize, fee_sat, amount_sat, sweep_fee_sat,
                              created_at, updated_at, updated_by)
         SELECT coalesce(max(id), 0) + 1, $1, $2, $3, $4, $5, $6, $7, 0, 0, $8, $8, $9 FROM batches RETURNING id",
    );
    let insert = insert.bind((method, priority, parent, status.state, status.txid));
    let id = db.one(insert.bind((status.vsize, status.fee_sat, now, actor))).await?;
    events::record_all(db, &[batch_event(id, &status, Some(method.to_string()))], actor, now)
        .await?;
    Ok(id)
}

/// Lists the payouts under the batch, and adds those that are new there to its amount.
pub(in crate::store) async fn join_batch(
    db: &mut Transaction,
    id: BatchId,
    payouts: impl Iterator<Item = PayoutKey>,
) -> Result<()> {
    let join = sql(
        "INSERT INTO batch_payouts (batch, payout) SELECT $1, payout FROM given WHERE true ON CONFLICT DO NOTHING",
    );
    db.run(join.bind(id).given("payout", payouts)).await?;
    let add_up = sql(
        "UPDATE batches SET amount_sat = (
            SELECT coalesce(sum(p.amount_sat), 0) FROM batch_payouts m CROSS JOIN payouts p WHERE m.batch = $1 AND p.seq = m.payout)
         WHERE id = $1",
    );
    db.run(add_up.bind(id)).await?;
    Ok(())
}

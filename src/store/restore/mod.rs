//! A restore from its beginning to `resume`.

mod marks;
pub(super) mod matching;

use serde::Serialize;

use super::columns::as_json;
use super::records::holds::leave_holds;
use super::records::verdicts::{judge, note_decision};
use super::review::blocks;
use super::review::unexplained::is_unexplained;
use super::sql::{Transaction, macro_rules_derive, mark_as_restored, record, sql};
use super::wallet::READING;
use super::{ROWS_PER_STATEMENT, Result, Store, events};
use crate::ledger::{BlockReason, Memory, Reading, Restore, Stamp, WalletMark};
use crate::model::{Actor, EventKind, PayoutKey, Sat, Timestamp};

pub(super) use marks::kept_among;

as_json!(Restore);

/// Why a restore cannot end yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoResume {
    WalletUnread,
    /// The wallet has no mark that vouches for it, and nobody has said that it was checked.
    Unvouched,
}

#[macro_rules_derive(record!)]
#[derive(Clone, Copy, Debug, Serialize, utoipa::ToSchema)]
pub struct RestoreCounts {
    /// Payouts that have been matched to a forgotten payment.
    pub matched_payouts: i64,
    /// Outputs that left the wallet since the copy, and that no payout has been submitted for.
    pub unmatched_outputs: i64,
    pub unmatched_sat: Sat,
    /// Payouts that were open in the copy, and that nobody has submitted again or released.
    pub unconfirmed_payouts: i64,
    /// All blocked payouts, those included.
    pub blocked_payouts: i64,
}

impl Store {
    /// Begins a restore if this database is a copy that says so itself.
    pub async fn notice_copy(&self, now: Timestamp) -> Result<()> {
        let is_copy = || sql("SELECT EXISTS (SELECT 1 FROM wallet WHERE is_copy)");
        if self.writer.one(is_copy()).await? {
            let mut db = self.write().await?;
            if db.one(is_copy()).await? {
                begin(&mut db, None, now).await?;
            }
            db.commit().await?;
        }
        Ok(())
    }

    /// `overtaken_by` is the wallet's mark, if that is what gave the copy away.
    pub async fn begin_restore(
        &self,
        overtaken_by: Option<&WalletMark>,
        now: Timestamp,
    ) -> Result<()> {
        let mut db = self.write().await?;
        begin(&mut db, overtaken_by, now).await?;
        Ok(db.commit().await?)
    }

    /// Matches the payouts that had to wait for the others, and lets the leader sign again. Returns
    /// whether the lost database was paused.
    pub async fn end_restore(
        &self,
        is_wallet_checked: bool,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<std::result::Result<bool, NoResume>> {
        let mut db = self.write().await?;
        let Some(restore) = load(&mut db).await? else { return Ok(Ok(false)) };
        let is_read = db.one::<Reading>(sql(READING)).await?.is_recent(now);
        let was_paused = match restore.memory {
            Memory::Kept { is_paused, .. } if is_read => is_paused,
            Memory::Lost { .. } if is_read && is_wallet_checked => false,
            Memory::Lost { .. } if is_read => return Ok(Err(NoResume::Unvouched)),
            _ => return Ok(Err(NoResume::WalletUnread)),
        };
        matching::match_forgotten(&mut db, &restore, true, now).await?;
        let number = restore.memory.number_to_resume_with(stamp(&mut db).await?);
        let end = sql("UPDATE wallet SET restore = NULL, mark_number = $1, paused = paused OR $2");
        db.run(end.bind((number, was_paused))).await?;
        let detail = Some("the restore has ended");
        events::record(&mut db, EventKind::QueueRestored, detail, actor, now).await?;
        note_decision(&mut db).await?;
        db.commit().await?;
        Ok(Ok(was_paused))
    }

    pub async fn restore_counts(&self, restore: &Restore) -> Result<RestoreCounts> {
        let counts = sql(concat!(
            "SELECT (SELECT count(DISTINCT m.payout) FROM transactions t CROSS JOIN payments m
                     WHERE t.id > $1 AND m.tx = t.id) AS matched_payouts,
                count(*) AS unmatched_outputs, CAST(coalesce(sum(o.amount_sat), 0) AS BIGINT) AS unmatched_sat,
                (SELECT count(*) FROM blocks CROSS JOIN payouts WHERE cause = 'restored' AND seq = payout AND NOT is_signed) AS unconfirmed_payouts,
                (SELECT count FROM payout_totals WHERE state = 'blocked') AS blocked_payouts
             FROM transactions t CROSS JOIN outside_outputs o WHERE t.id > $1 AND NOT o.is_own AND",
            is_unexplained!()
        ));
        Ok(self.readers.one(counts.bind(restore.last_tx)).await?)
    }
}

async fn load(db: &mut Transaction) -> Result<Option<Restore>> {
    Ok(db.one(sql("SELECT restore FROM wallet")).await?)
}

async fn save(db: &mut Transaction, restore: &Restore) -> Result<()> {
    Ok(db.run(sql("UPDATE wallet SET restore = $1").bind(restore)).await.map(drop)?)
}

async fn stamp(db: &mut Transaction) -> Result<Stamp> {
    let (number, nonce) = db.one(sql("SELECT mark_number, mark_nonce FROM wallet")).await?;
    Ok(Stamp { number, nonce })
}

/// What this database holds from after the mark was made, it got after it was put back.
async fn begin(
    db: &mut Transaction,
    overtaken_by: Option<&WalletMark>,
    now: Timestamp,
) -> Result<()> {
    let (daemon, put_back) = (Actor::daemon(), overtaken_by.map(|mark| Timestamp(mark.at)));
    let last = sql("SELECT seq, at FROM events WHERE $1 IS NULL OR at <= $1
        OR seq <= (SELECT marked_event FROM wallet) ORDER BY seq DESC LIMIT 1");
    let last: Option<(i64, Timestamp)> = db.maybe(last.bind(put_back)).await?;
    let is_stranger = overtaken_by.is_some() && stamp(db).await?.number == 0;
    // A copy that was made during a restore has yet to end that one.
    let earlier = load(db).await?;
    let last_tx = db.one(sql("SELECT coalesce(max(id), 0) FROM transactions")).await?;
    let (last_cycle, last_height) = db.one(sql("SELECT cycle_at, tip_height FROM wallet")).await?;
    let copied_at = last.map(|(_, at)| at).or(last_cycle).filter(|_| !is_stranger).map(|at| at.0);
    db.run(sql(concat!(mark_as_restored!(), ", is_copy = false, read_until = 0"))).await?;

    let detail = Some("the database has lost facts, and signs nothing until `payoutd resume`");
    events::record(db, EventKind::QueueRestored, detail, &daemon, now).await?;
    let first = last.map_or(0, |(seq, _)| seq) + 1;
    let first_event =
        renumber(db, first, overtaken_by.map_or(0, |mark| mark.last_event), now).await?;
    let (memory, cancelled) = (Memory::Unread, Default::default());
    let new = Restore { copied_at, last_tx, last_height, first_event, memory, cancelled };
    save(db, &Restore { first_event, memory, ..earlier.unwrap_or(new) }).await?;

    // An automatic transfer is made anew from the balance, so nobody is asked about it.
    let open = sql(
        "INSERT INTO blocks (payout, cause) SELECT seq, 'restored' FROM payouts
         WHERE NOT is_final AND NOT was_cancelled AND submitted_by != 'daemon'
           AND ($1 IS NULL OR coalesce(asked_at, created_at) <= $1) ON CONFLICT DO NOTHING RETURNING payout",
    );
    let mut open: Vec<PayoutKey> = db.all(open.bind(put_back)).await?;
    open.sort_unstable();
    leave_holds(db, &open, "the database was restored", &daemon, now).await?;
    judge(db, &open, &daemon, now).await
}

/// Moves the events from `first` on past every number that the lost database can have given out,
/// which is by the clock, or by its mark if that says more. Returns the new number of the first.
async fn renumber(db: &mut Transaction, first: i64, marked: i64, now: Timestamp) -> Result<i64> {
    const UNMARKED_EVENTS: i64 = 100_000_000;
    let last: i64 = db.one(sql("SELECT max(seq) FROM events")).await?;
    let new = (now.0 * 1000).max(marked.max(last).saturating_add(UNMARKED_EVENTS));
    let shift = sql("UPDATE events SET seq = seq + $1 WHERE seq >= $2");
    db.run(shift.bind((new - first, first))).await?;
    Ok(new)
}

/// A client that submits these payouts again still wants them.
pub(super) async fn note_repeats(
    db: &mut Transaction,
    ids: &[&str],
    actor: &Actor,
    now: Timestamp,
) -> Result<()> {
    let mut lifted = Vec::new();
    for chunk in ids.chunks(ROWS_PER_STATEMENT) {
        let note = sql(
            "UPDATE payouts SET asked_at = $1 WHERE id IN (SELECT name FROM given) AND NOT is_final
             RETURNING seq, is_signed, EXISTS (SELECT 1 FROM blocks WHERE payout = seq AND cause = 'restored')",
        );
        let asked: Vec<(PayoutKey, bool, bool)> =
            db.all(note.bind(now).given("name", chunk)).await?;
        lifted.extend(asked.into_iter().filter(|it| it.2));
    }
    if lifted.is_empty() {
        return Ok(());
    }
    let keys: Vec<_> = lifted.iter().map(|it| it.0).collect();
    blocks::remove(db, &keys, BlockReason::Restored).await?;
    // It never held up a signed one, so only the leader need hear of that.
    let touch =
        "UPDATE payouts SET revision = (SELECT revision FROM wallet) FROM given WHERE seq = named";
    db.run(sql(touch).given("named", &keys)).await?;
    let unsigned: Vec<_> = lifted.iter().filter(|it| !it.1).map(|it| it.0).collect();
    judge(db, &unsigned, actor, now).await
}

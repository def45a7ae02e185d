//! Payouts that are not yet signed: reading the queue, and people's decisions about them.

use bitcoin::{Script, ScriptBuf};
use futures_util::TryStreamExt;
use sqlx::{FromRow, SqliteConnection, query, query_as};

use super::{Result, Store, batches, json_list, suspects};
use crate::model::{Actor, BatchId, Moment, Payee, PayoutKey, PayoutState, Priority, Sat};
use crate::settings::Controls;

#[derive(Clone, Debug)]
pub struct Queued {
    pub payee: Payee,
    pub priority: Priority,
    pub created_at: Moment,
    pub is_approved: bool,
    pub was_held: bool,
    pub has_reason: bool,
}

/// Why a person must decide.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum Block {
    Approval,
    Blocklist,
    /// A transaction that payoutd did not make may have paid it.
    Duplicate,
}

/// Why a queued payout waits.
#[derive(Clone, Debug)]
pub struct Stall {
    pub key: PayoutKey,
    pub reason: Option<String>,
    pub shortfall: Option<Sat>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Cancel,
    Approve,
    /// The outside transaction that blocks it was its payment.
    MarkPaid,
    /// What blocks it no longer applies, so pay it.
    Release,
}

/// Why a decision was not carried out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Objection {
    NotFound,
    State(PayoutState),
    BlockedFor(Block),
    OwnSubmission,
    NoPayment,
}

#[derive(FromRow)]
struct Current {
    seq: PayoutKey,
    state: PayoutState,
    blocked_for: Option<Block>,
    batch: Option<BatchId>,
    submitted_by: Actor,
    approved_by: Option<Actor>,
}

impl Block {
    /// What the controls hold against a payout, if anything.
    pub fn by(
        controls: &Controls,
        script: &Script,
        amount: Sat,
        is_approved: bool,
    ) -> Option<Self> {
        if controls.blocks(script) {
            return Some(Self::Blocklist);
        }
        (controls.needs_approval(amount) && !is_approved).then_some(Self::Approval)
    }

    pub fn reason(self) -> &'static str {
        match self {
            Self::Approval => {
                "it is above controls.approval_above; someone other than its submitter must run `payoutd approve`"
            }
            Self::Blocklist => {
                "its address is on the block-list; cancel it, or take the address off and run `payoutd resolve --release`"
            }
            Self::Duplicate => {
                "a wallet transaction that payoutd did not make may have paid it; run `payoutd resolve` with --paid or --release"
            }
        }
    }
}

impl Store {
    /// In order of arrival.
    pub async fn queued(&self) -> Result<Vec<Queued>> {
        let rows = query_as(
            "SELECT seq, script, amount_sat, priority, created_at, approved_by IS NOT NULL, was_held, reason IS NOT NULL
             FROM payouts WHERE state = 'queued' ORDER BY seq",
        );
        let queued =
            |(key, script, amount, priority, created_at, is_approved, was_held, has_reason)| {
                let payee = Payee { key, script: ScriptBuf::from_bytes(script), amount };
                Queued { payee, priority, created_at, is_approved, was_held, has_reason }
            };
        Ok(rows.fetch(&self.readers).map_ok(queued).try_collect().await?)
    }

    pub async fn explain(&self, stalls: &[Stall]) -> Result<()> {
        for chunk in stalls.chunks(5000) {
            query(
                "UPDATE payouts SET reason = value ->> 1, shortfall_sat = value ->> 2 FROM json_each(?)
                 WHERE seq = value ->> 0 AND +state = 'queued' AND reason IS NOT value ->> 1",
            )
            .bind(json_list(chunk.iter().map(|stall| (stall.key, &stall.reason, stall.shortfall))))
            .execute(&self.writer)
            .await?;
        }
        Ok(())
    }

    pub async fn block(&self, key: PayoutKey, why: Block, now: Moment) -> Result<()> {
        let mut db = self.write().await?;
        block(&mut db, key, why, None, now).await?;
        Ok(db.commit().await?)
    }

    /// Repeating a cancellation or an approval is harmless.
    pub async fn decide(
        &self,
        id: &str,
        decision: Decision,
        actor: &Actor,
        now: Moment,
    ) -> Result<Option<Objection>> {
        use PayoutState::{Blocked, Cancelled, Held, Queued};
        let mut db = self.write().await?;
        let payout = query_as("SELECT * FROM payouts WHERE id = ?")
            .bind(id)
            .fetch_optional(&mut *db)
            .await?;
        let Some(Current { seq, state, blocked_for, batch, submitted_by, approved_by }) = payout
        else {
            return Ok(Some(Objection::NotFound));
        };
        match (decision, state, blocked_for) {
            (Decision::Cancel, Cancelled, _) => {}
            (Decision::Cancel, Queued | Blocked | Held, _) => {
                if let Some(batch) = batch {
                    batches::dissolve(
                        &mut db,
                        batch,
                        "one of its payouts was cancelled",
                        actor,
                        now,
                    )
                    .await?;
                }
                set_state(&mut db, seq, Cancelled, actor, now).await?;
            }
            (Decision::Approve, _, Some(Block::Approval)) if submitted_by == *actor => {
                return Ok(Some(Objection::OwnSubmission));
            }
            (Decision::Approve, _, Some(Block::Approval)) => {
                query("UPDATE payouts SET approved_by = ? WHERE seq = ?")
                    .bind(actor)
                    .bind(seq)
                    .execute(&mut *db)
                    .await?;
                set_state(&mut db, seq, Queued, actor, now).await?;
            }
            (Decision::Approve, _, None) if approved_by.is_some() && state != Cancelled => {}
            (Decision::Release, _, Some(Block::Duplicate | Block::Blocklist)) => {
                if blocked_for == Some(Block::Duplicate) {
                    suspects::clear(&mut db, seq).await?;
                }
                set_state(&mut db, seq, Queued, actor, now).await?;
            }
            (Decision::MarkPaid, _, Some(Block::Duplicate)) => {
                if !suspects::adopt(&mut db, seq, actor, now).await? {
                    return Ok(Some(Objection::NoPayment));
                }
            }
            (_, _, Some(why)) => return Ok(Some(Objection::BlockedFor(why))),
            _ => return Ok(Some(Objection::State(state))),
        }
        db.commit().await?;
        Ok(None)
    }
}

async fn set_state(
    db: &mut SqliteConnection,
    key: PayoutKey,
    state: PayoutState,
    actor: &Actor,
    now: Moment,
) -> Result<()> {
    let set = query(
        "UPDATE payouts SET state = ?, blocked_for = NULL, reason = NULL, shortfall_sat = NULL, suspect_txid = NULL,
            updated_by = ?, updated_at = ? WHERE seq = ?",
    );
    set.bind(state).bind(actor).bind(now).bind(key).execute(db).await?;
    Ok(())
}

/// Blocks a payout if it is queued.
pub(super) async fn block(
    db: &mut SqliteConnection,
    key: PayoutKey,
    why: Block,
    suspect: Option<&str>,
    now: Moment,
) -> Result<()> {
    let block = query(
        "UPDATE payouts SET state = 'blocked', blocked_for = ?1, suspect_txid = ?2, shortfall_sat = NULL,
            reason = ?3 || coalesce(' after looking at ' || ?2, ''), updated_by = 'daemon', updated_at = ?4
         WHERE seq = ?5 AND state = 'queued'",
    );
    block.bind(why).bind(suspect).bind(why.reason()).bind(now).bind(key).execute(db).await?;
    Ok(())
}

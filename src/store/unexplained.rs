//! Outputs that left the wallet and are no payout's. Each blocks the payouts to its address, whatever
//! its amount, until a person has decided.

use std::collections::BTreeMap;

use bitcoin::Txid;
use serde::Serialize;

use super::sql::{Transaction, record, sql};
use super::transitions::{move_payouts, note_decision};
use super::{Result, Store, events, queued};
use crate::ledger::{Block, Standing, TxKey};
use crate::model::{Actor, BatchId, EventKind, Height, Moment, PayoutKey, PayoutState, Sat};

/// A reason names at most this many transactions.
const NAMED: usize = 8;

/// The part of output `o` that payouts do not account for.
macro_rules! unexplained_sat {
    () => {
        " (o.amount_sat - (
            SELECT coalesce(sum(coalesce(paid.received_sat, paid.amount_sat)), 0) FROM payments m CROSS JOIN payouts paid
            WHERE m.tx = o.tx AND m.vout = o.vout AND paid.seq = m.payout)) "
    };
}

/// Holds for output `o` of outside transaction `t`, if some of it is unexplained.
macro_rules! is_unexplained {
    () => {
        concat!(
            " t.id = o.tx AND t.fate != 'dead' AND NOT t.is_dismissed
              AND (t.mined_at IS NULL OR t.mined_at >= (SELECT dismissed_before FROM wallet)) AND",
            $crate::store::unexplained::unexplained_sat!(),
            "> 0 "
        )
    };
}

/// Holds for payout `p` and output `o`, unless a person has ruled that output out for it.
macro_rules! is_not_cleared {
    () => {
        " NOT EXISTS (SELECT 1 FROM suspicions s WHERE s.payout = p.seq AND s.tx = o.tx AND s.vout = o.vout AND s.is_cleared) "
    };
}

/// Each payout `p` with each output that could be its payment.
macro_rules! candidates {
    () => {
        concat!(
            " FROM payouts p CROSS JOIN outside_outputs o CROSS JOIN transactions t WHERE o.script = p.script AND ",
            is_unexplained!(),
            " AND ",
            is_not_cleared!()
        )
    };
}

pub(super) use {is_not_cleared, is_unexplained, unexplained_sat};

/// An unexplained output that may have paid a payout.
#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
pub struct Candidate {
    #[schema(value_type = String)]
    pub txid: Txid,
    pub vout: u32,
    pub amount_sat: Sat,
    /// Less than the amount if other payouts share it.
    pub unexplained_sat: Sat,
    #[schema(value_type = Option<u32>)]
    pub height: Option<Height>,
    pub seen_at: Moment,
    /// A transaction in a block has taken one of its coins.
    pub is_beaten: bool,
    /// It is in no block, and a later transaction spends one of its coins.
    pub is_replaced: bool,
    /// It was known when the payout was blocked. `--release` covers only those.
    pub is_covered: bool,
    #[serde(skip)]
    pub(super) tx: TxKey,
}

record!(Candidate {
    txid,
    vout,
    amount_sat,
    unexplained_sat,
    height,
    seen_at,
    is_beaten,
    is_replaced,
    is_covered,
    tx
});

/// What a person declares to be no payout's payment.
#[derive(Clone, Copy, Debug)]
pub enum Dismissal {
    Transaction(Txid),
    MinedBefore(Moment),
}

impl Store {
    /// Blocks each payout that is in no block and has a candidate, and notes which those were.
    /// Returns the payouts. Once a person has named its payment, the others that they saw stop it
    /// again only if that payment dies.
    pub async fn block_suspects(&self, now: Moment) -> Result<Vec<PayoutKey>> {
        let find = sql(concat!(
            "SELECT DISTINCT p.seq",
            candidates!(),
            "AND p.state IN ('queued', 'held', 'sent', 'blocked') AND p.height IS NULL
             AND p.blocked_for IS DISTINCT FROM 'duplicate' AND EXISTS (SELECT 1 FROM outside_outputs)
             AND NOT (p.state = 'sent' AND EXISTS (
                SELECT 1 FROM suspicions s CROSS JOIN payments m CROSS JOIN transactions named
                WHERE s.payout = p.seq AND s.tx = o.tx AND s.vout = o.vout AND s.is_passed_over
                  AND m.payout = p.seq AND named.id = m.tx AND named.batch IS NULL AND named.fate = 'open'))"
        ));
        let suspects: Vec<PayoutKey> = self.readers.all(find).await?;
        if suspects.is_empty() {
            return Ok(suspects);
        }
        let mut db = self.write().await?;
        for &key in &suspects {
            let found = candidates(&mut db, key).await?;
            if !found.is_empty()
                && queued::block(&mut db, key, Block::Duplicate, reason(&found), now).await?
            {
                let note = sql(
                    "INSERT INTO suspicions (payout, tx, vout, is_cleared) SELECT $1, tx, vout, false FROM given
                     WHERE true ON CONFLICT (payout, tx, vout) DO UPDATE SET is_passed_over = false",
                );
                db.run(
                    note.bind(key).given("tx, vout", found.iter().map(|one| (one.tx, one.vout))),
                )
                .await?;
            }
        }
        db.commit().await?;
        Ok(suspects)
    }

    pub async fn candidates(&self, key: PayoutKey) -> Result<Vec<Candidate>> {
        candidates(&mut self.readers.begin_read().await?, key).await
    }

    /// Returns how many payouts that frees, or `None` if no such transaction is on record.
    pub async fn dismiss(
        &self,
        dismissal: Dismissal,
        actor: &Actor,
        now: Moment,
    ) -> Result<Option<usize>> {
        let mut db = self.write().await?;
        let (update, detail) = match dismissal {
            Dismissal::Transaction(txid) => (
                sql("UPDATE transactions SET is_dismissed = true WHERE txid = $1").bind(txid),
                txid.to_string(),
            ),
            Dismissal::MinedBefore(moment) => {
                let raise = "UPDATE wallet SET dismissed_before = CASE WHEN dismissed_before > $1 THEN dismissed_before ELSE $1 END";
                (sql(raise).bind(moment), format!("all that was mined before {moment}"))
            }
        };
        if db.run(update).await? == 0 {
            return Ok(None);
        }
        events::record(&mut db, EventKind::AuditDismissed, Some(&detail), actor, now).await?;
        let blocked = sql(
            "SELECT seq, is_signed, last_batch FROM payouts WHERE state = 'blocked' AND blocked_for = 'duplicate'",
        );
        let mut freed = 0;
        for (key, is_signed, last_batch) in db.all(blocked).await? {
            if candidates(&mut db, key).await?.is_empty() {
                unblock(&mut db, key, Option::filter(last_batch, |_| is_signed), actor, now)
                    .await?;
                freed += 1;
            }
        }
        note_decision(&mut db).await?;
        db.commit().await?;
        Ok(Some(freed))
    }
}

/// Mined ones first, then the newest.
pub(super) async fn candidates(db: &mut Transaction, key: PayoutKey) -> Result<Vec<Candidate>> {
    macro_rules! has_rival {
        ($that:literal) => {
            concat!(
                " t.height IS NULL AND EXISTS (SELECT 1 FROM spends mine CROSS JOIN spends theirs CROSS JOIN transactions rival
                  WHERE mine.tx = t.id AND theirs.outpoint = mine.outpoint AND rival.id = theirs.tx AND ", $that, ") "
            )
        };
    }
    let find = sql(concat!(
        "SELECT t.txid, o.vout, o.amount_sat, t.height, t.seen_at, o.tx, CAST(",
        unexplained_sat!(),
        "AS BIGINT) AS unexplained_sat,",
        has_rival!("rival.height IS NOT NULL"),
        "AS is_beaten,",
        has_rival!("rival.id > t.id AND rival.batch IS NULL"),
        "AS is_replaced,
         EXISTS (SELECT 1 FROM suspicions s WHERE s.payout = p.seq AND s.tx = o.tx AND s.vout = o.vout) AS is_covered",
        candidates!(),
        "AND p.seq = $1 ORDER BY t.height IS NULL, t.seen_at DESC, t.id DESC, o.vout"
    ));
    Ok(db.all(find.bind(key)).await?)
}

/// Back to the batch that may still pay it, if there is one, and else to the queue.
pub(super) async fn unblock(
    db: &mut Transaction,
    key: PayoutKey,
    signed_in: Option<BatchId>,
    actor: &Actor,
    now: Moment,
) -> Result<()> {
    let standing = match signed_in {
        Some(batch) => {
            db.run(sql("UPDATE batches SET watched = true WHERE id = $1").bind(batch)).await?;
            Standing::sent(signed_in, None)
        }
        None => Standing::unsigned(PayoutState::Queued),
    };
    move_payouts(db, &[(key, standing)], actor, now).await
}

/// Candidates die, or turn out to be other payouts', so a reason is kept true to those that are left.
pub(super) async fn restate_reasons(db: &mut Transaction) -> Result<()> {
    let blocked =
        sql("SELECT seq FROM payouts WHERE state = 'blocked' AND blocked_for = 'duplicate'");
    for key in db.all::<PayoutKey>(blocked).await? {
        let reason = reason(&candidates(db, key).await?);
        db.run(
            sql("UPDATE payouts SET reason = $1 WHERE seq = $2 AND reason != $1")
                .bind(reason)
                .bind(key),
        )
        .await?;
    }
    Ok(())
}

fn reason(candidates: &[Candidate]) -> String {
    if candidates.is_empty() {
        return "what might have paid it is now accounted for; run `payoutd resolve --release` to pay it".to_owned();
    }
    let mut by_transaction: BTreeMap<TxKey, (Txid, Sat)> = BTreeMap::new();
    for candidate in candidates {
        by_transaction.entry(candidate.tx).or_insert((candidate.txid, Sat::ZERO)).1 +=
            candidate.amount_sat;
    }
    let named = by_transaction
        .values()
        .rev()
        .take(NAMED)
        .map(|(txid, amount)| format!("{txid} ({amount})"));
    let more = match by_transaction.len().saturating_sub(NAMED) {
        0 => String::new(),
        more => format!(" and the {more} more that `payoutd show` lists"),
    };
    format!(
        "{} after looking at {}{more}",
        Block::Duplicate.reason(),
        named.collect::<Vec<_>>().join(", ")
    )
}

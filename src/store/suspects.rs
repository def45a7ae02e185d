//! Outside transactions that look like the payment of an unsigned payout. They are what a database
//! restored from an old backup has forgotten.

use std::collections::HashSet;

use sqlx::{SqliteConnection, query, query_as, query_scalar};

use super::{Block, Result, Store, batches, payouts};
use crate::model::{Actor, BatchId, Height, Moment, PayoutKey};

/// Joins payout `p` to each output `o` of an outside transaction `t` that could be its payment and
/// is no other payout's.
macro_rules! lookalikes {
    () => {
        " FROM payouts p
          CROSS JOIN outside_outputs o ON o.script = p.script
          CROSS JOIN transactions t ON t.id = o.tx
          WHERE NOT EXISTS (SELECT 1 FROM payouts paid WHERE paid.txid = t.txid AND paid.vout = o.vout)
            AND NOT EXISTS (SELECT 1 FROM clearances WHERE payout = p.seq AND tx = t.id) "
    };
}

/// The first block that holds a transaction in conflict with `t`.
macro_rules! beaten_at {
    () => {
        "(SELECT min(winner.height) FROM spends mine
          CROSS JOIN spends theirs ON theirs.outpoint = mine.outpoint AND theirs.tx != mine.tx
          CROSS JOIN transactions winner ON winner.id = theirs.tx WHERE mine.tx = t.id)"
    };
}

impl Store {
    /// Blocks each queued or held payout that has a lookalike, unless that lost a coin at or below
    /// `final_height`. Returns them.
    pub async fn block_lookalikes(
        &self,
        final_height: Option<Height>,
        now: Moment,
    ) -> Result<HashSet<PayoutKey>> {
        let find = query_as(concat!(
            "SELECT p.seq, min(t.txid)",
            lookalikes!(),
            "AND p.state IN ('queued', 'held') AND o.amount_sat = p.amount_sat AND NOT coalesce(",
            beaten_at!(),
            " <= ?, false) GROUP BY p.seq"
        ));
        let found: Vec<(PayoutKey, String)> =
            find.bind(final_height).fetch_all(&self.readers).await?;
        if found.is_empty() {
            return Ok(HashSet::new());
        }
        let mut db = self.write().await?;
        for (key, txid) in &found {
            let batch = query_scalar("SELECT batch FROM payouts WHERE seq = ?")
                .bind(key)
                .fetch_one(&mut *db)
                .await?;
            if let Some(batch) = batch {
                batches::dissolve(
                    &mut db,
                    batch,
                    "one of its payouts may be paid already",
                    &Actor::daemon(),
                    now,
                )
                .await?;
            }
            payouts::block(&mut db, *key, Block::Duplicate, Some(txid), now).await?;
        }
        db.commit().await?;
        Ok(found.into_iter().map(|(key, _)| key).collect())
    }
}

/// Lets the payout go, despite the lookalikes known so far.
pub(super) async fn clear(db: &mut SqliteConnection, key: PayoutKey) -> Result<()> {
    let clear = query(concat!(
        "INSERT INTO clearances SELECT DISTINCT p.seq, t.id",
        lookalikes!(),
        "AND p.seq = ?"
    ));
    clear.bind(key).execute(db).await?;
    Ok(())
}

/// Makes the likeliest lookalike the payout's payment, in a batch that is followed like any other.
/// Should that transaction die, it will not block the payout again. `false` if none is left.
pub(super) async fn adopt(
    db: &mut SqliteConnection,
    key: PayoutKey,
    actor: &Actor,
    now: Moment,
) -> Result<bool> {
    let best = query_as(concat!(
        "SELECT t.id, t.txid, o.vout, t.height",
        lookalikes!(),
        "AND p.seq = ? AND (o.amount_sat = p.amount_sat OR t.txid = p.suspect_txid) AND ",
        beaten_at!(),
        " IS NULL ORDER BY t.height IS NULL, t.id DESC, o.amount_sat != p.amount_sat, o.vout LIMIT 1"
    ));
    let best: Option<(i64, String, u32, Option<Height>)> =
        best.bind(key).fetch_optional(&mut *db).await?;
    let Some((tx, txid, vout, height)) = best else { return Ok(false) };
    let existing = query_scalar(
        "SELECT id FROM batches WHERE txid = ? AND method = 'adopted' AND state != 'conflicted'",
    );
    let batch: BatchId = match existing.bind(&txid).fetch_optional(&mut *db).await? {
        Some(batch) => batch,
        None => {
            let create = query_scalar(
                "INSERT INTO batches (method, state, priority, amount_sat, fee_sat, sweep_fee_sat, txid, created_at, updated_at, updated_by)
                 VALUES ('adopted', 'sent', 'normal', 0, 0, 0, ?1, ?2, ?2, ?3) RETURNING id",
            );
            create.bind(&txid).bind(now).bind(actor).fetch_one(&mut *db).await?
        }
    };
    query(
        "INSERT OR IGNORE INTO batch_inputs SELECT ?1, outpoint, 0, 'p2pkh', false FROM spends WHERE tx = ?2;
         INSERT INTO batch_payouts VALUES (?1, ?3);
         INSERT INTO clearances VALUES (?3, ?2);
         UPDATE batches SET watched = true, amount_sat = amount_sat + (SELECT amount_sat FROM payouts WHERE seq = ?3) WHERE id = ?1;
         UPDATE payouts SET state = iif(?6 IS NULL, 'sent', 'confirmed'), batch = ?1, txid = ?4, vout = ?5, height = ?6,
            blocked_for = NULL, reason = NULL, updated_by = ?7, updated_at = ?8 WHERE seq = ?3;
         UPDATE wallet SET nudges = nudges + 1",
    )
    .bind(batch)
    .bind(tx)
    .bind(key)
    .bind(&txid)
    .bind(vout)
    .bind(height)
    .bind(actor)
    .bind(now)
    .execute(db)
    .await?;
    Ok(true)
}

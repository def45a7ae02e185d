//! Gives up held batches. They are plans, so this risks nothing.

use super::transitions::move_batch;
use super::verdicts::judge;
use crate::ledger::BatchStatus;
use crate::model::{Actor, BatchId, BatchState, Dissolved, PayoutKey, Sat, Timestamp};
use crate::store::sql::{Transaction, sql};
use crate::store::{Result, Store};

impl Store {
    /// Each for its reason.
    pub async fn dissolve(&self, batches: &[(BatchId, Dissolved)], now: Timestamp) -> Result<()> {
        if batches.is_empty() {
            return Ok(());
        }
        let mut db = self.write().await?;
        for (id, reason) in batches {
            dissolve(&mut db, *id, &reason.to_string(), &Actor::daemon(), now).await?;
        }
        Ok(db.commit().await?)
    }
}

/// Returns the payouts to the queue, where their old order still holds, and frees the coins. It does
/// nothing to a batch that is not held.
pub(in crate::store) async fn dissolve(
    db: &mut Transaction,
    id: BatchId,
    reason: &str,
    actor: &Actor,
    now: Timestamp,
) -> Result<()> {
    let old: BatchStatus = db.one(sql("SELECT * FROM batches WHERE id = $1").bind(id)).await?;
    if old.state != BatchState::Held {
        return Ok(());
    }
    let dissolved =
        BatchStatus { state: BatchState::Dissolved, fee_sat: Sat::ZERO, watched: false, ..old };
    move_batch(db, id, dissolved, Some(reason), (actor, now)).await?;
    let held = sql("SELECT payout FROM batch_payouts WHERE batch = $1");
    let held: Vec<PayoutKey> = db.all(held.bind(id)).await?;
    judge(db, &held, actor, now).await
}

/// Dissolves the batches that hold any of these payouts.
pub(in crate::store) async fn leave_holds(
    db: &mut Transaction,
    keys: &[PayoutKey],
    reason: &str,
    actor: &Actor,
    now: Timestamp,
) -> Result<()> {
    let holders = sql(
        "SELECT DISTINCT batch FROM given CROSS JOIN payouts WHERE seq = named AND state || '' = 'held'",
    );
    for batch in db.all(holders.given("named", keys)).await? {
        dissolve(db, batch, reason, actor, now).await?;
    }
    Ok(())
}

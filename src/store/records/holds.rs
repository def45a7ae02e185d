//! Gives up held batches. They are plans, so this risks nothing.

use super::transitions::{move_batch, move_payouts};
use crate::ledger::{BatchStanding, Standing};
use crate::model::{Actor, BatchId, BatchState, Dissolved, PayoutKey, PayoutState, Sat, Timestamp};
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
    let old: BatchStanding = db.one(sql("SELECT * FROM batches WHERE id = $1").bind(id)).await?;
    if old.state != BatchState::Held {
        return Ok(());
    }
    let held = sql("SELECT p.seq, p.is_signed FROM batch_payouts m CROSS JOIN payouts p
         WHERE m.batch = $1 AND p.seq = m.payout AND p.batch = m.batch");
    let held: Vec<(PayoutKey, bool)> = db.all(held.bind(id)).await?;
    let requeue =
        |(key, is_signed)| (key, Standing { is_signed, ..Standing::unsigned(PayoutState::Queued) });
    move_payouts(db, &held.into_iter().map(requeue).collect::<Vec<_>>(), actor, now).await?;
    let dissolved =
        BatchStanding { state: BatchState::Dissolved, fee_sat: Sat::ZERO, watched: false, ..old };
    move_batch(db, id, dissolved, Some(reason), (actor, now)).await
}

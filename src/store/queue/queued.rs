//! The queue as the cycle sees it.

use bitcoin::ScriptBuf;

use crate::model::{Height, Payee, PayoutKey, Priority, Sat, Timestamp};
use crate::store::sql::{Record, Row, macro_rules_derive, record, sql};
use crate::store::{ROWS_PER_STATEMENT, Result, Store};

#[derive(Clone, Debug)]
pub struct Queued {
    pub payee: Payee,
    /// Its share of the fee has yet to be fixed.
    pub bears_fee: bool,
    pub priority: Priority,
    pub created_at: Timestamp,
    /// It has one once it was due, signed or held.
    pub deadline: Option<Height>,
    pub is_approved: bool,
    pub is_transfer: bool,
    pub was_held: bool,
    pub has_reason: bool,
}

/// What decides when a payout falls due.
#[macro_rules_derive(record!)]
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub key: PayoutKey,
    pub priority: Priority,
    pub created_at: Timestamp,
}

impl Record for Payee {
    fn read(row: &Row) -> sqlx::Result<Self> {
        let (asked, received): (Sat, Option<Sat>) =
            (row.get("amount_sat")?, row.get("received_sat")?);
        let (key, script): (_, ScriptBuf) = (row.get("seq")?, row.get("script")?);
        Ok(Self {
            key,
            script,
            amount: received.unwrap_or(asked),
            fee_borne: received.map(|rest| asked - rest),
        })
    }
}

impl Record for Queued {
    fn read(row: &Row) -> sqlx::Result<Self> {
        Ok(Self {
            payee: Payee::read(row)?,
            bears_fee: row.get("bears_fee")?,
            priority: row.get("priority")?,
            created_at: row.get("created_at")?,
            deadline: row.get("deadline")?,
            is_approved: row.get("is_approved")?,
            is_transfer: row.get("is_transfer")?,
            was_held: row.get("was_held")?,
            has_reason: row.get("has_reason")?,
        })
    }
}

impl Store {
    /// In order of arrival.
    pub async fn queued(&self) -> Result<Vec<Queued>> {
        let queued = sql(
            "SELECT seq, script, amount_sat, received_sat, subtract_fee AND received_sat IS NULL AS bears_fee, priority,
                    created_at, deadline, approved_by IS NOT NULL AS is_approved, is_transfer, was_held, reason IS NOT NULL AS has_reason
             FROM payouts WHERE state = 'queued' AND NOT is_signed ORDER BY seq",
        );
        Ok(self.readers.all(queued).await?)
    }

    /// One that was held before it was due has only a forecast of its deadline, so it is among them.
    pub async fn queued_without_deadline(&self) -> Result<Vec<Arrival>> {
        let undated = sql("SELECT seq AS key, priority, created_at FROM payouts
             WHERE state = 'queued' AND (deadline IS NULL OR was_held) AND NOT is_transfer");
        Ok(self.readers.all(undated).await?)
    }

    /// Payouts that left the queue early and have now waited their time, though the blocks that their
    /// deadline counted on have not come. A row names a priority, the last arrival that has waited
    /// its time, and the deadline of what falls due at the last block read. A payout that a restore found
    /// in a block has no deadline, and is among them once a reorg has undone that block.
    pub async fn with_loose_deadline(
        &self,
        bounds: [(Priority, Timestamp, Height); 3],
    ) -> Result<Vec<Arrival>> {
        let loose = sql("SELECT seq AS key, priority, created_at FROM payouts CROSS JOIN given
             WHERE state IN ('held', 'sent') AND height IS NULL AND NOT is_transfer
               AND priority = urgency AND created_at <= arrived
               AND (deadline > due OR deadline IS NULL AND (SELECT method FROM batches WHERE id = batch) != 'adopted')");
        Ok(self.readers.all(loose.given("urgency, arrived, due", bounds)).await?)
    }

    /// Puts no deadline off, and passes over a payout whose priority has changed meanwhile.
    pub async fn set_deadlines(&self, deadlines: &[(PayoutKey, Priority, Height)]) -> Result<()> {
        let mut db = self.write().await?;
        for chunk in deadlines.chunks(ROWS_PER_STATEMENT) {
            let update = sql("UPDATE payouts SET deadline = due, revision = (SELECT revision FROM wallet) FROM given
                 WHERE seq = payout AND priority = urgency AND (deadline IS NULL OR deadline > due)");
            db.run(update.given("payout, urgency, due", chunk.iter().copied())).await?;
            let follow = sql("UPDATE batches SET due_height = earliest
                 FROM (SELECT batch, min(deadline) AS earliest FROM given CROSS JOIN payouts WHERE seq = payout GROUP BY batch) AS moved
                 WHERE id = moved.batch AND (due_height IS NULL OR due_height > earliest)");
            db.run(follow.given("payout", chunk.iter().map(|&(key, ..)| key))).await?;
        }
        Ok(db.commit().await?)
    }
}

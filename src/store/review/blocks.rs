//! The reasons for which payouts are blocked, a row for each.

use std::collections::BTreeMap;

use crate::ledger::{BlockReason, BlockReasons};
use crate::model::{Actor, Payee, PayoutKey, Timestamp};
use crate::store::records::holds::leave_holds;
use crate::store::records::verdicts::{judge, note_stop};
use crate::store::sql::{Record, Row, Transaction, sql};
use crate::store::{ROWS_PER_STATEMENT, Result, Store, events};

/// A blocked payout, as the controls need to see it.
pub struct Blocked {
    pub payee: Payee,
    pub is_approved: bool,
    pub blocks: BlockReasons,
}

impl Record for Blocked {
    fn read(row: &Row) -> sqlx::Result<Self> {
        let (payee, is_approved) = (Payee::read(row)?, row.get("is_approved")?);
        Ok(Self { payee, is_approved, blocks: row.get("reasons")? })
    }
}

impl Store {
    /// The reasons that are in force.
    pub async fn blocks(&self, key: PayoutKey) -> Result<BlockReasons> {
        Ok(self.readers.one(sql("SELECT reasons FROM payouts WHERE seq = $1").bind(key)).await?)
    }

    pub async fn blocked(&self) -> Result<Vec<Blocked>> {
        let blocked = sql(
            "SELECT seq, script, amount_sat, received_sat, approved_by IS NOT NULL AS is_approved, reasons
             FROM payouts WHERE state = 'blocked'",
        );
        Ok(self.readers.all(blocked).await?)
    }

    /// How many of these some transaction pays, or still could.
    pub async fn count_signed(&self, keys: &[PayoutKey]) -> Result<i64> {
        let signed =
            sql("SELECT count(*) FROM given CROSS JOIN payouts WHERE seq = named AND is_signed");
        Ok(self.readers.one(signed.given("named", keys)).await?)
    }

    /// Blocks those of the payouts that are still unpaid.
    pub async fn add_blocks(
        &self,
        payouts: &[(PayoutKey, BlockReason)],
        now: Timestamp,
    ) -> Result<()> {
        if payouts.is_empty() {
            return Ok(());
        }
        let mut db = self.write().await?;
        add(&mut db, payouts, &Actor::daemon(), now).await?;
        Ok(db.commit().await?)
    }

    /// Blocks those of the payouts that are still unpaid, on a person's word.
    pub async fn block_by_hand(
        &self,
        keys: &[PayoutKey],
        note: Option<&str>,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<()> {
        let mut db = self.write().await?;
        let blocks: Vec<_> = keys.iter().map(|&key| (key, BlockReason::Manual)).collect();
        add(&mut db, &blocks, actor, now).await?;
        note_stop(&mut db).await?;
        if let Some(note) = note {
            events::note_blocks(&mut db, keys, note, actor, now).await?;
        }
        Ok(db.commit().await?)
    }
}

/// Only of the payouts that have any. Some may not be in force.
pub(in crate::store) async fn load(
    db: &mut Transaction,
    keys: &[PayoutKey],
) -> Result<BTreeMap<PayoutKey, BlockReasons>> {
    let mut blocks: BTreeMap<PayoutKey, BlockReasons> = BTreeMap::new();
    let read = sql("SELECT payout, cause FROM given CROSS JOIN blocks WHERE payout = named");
    for (key, reason) in db.all::<(PayoutKey, BlockReason)>(read.given("named", keys)).await? {
        let reasons = blocks.entry(key).or_default();
        *reasons = reasons.with(reason);
    }
    Ok(blocks)
}

/// Passes over the payouts that are cancelled or in a block.
pub(in crate::store) async fn add(
    db: &mut Transaction,
    blocks: &[(PayoutKey, BlockReason)],
    actor: &Actor,
    now: Timestamp,
) -> Result<()> {
    let mut keys: Vec<PayoutKey> = Vec::new();
    for chunk in blocks.chunks(ROWS_PER_STATEMENT) {
        let insert = sql(
            "INSERT INTO blocks (payout, cause) SELECT seq, cause FROM given CROSS JOIN payouts
             WHERE seq = named AND NOT was_cancelled AND height IS NULL ON CONFLICT DO NOTHING RETURNING payout",
        );
        keys.extend(
            db.all::<PayoutKey>(insert.given("named, cause", chunk.iter().copied())).await?,
        );
    }
    keys.sort_unstable();
    keys.dedup();
    leave_holds(db, &keys, "one of its payouts was blocked", actor, now).await?;
    judge(db, &keys, actor, now).await
}

/// The caller has them judged.
pub(in crate::store) async fn remove(
    db: &mut Transaction,
    keys: &[PayoutKey],
    reason: BlockReason,
) -> Result<()> {
    for chunk in keys.chunks(ROWS_PER_STATEMENT) {
        let remove =
            sql("DELETE FROM blocks WHERE cause = $1 AND payout IN (SELECT named FROM given)");
        db.run(remove.bind(reason).given("named", chunk)).await?;
    }
    Ok(())
}

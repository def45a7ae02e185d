//! The reasons for which payouts are blocked, a row for each.

use std::collections::BTreeMap;

use crate::ledger::{BlockReason, BlockReasons, Lifted, Standing};
use crate::model::{Actor, Payee, PayoutKey, PayoutState, Timestamp};
use crate::store::records::holds::dissolve;
use crate::store::records::transitions::{move_payouts, note_decision};
use crate::store::sql::{Record, Row, Transaction, sql};
use crate::store::{ROWS_PER_STATEMENT, Result, Store};

/// A blocked payout, as the controls need to see it.
pub struct Blocked {
    pub payee: Payee,
    pub is_approved: bool,
    pub blocks: BlockReasons,
}

impl Record for Blocked {
    fn read(row: &Row) -> sqlx::Result<Self> {
        let (payee, is_approved) = (Payee::read(row)?, row.get("is_approved")?);
        Ok(Self { payee, is_approved, blocks: BlockReasons::default() })
    }
}

impl Store {
    /// Its reasons, also those that are not in force while it is paid or being recalled.
    pub async fn blocks(&self, key: PayoutKey) -> Result<BlockReasons> {
        blocks_of(&mut self.readers.begin_read().await?, key).await
    }

    pub async fn blocked(&self) -> Result<Vec<Blocked>> {
        let mut db = self.readers.begin_read().await?;
        let blocked = sql(
            "SELECT seq, script, amount_sat, received_sat, approved_by IS NOT NULL AS is_approved
             FROM payouts WHERE state = 'blocked'",
        );
        let mut blocked: Vec<Blocked> = db.all(blocked).await?;
        let keys: Vec<_> = blocked.iter().map(|payout| payout.payee.key).collect();
        let mut blocks = load(&mut db, &keys).await?;
        for payout in &mut blocked {
            payout.blocks = blocks.remove(&payout.payee.key).unwrap_or_default();
        }
        Ok(blocked)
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
        for &(key, cause) in payouts {
            add(&mut db, key, cause, cause.reason().to_owned(), now).await?;
        }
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
        let note = note.map(|note| format!(" ({note})")).unwrap_or_default();
        let reason =
            format!("{} blocked it{note}; cancel it, or run `payoutd resolve --release`", actor.0);
        let mut db = self.write().await?;
        for &key in keys {
            add_as(&mut db, key, (BlockReason::Manual, reason.clone()), actor, now).await?;
        }
        note_decision(&mut db).await?;
        self.acknowledge(db).await
    }
}

/// Only of the payouts that have any.
pub(in crate::store) async fn load(
    db: &mut Transaction,
    keys: &[PayoutKey],
) -> Result<BTreeMap<PayoutKey, BlockReasons>> {
    let mut blocks: BTreeMap<PayoutKey, BlockReasons> = BTreeMap::new();
    for chunk in keys.chunks(ROWS_PER_STATEMENT) {
        let read =
            sql("SELECT payout, cause, reason FROM given CROSS JOIN blocks WHERE payout = named");
        let rows: Vec<(PayoutKey, BlockReason, Option<String>)> =
            db.all(read.given("named", chunk)).await?;
        for (key, cause, reason) in rows {
            let reason = reason.unwrap_or_else(|| cause.reason().to_owned());
            blocks.entry(key).or_default().set(cause, reason);
        }
    }
    Ok(blocks)
}

pub(in crate::store) async fn blocks_of(
    db: &mut Transaction,
    key: PayoutKey,
) -> Result<BlockReasons> {
    Ok(load(db, &[key]).await?.remove(&key).unwrap_or_default())
}

/// Makes these the payout's reasons. Its standing is left to the caller.
pub(in crate::store) async fn save(
    db: &mut Transaction,
    key: PayoutKey,
    blocks: &BlockReasons,
) -> Result<()> {
    db.run(sql("DELETE FROM blocks WHERE payout = $1").bind(key)).await?;
    let insert =
        sql("INSERT INTO blocks (payout, cause, reason) SELECT $1, cause, reason FROM given");
    db.run(insert.bind(key).given("cause, reason", blocks.iter())).await?;
    Ok(())
}

/// Adds a reason or rewords it, if the payout is still unpaid.
pub(in crate::store) async fn add(
    db: &mut Transaction,
    key: PayoutKey,
    cause: BlockReason,
    reason: String,
    now: Timestamp,
) -> Result<()> {
    add_as(db, key, (cause, reason), &Actor::daemon(), now).await
}

async fn add_as(
    db: &mut Transaction,
    key: PayoutKey,
    (cause, reason): (BlockReason, String),
    actor: &Actor,
    now: Timestamp,
) -> Result<()> {
    let old: Standing = db.one(sql("SELECT * FROM payouts WHERE seq = $1").bind(key)).await?;
    let mut blocks = blocks_of(db, key).await?;
    blocks.set(cause, reason);
    let blocked = blocks.in_force(old.is_signed, false).standing(old.is_signed);
    let Some(blocked) = blocked.filter(|new| old.is_unpaid() && *new != old) else { return Ok(()) };
    if let Some(batch) = old.batch.filter(|_| old.state == PayoutState::Held) {
        dissolve(db, batch, "one of its payouts was blocked", actor, now).await?;
    }
    save(db, key, &blocks).await?;
    move_payouts(db, &[(key, blocked)], actor, now).await
}

pub(in crate::store) async fn lift(
    db: &mut Transaction,
    key: PayoutKey,
    Lifted { blocks, standing }: Lifted,
    actor: &Actor,
    now: Timestamp,
) -> Result<()> {
    db.run(sql("UPDATE batches SET watched = true WHERE id = $1").bind(standing.batch)).await?;
    save(db, key, &blocks).await?;
    move_payouts(db, &[(key, standing)], actor, now).await
}

//! Writes batches. Signed bytes, reserved coins and payout states always commit together.

use bitcoin::{Transaction, Txid};
use sqlx::types::Text;
use sqlx::{SqliteConnection, query, query_scalar};

use super::chain::{self, NewTransaction};
use super::columns::Raw;
use super::{Block, BumpRequest, Result, Store, events, json_list, payouts};
use crate::model::{
    Actor, BatchId, BatchState, FeeRate, Height, Method, Moment, Payee, PayoutKey, PayoutState,
    Priority, Sat, WalletCoin,
};
use crate::plan::verdict::{Evidence, Fate, Spender};

pub struct NewBatch {
    /// The held batch that this signs, if it is not a new one.
    pub releases: Option<BatchId>,
    pub method: Method,
    pub priority: Priority,
    pub parent: Option<BatchId>,
    pub payees: Vec<Payee>,
    pub inputs: Vec<WalletCoin>,
    pub fee: Sat,
    pub sweep_fee: Sat,
    pub due_height: Height,
    /// `None` for a held batch.
    pub version: Option<Spender>,
    pub second: Option<Box<NewBatch>>,
}

/// Where a batch and its payouts stand.
#[derive(Debug, PartialEq, Eq)]
pub struct Standing {
    pub id: BatchId,
    pub state: BatchState,
    pub txid: Option<Txid>,
    pub height: Option<Height>,
    pub fee: Sat,
    pub fates: Vec<(PayoutKey, Fate)>,
}

impl NewBatch {
    /// An unsigned batch that stands alone.
    pub fn new(
        method: Method,
        priority: Priority,
        payees: Vec<Payee>,
        inputs: Vec<WalletCoin>,
        fee: Sat,
    ) -> Self {
        let (releases, parent, sweep_fee, due_height, version, second) = Default::default();
        Self {
            releases,
            method,
            priority,
            parent,
            payees,
            inputs,
            fee,
            sweep_fee,
            due_height,
            version,
            second,
        }
    }
}

impl Store {
    /// Returns each batch's id, or `None` where a cancellation or a pause came first. Such a batch
    /// is not stored and must never be broadcast.
    pub async fn commit(&self, batches: &[NewBatch], now: Moment) -> Result<Vec<Option<BatchId>>> {
        let mut db = self.write().await?;
        let paused: bool = query_scalar("SELECT paused FROM wallet").fetch_one(&mut *db).await?;
        let mut ids = Vec::new();
        for batch in batches {
            let id = if paused { None } else { add(&mut db, batch, batch.parent, now).await? };
            if let (Some(_), Some(second)) = (id, &batch.second) {
                add(&mut db, second, id, now).await?;
            }
            ids.push(id);
        }
        db.commit().await?;
        Ok(ids)
    }

    /// Adds a replacement, and reserves all of its coins.
    pub async fn add_version(
        &self,
        id: BatchId,
        version: &Spender,
        coins: &[WalletCoin],
        due_height: Height,
    ) -> Result<()> {
        let mut db = self.write().await?;
        reserve(&mut db, id, coins).await?;
        insert_version(&mut db, id, version).await?;
        query("UPDATE batches SET due_height = max(due_height, ?) WHERE id = ?")
            .bind(due_height)
            .bind(id)
            .execute(&mut *db)
            .await?;
        Ok(db.commit().await?)
    }

    /// Puts the signed transaction in the place of the batch's unsigned one. If the signer also
    /// broadcast it, it is on record as an outside transaction, and that record is merged in.
    pub async fn add_signatures(
        &self,
        id: BatchId,
        unsigned: &Transaction,
        signed: &Transaction,
    ) -> Result<()> {
        let mut db = self.write().await?;
        query(
            "UPDATE transactions SET (height, mined_at) = (SELECT height, mined_at FROM transactions WHERE txid = ?1)
             WHERE batch = ?3 AND txid IS NULL AND raw = ?4;
             DELETE FROM transactions WHERE txid = ?1 AND batch IS NULL AND changes() > 0;
             UPDATE transactions SET txid = ?1, raw = ?2 WHERE batch = ?3 AND txid IS NULL AND raw = ?4;
             UPDATE wallet SET nudges = nudges + 1",
        )
        .bind(Text(signed.compute_txid()))
        .bind(Raw(signed.clone()))
        .bind(id)
        .bind(Raw(unsigned.clone()))
        .execute(&mut *db)
        .await?;
        Ok(db.commit().await?)
    }

    /// Gives up held batches, each for its reason.
    pub async fn dissolve(&self, batches: &[(BatchId, &str)], now: Moment) -> Result<()> {
        if batches.is_empty() {
            return Ok(());
        }
        let mut db = self.write().await?;
        for (id, reason) in batches {
            dissolve(&mut db, *id, reason, &Actor::daemon(), now).await?;
        }
        Ok(db.commit().await?)
    }

    pub async fn settle(&self, standings: &[Standing], now: Moment) -> Result<()> {
        let mut db = self.write().await?;
        for standing in standings {
            let Standing { id, state, txid, height, fee, .. } = *standing;
            set_fates(&mut db, id, &standing.fates, now).await?;
            // A person may have added a payout to an adopted batch since it was judged.
            query(
                "UPDATE batches SET state = ?2, txid = ?3, height = ?4, fee_sat = ?5, updated_at = ?6, updated_by = 'daemon',
                    watched = ?2 = 'sent' OR EXISTS (
                        SELECT 1 FROM batch_payouts m CROSS JOIN payouts p ON p.seq = m.payout
                        WHERE m.batch = ?1 AND p.batch = ?1 AND p.fee_sat IS NULL),
                    bump = iif(?2 = 'sent', bump, NULL),
                    reason = CASE ?2 WHEN 'sent' THEN reason WHEN 'conflicted' THEN 'another transaction took its coins' END
                 WHERE id = ?1",
            )
            .bind(id)
            .bind(state)
            .bind(txid.map(Text))
            .bind(height)
            .bind(fee)
            .bind(now)
            .execute(&mut *db)
            .await?;
            if state == BatchState::Conflicted {
                query("UPDATE batch_inputs SET reserved = false WHERE batch = ?")
                    .bind(id)
                    .execute(&mut *db)
                    .await?;
            }
        }
        Ok(db.commit().await?)
    }

    /// Says why a sent batch is stuck, or that it is not. This answers a bump request, if one was seen.
    pub async fn annotate(&self, id: BatchId, reason: Option<&str>, bump_seen: bool) -> Result<()> {
        let set = query(
            "UPDATE batches SET reason = ?, bump = iif(?, NULL, bump) WHERE id = ? AND state = 'sent'",
        );
        set.bind(reason).bind(bump_seen).bind(id).execute(&self.writer).await?;
        Ok(())
    }

    /// Returns the batch that will be bumped, which is this one's child if it has one. `None` unless
    /// the batch is sent and in no block.
    pub async fn request_bump(
        &self,
        id: BatchId,
        request: BumpRequest,
        actor: &Actor,
        now: Moment,
    ) -> Result<Option<BatchId>> {
        let rate = match request {
            BumpRequest::GoingRate => FeeRate::default(),
            BumpRequest::To(rate) => rate,
        };
        let mut db = self.write().await?;
        let ask = query_scalar(
            "UPDATE batches SET bump = ?1 WHERE state = 'sent' AND height IS NULL AND id = coalesce(
                (SELECT max(id) FROM batches WHERE watched AND parent = ?2 AND method = 'child' AND reason IS NULL), ?2)
             RETURNING id",
        );
        let Some(id) = ask.bind(rate).bind(id).fetch_optional(&mut *db).await? else {
            return Ok(None);
        };
        query("UPDATE wallet SET nudges = nudges + 1").execute(&mut *db).await?;
        events::record(&mut db, "bump.requested", Some(&format!("batch {id}")), actor, now).await?;
        db.commit().await?;
        Ok(Some(id))
    }
}

/// Stores the batch unless one of its payouts has left the state that it was planned in.
async fn add(
    db: &mut SqliteConnection,
    batch: &NewBatch,
    parent: Option<BatchId>,
    now: Moment,
) -> Result<Option<BatchId>> {
    let keys = json_list(batch.payees.iter().map(|payee| payee.key));
    let from = if batch.releases.is_some() { PayoutState::Held } else { PayoutState::Queued };
    let ready = query_scalar(
        "SELECT count(*) FROM json_each(?) CROSS JOIN payouts ON seq = value WHERE state = ? AND batch IS ?",
    );
    let ready: i64 = ready.bind(&keys).bind(from).bind(batch.releases).fetch_one(&mut *db).await?;
    if ready != batch.payees.len() as i64 {
        return Ok(None);
    }
    let id: BatchId = query_scalar(
        "INSERT INTO batches (id, method, state, parent, priority, amount_sat, fee_sat, sweep_fee_sat, txid, due_height,
                              signed_at, created_at, updated_at, updated_by)
         VALUES (?1, ?2, iif(?11, 'sent', 'held'), ?3, ?4, ?5, ?6, ?7, ?8, ?9, iif(?11, ?10, NULL), ?10, ?10, 'daemon')
         ON CONFLICT DO UPDATE SET state = 'sent', txid = ?8, due_height = ?9, signed_at = ?10, updated_at = ?10
         RETURNING id",
    )
    .bind(batch.releases)
    .bind(batch.method)
    .bind(parent)
    .bind(batch.priority)
    .bind(batch.payees.iter().map(|payee| payee.amount).sum::<Sat>())
    .bind(batch.fee)
    .bind(batch.sweep_fee)
    .bind(batch.version.as_ref().and_then(|version| version.txid).map(Text))
    .bind(batch.due_height)
    .bind(now)
    .bind(batch.version.is_some())
    .fetch_one(&mut *db)
    .await?;
    reserve(db, id, &batch.inputs).await?;
    let join = query("INSERT OR IGNORE INTO batch_payouts SELECT ?, value FROM json_each(?)");
    join.bind(id).bind(&keys).execute(&mut *db).await?;
    match &batch.version {
        Some(version) => {
            insert_version(db, id, version).await?;
            let versions = std::slice::from_ref(version);
            let evidence = Evidence {
                payees: &batch.payees,
                versions,
                rivals: &[],
                sweep_fee: batch.sweep_fee,
            };
            let fates = batch
                .payees
                .iter()
                .map(|payee| payee.key)
                .zip(evidence.judge(&Default::default()).fates);
            set_fates(db, id, &fates.collect::<Vec<_>>(), now).await?;
        }
        None => {
            let hold = query(
                "UPDATE payouts SET state = 'held', batch = ?, was_held = true, reason = NULL, shortfall_sat = NULL,
                    updated_by = 'daemon', updated_at = ? WHERE seq IN (SELECT value FROM json_each(?))",
            );
            hold.bind(id).bind(now).bind(&keys).execute(db).await?;
        }
    }
    Ok(Some(id))
}

/// Fails if another batch has reserved one of the coins.
async fn reserve(db: &mut SqliteConnection, id: BatchId, coins: &[WalletCoin]) -> Result<()> {
    query(
        "INSERT INTO batch_inputs SELECT ?, value ->> 0, value ->> 1, value ->> 2, true FROM json_each(?) WHERE true
         ON CONFLICT (batch, outpoint) DO UPDATE SET reserved = true",
    )
    .bind(id)
    .bind(json_list(coins.iter().map(|coin| (coin.outpoint, coin.value, coin.kind.script))))
    .execute(db)
    .await?;
    Ok(())
}

async fn insert_version(db: &mut SqliteConnection, id: BatchId, version: &Spender) -> Result<()> {
    let Spender { txid, fee, change_vout, ref transaction, .. } = *version;
    let inserted =
        chain::insert(db, &NewTransaction { batch: Some(id), txid, transaction, fee, change_vout })
            .await?;
    // Two batches with one transaction would each take the same outputs for their own payouts.
    inserted.map(drop).ok_or_else(|| {
        sqlx::Error::Protocol("a new transaction is on record already".to_owned()).into()
    })
}

async fn set_fates(
    db: &mut SqliteConnection,
    id: BatchId,
    fates: &[(PayoutKey, Fate)],
    now: Moment,
) -> Result<()> {
    let rows = fates.iter().map(|&(key, fate)| {
        let state = match fate {
            Fate::Pending(_) => PayoutState::Sent,
            Fate::Paid(_) => PayoutState::Confirmed,
            Fate::Unpaid | Fate::Doubtful(_) => PayoutState::Queued,
        };
        let payment = fate.payment();
        (
            key,
            state,
            payment.map(|p| p.txid),
            payment.map(|p| p.vout),
            payment.and_then(|p| p.height),
            payment.map(|p| p.fee),
        )
    });
    query(
        "UPDATE payouts SET state = value ->> 1, batch = iif(value ->> 1 = 'queued', NULL, ?), txid = value ->> 2,
            vout = value ->> 3, height = value ->> 4, fee_sat = value ->> 5, reason = NULL, shortfall_sat = NULL,
            updated_by = 'daemon', updated_at = ?
         FROM json_each(?) WHERE seq = value ->> 0",
    )
    .bind(id)
    .bind(now)
    .bind(json_list(rows))
    .execute(&mut *db)
    .await?;
    for (key, fate) in fates {
        if let Fate::Doubtful(txid) = fate {
            payouts::block(db, *key, Block::Duplicate, Some(&txid.to_string()), now).await?;
        }
    }
    Ok(())
}

/// Returns a held batch's payouts to the queue, where their old order still holds, and frees its coins.
pub(super) async fn dissolve(
    db: &mut SqliteConnection,
    id: BatchId,
    reason: &str,
    actor: &Actor,
    now: Moment,
) -> Result<()> {
    query(
        "UPDATE payouts SET state = 'queued', batch = NULL, updated_by = ?2, updated_at = ?3
         WHERE seq IN (SELECT payout FROM batch_payouts WHERE batch = ?1) AND batch = ?1 AND +state = 'held';
         UPDATE batch_inputs SET reserved = false WHERE batch = (SELECT id FROM batches WHERE id = ?1 AND state = 'held');
         UPDATE batches SET state = 'dissolved', watched = false, fee_sat = 0, reason = ?4, updated_by = ?2, updated_at = ?3
         WHERE id = ?1 AND state = 'held'",
    )
    .bind(id)
    .bind(actor)
    .bind(now)
    .bind(reason)
    .execute(db)
    .await?;
    Ok(())
}

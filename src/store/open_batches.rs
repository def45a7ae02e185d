//! Loads the batches that a cycle must look at, with all that is known about their coins.

use std::collections::{BTreeMap, HashSet};

use bitcoin::{OutPoint, ScriptBuf, Txid};
use sqlx::types::Text;
use sqlx::{FromRow, SqliteConnection, query_as, query_scalar};

use super::columns::Raw;
use super::{Result, Store};
use crate::model::{
    BatchId, BatchState, FeeRate, Height, Method, Moment, Payee, PayoutKey, PayoutState,
};
use crate::model::{Priority, Sat, ScriptKind, WalletCoin};
use crate::plan::verdict::{Evidence, Fate, Payment, Spender};

#[derive(Clone, Debug, FromRow)]
pub struct OpenBatch {
    pub id: BatchId,
    pub method: Method,
    pub state: BatchState,
    pub reason: Option<String>,
    pub priority: Priority,
    pub parent: Option<BatchId>,
    pub fee_sat: Sat,
    pub sweep_fee_sat: Sat,
    pub txid: Option<Text<Txid>>,
    pub height: Option<Height>,
    pub due_height: Option<Height>,
    bump: Option<FeeRate>,
    pub created_at: Moment,
    #[sqlx(skip)]
    pub payees: Vec<Payee>,
    /// What is on record for each payee.
    #[sqlx(skip)]
    pub fates: Vec<Fate>,
    #[sqlx(skip)]
    pub inputs: Vec<WalletCoin>,
    /// Oldest first.
    #[sqlx(skip)]
    pub versions: Vec<Spender>,
    #[sqlx(skip)]
    pub rivals: Vec<Spender>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BumpRequest {
    GoingRate,
    To(FeeRate),
}

/// The first transaction of a leverage pair, as its second sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parent {
    Unconfirmed,
    /// In a block, with this change.
    Confirmed(WalletCoin),
    /// Replaced or conflicted, or its change is spent.
    Changed,
}

impl OpenBatch {
    pub fn evidence(&self) -> Evidence<'_> {
        Evidence {
            payees: &self.payees,
            versions: &self.versions,
            rivals: &self.rivals,
            sweep_fee: self.sweep_fee_sat,
        }
    }

    pub fn bump_request(&self) -> Option<BumpRequest> {
        self.bump.map(|rate| {
            if rate == FeeRate::default() { BumpRequest::GoingRate } else { BumpRequest::To(rate) }
        })
    }
}

#[derive(FromRow)]
struct PayoutRow {
    batch: BatchId,
    seq: PayoutKey,
    script: Vec<u8>,
    amount_sat: Sat,
    state: PayoutState,
    txid: Option<Text<Txid>>,
    vout: Option<u32>,
    height: Option<Height>,
    fee_sat: Option<Sat>,
}

#[derive(FromRow)]
struct SpenderRow {
    open_batch: BatchId,
    batch: Option<BatchId>,
    txid: Option<Text<Txid>>,
    raw: Raw,
    fee_sat: Sat,
    change_vout: Option<u32>,
    height: Option<Height>,
}

#[derive(FromRow)]
struct ParentRow {
    id: BatchId,
    is_changed: bool,
    height: Option<Height>,
    txid: Option<Text<Txid>>,
    change_vout: u32,
    change_sat: Sat,
    change_kind: ScriptKind,
}

impl Store {
    /// In order of creation, so a parent comes before its child.
    pub async fn open_batches(&self) -> Result<Vec<OpenBatch>> {
        // One snapshot, in case a command changes a batch between the queries.
        let mut db = self.readers.begin().await?;
        let batches: Vec<OpenBatch> =
            query_as("SELECT * FROM batches WHERE watched").fetch_all(&mut *db).await?;
        let mut batches: BTreeMap<BatchId, OpenBatch> =
            batches.into_iter().map(|batch| (batch.id, batch)).collect();
        if !batches.is_empty() {
            load_payouts(&mut db, &mut batches).await?;
            load_inputs(&mut db, &mut batches).await?;
            load_spenders(&mut db, &mut batches).await?;
        }
        Ok(batches.into_values().collect())
    }

    /// The parent of each held batch, by the held batch's id.
    pub async fn parents(&self) -> Result<BTreeMap<BatchId, Parent>> {
        let rows = query_as(
            "SELECT held.id, parent.height, t.txid, t.change_vout, t.change_sat, t.change_kind,
                    parent.txid IS NOT t.txid OR EXISTS (SELECT 1 FROM transactions WHERE batch = parent.id AND id > t.id)
                    OR parent.state = 'conflicted'
                    OR EXISTS (SELECT 1 FROM spends WHERE outpoint = t.txid || ':' || t.change_vout) AS is_changed
             FROM batches held CROSS JOIN batches parent ON parent.id = held.parent
             CROSS JOIN transactions t ON t.id = (SELECT min(id) FROM transactions WHERE batch = parent.id)
             WHERE held.watched AND held.state = 'held'",
        );
        let parent = |row: ParentRow| match (row.txid, row.height) {
            _ if row.is_changed => (row.id, Parent::Changed),
            (Some(Text(txid)), Some(_)) => {
                let outpoint = OutPoint::new(txid, row.change_vout);
                (
                    row.id,
                    Parent::Confirmed(WalletCoin {
                        outpoint,
                        value: row.change_sat,
                        kind: row.change_kind.into(),
                    }),
                )
            }
            _ => (row.id, Parent::Unconfirmed),
        };
        Ok(rows.fetch_all(&self.readers).await?.into_iter().map(parent).collect())
    }

    /// Each batch that awaits an outside signer, with the transaction to sign.
    pub async fn unsigned(&self) -> Result<Vec<(BatchId, bitcoin::Transaction)>> {
        let rows = query_as(
            "SELECT b.id, t.raw FROM batches b CROSS JOIN transactions t ON t.batch = b.id
             WHERE b.watched AND b.state = 'sent' AND b.height IS NULL AND t.txid IS NULL",
        );
        let rows: Vec<(BatchId, Raw)> = rows.fetch_all(&self.readers).await?;
        Ok(rows.into_iter().map(|(id, raw)| (id, raw.0)).collect())
    }

    /// The number and the batch of the newest transaction made for this batch or for a child of it.
    pub async fn latest_version(&self, id: BatchId) -> Result<Option<(i64, BatchId)>> {
        let latest = query_as(
            "SELECT id, batch FROM transactions
             WHERE batch IN (SELECT ?1 UNION SELECT id FROM batches WHERE watched AND parent = ?1 AND method = 'child')
             ORDER BY id DESC LIMIT 1",
        );
        Ok(latest.bind(id).fetch_optional(&self.readers).await?)
    }

    pub async fn is_bump_pending(&self, id: BatchId) -> Result<bool> {
        Ok(query_scalar("SELECT bump IS NOT NULL FROM batches WHERE id = ?")
            .bind(id)
            .fetch_one(&self.readers)
            .await?)
    }

    pub async fn is_taken(&self, coin: OutPoint) -> Result<bool> {
        let taken = query_scalar(
            "SELECT EXISTS (SELECT 1 FROM batch_inputs WHERE outpoint = ? AND reserved)",
        );
        Ok(taken.bind(Text(coin)).fetch_one(&self.readers).await?)
    }

    /// The coins that batches have taken, and the change that held batches wait for.
    pub async fn reserved(&self) -> Result<HashSet<OutPoint>> {
        let coins = query_scalar(
            "SELECT outpoint FROM batch_inputs INDEXED BY no_coin_is_reserved_twice WHERE reserved
             UNION ALL
             SELECT t.txid || ':' || t.change_vout FROM batches held CROSS JOIN transactions t ON t.batch = held.parent
             WHERE held.watched AND held.state = 'held' AND t.txid IS NOT NULL AND t.change_vout IS NOT NULL",
        );
        let coins: Vec<Text<OutPoint>> = coins.fetch_all(&self.readers).await?;
        Ok(coins.into_iter().map(|coin| coin.0).collect())
    }
}

async fn load_payouts(
    db: &mut SqliteConnection,
    batches: &mut BTreeMap<BatchId, OpenBatch>,
) -> Result<()> {
    let rows = query_as(
        "SELECT p.batch, p.seq, p.script, p.amount_sat, p.state, p.txid, p.vout, p.height, p.fee_sat
         FROM batches b CROSS JOIN batch_payouts m ON m.batch = b.id CROSS JOIN payouts p ON p.seq = m.payout
         WHERE b.watched AND p.batch = b.id ORDER BY b.id, m.payout",
    );
    let rows: Vec<PayoutRow> = rows.fetch_all(db).await?;
    for row in rows {
        let Some(batch) = batches.get_mut(&row.batch) else { continue };
        let fee = row.fee_sat.unwrap_or_default();
        let payment = row.txid.zip(row.vout).map(|(Text(txid), vout)| Payment {
            txid,
            vout,
            height: row.height,
            fee,
        });
        batch.fates.push(match payment {
            Some(payment) if row.state == PayoutState::Confirmed => Fate::Paid(payment),
            _ => Fate::Pending(payment),
        });
        batch.payees.push(Payee {
            key: row.seq,
            script: ScriptBuf::from_bytes(row.script),
            amount: row.amount_sat,
        });
    }
    Ok(())
}

async fn load_inputs(
    db: &mut SqliteConnection,
    batches: &mut BTreeMap<BatchId, OpenBatch>,
) -> Result<()> {
    let rows = query_as(
        "SELECT b.id, outpoint, value_sat, kind FROM batches b CROSS JOIN batch_inputs ON batch = b.id WHERE b.watched",
    );
    let rows: Vec<(BatchId, Text<OutPoint>, Sat, ScriptKind)> = rows.fetch_all(db).await?;
    for (id, Text(outpoint), value, kind) in rows {
        batches.entry(id).and_modify(|batch| {
            batch.inputs.push(WalletCoin { outpoint, value, kind: kind.into() })
        });
    }
    Ok(())
}

async fn load_spenders(
    db: &mut SqliteConnection,
    batches: &mut BTreeMap<BatchId, OpenBatch>,
) -> Result<()> {
    let rows = query_as(
        "SELECT open_batch, t.batch, t.txid, t.raw, t.fee_sat, t.change_vout, t.height FROM (
            SELECT DISTINCT b.id AS open_batch, s.tx FROM batches b CROSS JOIN batch_inputs i ON i.batch = b.id
            CROSS JOIN spends s ON s.outpoint = i.outpoint WHERE b.watched
         ) CROSS JOIN transactions t ON t.id = tx ORDER BY t.id",
    );
    let rows: Vec<SpenderRow> = rows.fetch_all(&mut *db).await?;
    for row in rows {
        let Some(batch) = batches.get_mut(&row.open_batch) else { continue };
        let (txid, transaction) = (row.txid.map(|txid| txid.0), row.raw.0);
        let mut spender = Spender {
            txid,
            transaction,
            fee: row.fee_sat,
            change_vout: row.change_vout,
            height: row.height,
            taken: Vec::new(),
        };
        match row.batch {
            Some(owner) if owner == batch.id => batch.versions.push(spender),
            // Another batch's outputs are all meant for its own payouts.
            Some(_) => batch.rivals.push(Spender {
                taken: (0..spender.transaction.output.len() as u32).collect(),
                fee: Sat::ZERO,
                ..spender
            }),
            None => {
                let claims =
                    query_as("SELECT vout, batch FROM payouts WHERE txid = ? AND batch != ?");
                let claims: Vec<(u32, BatchId)> =
                    claims.bind(row.txid).bind(batch.id).fetch_all(&mut *db).await?;
                // Its fee is booked once, with the first batch that it pays.
                if claims.iter().any(|claim| claim.1 < batch.id) {
                    spender.fee = Sat::ZERO;
                }
                spender.taken = claims.into_iter().map(|claim| claim.0).collect();
                batch.rivals.push(spender);
            }
        }
    }
    Ok(())
}

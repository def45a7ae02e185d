//! Our copy of where the wallet's outgoing transactions stand in the chain.

use bitcoin::{BlockHash, Transaction, Txid};
use sqlx::types::Text;
use sqlx::{SqliteConnection, query, query_scalar};

use super::columns::Raw;
use super::{Result, Store, json_list};
use crate::model::{BatchId, Height, Moment, Sat, ScriptKind};
use crate::plan::transaction::spends;

/// A transaction's block and that block's time, or `None` if it is in no block.
pub type Placing = (Txid, Option<(Height, Moment)>);

/// A version of a batch, or with no batch an outside transaction.
pub(super) struct NewTransaction<'a> {
    pub batch: Option<BatchId>,
    pub txid: Option<Txid>,
    pub transaction: &'a Transaction,
    pub fee: Sat,
    pub change_vout: Option<u32>,
}

impl Store {
    pub async fn unknown_txids(&self, txids: impl IntoIterator<Item = Txid>) -> Result<Vec<Txid>> {
        let unknown = query_scalar(
            "SELECT value FROM json_each(?) WHERE NOT EXISTS (SELECT 1 FROM transactions WHERE txid = value)",
        );
        let unknown: Vec<Text<Txid>> =
            unknown.bind(json_list(txids)).fetch_all(&self.readers).await?;
        Ok(unknown.into_iter().map(|txid| txid.0).collect())
    }

    /// Every transaction that is on record as mined.
    pub async fn mined_txids(&self) -> Result<Vec<Txid>> {
        let mined = query_scalar("SELECT txid FROM transactions WHERE height IS NOT NULL");
        let mined: Vec<Text<Txid>> = mined.fetch_all(&self.readers).await?;
        Ok(mined.into_iter().map(|txid| txid.0).collect())
    }

    /// Records transactions that payoutd did not make, each with its fee.
    pub async fn record_outside(&self, transactions: &[(Transaction, Sat)]) -> Result<()> {
        let mut db = self.write().await?;
        for (transaction, fee) in transactions {
            let txid = Some(transaction.compute_txid());
            let new =
                NewTransaction { batch: None, txid, transaction, fee: *fee, change_vout: None };
            let Some(id) = insert(&mut db, &new).await? else { continue };
            let outputs = transaction
                .output
                .iter()
                .map(|output| (&output.script_pubkey, Sat::from(output.value)));
            query("INSERT INTO outside_outputs SELECT unhex(value ->> 0), value ->> 1, ?, key FROM json_each(?)")
                .bind(id)
                .bind(json_list(outputs))
                .execute(&mut *db)
                .await?;
        }
        Ok(db.commit().await?)
    }

    /// Moves to a new tip. Every batch that shares a coin with a transaction that moved is watched
    /// again, however long ago it was settled. Coins are freed once their batch is final.
    pub async fn advance(
        &self,
        placings: &[Placing],
        (tip, height): (BlockHash, Height),
        final_height: Option<Height>,
    ) -> Result<()> {
        let mut db = self.write().await?;
        let rows =
            placings.iter().map(|(txid, mined)| (txid, mined.map(|m| m.0), mined.map(|m| m.1.0)));
        let moved = query_scalar(
            "UPDATE transactions SET height = value ->> 1, mined_at = value ->> 2 FROM json_each(?)
             WHERE txid = value ->> 0 AND height IS NOT value ->> 1 RETURNING id",
        );
        let moved: Vec<i64> = moved.bind(json_list(rows)).fetch_all(&mut *db).await?;
        query(
            "UPDATE batches SET watched = true WHERE NOT watched AND state = 'confirmed' AND id IN (
                SELECT i.batch FROM json_each(?1) CROSS JOIN spends ON tx = value
                CROSS JOIN batch_inputs i ON i.outpoint = spends.outpoint);
             UPDATE batch_inputs INDEXED BY no_coin_is_reserved_twice SET reserved = false WHERE reserved AND EXISTS (
                SELECT 1 FROM batches WHERE id = batch AND state = 'confirmed' AND NOT watched AND height <= ?2);
             UPDATE wallet SET tip_hash = ?3, tip_height = ?4",
        )
        .bind(json_list(moved))
        .bind(final_height)
        .bind(Text(tip))
        .bind(height)
        .execute(&mut *db)
        .await?;
        Ok(db.commit().await?)
    }
}

/// Returns the row's id, or `None` if the txid is known already.
pub(super) async fn insert(
    db: &mut SqliteConnection,
    new: &NewTransaction<'_>,
) -> Result<Option<i64>> {
    let change = new.change_vout.and_then(|vout| new.transaction.output.get(vout as usize));
    let id = query_scalar(
        "INSERT INTO transactions (batch, txid, raw, fee_sat, change_vout, change_sat, change_kind)
         VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING RETURNING id",
    )
    .bind(new.batch)
    .bind(new.txid.map(Text))
    .bind(Raw(new.transaction.clone()))
    .bind(new.fee)
    .bind(new.change_vout)
    .bind(change.map(|output| Sat::from(output.value)))
    .bind(change.and_then(|output| ScriptKind::of(&output.script_pubkey)))
    .fetch_optional(&mut *db)
    .await?;
    if id.is_some() {
        let link = query("INSERT INTO spends SELECT value, ? FROM json_each(?)");
        link.bind(id).bind(json_list(spends(new.transaction))).execute(db).await?;
    }
    Ok(id)
}

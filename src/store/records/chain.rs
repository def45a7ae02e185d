//! Our copy of the wallet's outgoing transactions, and of where they stand in the chain.

use std::collections::HashSet;

use bitcoin::absolute::LockTime;
use bitcoin::{BlockHash, OutPoint, ScriptBuf, Txid};

use crate::ledger::{Finality, TxKey};
use crate::model::{BatchId, Height, Sat, Timestamp};
use crate::node::Checkpoints;
use crate::plan::transaction::spends;
use crate::store::sql::{Transaction, sql};
use crate::store::{ROWS_PER_STATEMENT, Result, Store};

/// A transaction's block and that block's time, or `None` if it is in no block.
pub type Placing = (Txid, Option<(Height, Timestamp)>);

/// A spend of the wallet's coins that this database did not make, or a deposit that looks like one.
pub struct OutsideTransaction {
    pub transaction: bitcoin::Transaction,
    pub fee: Sat,
    pub mined: Option<(Height, Timestamp)>,
    pub seen_at: Timestamp,
    pub own_vouts: Vec<u32>,
    /// Then its other outputs are no loss. They still block payouts to their addresses, in case the
    /// coins are the wallet's after all.
    pub has_foreign_coins: bool,
    /// A loss that no output shows. It is stored as one more output, with an empty script.
    pub hidden_loss: Sat,
    pub finality: Finality,
}

/// How far the wallet has been read.
pub struct Progress {
    pub tip: BlockHash,
    pub height: Height,
    /// How many of the wallet's transactions were mined or conflicted by then.
    pub settled_count: i64,
    pub checkpoints: Checkpoints,
    pub unconfirmed: HashSet<Txid>,
}

pub(in crate::store) struct NewTransaction<'a> {
    pub batch: Option<BatchId>,
    pub txid: Option<Txid>,
    pub transaction: &'a bitcoin::Transaction,
    pub fee: Sat,
    pub seen_at: Timestamp,
}

impl Store {
    /// Those that are not on record, or whose own outputs are not.
    pub async fn unrecorded(&self, txids: impl IntoIterator<Item = Txid>) -> Result<Vec<Txid>> {
        let unread = sql(
            "SELECT name FROM given WHERE NOT EXISTS (
                SELECT 1 FROM transactions t WHERE t.txid = name
                AND (t.has_foreign_coins OR NOT EXISTS (SELECT 1 FROM outside_outputs o WHERE o.tx = t.id AND o.is_own IS NULL)))
             ORDER BY place",
        );
        Ok(self.readers.all(unread.given("name", txids)).await?)
    }

    /// Those that bring in other people's coins, whichever of the wallet's addresses they pay.
    pub async fn deposits_among(&self, txids: impl IntoIterator<Item = Txid>) -> Result<Vec<Txid>> {
        let deposits = sql("SELECT name FROM given
             WHERE NOT EXISTS (SELECT 1 FROM transactions WHERE txid = name AND NOT has_foreign_coins)");
        Ok(self.readers.all(deposits.given("name", txids)).await?)
    }

    /// The wallet's transactions that were in no block when it was last read.
    pub async fn unconfirmed(&self) -> Result<HashSet<Txid>> {
        let all: Vec<Txid> = self.readers.all(sql("SELECT txid FROM unconfirmed")).await?;
        Ok(all.into_iter().collect())
    }

    /// Whether some batch has ever had one of these coins.
    pub async fn has_had_any(&self, coins: impl Iterator<Item = OutPoint>) -> Result<bool> {
        let had = sql(
            "SELECT EXISTS (SELECT 1 FROM given CROSS JOIN batch_inputs WHERE outpoint = coin)",
        );
        Ok(self.readers.one(had.given("coin", coins)).await?)
    }

    /// The signed transactions that are not yet settled.
    pub async fn open_txids(&self) -> Result<Vec<Txid>> {
        let open = sql(
            "SELECT txid FROM transactions WHERE fate IN ('open', 'written-off') AND txid || '' IS NOT NULL",
        );
        Ok(self.readers.all(open).await?)
    }

    /// The tip when a transaction was made, if it is still awaited and its lock time tells.
    pub async fn awaited_since(&self, txid: Txid) -> Result<Option<Height>> {
        let raw = sql("SELECT raw FROM transactions WHERE txid = $1 AND fate = 'open'");
        let found: Option<bitcoin::Transaction> = self.readers.maybe(raw.bind(txid)).await?;
        let lock_time = found.map(|it| it.lock_time).filter(LockTime::is_block_height);
        Ok(lock_time.map(LockTime::to_consensus_u32).filter(|&height| height > 0))
    }

    pub async fn record_outside(&self, transactions: &[OutsideTransaction]) -> Result<()> {
        let mut db = self.write().await?;
        for outside in transactions {
            record_outside(&mut db, outside).await?;
        }
        db.run(sql("UPDATE wallet SET needs_review = true")).await?;
        Ok(db.commit().await?)
    }

    /// Notes that the wallet may hold payments which are not on record. `advance` ends that.
    pub async fn mark_unread(&self) -> Result<()> {
        self.write_one(sql("UPDATE wallet SET is_unread = true, settled_count = NULL"))
            .await
            .map(drop)
    }

    pub async fn place(&self, placings: &[Placing]) -> Result<()> {
        let mut db = self.write().await?;
        place(&mut db, placings).await?;
        Ok(db.commit().await?)
    }

    /// Moves to a new tip, up to which the wallet has been read whole.
    pub async fn advance(&self, placings: &[Placing], progress: &Progress) -> Result<()> {
        let mut db = self.write().await?;
        place(&mut db, placings).await?;
        let update = sql(
            "UPDATE wallet SET tip_hash = $1, tip_height = $2, settled_count = $3, witnesses = $4, is_unread = false",
        );
        let Progress { tip, height, settled_count, checkpoints, unconfirmed } = progress;
        db.run(update.bind((tip, height, settled_count, checkpoints))).await?;
        let forget = sql("DELETE FROM unconfirmed WHERE txid NOT IN (SELECT name FROM given)");
        db.run(forget.given("name", unconfirmed)).await?;
        let note = sql(
            "INSERT INTO unconfirmed (txid) SELECT name FROM given WHERE true ON CONFLICT DO NOTHING",
        );
        db.run(note.given("name", unconfirmed)).await?;
        Ok(db.commit().await?)
    }
}

async fn record_outside(db: &mut Transaction, outside: &OutsideTransaction) -> Result<()> {
    let OutsideTransaction {
        ref transaction,
        fee,
        mined,
        seen_at,
        ref own_vouts,
        finality,
        has_foreign_coins,
        hidden_loss,
    } = *outside;
    let txid = Some(transaction.compute_txid());
    let known: Option<(TxKey, Option<BatchId>)> =
        db.maybe(sql("SELECT id, batch FROM transactions WHERE txid = $1").bind(txid)).await?;
    let tx = match known {
        // Its signature was imported a moment ago.
        Some((_, Some(_))) => return Ok(()),
        Some((tx, None)) => tx,
        None => {
            let tx = insert(db, &NewTransaction { batch: None, txid, transaction, fee, seen_at })
                .await?;
            let update = sql("UPDATE transactions SET height = $1, mined_at = $2, fate = $3, has_foreign_coins = $5,
                    after_payout = (SELECT last_payout FROM wallet) WHERE id = $4");
            db.run(update.bind((
                mined.map(|m| m.0),
                mined.map(|m| m.1),
                finality,
                tx,
                has_foreign_coins,
            )))
            .await?;
            tx
        }
    };
    let outputs = (0..).zip(&transaction.output).map(|(vout, output)| {
        let is_own = Some(own_vouts.contains(&vout)).filter(|&own| own || !has_foreign_coins);
        (&output.script_pubkey, Sat::from(output.value), is_own)
    });
    let nowhere = ScriptBuf::new();
    let outputs =
        outputs.chain((hidden_loss > Sat::ZERO).then_some((&nowhere, hidden_loss, Some(false))));
    db.run(sql("DELETE FROM outside_outputs WHERE tx = $1").bind(tx)).await?;
    let insert = sql(
        "INSERT INTO outside_outputs (script, amount_sat, tx, vout, is_own) SELECT script, sat, $1, place, is_own FROM given",
    );
    db.run(insert.bind(tx).given("script, sat, is_own", outputs)).await?;
    Ok(())
}

/// A settled transaction that moves is opened again, with all that shares a coin with it.
async fn place(db: &mut Transaction, placings: &[Placing]) -> Result<()> {
    for chunk in placings.chunks(ROWS_PER_STATEMENT) {
        let rows = chunk.iter().map(|(txid, mined)| (txid, mined.map(|m| m.0), mined.map(|m| m.1)));
        let update = sql("UPDATE transactions SET height = block, mined_at = block_time FROM given
             WHERE txid = name AND height IS DISTINCT FROM block RETURNING id, fate");
        let moved: Vec<(TxKey, Finality)> =
            db.all(update.given("name, block, block_time", rows)).await?;
        let settled: Vec<TxKey> = moved
            .into_iter()
            .filter(|(_, finality)| matches!(finality, Finality::Final | Finality::Dead))
            .map(|(tx, _)| tx)
            .collect();
        if !settled.is_empty() {
            let reopen = sql("UPDATE transactions SET fate = 'open',
                    suspect_since = CASE WHEN fate = 'dead' THEN (SELECT revision FROM wallet) ELSE suspect_since END WHERE id IN (
                    SELECT theirs.tx FROM given CROSS JOIN spends mine CROSS JOIN spends theirs
                    WHERE mine.tx = moved AND theirs.outpoint = mine.outpoint) RETURNING id");
            let reopened: Vec<TxKey> = db.all(reopen.given("moved", settled)).await?;
            watch_batches_of(db, &reopened).await?;
        }
    }
    Ok(())
}

/// Has the next cycle look at the batches of these transactions, and of their payouts.
pub(in crate::store) async fn watch_batches_of(
    db: &mut Transaction,
    transactions: &[TxKey],
) -> Result<()> {
    let watch = sql(
        "UPDATE batches SET watched = true WHERE id IN (
            SELECT t.batch FROM given CROSS JOIN transactions t WHERE t.id = named UNION
            SELECT m.adopted_in FROM given CROSS JOIN payments m WHERE m.tx = named UNION
            SELECT p.last_batch FROM given CROSS JOIN payments m CROSS JOIN payouts p WHERE m.tx = named AND p.seq = m.payout)",
    );
    db.run(watch.given("named", transactions)).await?;
    Ok(())
}

pub(in crate::store) async fn insert(
    db: &mut Transaction,
    new: &NewTransaction<'_>,
) -> Result<TxKey> {
    let insert = sql("INSERT INTO transactions (id, batch, txid, raw, fee_sat, seen_at, suspect_since)
         SELECT coalesce(max(id), 0) + 1, $1, $2, $3, $4, $5, (SELECT revision FROM wallet) FROM transactions RETURNING id");
    let tx =
        db.one(insert.bind((new.batch, new.txid, new.transaction, new.fee, new.seen_at))).await?;
    let link = sql("INSERT INTO spends (outpoint, tx) SELECT coin, $1 FROM given");
    db.run(link.bind(tx).given("coin", spends(new.transaction))).await?;
    Ok(tx)
}

//! Loads the records that a cycle must look at, and writes back what it makes of them.

use std::collections::{BTreeMap, BTreeSet};

use bitcoin::{OutPoint, Txid, Weight};

use super::transitions::{move_batch, move_payouts};
use crate::ledger::{
    BatchRecord, BatchStanding, BlockReasons, Finality, Graph, Payment, PayoutRecord, Records,
    Revision, Settlement, Standing, TxKey, TxRecord,
};
use crate::model::{
    Actor, BatchId, CoinType, Payee, PayoutKey, Sat, ScriptKind, Timestamp, WalletCoin,
};
use crate::plan::transaction::{fee_shares, locate};
use crate::store::doubts::{blocks, freezes};
use crate::store::sql::{Record, Row, Transaction, macro_rules_derive, record, sql};
use crate::store::{ROWS_PER_STATEMENT, Result, Store};

macro_rules! entries {
    ($rest:literal) => {
        concat!(
            "SELECT id, batch, txid, raw, fee_sat, sweep_fee_sat, height, fate, is_dismissed FROM transactions ",
            $rest
        )
    };
}

#[macro_rules_derive(record!)]
struct PaymentRow {
    tx: TxKey,
    payout: PayoutKey,
    vout: Option<u32>,
    fee_sat: Option<Sat>,
    adopted_in: Option<BatchId>,
}

impl Record for TxRecord {
    fn read(row: &Row) -> sqlx::Result<Self> {
        Ok(Self {
            key: row.get("id")?,
            batch: row.get("batch")?,
            txid: row.get("txid")?,
            transaction: row.get("raw")?,
            fee: row.get("fee_sat")?,
            sweep_fee: row.get("sweep_fee_sat")?,
            height: row.get("height")?,
            finality: row.get("fate")?,
            is_dismissed: row.get("is_dismissed")?,
            payments: Vec::new(),
            own_vouts: Vec::new(),
            adopted: Vec::new(),
        })
    }
}

impl Record for BatchRecord {
    fn read(row: &Row) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.get("id")?,
            method: row.get("method")?,
            parent: row.get("parent")?,
            created_at: row.get("created_at")?,
            is_recalled: row.get("is_recalled")?,
            bump: row.get("bump")?,
            reason: row.get("reason")?,
            coins: Vec::new(),
            standing: BatchStanding::read(row)?,
        })
    }
}

impl Record for PayoutRecord {
    fn read(row: &Row) -> sqlx::Result<Self> {
        Ok(Self {
            payee: Payee::read(row)?,
            priority: row.get("priority")?,
            deadline: row.get("deadline")?,
            is_approved: row.get("is_approved")?,
            is_transfer: row.get("is_transfer")?,
            is_automatic: row.get("is_automatic")?,
            bears_fee: row.get("bears_fee")?,
            last_batch: row.get("last_batch")?,
            blocks: BlockReasons::default(),
            standing: Standing::read(row)?,
        })
    }
}

impl Store {
    /// All as of one moment, in case a command changes something between the queries.
    pub async fn records(&self) -> Result<Records> {
        let mut db = self.readers.begin_read().await?;
        let revision = db.one(sql("SELECT decisions FROM wallet")).await?;
        let batches = load_batches(&mut db).await?;
        let mut entries = load_entries(&mut db).await?;
        if entries.is_empty() && batches.is_empty() {
            return Ok(Records { revision, ..Records::default() });
        }
        let payments = sql(
            "SELECT tx, payout, vout, fee_sat, adopted_in FROM given CROSS JOIN payments WHERE tx = named",
        );
        let payments: Vec<PaymentRow> = db.all(payments.given("named", entries.keys())).await?;
        let held = sql(
            "SELECT m.payout FROM batches b CROSS JOIN batch_payouts m WHERE b.watched AND b.state = 'held' AND m.batch = b.id",
        );
        let mut keys: BTreeSet<PayoutKey> = db.all(held).await?.into_iter().collect();
        keys.extend(payments.iter().map(|payment| payment.payout));
        let payouts = load_payouts(&mut db, keys).await?;

        let mut unlocated = BTreeSet::new();
        for PaymentRow { tx, payout, vout, fee_sat: fee, adopted_in } in payments {
            unlocated.extend(vout.is_none().then_some(tx));
            let payment =
                Payment { payout, vout: vout.unwrap_or_default(), fee: fee.unwrap_or_default() };
            entries.entry(tx).and_modify(|entry| {
                entry.payments.push(payment);
                entry.adopted.extend(adopted_in.map(|batch| (payout, batch)));
            });
        }
        for entry in entries.values_mut() {
            entry.payments.sort_unstable_by_key(|payment| payment.payout);
            if unlocated.contains(&entry.key) {
                locate_payments(entry, &payouts);
            }
        }
        let coins = batches.values().flat_map(|batch| &batch.coins).map(|coin| coin.outpoint.txid);
        let txids = coins.chain(entries.values().filter_map(|entry| entry.txid)).collect();
        let freezes = freezes::load(&mut db, txids).await?;
        Ok(Records {
            entries: entries.into_values().collect(),
            batches,
            payouts,
            revision,
            freezes,
        })
    }

    /// `false`, and nothing written, if a person has decided on something since `revision`.
    pub async fn settle(
        &self,
        settlement: Settlement,
        revision: Revision,
        now: Timestamp,
    ) -> Result<bool> {
        let Some(mut db) = self.write_at(revision).await? else { return Ok(false) };
        let daemon = Actor::daemon();
        for (key, reasons) in &settlement.blocks {
            blocks::save(&mut db, *key, reasons).await?;
        }
        move_payouts(&mut db, &settlement.payouts, &daemon, now).await?;
        // What a person was being asked about becomes a finding if the payout confirms meanwhile.
        let review = sql(
            "UPDATE wallet SET needs_review = true WHERE EXISTS (
                SELECT 1 FROM given CROSS JOIN suspicions WHERE payout = moved AND NOT is_cleared)
                OR EXISTS (SELECT 1 FROM given CROSS JOIN payouts WHERE seq = moved AND was_cancelled)",
        );
        db.run(review.given("moved", settlement.payouts.iter().map(|(key, _)| key))).await?;
        for (id, standing) in settlement.batches {
            move_batch(&mut db, id, standing, None, (&daemon, now)).await?;
        }
        if settlement.has_second_payment {
            db.run(sql("UPDATE wallet SET needs_review = true")).await?;
        } else if settlement.finalities.iter().any(|&(_, finality)| finality == Finality::Dead) {
            let review = sql("UPDATE wallet SET needs_review = true WHERE EXISTS (
                    SELECT 1 FROM given CROSS JOIN transactions WHERE id = tx AND batch IS NULL)");
            db.run(review.given("tx", settlement.finalities.iter().map(|&(tx, _)| tx))).await?;
        }
        let update = sql("UPDATE transactions SET fate = new_fate FROM given WHERE id = tx");
        db.run(update.given("tx, new_fate", settlement.finalities)).await?;
        db.commit().await?;
        Ok(true)
    }

    /// Begins a write that rests on a ledger, unless that is out of date.
    pub(in crate::store) async fn write_at(
        &self,
        revision: Revision,
    ) -> Result<Option<Transaction>> {
        let mut db = self.write().await?;
        let current: Revision = db.one(sql("SELECT decisions FROM wallet")).await?;
        Ok((current == revision).then_some(db))
    }
}

async fn load_batches(db: &mut Transaction) -> Result<BTreeMap<BatchId, BatchRecord>> {
    let batches: Vec<BatchRecord> = db.all(sql("SELECT * FROM batches WHERE watched")).await?;
    let mut batches: BTreeMap<_, _> = batches.into_iter().map(|batch| (batch.id, batch)).collect();
    let coins = sql(
        "SELECT b.id, outpoint, value_sat, kind, weight FROM batches b CROSS JOIN batch_inputs i
         WHERE b.watched AND i.batch = b.id ORDER BY b.id, outpoint",
    );
    let coins: Vec<(BatchId, OutPoint, Sat, ScriptKind, Option<Weight>)> = db.all(coins).await?;
    for (id, outpoint, value, script, weight) in coins {
        let kind = weight.map_or(script.into(), |weight| CoinType::new(script, weight));
        batches
            .entry(id)
            .and_modify(|batch| batch.coins.push(WalletCoin { outpoint, value, kind }));
    }
    Ok(batches)
}

/// What is not settled, the versions of watched batches and of held ones' parents, and then all that
/// decides the fate of those that are not mined: their rivals, and their parents if those are dead.
async fn load_entries(db: &mut Transaction) -> Result<BTreeMap<TxKey, TxRecord>> {
    let open = sql(entries!(
        "WHERE id IN (
            SELECT id FROM transactions WHERE fate IN ('open', 'written-off') UNION
            SELECT t.id FROM batches b CROSS JOIN transactions t WHERE b.watched AND t.batch = b.id UNION
            SELECT t.id FROM batches b CROSS JOIN transactions t WHERE b.watched AND b.state = 'held' AND t.batch = b.parent)"
    ));
    let mut entries: BTreeMap<TxKey, TxRecord> =
        db.all_with(open, "id").await?.into_iter().collect();
    let unmined =
        entries.values().filter(|entry| entry.height.is_none() && entry.finality != Finality::Dead);
    let coins: BTreeSet<OutPoint> = unmined.flat_map(TxRecord::inputs).collect();
    if !coins.is_empty() {
        let parents: BTreeSet<Txid> = coins.iter().map(|coin| coin.txid).collect();
        let rivals = sql(entries!(
            "WHERE id IN (SELECT tx FROM given CROSS JOIN spends WHERE outpoint = coin) AND fate = 'final'"
        ));
        entries.extend(db.all_with(rivals.given("coin", coins), "id").await?);
        let dead = sql(entries!("WHERE txid IN (SELECT name FROM given) AND fate = 'dead'"));
        entries.extend(db.all_with(dead.given("name", parents), "id").await?);
    }
    let outside: Vec<TxKey> =
        entries.values().filter(|entry| entry.batch.is_none()).map(|entry| entry.key).collect();
    if !outside.is_empty() {
        let own = sql(
            "SELECT tx, vout FROM given CROSS JOIN outside_outputs WHERE tx = named AND is_own",
        );
        let own: Vec<(TxKey, u32)> = db.all(own.given("named", outside)).await?;
        own.into_iter().for_each(|(tx, vout)| {
            _ = entries.entry(tx).and_modify(|entry| entry.own_vouts.push(vout))
        });
    }
    Ok(entries)
}

/// These transactions, their unmined ancestors, and the rivals of both. Nothing else decides whether
/// one has lost a coin. Their payments are left out.
pub(in crate::store) async fn load_graph(
    db: &mut Transaction,
    keys: BTreeSet<TxKey>,
) -> Result<Graph> {
    if keys.is_empty() {
        return Ok(Graph::of(Vec::new()));
    }
    let named = sql(entries!("WHERE id IN (SELECT named FROM given)"));
    let mut generation: Vec<TxRecord> = db.all(named.given("named", keys)).await?;
    let mut entries: BTreeMap<TxKey, TxRecord> = BTreeMap::new();
    while !generation.is_empty() {
        let parents: BTreeSet<Txid> =
            generation.iter().flat_map(TxRecord::inputs).map(|coin| coin.txid).collect();
        entries.extend(generation.into_iter().map(|entry| (entry.key, entry)));
        let unmined = sql(entries!("WHERE txid IN (SELECT name FROM given) AND height IS NULL"));
        generation = db.all(unmined.given("name", parents)).await?;
        generation.retain(|parent| !entries.contains_key(&parent.key));
    }
    let coins: BTreeSet<OutPoint> = entries.values().flat_map(TxRecord::inputs).collect();
    let rivals =
        sql(entries!("WHERE id IN (SELECT tx FROM given CROSS JOIN spends WHERE outpoint = coin)"));
    entries.extend(db.all_with(rivals.given("coin", coins), "id").await?);
    Ok(Graph::of(entries.into_values().collect()))
}

async fn load_payouts(
    db: &mut Transaction,
    keys: BTreeSet<PayoutKey>,
) -> Result<BTreeMap<PayoutKey, PayoutRecord>> {
    let mut payouts = BTreeMap::new();
    for chunk in keys.into_iter().collect::<Vec<_>>().chunks(ROWS_PER_STATEMENT) {
        let read = sql(
            "SELECT seq, script, amount_sat, received_sat, priority, deadline, approved_by IS NOT NULL AS is_approved,
                    subtract_fee AND received_sat IS NULL AS bears_fee, is_transfer, last_batch,
                    is_transfer AND submitted_by = 'daemon' AS is_automatic,
                    state, blocked_for, reason, batch, txid, vout, height, fee_sat, is_signed, is_final
             FROM given CROSS JOIN payouts WHERE seq = payout",
        );
        payouts.extend(db.all_with(read.given("payout", chunk), "seq").await?);
        for (key, reasons) in blocks::load(db, chunk).await? {
            payouts.entry(key).and_modify(|payout: &mut PayoutRecord| payout.blocks = reasons);
        }
    }
    Ok(payouts)
}

/// Format 1 noted the outputs of a batch's current version alone.
fn locate_payments(entry: &mut TxRecord, payouts: &BTreeMap<PayoutKey, PayoutRecord>) {
    let payees: Vec<Payee> =
        entry.payouts().filter_map(|key| Some(payouts.get(&key)?.payee.clone())).collect();
    let found = locate(&payees, &entry.transaction, &[])
        .into_iter()
        .zip(fee_shares(entry.fee - entry.sweep_fee, &payees));
    let payment = |(payee, (vout, fee)): (&Payee, (Option<u32>, Sat))| {
        Some(Payment { payout: payee.key, vout: vout?, fee })
    };
    entry.payments = payees.iter().zip(found).filter_map(payment).collect();
}

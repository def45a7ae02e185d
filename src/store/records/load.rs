//! Loads the records that the ledger judges. Of what the leader has already, only what has changed
//! is read again.

use std::collections::{BTreeMap, BTreeSet};

use bitcoin::{OutPoint, Txid, Weight};

use super::transitions::status_columns;
use crate::ledger::{
    BatchRecord, BatchStatus, BlockReasons, Chain, Finality, Graph, Origin, Outsider, Payment,
    PayoutRecord, Records, Revision, Status, TxKey, TxRecord, in_mempool,
};
use crate::model::{BatchId, CoinType, Height, Payee, PayoutKey, Sat, ScriptKind, WalletCoin};
use crate::plan::transaction::{fee_shares, locate};
use crate::store::columns::as_json;
use crate::store::review::{blocks, freezes};
use crate::store::sql::{Record, Row, Transaction, macro_rules_derive, record, sql};
use crate::store::{ROWS_PER_STATEMENT, Result, Store};

/// What the wallet calls conflicted, and the deposits that have vanished.
type Undone = (BTreeMap<Txid, u32>, BTreeSet<Txid>);
as_json!(Undone);

macro_rules! entries {
    ($rest:literal) => {
        concat!(
            "SELECT id, batch, txid, raw, fee_sat, sweep_fee_sat, height, fate, presence, is_forgotten FROM transactions ",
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
        let origin = match (row.get("batch")?, row.get("txid")?) {
            (Some(batch), Some(txid)) => Origin::Signed(batch, txid),
            (Some(batch), None) => Origin::Unsigned(batch),
            (None, _) => Origin::Outside(
                row.get("txid")?,
                Outsider { is_forgotten: row.get("is_forgotten")?, ..Outsider::default() },
            ),
        };
        Ok(Self {
            key: row.get("id")?,
            origin,
            transaction: row.get("raw")?,
            fee: row.get("fee_sat")?,
            sweep_fee: row.get("sweep_fee_sat")?,
            height: row.get("height")?,
            finality: row.get("fate")?,
            presence: row.get("presence")?,
            payments: Vec::new(),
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
            status: BatchStatus::read(row)?,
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
            held_by: row.get("held_by")?,
            is_cancelled: row.get("was_cancelled")?,
            blocks: BlockReasons::NONE,
            status: Status::read(row)?,
        })
    }
}

impl Store {
    /// Brings `known` up to date, all as of one moment.
    pub async fn records(&self, known: Records) -> Result<Records> {
        load(&mut self.readers.begin_read().await?, known, &[]).await
    }
}

/// Enough to judge these payouts. One that was never signed for needs nothing but itself.
pub(in crate::store) async fn load_around(
    db: &mut Transaction,
    keys: &[PayoutKey],
) -> Result<Records> {
    let payouts = load_payouts(db, keys).await?;
    match payouts.values().any(|payout| payout.last_batch.is_some()) {
        true => load(db, Records::default(), keys).await,
        false => Ok(Records { payouts, ..Records::default() }),
    }
}

/// All that is not settled, and the payouts `also`.
pub(super) async fn load(
    db: &mut Transaction,
    known: Records,
    also: &[PayoutKey],
) -> Result<Records> {
    let look = sql(
        "SELECT revision, coalesce(tip_height, 0), coalesce(confirmations, 4294967295), coalesce(finality, 4294967295), undone FROM wallet",
    );
    let (revision, tip, confirmations, finality, (conflicted, vanished)): (
        Revision,
        Height,
        u32,
        u32,
        Undone,
    ) = db.one(look).await?;
    let chain = Chain { tip, confirmations, finality, conflicted, vanished, ..Chain::default() };
    let (batches, mut entries) = (load_batches(db).await?, load_entries(db).await?);
    if entries.is_empty() && batches.is_empty() && also.is_empty() {
        return Ok(Records { revision, chain, ..Records::default() });
    }
    // What a version pays never changes, unless its fee is corrected.
    let mut unread: BTreeSet<TxKey> = entries.keys().copied().collect();
    for old in known.entries.into_iter().filter(|old| !old.is_outside()) {
        if let Some(entry) = entries.get_mut(&old.key).filter(|entry| entry.fee == old.fee) {
            entry.payments = old.payments;
            unread.remove(&old.key);
        }
    }
    let unlocated = load_payments(db, &mut entries, unread).await?;

    let held = sql(
        "SELECT m.payout FROM batches b CROSS JOIN batch_payouts m WHERE b.watched AND b.state = 'held' AND m.batch = b.id",
    );
    let mut fresh: Vec<PayoutKey> = db.all(held).await?;
    fresh.extend(also);
    let mut payouts = known.payouts;
    if !payouts.is_empty() {
        let touched = sql(
            "SELECT seq FROM payouts WHERE last_batch IS NOT NULL AND NOT is_final AND revision > $1",
        );
        let touched: Vec<PayoutKey> = db.all(touched.bind(known.revision)).await?;
        touched.iter().for_each(|key| _ = payouts.remove(key));
    }
    let mut carried: Vec<PayoutKey> = entries.values().flat_map(TxRecord::payouts).collect();
    carried.sort_unstable();
    payouts.retain(|key, it| it.last_batch.is_some() && carried.binary_search(key).is_ok());
    fresh.extend(carried.into_iter().filter(|key| !payouts.contains_key(key)));
    fresh.sort_unstable();
    fresh.dedup();
    payouts.extend(load_payouts(db, &fresh).await?);

    for tx in unlocated {
        entries.entry(tx).and_modify(|entry| locate_payments(entry, &payouts));
    }
    let coins = batches.values().flat_map(|batch| &batch.coins).map(|coin| coin.outpoint.txid);
    let outside = entries.values().filter(|it| it.is_outside() && !it.is_mined());
    let coins = coins.chain(outside.flat_map(TxRecord::inputs).map(|coin| coin.txid));
    let txids = coins.chain(entries.values().filter_map(|entry| entry.txid())).collect();
    let freezes = freezes::load(db, txids).await?;
    let entries: Vec<_> = entries.into_values().collect();
    let chain = Chain { mempool: in_mempool(&entries), ..chain };
    Ok(Records { entries, batches, payouts, revision, freezes, chain })
}

/// Returns the transactions whose outputs are not on record.
async fn load_payments(
    db: &mut Transaction,
    entries: &mut BTreeMap<TxKey, TxRecord>,
    unread: BTreeSet<TxKey>,
) -> Result<BTreeSet<TxKey>> {
    let payments = sql(
        "SELECT tx, payout, vout, fee_sat, adopted_in FROM given CROSS JOIN payments WHERE tx = named",
    );
    let mut payments: Vec<PaymentRow> = db.all(payments.given("named", unread)).await?;
    payments.sort_unstable_by_key(|payment| payment.payout);
    let mut unlocated = BTreeSet::new();
    for PaymentRow { tx, payout, vout, fee_sat: fee, adopted_in } in payments {
        unlocated.extend(vout.is_none().then_some(tx));
        let payment =
            Payment { payout, vout: vout.unwrap_or_default(), fee: fee.unwrap_or_default() };
        entries.entry(tx).and_modify(|entry| {
            entry.payments.push(payment);
            if let Some(outsider) = entry.outsider_mut() {
                outsider.adopted.extend(adopted_in.map(|batch| (payout, batch)));
            }
        });
    }
    Ok(unlocated)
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
        entries.values().filter(|entry| !entry.is_mined() && entry.finality != Finality::Dead);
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
        entries.values().filter(|entry| entry.is_outside()).map(|entry| entry.key).collect();
    if !outside.is_empty() {
        let noted = sql("SELECT tx, vout, true FROM given CROSS JOIN outside_outputs WHERE tx = named AND is_own
            UNION ALL SELECT tx, vout, false FROM given CROSS JOIN dismissals WHERE tx = named");
        for (tx, vout, is_own) in db.all(noted.given("named", outside)).await? {
            if let Some(it) = entries.get_mut::<TxKey>(&tx).and_then(TxRecord::outsider_mut) {
                if is_own { &mut it.own_vouts } else { &mut it.dismissed }.push(vout);
            }
        }
    }
    Ok(entries)
}

/// These transactions, their unmined ancestors, the rivals of both, and those rivals' own. Nothing else
/// decides whether one has lost a coin, or is a version of another. Their payments are left out.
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
    let mut asked = BTreeSet::new();
    for _ in ["rivals", "their rivals"] {
        let coins: Vec<OutPoint> = entries
            .values()
            .flat_map(TxRecord::inputs)
            .filter(|&coin| asked.insert(coin))
            .collect();
        let rivals = sql(entries!(
            "WHERE id IN (SELECT tx FROM given CROSS JOIN spends WHERE outpoint = coin)"
        ));
        entries.extend(db.all_with(rivals.given("coin", coins), "id").await?);
    }
    let (conflicted, vanished): Undone = db.one(sql("SELECT undone FROM wallet")).await?;
    let mut graph = Graph::of(entries.into_values().collect());
    graph.learn(conflicted, vanished);
    Ok(graph)
}

async fn load_payouts(
    db: &mut Transaction,
    keys: &[PayoutKey],
) -> Result<BTreeMap<PayoutKey, PayoutRecord>> {
    let mut payouts = BTreeMap::new();
    for chunk in keys.chunks(ROWS_PER_STATEMENT) {
        let read = sql(concat!(
            "SELECT seq, script, amount_sat, received_sat, priority, deadline, approved_by IS NOT NULL AS is_approved,
                subtract_fee AND received_sat IS NULL AS bears_fee, is_transfer, last_batch, was_cancelled,
                is_transfer AND submitted_by = 'daemon' AS is_automatic,
                (SELECT b.id FROM batches b WHERE b.id = p.batch AND b.state = 'held') AS held_by,",
            status_columns!(),
            "FROM given CROSS JOIN payouts p WHERE seq = payout"
        ));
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

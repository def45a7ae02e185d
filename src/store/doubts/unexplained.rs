//! Loads the outside outputs by address for the ledger to judge, and blocks the payouts that it names.

use std::collections::{BTreeMap, HashMap};

use bitcoin::ScriptBuf;

use super::blocks;
use crate::ledger::{
    Address, Addressee, BlockReason, Candidate, OutsideOutput, Standing, Suspicion, TxKey,
};
use crate::model::{Payee, PayoutKey, Timestamp};
use crate::store::records::load::load_graph;
use crate::store::sql::{Record, Row, Transaction, record, sql};
use crate::store::{ROWS_PER_STATEMENT, Result, Store};

/// The part of output `o` that payouts do not account for.
macro_rules! unexplained_sat {
    () => {
        " CAST(o.amount_sat - (
            SELECT coalesce(sum(coalesce(m.amount_sat, paid.received_sat, paid.amount_sat)), 0)
            FROM payments m CROSS JOIN payouts paid
            WHERE m.tx = o.tx AND m.vout = o.vout AND paid.seq = m.payout) AS BIGINT) "
    };
}

/// Holds for output `o` of outside transaction `t`, if some of it is unexplained.
macro_rules! is_unexplained {
    () => {
        concat!(
            " t.id = o.tx AND t.fate != 'dead' AND NOT t.is_dismissed AND",
            $crate::store::doubts::unexplained::unexplained_sat!(),
            "> 0 "
        )
    };
}

/// Holds if the transaction of output `o` is neither dead nor dismissed. Unlike a join, it leaves
/// neither database the choice to start from the transactions.
macro_rules! stands {
    () => {
        " (SELECT fate != 'dead' AND NOT is_dismissed FROM transactions WHERE id = o.tx) "
    };
}

pub(in crate::store) use {is_unexplained, unexplained_sat};

record!(OutsideOutput {
    tx,
    txid,
    vout,
    amount_sat,
    unexplained_sat,
    fee_sat,
    height,
    seen_at,
    after_payout
});

impl Record for Addressee {
    fn read(row: &Row) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.get("id")?,
            payee: Payee::read(row)?,
            subtract_fee: row.get("subtract_fee")?,
            standing: Standing::read(row)?,
            has_outside_payment: row.get("has_outside_payment")?,
            created_at: row.get("created_at")?,
            updated_at: row.get("updated_at")?,
        })
    }
}

impl Store {
    /// The payouts that an unexplained output may have paid, and that are not yet blocked for it.
    pub async fn suspects(&self) -> Result<Vec<PayoutKey>> {
        let exposed = sql(concat!(
            "SELECT seq FROM payouts p
             WHERE EXISTS (SELECT 1 FROM outside_outputs) AND state IN ('queued', 'held', 'sent', 'blocked')
               AND height IS NULL AND blocked_for IS DISTINCT FROM 'duplicate'
               AND (SELECT 1 FROM outside_outputs o WHERE o.script = p.script AND",
            stands!(),
            "LIMIT 1) = 1"
        ));
        let exposed: Vec<PayoutKey> = self.readers.all(exposed).await?;
        if exposed.is_empty() {
            return Ok(exposed);
        }
        let addresses = load_addresses(&mut self.readers.begin_read().await?, &exposed).await?;
        Ok(to_block(&addresses).map(|(_, payout)| payout.payee.key).collect())
    }

    /// Blocks those, and notes which outputs were shown for each. Returns the payouts.
    pub async fn block_suspects(&self, now: Timestamp) -> Result<Vec<PayoutKey>> {
        let keys = self.suspects().await?;
        if keys.is_empty() {
            return Ok(keys);
        }
        // Read again, since a person may have decided meanwhile.
        let mut db = self.write().await?;
        let addresses = load_addresses(&mut db, &keys).await?;
        for (address, payout) in to_block(&addresses) {
            let key = payout.payee.key;
            blocks::add(&mut db, key, BlockReason::Duplicate, address.reason(payout), now).await?;
            let note = sql(
                "INSERT INTO suspicions (payout, tx, vout, is_cleared) SELECT $1, tx, vout, false FROM given
                 WHERE true ON CONFLICT (payout, tx, vout) DO UPDATE SET is_passed_over = false",
            );
            let shown = address.suspects(payout).map(|output| (output.tx, output.vout));
            db.run(note.bind(key).given("tx, vout", shown)).await?;
        }
        db.commit().await?;
        Ok(keys)
    }

    pub async fn candidates(&self, key: PayoutKey) -> Result<Vec<Candidate>> {
        let mut db = self.readers.begin_read().await?;
        let address = load_address(&mut db, key).await?;
        let graph = load_graph(&mut db, unmined(&address).collect()).await?;
        Ok(address.payouts.iter().flat_map(|payout| address.candidates(payout, &graph)).collect())
    }
}

fn to_block(addresses: &[Address]) -> impl Iterator<Item = (&Address, &Addressee)> {
    let all = addresses.iter().flat_map(|it| it.payouts.iter().map(move |payout| (it, payout)));
    all.filter(|(address, payout)| address.must_block(payout))
}

pub(in crate::store) fn unmined(address: &Address) -> impl Iterator<Item = TxKey> {
    address.outputs.iter().filter(|output| output.height.is_none()).map(|output| output.tx)
}

/// With this one payout.
pub(in crate::store) async fn load_address(
    db: &mut Transaction,
    key: PayoutKey,
) -> Result<Address> {
    Ok(load_addresses(db, &[key]).await?.pop().unwrap_or_default())
}

/// Every address that has both a payout and an outside output, with all its payouts.
pub(in crate::store) async fn load_shared_addresses(db: &mut Transaction) -> Result<Vec<Address>> {
    let keys = sql(concat!(
        "SELECT p.seq FROM (
            SELECT DISTINCT script FROM outside_outputs o
            WHERE (SELECT 1 FROM payouts WHERE script = o.script LIMIT 1) = 1 AND",
        stands!(),
        ") paid CROSS JOIN payouts p WHERE p.script = paid.script"
    ));
    let keys: Vec<PayoutKey> = db.all(keys).await?;
    load_addresses(db, &keys).await
}

/// The addresses of these payouts, with these alone. Each query goes by one index, so the time grows
/// with what is loaded and not with the wallet's history.
pub(in crate::store) async fn load_addresses(
    db: &mut Transaction,
    keys: &[PayoutKey],
) -> Result<Vec<Address>> {
    let mut addresses: BTreeMap<ScriptBuf, Address> = BTreeMap::new();
    for chunk in keys.chunks(ROWS_PER_STATEMENT) {
        let payouts = sql(
            "SELECT p.*, EXISTS (
                SELECT 1 FROM payments m WHERE m.payout = p.seq
                AND (SELECT batch IS NULL AND fate = 'open' FROM transactions WHERE id = m.tx)) AS has_outside_payment
             FROM given CROSS JOIN payouts p WHERE p.seq = named",
        );
        let payouts: Vec<Addressee> = db.all(payouts.given("named", chunk)).await?;
        let mut suspicions = load_suspicions(db, chunk).await?;
        for payout in payouts {
            let (key, address) =
                (payout.payee.key, addresses.entry(payout.payee.script.clone()).or_default());
            let own = suspicions.remove(&key).into_iter().flatten();
            address.suspicions.extend(own.map(|(tx, vout, it)| ((key, tx, vout), it)));
            address.payouts.push(payout);
        }
    }
    let (scripts, mut addresses): (Vec<_>, Vec<_>) = addresses.into_iter().unzip();
    for (scripts, addresses) in
        scripts.chunks(ROWS_PER_STATEMENT).zip(addresses.chunks_mut(ROWS_PER_STATEMENT))
    {
        // The limit keeps the inner query from being merged into the join.
        let outputs = sql(concat!(
            "SELECT o.*, t.txid, t.fee_sat, t.height, t.seen_at, t.after_payout FROM (
                SELECT place, o.tx, o.vout, o.amount_sat,",
            unexplained_sat!(),
            "AS unexplained_sat FROM given CROSS JOIN outside_outputs o WHERE o.script = destination AND",
            stands!(),
            "LIMIT 9223372036854775807) o CROSS JOIN transactions t WHERE t.id = o.tx"
        ));
        let outputs: Vec<(u32, OutsideOutput)> =
            db.all_with(outputs.given("destination", scripts), "place").await?;
        outputs.into_iter().for_each(|(place, it)| addresses[place as usize].outputs.push(it));
    }
    for address in &mut addresses {
        address.payouts.sort_by_key(|payout| payout.payee.key);
        address.outputs.sort_by_key(|output| (output.tx, output.vout));
    }
    Ok(addresses)
}

async fn load_suspicions(
    db: &mut Transaction,
    keys: &[PayoutKey],
) -> Result<HashMap<PayoutKey, Vec<(TxKey, u32, Suspicion)>>> {
    let read = sql(
        "SELECT payout, tx, vout, is_cleared, is_passed_over FROM given CROSS JOIN suspicions WHERE payout = named",
    );
    let rows: Vec<(PayoutKey, TxKey, u32, bool, bool)> = db.all(read.given("named", keys)).await?;
    let mut by_payout: HashMap<_, Vec<_>> = HashMap::new();
    for (key, tx, vout, is_cleared, is_passed_over) in rows {
        let suspicion = match (is_cleared, is_passed_over) {
            (true, _) => Suspicion::Cleared,
            (_, true) => Suspicion::PassedOver,
            _ => Suspicion::Shown,
        };
        by_payout.entry(key).or_default().push((tx, vout, suspicion));
    }
    Ok(by_payout)
}

/// Keeps the reason of each payout that is in doubt true to the suspects that are left.
pub(in crate::store) async fn restate_reasons(db: &mut Transaction, now: Timestamp) -> Result<()> {
    let in_doubt =
        sql("SELECT seq FROM payouts WHERE state = 'blocked' AND blocked_for = 'duplicate'");
    let in_doubt: Vec<PayoutKey> = db.all(in_doubt).await?;
    let known = blocks::load(db, &in_doubt).await?;
    for address in load_addresses(db, &in_doubt).await? {
        for payout in &address.payouts {
            let (key, reason) = (payout.payee.key, address.reason(payout));
            let mut blocks = known.get(&key).cloned().unwrap_or_default();
            blocks.set(BlockReason::Duplicate, reason.clone());
            let is_signed = payout.standing.is_signed;
            if blocks.in_force(is_signed, false).standing(is_signed).as_ref()
                != Some(&payout.standing)
            {
                blocks::add(db, key, BlockReason::Duplicate, reason, now).await?;
            }
        }
    }
    Ok(())
}

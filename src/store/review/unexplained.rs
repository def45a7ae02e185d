//! Loads the outside outputs by address for the ledger to judge, and blocks the payouts that it names.

use std::collections::BTreeMap;

use bitcoin::ScriptBuf;

use super::blocks;
use crate::ledger::{Address, Addressee, BlockReason, Candidate, OutsideOutput, Status};
use crate::model::{Actor, Payee, PayoutKey, Timestamp};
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

/// Holds unless a person has declared output `o` to be no payout's.
macro_rules! is_undismissed {
    () => {
        " NOT EXISTS (SELECT 1 FROM dismissals d WHERE d.tx = o.tx AND d.vout = o.vout) "
    };
}

/// Holds for output `o` of outside transaction `t`, if some of it is unexplained. A transaction that
/// another has displaced moves no money.
macro_rules! is_unexplained {
    () => {
        concat!(
            " t.id = o.tx AND t.fate != 'dead' AND (t.presence != 'displaced' OR t.height IS NOT NULL) AND",
            $crate::store::review::unexplained::is_undismissed!(),
            "AND",
            $crate::store::review::unexplained::unexplained_sat!(),
            "> 0 "
        )
    };
}

/// Holds if output `o` is neither dead nor dismissed. Unlike a join, it leaves neither database the
/// choice to start from the transactions.
macro_rules! stands {
    () => {
        concat!(is_undismissed!(), "AND (SELECT fate != 'dead' FROM transactions WHERE id = o.tx) ")
    };
}

pub(in crate::store) use {is_undismissed, is_unexplained, unexplained_sat};

record!(OutsideOutput {
    tx,
    txid,
    vout,
    amount_sat,
    unexplained_sat,
    fee_sat,
    height,
    seen_at,
    after_payout,
    suspect_since,
    is_forgotten,
    is_beaten,
    is_replaced
});

impl Record for Addressee {
    fn read(row: &Row) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.get("id")?,
            payee: Payee::read(row)?,
            subtract_fee: row.get("subtract_fee")?,
            status: Status::read(row)?,
            shown_at: row.get("shown_at")?,
            cleared_at: row.get("cleared_at")?,
            passed_over_at: row.get("passed_over_at")?,
            has_outside_payment: row.get("has_outside_payment")?,
            is_matched: row.get("is_matched")?,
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
        Ok(to_block(&addresses).collect())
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
        let keys: Vec<_> = to_block(&addresses).collect();
        for chunk in keys.chunks(ROWS_PER_STATEMENT) {
            let show = sql(
                "UPDATE payouts SET shown_at = (SELECT revision FROM wallet), passed_over_at = 0
                FROM given WHERE seq = named",
            );
            db.run(show.given("named", chunk)).await?;
        }
        let blocks: Vec<_> = keys.iter().map(|&key| (key, BlockReason::Duplicate)).collect();
        blocks::add(&mut db, &blocks, &Actor::daemon(), now).await?;
        db.commit().await?;
        Ok(keys)
    }

    pub async fn candidates(&self, key: PayoutKey) -> Result<Vec<Candidate>> {
        let address = load_addresses(&mut self.readers.begin_read().await?, &[key]).await?.pop();
        Ok(address.and_then(|it| Some(it.candidates(it.payout(key)?))).unwrap_or_default())
    }
}

fn to_block(addresses: &[Address]) -> impl Iterator<Item = PayoutKey> {
    let all =
        addresses.iter().flat_map(|it| it.payouts.iter().filter(|payout| it.must_block(payout)));
    all.map(|payout| payout.payee.key)
}

/// The address of this payout, with those that it must be counted with.
pub(in crate::store) async fn load_address(
    db: &mut Transaction,
    key: PayoutKey,
) -> Result<Address> {
    let others = sql("SELECT other.seq FROM payouts p CROSS JOIN payouts other
        WHERE p.seq = $1 AND other.script = p.script
          AND (other.amount_sat = p.amount_sat OR other.blocked_for = 'duplicate')");
    let keys: Vec<PayoutKey> = db.all(others.bind(key)).await?;
    Ok(load_addresses(db, &keys).await?.pop().unwrap_or_default())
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
    let mut by_script: BTreeMap<ScriptBuf, Vec<Addressee>> = BTreeMap::new();
    for chunk in keys.chunks(ROWS_PER_STATEMENT) {
        let payouts = sql(
            "SELECT p.*, p.reason IS NOT NULL AS has_reason, EXISTS (
                SELECT 1 FROM payments m WHERE m.payout = p.seq
                AND (SELECT (batch IS NULL OR is_forgotten) AND fate = 'open' FROM transactions WHERE id = m.tx)) AS has_outside_payment,
                EXISTS (SELECT 1 FROM payments m WHERE m.payout = p.seq
                AND (SELECT is_forgotten AND fate != 'dead' FROM transactions WHERE id = m.tx)) AS is_matched
             FROM given CROSS JOIN payouts p WHERE p.seq = named",
        );
        for payout in db.all::<Addressee>(payouts.given("named", chunk)).await? {
            by_script.entry(payout.payee.script.clone()).or_default().push(payout);
        }
    }
    let (scripts, payouts): (Vec<_>, Vec<_>) = by_script.into_iter().unzip();
    let mut outputs: Vec<Vec<OutsideOutput>> = scripts.iter().map(|_| Vec::new()).collect();
    for (scripts, outputs) in
        scripts.chunks(ROWS_PER_STATEMENT).zip(outputs.chunks_mut(ROWS_PER_STATEMENT))
    {
        // The limit keeps the inner query from being merged into the join.
        let read = sql(concat!(
            "SELECT o.*, t.txid, t.fee_sat, t.height, t.seen_at, t.after_payout, t.suspect_since, t.is_forgotten,
                false AS is_beaten, false AS is_replaced FROM (
                SELECT place, o.tx, o.vout, o.amount_sat,",
            unexplained_sat!(),
            "AS unexplained_sat FROM given CROSS JOIN outside_outputs o WHERE o.script = destination AND",
            stands!(),
            "LIMIT 9223372036854775807) o CROSS JOIN transactions t WHERE t.id = o.tx AND o.unexplained_sat > 0"
        ));
        let found: Vec<(u32, OutsideOutput)> =
            db.all_with(read.given("destination", scripts), "place").await?;
        found.into_iter().for_each(|(place, output)| outputs[place as usize].push(output));
    }
    let unmined = outputs.iter().flatten().filter(|output| output.height.is_none());
    let graph = load_graph(db, unmined.map(|output| output.tx).collect()).await?;
    Ok(outputs
        .into_iter()
        .zip(payouts)
        .map(|(outputs, to)| Address::new(outputs, to, &graph))
        .collect())
}

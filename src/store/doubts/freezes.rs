//! The coins that are kept from being spent: frozen ones, unscreened deposits and small deposits.

use std::collections::{BTreeSet, HashMap, HashSet};

use bitcoin::{OutPoint, Txid};

use crate::ledger::Freezes;
use crate::model::{Actor, BatchId, CoinName, EventKind, Height, Sat, Timestamp};
use crate::node::{Holdings, IdleCoin, WhyIdle};
use crate::settings::Coins;
use crate::store::events::{self, NewEvent};
use crate::store::records::verdicts::note_decision;
use crate::store::sql::{Transaction, macro_rules_derive, record, sql};
use crate::store::{ROWS_PER_STATEMENT, Result, Store};

const AWAITS_SCREENING: &str = "a new deposit, which awaits screening";

/// A deposit that screening stops.
pub struct Deposit {
    pub outpoint: OutPoint,
    pub address: String,
    pub value: Sat,
}

/// A transaction that spends a named coin, and is mined or still could be.
#[macro_rules_derive(record!)]
pub struct Spender {
    pub outpoint: OutPoint,
    /// `None` while it is with a signer.
    pub txid: Option<Txid>,
    pub height: Option<Height>,
    /// `None` for an outside transaction.
    pub batch: Option<BatchId>,
    /// The version that stands for its batch now, and why that batch waits.
    pub current: Option<Txid>,
    pub reason: Option<String>,
    pub is_newest: bool,
}

impl Store {
    /// Repeating a decision changes nothing. One on a transaction replaces those on its coins.
    pub async fn set_frozen(
        &self,
        coin: CoinName,
        is_frozen: bool,
        note: Option<&str>,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<()> {
        let (mut db, CoinName { txid, vout }) = (self.write().await?, coin);
        let covered = "FROM freezes WHERE txid = $1 AND ($2 IS NULL OR vout = $2)";
        let old = sql(format!("SELECT vout, is_frozen, note {covered}")).bind(txid).bind(vout);
        let old: Vec<(Option<u32>, bool, Option<String>)> = db.all(old).await?;
        let is_repeat = matches!(&old[..], [(at, was_frozen, said)]
            if (*at, *was_frozen) == (vout, is_frozen) && note.is_none_or(|it| said.as_deref() == Some(it)));
        if !is_repeat {
            db.run(sql(format!("DELETE {covered}")).bind(txid).bind(vout)).await?;
            insert(&mut db, [coin].into_iter(), is_frozen, note, now).await?;
            let kind = if is_frozen { EventKind::CoinFrozen } else { EventKind::CoinUnfrozen };
            let note = note.map(str::to_owned);
            let event = NewEvent { txid: Some(txid), vout, note, ..NewEvent::new(kind) };
            events::record_all(&mut db, &[event], actor, now).await?;
            // The next cycle says anew which of these may go to a signer.
            let withhold = sql("UPDATE batches SET to_sign = NULL WHERE watched AND $3
                AND to_sign IN (SELECT tx FROM spends WHERE outpoint BETWEEN $1 AND $2)");
            let (first, last) = bounds(coin);
            db.run(withhold.bind(first).bind(last).bind(is_frozen)).await?;
            note_decision(&mut db).await?;
        }
        Ok(db.commit().await?)
    }

    pub async fn freezes_of(&self, txids: BTreeSet<Txid>) -> Result<Freezes> {
        load(&mut self.readers.begin_read().await?, txids).await
    }

    /// Those of the frozen coins and transactions that have one.
    pub async fn freeze_notes(&self) -> Result<HashMap<CoinName, String>> {
        let notes =
            sql("SELECT txid, vout, note FROM freezes WHERE is_frozen AND note IS NOT NULL");
        let notes: Vec<(Txid, Option<u32>, String)> = self.readers.all(notes).await?;
        Ok(notes.into_iter().map(|(txid, vout, note)| (CoinName { txid, vout }, note)).collect())
    }

    pub async fn spenders_of(&self, coin: CoinName) -> Result<Vec<Spender>> {
        let spenders = sql(
            r#"SELECT s.outpoint, t.txid, t.height, t.batch, b.txid AS "current", b.reason,
                NOT EXISTS (SELECT 1 FROM transactions WHERE batch = t.batch AND id > t.id) AS is_newest
            FROM spends s CROSS JOIN transactions t LEFT JOIN batches b ON b.id = t.batch
            WHERE s.outpoint BETWEEN $1 AND $2 AND t.id = s.tx AND t.fate != 'dead'
                AND (t.height IS NOT NULL OR b.height IS NULL)
            ORDER BY t.id, s.outpoint"#,
        );
        let (first, last) = bounds(coin);
        Ok(self.readers.all(spenders.bind(first).bind(last)).await?)
    }

    /// Each frozen coin with a mined transaction that spends it, and was first seen after the freeze.
    pub async fn spent_though_frozen(&self) -> Result<Vec<(OutPoint, Txid)>> {
        let spent = sql(
            "SELECT s.outpoint, t.txid FROM freezes f CROSS JOIN spends s CROSS JOIN transactions t
            WHERE f.is_frozen AND s.outpoint BETWEEN f.txid || ':' || coalesce(f.vout, 0)
                AND f.txid || ':' || coalesce(f.vout, 9999999999)
                AND t.id = s.tx AND t.height IS NOT NULL AND t.seen_at > f.decided_at
                AND (f.vout IS NOT NULL OR NOT EXISTS (SELECT 1 FROM freezes own
                    WHERE own.txid = f.txid AND own.txid || ':' || own.vout = s.outpoint))
            ORDER BY t.id, s.outpoint",
        );
        Ok(self.readers.all(spent).await?)
    }

    /// Moves the coins that must not be spent to those left alone. Returns the deposits among them
    /// that await screening, and have no record yet. Change is neither screened nor too small.
    pub async fn leave_alone(
        &self,
        holdings: &mut Holdings,
        rules: Coins,
    ) -> Result<Vec<IdleCoin>> {
        self.drop_spent(&mut holdings.left_alone).await?;
        let state = sql("SELECT is_screening, EXISTS (SELECT 1 FROM freezes) FROM wallet");
        let (has_begun, has_records): (bool, bool) = self.readers.one(state).await?;
        let is_screening = rules.screening && has_begun;
        let coins = holdings.spendable.iter().map(|listed| listed.coin);
        let txids = coins.clone().filter(|_| has_records).map(|coin| coin.outpoint.txid);
        let freezes = self.freezes_of(txids.collect()).await?;

        let is_new = |coin| is_screening && freezes.verdict(coin).is_none();
        let doubtful = coins.filter(|coin| is_new(coin.outpoint) || coin.value < rules.min_value);
        let doubtful: BTreeSet<Txid> = doubtful.map(|coin| coin.outpoint.txid).collect();
        let mut deposits = HashSet::new();
        for txids in Vec::from_iter(doubtful).chunks(ROWS_PER_STATEMENT) {
            deposits.extend(self.deposits_among(txids.iter().copied()).await?);
        }

        let mut unscreened = Vec::new();
        holdings.spendable.retain(|listed| {
            let (outpoint, value) = (listed.coin.outpoint, listed.coin.value);
            let is_deposit = deposits.contains(&outpoint.txid);
            let is_unscreened = is_deposit && is_new(outpoint);
            let why = match is_unscreened || freezes.is_frozen(outpoint) {
                true => WhyIdle::Frozen,
                false if is_deposit && value < rules.min_value => WhyIdle::BelowMinValue,
                false => return true,
            };
            holdings.left_alone.push(IdleCoin { outpoint, value, why });
            unscreened.extend(is_unscreened.then_some(IdleCoin { outpoint, value, why }));
            false
        });
        Ok(unscreened)
    }

    /// `earlier` are the coins from before screening began, which it lets pass.
    pub async fn set_screening(
        &self,
        is_on: bool,
        earlier: Vec<OutPoint>,
        now: Timestamp,
    ) -> Result<()> {
        let mut db = self.write().await?;
        let known = load(&mut db, earlier.iter().map(|coin| coin.txid).collect()).await?;
        let earlier: HashSet<_> =
            earlier.into_iter().filter(|&it| known.verdict(it).is_none()).collect();
        insert(&mut db, earlier.into_iter().map(CoinName::from), false, None, now).await?;
        db.run(sql("UPDATE wallet SET is_screening = $1").bind(is_on)).await?;
        Ok(db.commit().await?)
    }

    /// Freezes each with an event, unless a person has decided on it meanwhile.
    pub async fn hold_for_screening(
        &self,
        mut deposits: Vec<Deposit>,
        now: Timestamp,
    ) -> Result<()> {
        let mut db = self.write().await?;
        let known = load(&mut db, deposits.iter().map(|it| it.outpoint.txid).collect()).await?;
        deposits.retain(|deposit| known.verdict(deposit.outpoint).is_none());
        let coins = deposits.iter().map(|deposit| deposit.outpoint.into());
        insert(&mut db, coins, true, Some(AWAITS_SCREENING), now).await?;
        let event = |Deposit { outpoint, address, value }| NewEvent {
            txid: Some(outpoint.txid),
            vout: Some(outpoint.vout),
            output: Some((address, value)),
            detail: Some(AWAITS_SCREENING.to_owned()),
            ..NewEvent::new(EventKind::CoinFrozen)
        };
        let log: Vec<_> = deposits.into_iter().map(event).collect();
        events::record_all(&mut db, &log, &Actor::daemon(), now).await?;
        Ok(db.commit().await?)
    }
}

/// The first and the last outpoint that it covers, as they are stored.
fn bounds(coin: CoinName) -> (String, String) {
    match coin.vout {
        Some(_) => (coin.to_string(), coin.to_string()),
        None => (format!("{coin}:0"), format!("{coin}:9999999999")),
    }
}

/// What was decided on these transactions and their coins.
pub(in crate::store) async fn load(db: &mut Transaction, txids: BTreeSet<Txid>) -> Result<Freezes> {
    let mut freezes = Freezes::default();
    for chunk in Vec::from_iter(txids).chunks(ROWS_PER_STATEMENT) {
        let read =
            sql("SELECT txid, vout, is_frozen FROM given CROSS JOIN freezes WHERE txid = name");
        let rows: Vec<(Txid, Option<u32>, bool)> = db.all(read.given("name", chunk)).await?;
        freezes.0.extend(rows.into_iter().map(|(txid, vout, is)| (CoinName { txid, vout }, is)));
    }
    Ok(freezes)
}

async fn insert(
    db: &mut Transaction,
    coins: impl Iterator<Item = CoinName>,
    is_frozen: bool,
    note: Option<&str>,
    now: Timestamp,
) -> Result<()> {
    for chunk in Vec::from_iter(coins).chunks(ROWS_PER_STATEMENT) {
        let insert = sql("INSERT INTO freezes (txid, vout, is_frozen, note, decided_at)
            SELECT name, output, $1, $2, $3 FROM given");
        let rows = chunk.iter().map(|coin| (coin.txid, coin.vout));
        db.run(insert.bind(is_frozen).bind(note).bind(now).given("name, output", rows)).await?;
    }
    Ok(())
}

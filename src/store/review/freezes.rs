//! The coins that are kept from being spent: frozen ones, unscreened deposits and small deposits.

use std::collections::{BTreeSet, HashMap, HashSet};

use bitcoin::{OutPoint, Txid};

use super::inheritance::{pass_on, take_back};
use crate::ledger::{FreezeReason, Freezes};
use crate::model::{Actor, BatchId, CoinName, EventKind, Height, Sat, Timestamp};
use crate::node::{Holdings, IdleCoin, WhyIdle};
use crate::settings::Coins;
use crate::store::events::{self, NewEvent};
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
        what: (CoinName, FreezeReason),
        is_frozen: bool,
        note: Option<&str>,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<()> {
        let mut db = self.write().await?;
        decide(&mut db, what, is_frozen, note, (actor, now)).await?;
        Ok(db.commit().await?)
    }

    /// The coins that payoutd has locked in the node, and whether any coin is frozen.
    pub async fn locks(&self) -> Result<(Vec<OutPoint>, bool)> {
        let any = sql("SELECT EXISTS (SELECT 1 FROM freezes WHERE is_frozen)");
        Ok((
            self.readers.all(sql("SELECT outpoint FROM locks")).await?,
            self.readers.one(any).await?,
        ))
    }

    pub async fn note_locks(&self, coins: &[OutPoint], is_locked: bool) -> Result<()> {
        let statement = match is_locked {
            true => "INSERT INTO locks SELECT coin FROM given WHERE true ON CONFLICT DO NOTHING",
            false => "DELETE FROM locks WHERE outpoint IN (SELECT coin FROM given)",
        };
        for chunk in coins.chunks(ROWS_PER_STATEMENT) {
            self.write_one(sql(statement).given("coin", chunk)).await?;
        }
        Ok(())
    }

    pub async fn freezes_of(&self, txids: BTreeSet<Txid>) -> Result<Freezes> {
        load(&mut self.readers.begin_read().await?, txids).await
    }

    /// What there is to say of each frozen coin and transaction, a person's freeze before screening.
    pub async fn freeze_notes(&self) -> Result<HashMap<CoinName, String>> {
        let notes = sql(format!(
            "SELECT txid, vout, coalesce('it comes from ' || source, note) FROM freezes WHERE is_frozen
             AND (source IS NOT NULL OR note IS NOT NULL AND ({} OR reason = 'screening')) ORDER BY reason DESC",
            self.shows_notes
        ));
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
        Ok(self.readers.all(spenders.bind((first, last))).await?)
    }

    /// Each frozen coin with a mined transaction that spends it, and was first seen after the freeze.
    /// One of ours that only stopped a payment does not count.
    pub async fn spent_though_frozen(&self) -> Result<Vec<(OutPoint, Txid)>> {
        let spent = sql(
            "SELECT DISTINCT s.outpoint, t.txid FROM freezes f CROSS JOIN spends s CROSS JOIN transactions t
            WHERE f.is_frozen AND s.outpoint BETWEEN f.txid || ':' || coalesce(f.vout, 0)
                AND f.txid || ':' || coalesce(f.vout, 9999999999)
                AND t.id = s.tx AND t.height IS NOT NULL AND t.seen_at > f.decided_at
                AND (t.batch IS NULL OR EXISTS (SELECT 1 FROM payments WHERE tx = t.id)
                    OR NOT EXISTS (SELECT 1 FROM batch_payouts WHERE batch = t.batch))
                AND (f.vout IS NOT NULL OR NOT EXISTS (SELECT 1 FROM freezes own
                    WHERE own.txid = f.txid AND own.reason = f.reason AND own.txid || ':' || own.vout = s.outpoint))
            ORDER BY s.outpoint",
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
        let locked = holdings.left_alone.iter().filter(|coin| coin.why == WhyIdle::Locked);
        let coins = holdings.spendable.iter().map(|it| (it.coin.outpoint, it.coin.value));
        let coins: Vec<_> = coins.chain(locked.map(|coin| (coin.outpoint, coin.value))).collect();
        let txids = coins.iter().filter(|_| has_records).map(|(coin, _)| coin.txid);
        let freezes = self.freezes_of(txids.collect()).await?;

        let is_new =
            |coin| is_screening && freezes.verdict(coin, FreezeReason::Screening).is_none();
        let doubtful =
            coins.iter().filter(|&&(coin, value)| is_new(coin) || value < rules.min_value);
        let doubtful: BTreeSet<Txid> = doubtful.map(|(coin, _)| coin.txid).collect();
        let mut deposits = HashSet::new();
        for txids in Vec::from_iter(doubtful).chunks(ROWS_PER_STATEMENT) {
            deposits.extend(self.deposits_among(txids.iter().copied()).await?);
        }

        let mut unscreened = Vec::new();
        let mut judge = |outpoint: OutPoint, value| {
            let is_deposit = deposits.contains(&outpoint.txid);
            let idle = |why| IdleCoin { outpoint, value, why };
            if is_deposit && is_new(outpoint) {
                unscreened.push(idle(WhyIdle::Frozen));
            } else if !freezes.is_frozen(outpoint) {
                return (is_deposit && value < rules.min_value)
                    .then(|| idle(WhyIdle::BelowMinValue));
            }
            Some(idle(WhyIdle::Frozen))
        };
        for coin in holdings.left_alone.iter_mut().filter(|coin| coin.why == WhyIdle::Locked) {
            *coin = judge(coin.outpoint, coin.value).unwrap_or(*coin);
        }
        holdings.spendable.retain(|listed| {
            let idle = judge(listed.coin.outpoint, listed.coin.value);
            holdings.left_alone.extend(idle);
            idle.is_none()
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
        let is_new = |&coin: &OutPoint| known.verdict(coin, FreezeReason::Screening).is_none();
        let earlier: BTreeSet<_> = earlier.into_iter().filter(is_new).collect();
        let earlier: Vec<_> = earlier.into_iter().map(CoinName::from).collect();
        insert(&mut db, &earlier, (FreezeReason::Screening, false), None, now).await?;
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
        deposits
            .retain(|deposit| known.verdict(deposit.outpoint, FreezeReason::Screening).is_none());
        let coins: Vec<_> = deposits.iter().map(|deposit| deposit.outpoint.into()).collect();
        insert(&mut db, &coins, (FreezeReason::Screening, true), Some(AWAITS_SCREENING), now)
            .await?;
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

pub(in crate::store) async fn decide(
    db: &mut Transaction,
    (coin, reason): (CoinName, FreezeReason),
    is_frozen: bool,
    note: Option<&str>,
    (actor, now): (&Actor, Timestamp),
) -> Result<()> {
    let CoinName { txid, vout } = coin;
    let covered = |statement: &str, rest: &str| {
        let covered = "WHERE txid = $1 AND ($2 IS NULL OR vout = $2) AND reason = $3";
        sql(format!("{statement} {covered} {rest}")).bind((txid, vout, reason))
    };
    let old =
        covered("SELECT vout, is_frozen, note FROM freezes", "AND (source IS NULL OR is_frozen)");
    let old: Vec<(Option<u32>, bool, Option<String>)> = db.all(old).await?;
    let inherited = covered("SELECT count(*) FROM freezes", "AND source IS NOT NULL AND is_frozen");
    let is_repeat = db.one::<i64>(inherited).await? == 0
        && matches!(&old[..], [(at, was_frozen, said)]
                if (*at, *was_frozen) == (vout, is_frozen) && note.is_none_or(|it| said.as_deref() == Some(it)));
    if !is_repeat {
        db.run(covered("DELETE FROM freezes", "AND source IS NULL")).await?;
        insert(db, &[coin], (reason, is_frozen), note, now).await?;
        if is_frozen {
            pass_on(db, Some(txid), now).await?;
        } else {
            // What had passed to it stays on record, so that it does not pass again.
            db.run(covered("UPDATE freezes SET is_frozen = false", "")).await?;
            take_back(db, txid).await?;
        }
        let kind = if is_frozen { EventKind::CoinFrozen } else { EventKind::CoinUnfrozen };
        let (detail, note) = (Some(reason.to_string()), note.map(str::to_owned));
        let event = NewEvent { txid: Some(txid), vout, detail, note, ..NewEvent::new(kind) };
        events::record_all(db, &[event], actor, now).await?;
        db.run(sql("UPDATE wallet SET frozen_at = revision, nudges = nudges + 1")).await?;
    }
    Ok(())
}

/// The first and the last outpoint that it covers, as they are stored.
pub(super) fn bounds(coin: CoinName) -> (String, String) {
    match coin.vout {
        Some(_) => (coin.to_string(), coin.to_string()),
        None => (format!("{coin}:0"), format!("{coin}:9999999999")),
    }
}

/// What was decided on these transactions and their coins.
pub(in crate::store) async fn load(db: &mut Transaction, txids: BTreeSet<Txid>) -> Result<Freezes> {
    let mut freezes = Freezes::default();
    for chunk in Vec::from_iter(txids).chunks(ROWS_PER_STATEMENT) {
        let read = sql(
            "SELECT txid, vout, reason, is_frozen FROM given CROSS JOIN freezes WHERE txid = name",
        );
        let rows: Vec<(Txid, _, _, bool)> = db.all(read.given("name", chunk)).await?;
        // It may have passed to one transaction from several coins.
        for (txid, vout, reason, is_frozen) in rows {
            *freezes.0.entry((CoinName { txid, vout }, reason)).or_default() |= is_frozen;
        }
    }
    Ok(freezes)
}

async fn insert(
    db: &mut Transaction,
    coins: &[CoinName],
    (reason, is_frozen): (FreezeReason, bool),
    note: Option<&str>,
    now: Timestamp,
) -> Result<()> {
    // A replacement of a deposit is screened like any other.
    let is_replaceable = is_frozen && reason == FreezeReason::Manual;
    for chunk in coins.chunks(ROWS_PER_STATEMENT) {
        let insert = sql(
            "INSERT INTO freezes (txid, vout, reason, is_frozen, is_replaceable, note, decided_at)
            SELECT name, output, $1, $2, $3, $4, $5 FROM given",
        );
        let insert = insert.bind((reason, is_frozen, is_replaceable, note, now));
        db.run(insert.given("name, output", chunk.iter().map(|coin| (coin.txid, coin.vout))))
            .await?;
    }
    Ok(())
}

//! Rule 15: a freeze follows the money, to the replacements of a deposit and to every spend of a coin.

use std::collections::BTreeSet;

use bitcoin::{OutPoint, Txid};

use super::freezes::{bounds, load};
use crate::ledger::FreezeReason;
use crate::model::{Actor, CoinName, EventKind, Timestamp};
use crate::store::events::{self, NewEvent};
use crate::store::sql::{Transaction, sql};
use crate::store::{Result, Store};

/// A freeze that passes from `source` to `coin`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Heir {
    pub coin: CoinName,
    pub source: CoinName,
    pub reason: FreezeReason,
}

impl Store {
    /// What a person has frozen, or that has passed to, in a transaction that could still be replaced.
    /// With each comes the coin that the person named. Every version inherits from that one, since
    /// versions that inherited from each other would stay frozen after its release.
    pub async fn replaceable_freezes(&self) -> Result<Vec<(CoinName, CoinName)>> {
        let open = sql(
            "SELECT DISTINCT txid, vout, source FROM freezes WHERE is_frozen AND is_replaceable",
        );
        let with_source = |(txid, vout, source): (_, _, Option<CoinName>)| {
            let coin = CoinName { txid, vout };
            (coin, source.unwrap_or(coin))
        };
        Ok(self.readers.all(open).await?.into_iter().map(with_source).collect())
    }

    /// Passes the freezes on to these replacements, and to all spends. Nothing can replace the `settled`
    /// transactions any more.
    pub async fn follow_freezes(
        &self,
        replacements: Vec<Heir>,
        settled: &[Txid],
        now: Timestamp,
    ) -> Result<()> {
        // Mostly there is nothing to write.
        let mut read = self.readers.begin_read().await?;
        let replacements = not_yet_passed(&mut read, replacements).await?;
        if replacements.is_empty()
            && settled.is_empty()
            && spenders(&mut read, None).await?.is_empty()
        {
            return Ok(());
        }
        drop(read);
        let mut db = self.write().await?;
        // A person may have released the deposit meanwhile.
        let known =
            load(&mut db, replacements.iter().map(|heir| heir.source.txid).collect()).await?;
        let stands = |heir: &Heir| known.verdict(heir.source, heir.reason) == Some(true);
        insert(&mut db, replacements.into_iter().filter(stands).collect(), true, now).await?;
        pass_on(&mut db, None, now).await?;
        let settle =
            sql("UPDATE freezes SET is_replaceable = false WHERE txid IN (SELECT name FROM given)");
        db.run(settle.given("name", settled)).await?;
        db.run(sql("UPDATE wallet SET frozen_at = revision")).await?;
        Ok(db.commit().await?)
    }
}

/// From the frozen coins of one transaction, or from all, through every generation of spends.
pub(in crate::store) async fn pass_on(
    db: &mut Transaction,
    from: Option<Txid>,
    now: Timestamp,
) -> Result<()> {
    let mut heirs = spenders(db, from.map(|txid| [txid].into())).await?;
    while !heirs.is_empty() {
        let next = heirs.iter().map(|heir| heir.coin.txid).collect();
        insert(db, heirs, false, now).await?;
        heirs = spenders(db, Some(next)).await?;
    }
    Ok(())
}

/// Lifts what has passed on from the coins of this transaction that are no longer frozen.
pub(super) async fn take_back(db: &mut Transaction, released: Txid) -> Result<()> {
    let mut released = vec![released];
    while let Some(txid) = released.pop() {
        let (known, whole) = (load(db, [txid].into()).await?, CoinName { txid, vout: None });
        let passed =
            sql("SELECT DISTINCT source, reason FROM freezes WHERE source BETWEEN $1 AND $2");
        let passed: Vec<(CoinName, FreezeReason)> =
            db.all(passed.bind((whole, bounds(whole).1))).await?;
        for (source, reason) in
            passed.into_iter().filter(|it| known.verdict(it.0, it.1) != Some(true))
        {
            let lift = sql("DELETE FROM freezes WHERE source = $1 AND reason = $2 RETURNING txid");
            released.extend(db.all::<Txid>(lift.bind((source, reason))).await?);
        }
    }
    Ok(())
}

/// The transactions that spend a frozen coin, and to which its freeze has yet to pass.
async fn spenders(db: &mut Transaction, of: Option<BTreeSet<Txid>>) -> Result<Vec<Heir>> {
    let find = |sources: &str| {
        sql(format!(
            "SELECT DISTINCT t.txid, s.outpoint, f.reason FROM {sources} AND f.is_frozen
             AND s.outpoint BETWEEN f.txid || ':' || coalesce(f.vout, 0) AND f.txid || ':' || coalesce(f.vout, 9999999999)
             AND t.id = s.tx AND t.txid || '' IS NOT NULL AND t.fate != 'dead' ORDER BY t.txid, s.outpoint"
        ))
    };
    let tables = "freezes f CROSS JOIN spends s CROSS JOIN transactions t";
    let find = match of {
        Some(txids) => {
            find(&format!("given CROSS JOIN {tables} WHERE f.txid = name")).given("name", txids)
        }
        None => find(&format!("{tables} WHERE true")),
    };
    let found: Vec<(Txid, OutPoint, FreezeReason)> = db.all(find).await?;
    // One coin of a frozen transaction may have been released.
    let known = load(db, found.iter().map(|(_, coin, _)| coin.txid).collect()).await?;
    let found =
        found.into_iter().filter(|&(_, coin, reason)| known.verdict(coin, reason) == Some(true));
    let heir = |(txid, coin, reason): (_, OutPoint, _)| Heir {
        coin: CoinName { txid, vout: None },
        source: coin.into(),
        reason,
    };
    not_yet_passed(db, found.map(heir).collect()).await
}

/// Nor does a freeze pass back to where it came from.
async fn not_yet_passed(db: &mut Transaction, heirs: Vec<Heir>) -> Result<Vec<Heir>> {
    if heirs.is_empty() {
        return Ok(heirs);
    }
    let new = sql(
        "SELECT place FROM given WHERE NOT EXISTS (SELECT 1 FROM freezes WHERE txid = name AND source = origin AND reason = why)
         AND substr(origin, 1, 64) != name ORDER BY place",
    );
    let rows = heirs.iter().map(|heir| (heir.coin.txid, heir.source, heir.reason));
    let new: Vec<u32> = db.all(new.given("name, origin, why", rows)).await?;
    Ok(new.into_iter().map(|place| heirs[place as usize]).collect())
}

async fn insert(
    db: &mut Transaction,
    heirs: Vec<Heir>,
    is_replaceable: bool,
    now: Timestamp,
) -> Result<()> {
    let rows = || heirs.iter().map(|it| (it.coin.txid, it.coin.vout, it.source, it.reason));
    // An earlier release of one of its coins did not have this freeze in view.
    let overrule = sql("DELETE FROM freezes WHERE NOT is_frozen AND source IS NULL
        AND txid IN (SELECT name FROM given) AND (txid, reason) IN (SELECT name, why FROM given)");
    db.run(overrule.given("name, output, origin, why", rows())).await?;
    let insert = sql(
        "INSERT INTO freezes (txid, vout, source, reason, is_frozen, is_replaceable, decided_at)
        SELECT name, output, origin, why, true, $1, $2 FROM given",
    );
    db.run(insert.bind((is_replaceable, now)).given("name, output, origin, why", rows())).await?;
    let event = |heir: &Heir| NewEvent {
        txid: Some(heir.coin.txid),
        vout: heir.coin.vout,
        detail: Some(format!("{}: it comes from {}", heir.reason, heir.source)),
        ..NewEvent::new(EventKind::CoinFrozen)
    };
    events::record_all(db, &Vec::from_iter(heirs.iter().map(event)), &Actor::daemon(), now).await
}

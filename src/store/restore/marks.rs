//! What the leader leaves in the node's wallet, and what a restored database takes from there.

use std::collections::HashSet;

use bitcoin::{OutPoint, Script, ScriptBuf};

use super::{load, renumber, save, stamp};
use crate::ledger::{
    BlockReason, FreezeReason, Memory, Restore, Stamp, Stops, WalletMark, Witness, digest,
};
use crate::model::{Actor, CoinName, EventKind, PayoutKey, Timestamp};
use crate::store::review::{blocks, freezes};
use crate::store::sql::{Transaction, sql};
use crate::store::{Result, Store, events};

/// A client should not submit a cancelled payout again. In case it does, the last so many are kept.
const KEPT_CANCELLATIONS: i64 = 500;
const KEPT: &str = "it was stopped after the copy was made, which the node's wallet has kept";

impl Store {
    /// Gives the next mark this nonce, or makes the last one again if that never reached the wallet.
    /// `locked` are all the wallet's locks.
    pub async fn make_mark(
        &self,
        nonce: Option<u32>,
        locked: &[OutPoint],
        now: Timestamp,
    ) -> Result<Option<WalletMark>> {
        let mut db = self.write().await?;
        if load(&mut db).await?.is_some() {
            return Ok(None);
        }
        let last = stamp(&mut db).await?;
        let stamp = nonce.map_or(last, |nonce| Stamp { number: last.number + 1, nonce });
        let number = sql("UPDATE wallet SET mark_number = $1, mark_nonce = $2");
        db.run(number.bind((stamp.number, stamp.nonce))).await?;
        let mark = note_mark(&mut db, stamp, locked, now).await?;
        Ok(db.commit().await.map(|()| Some(mark))?)
    }

    /// A database may be put back during its restore too. So this takes in the stops of a later copy
    /// that the wallet has kept, and returns those of this one unless the wallet has them.
    pub async fn next_interim(
        &self,
        found: Option<WalletMark>,
        mark: Option<&WalletMark>,
        locked: &[OutPoint],
        now: Timestamp,
    ) -> Result<Option<WalletMark>> {
        let mut db = self.write().await?;
        // The next mark of any database outdates it.
        let stamp = mark.map(|it| it.stamp).unwrap_or_default();
        let events = sql("SELECT marked_event, (SELECT max(seq) FROM events) FROM wallet");
        let (marked, last): (i64, i64) = db.one(events).await?;
        match found.filter(|it| it.stamp == stamp) {
            Some(WalletMark { last_event, stops: Some(stops), .. }) if last_event > marked => {
                revoke(&mut db, |hash| stops.has_revoked(hash), i64::MAX, now).await?;
                stop_again(&mut db, &stops, locked, now).await?;
            }
            Some(mark) if mark.last_event == last => return Ok(None),
            _ => {}
        }
        let mark = note_mark(&mut db, stamp, locked, now).await?;
        Ok(db.commit().await.map(|()| Some(mark))?)
    }

    /// Takes in the stops that the wallet has kept. If it has kept none, any token may have been revoked.
    pub async fn remember(
        &self,
        mark: Option<&WalletMark>,
        locked: &[OutPoint],
        now: Timestamp,
    ) -> Result<()> {
        let mut db = self.write().await?;
        let Some(restore) = load(&mut db).await? else { return Ok(()) };
        let vouches = matches!(
            stamp(&mut db).await?.witnessed_by(mark),
            Witness::Current | Witness::Overtaken
        );
        let stops = mark.and_then(|mark| mark.stops.as_ref());
        let memory = match mark.zip(stops).filter(|_| vouches) {
            Some((mark, stops)) => Memory::Kept { stamp: mark.stamp, is_paused: stops.is_paused },
            None => Memory::Lost { number: mark.map_or(0, |mark| mark.stamp.number) },
        };
        if memory == restore.memory {
            return Ok(());
        }
        let first_event = match mark.map(|mark| mark.last_event) {
            Some(last) if last >= restore.first_event && restore.memory == Memory::Unread => {
                renumber(&mut db, restore.first_event, last, now).await?
            }
            _ => restore.first_event,
        };
        let is_lost = matches!(memory, Memory::Lost { .. });
        revoke(
            &mut db,
            |hash| is_lost || stops.is_some_and(|it| it.has_revoked(hash)),
            first_event,
            now,
        )
        .await?;
        save(&mut db, &Restore { memory, first_event, ..restore }).await?;
        if let Some(stops) = stops {
            stop_again(&mut db, stops, locked, now).await?;
        }
        Ok(db.commit().await?)
    }
}

async fn note_mark(
    db: &mut Transaction,
    stamp: Stamp,
    locked: &[OutPoint],
    now: Timestamp,
) -> Result<WalletMark> {
    let note = sql(
        "UPDATE wallet SET marked_event = (SELECT coalesce(max(seq), 0) FROM events) RETURNING marked_event, paused",
    );
    let (last_event, is_paused) = db.one(note).await?;

    let digests = |named: Vec<(String, ScriptBuf)>| {
        named.into_iter().map(|(id, script)| digest(id.as_bytes(), &script))
    };
    let stopped = sql(
        "SELECT DISTINCT id, script FROM blocks CROSS JOIN payouts WHERE cause IN ('manual', 'recalled') AND seq = payout",
    );
    let mut payouts: Vec<String> = db.all(sql("SELECT digest FROM kept_blocks")).await?;
    payouts.extend(digests(db.all(stopped).await?));
    let cancelled = sql(
        "SELECT id, script FROM payouts WHERE state = 'cancelled' AND NOT is_transfer ORDER BY seq DESC LIMIT $1",
    );
    let revoked: Vec<Vec<u8>> =
        db.all(sql("SELECT hash FROM tokens WHERE revoked_at IS NOT NULL")).await?;
    let frozen = sql("SELECT txid || coalesce(':' || vout, '') FROM freezes
            WHERE is_frozen AND reason = 'manual' AND source IS NULL");
    let ours: HashSet<OutPoint> =
        db.all(sql("SELECT outpoint FROM locks")).await?.into_iter().collect();
    let stops = Stops {
        is_paused,
        payouts,
        cancelled: digests(db.all(cancelled.bind(KEPT_CANCELLATIONS)).await?).collect(),
        tokens: revoked.iter().map(|hash| digest(hash, Script::new())).collect(),
        frozen: db.all(frozen).await?,
        their_locks: locked.iter().copied().filter(|coin| !ours.contains(coin)).collect(),
    };
    Ok(WalletMark { stamp, at: now.0, last_event, stops: Some(stops) })
}

/// Tokens that were made from `first_event` on are new, and stay.
async fn revoke(
    db: &mut Transaction,
    is_revoked: impl Fn(&[u8]) -> bool,
    first_event: i64,
    now: Timestamp,
) -> Result<()> {
    let live = sql("SELECT name, hash FROM tokens t WHERE revoked_at IS NULL AND NOT EXISTS (
        SELECT 1 FROM events WHERE seq >= $1 AND type = 'token.created' AND detail = t.name)");
    let live: Vec<(String, Vec<u8>)> = db.all(live.bind(first_event)).await?;
    for (name, _) in live.iter().filter(|(_, hash)| is_revoked(hash)) {
        db.run(sql("UPDATE tokens SET revoked_at = $1 WHERE name = $2").bind((now, name))).await?;
        events::record(db, EventKind::TokenRevoked, Some(name), &Actor::daemon(), now).await?;
    }
    Ok(())
}

async fn stop_again(
    db: &mut Transaction,
    stops: &Stops,
    locked: &[OutPoint],
    now: Timestamp,
) -> Result<()> {
    let daemon = Actor::daemon();
    if let Some(mut restore) = load(db).await? {
        restore.cancelled.extend(stops.cancelled.iter().cloned());
        save(db, &restore).await?;
    }
    let keep = sql(
        "INSERT INTO kept_blocks SELECT DISTINCT name FROM given WHERE true ON CONFLICT DO NOTHING",
    );
    db.run(keep.given("name", stops.payouts.iter().chain(&stops.cancelled))).await?;
    // One that is recalled here too needs no second reason.
    let known = sql(
        "SELECT seq, id, script, EXISTS (SELECT 1 FROM blocks WHERE payout = seq AND cause = 'recalled')
         FROM payouts WHERE NOT is_final",
    );
    let known: Vec<(PayoutKey, String, ScriptBuf, bool)> = db.all(known).await?;
    let kept = kept_among(db, known.iter().map(|it| (it.1.as_str(), it.2.clone()))).await?;
    let stopped = kept.into_iter().map(|place| &known[place]).filter(|it| !it.3);
    let keys: Vec<_> = stopped.map(|it| it.0).collect();
    blocks::add(
        db,
        &Vec::from_iter(keys.iter().map(|&key| (key, BlockReason::Manual))),
        &daemon,
        now,
    )
    .await?;
    events::note_blocks(db, &keys, KEPT, &daemon, now).await?;

    for coin in stops.frozen.iter().filter_map(|name| name.parse::<CoinName>().ok()) {
        let known = freezes::load(db, [coin.txid].into()).await?;
        if known.verdict(coin, FreezeReason::Manual) != Some(true) {
            freezes::decide(db, (coin, FreezeReason::Manual), true, Some(KEPT), (&daemon, now))
                .await?;
        }
    }
    // Screening's locks are not listed. A lock on a deposit that is new to this copy is one, if
    // screening is on.
    let known = freezes::load(db, locked.iter().map(|coin| coin.txid).collect()).await?;
    let is_screening: bool = db.one(sql("SELECT is_screening FROM wallet")).await?;
    let theirs: HashSet<_> = stops.their_locks.iter().collect();
    let ours = locked.iter().filter(|&&coin| {
        !theirs.contains(&coin)
            && (known.is_frozen(coin)
                || is_screening && known.verdict(coin, FreezeReason::Screening).is_none())
    });
    let own = sql("INSERT INTO locks SELECT coin FROM given WHERE true ON CONFLICT DO NOTHING");
    Ok(db.run(own.given("coin", ours)).await.map(drop)?)
}

/// The places of the payouts that the lost database had stopped. Each stop is used up by that.
pub(in crate::store) async fn kept_among(
    db: &mut Transaction,
    payouts: impl Iterator<Item = (&str, ScriptBuf)>,
) -> Result<Vec<usize>> {
    let kept: HashSet<String> =
        db.all(sql("SELECT digest FROM kept_blocks")).await?.into_iter().collect();
    if kept.is_empty() {
        return Ok(Vec::new());
    }
    let digests = payouts.map(|(id, script)| digest(id.as_bytes(), &script)).enumerate();
    let (places, used): (Vec<_>, Vec<_>) = digests.filter(|(_, it)| kept.contains(it)).unzip();
    db.run(
        sql("DELETE FROM kept_blocks WHERE digest IN (SELECT name FROM given)").given("name", used),
    )
    .await?;
    Ok(places)
}

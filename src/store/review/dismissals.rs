//! Marks the outputs that a dismissal covers, and lifts the blocks that rested on those alone.

use bitcoin::Txid;
use serde::Serialize;

use super::blocks;
use super::unexplained::{is_undismissed, load_addresses, load_shared_addresses, unexplained_sat};
use crate::ledger::{BlockReason, Dismissal, Kept, Spend, TxKey};
use crate::model::{Actor, EventKind, Height, PayoutKey, Sat, Timestamp};
use crate::store::events::{self, NewEvent};
use crate::store::records::verdicts::{judge, note_decision};
use crate::store::reports::TxidPrefix;
use crate::store::sql::{Transaction, record, sql};
use crate::store::{ROWS_PER_STATEMENT, Result, Store};

/// An answer spells out this many of each kind, and counts the rest.
const LISTED: usize = 1000;

pub struct DismissalOrder {
    pub dismissal: Dismissal,
    /// For the event.
    pub note: Option<String>,
    /// Only show what it would do.
    pub is_dry_run: bool,
}

#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct Dismissed {
    /// How many payouts that unblocked.
    pub released: usize,
    pub dismissed_count: usize,
    /// What was unexplained of them.
    pub dismissed_sat: Sat,
    /// The newest 1,000 transactions that it covers, or the outputs of the one that was named.
    pub dismissed: Vec<Spend>,
    pub kept_count: usize,
    /// The first 1,000 that stay unexplained, each with why.
    pub kept: Vec<Kept>,
}

record!(Spend { tx, txid, vout, amount_sat, seen_at, mined_at });

impl From<Dismissal> for DismissalOrder {
    fn from(dismissal: Dismissal) -> Self {
        Self { dismissal, note: None, is_dry_run: false }
    }
}

/// Output `o` is booked to no payout. One that is may be a second payment, so it must be named.
macro_rules! is_unbooked {
    () => {
        " NOT EXISTS (SELECT 1 FROM payments m WHERE m.tx = o.tx AND m.vout = o.vout) "
    };
}

impl Store {
    /// Up to two of the wallet's spends whose txids begin so.
    pub async fn txids_like(&self, prefix: &TxidPrefix) -> Result<Vec<Txid>> {
        let (first, last) = prefix.bounds();
        let find = sql("SELECT txid FROM transactions WHERE txid BETWEEN $1 AND $2 LIMIT 2");
        Ok(self.readers.all(find.bind((first, last))).await?)
    }

    /// `None` if it names a transaction that is not on record.
    pub async fn dismiss(
        &self,
        order: impl Into<DismissalOrder>,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<Option<Dismissed>> {
        let DismissalOrder { dismissal, note, is_dry_run } = order.into();
        let mut db = self.write().await?;
        let (spends, addresses) = match dismissal {
            Dismissal::Named(name) => {
                let find = sql("SELECT id FROM transactions WHERE txid = $1").bind(name.txid);
                let Some(tx) = db.maybe::<TxKey>(find).await? else { return Ok(None) };
                let payees =
                    sql("SELECT DISTINCT p.seq FROM outside_outputs o CROSS JOIN payouts p
                    WHERE o.tx = $1 AND p.script = o.script");
                let payees: Vec<PayoutKey> = db.all(payees.bind(tx)).await?;
                (outputs_of(&mut db, tx).await?, load_addresses(&mut db, &payees).await?)
            }
            _ => (unexplained_spends(&mut db).await?, load_shared_addresses(&mut db).await?),
        };
        let tip: Option<Height> = db.one(sql("SELECT tip_height FROM wallet")).await?;
        let (mut dismissed, mut kept) = dismissal.part(spends, &addresses, tip.unwrap_or(0));
        let count = |txs: Vec<TxKey>| txs.chunk_by(PartialEq::eq).count();
        let (dismissed_count, kept_count) =
            (count(dismissed.iter().map(|it| it.tx).collect()), kept.len());
        let dismissed_sat: Sat = dismissed.iter().map(|spend| spend.amount_sat).sum();
        let what = match dismissal {
            Dismissal::Named(name) => name.to_string(),
            Dismissal::MinedBefore(end) => {
                format!("{dismissed_count} transactions mined before {end}, for {dismissed_sat}")
            }
            Dismissal::AllMined => {
                format!("{dismissed_count} mined transactions, for {dismissed_sat}")
            }
        };
        let event =
            NewEvent { detail: Some(what), note, ..NewEvent::new(EventKind::AuditDismissed) };
        events::record_all(&mut db, &[event], actor, now).await?;
        let released = mark(&mut db, &dismissed, actor, now).await?;
        note_decision(&mut db).await?;
        if !is_dry_run {
            db.commit().await?;
        }
        dismissed.truncate(LISTED);
        kept.truncate(LISTED);
        Ok(Some(Dismissed {
            released,
            dismissed_count,
            dismissed_sat,
            dismissed,
            kept_count,
            kept,
        }))
    }
}

/// Those that are unexplained or are a finding. One that stays in the wallet has an amount of zero.
async fn outputs_of(db: &mut Transaction, tx: TxKey) -> Result<Vec<Spend>> {
    let outputs = sql(concat!(
        "SELECT t.id AS tx, t.txid, t.seen_at, t.mined_at, x.vout, CAST(max(x.sat) AS BIGINT) AS amount_sat
         FROM transactions t CROSS JOIN (
            SELECT o.vout, CASE WHEN o.is_own THEN 0 ELSE",
        unexplained_sat!(),
        "END AS sat FROM outside_outputs o WHERE o.tx = $1 AND",
        is_undismissed!(),
        "AND",
        unexplained_sat!(),
        "> 0 UNION ALL SELECT coalesce(m.vout, 0), 0 FROM payments m CROSS JOIN payouts p
                WHERE m.tx = $1 AND p.seq = m.payout AND (p.was_cancelled
                    OR p.height IS NOT NULL AND p.txid != (SELECT txid FROM transactions WHERE id = $1))
         ) x WHERE t.id = $1 GROUP BY t.id, x.vout ORDER BY x.vout"
    ));
    Ok(db.all(outputs.bind(tx)).await?)
}

/// Newest first. A spend whose only unexplained outputs stay in the wallet has an amount of zero.
async fn unexplained_spends(db: &mut Transaction) -> Result<Vec<Spend>> {
    let all = sql(concat!(
        "SELECT t.id AS tx, t.txid, t.seen_at, t.mined_at, CAST(NULL AS BIGINT) AS vout, CAST(sum(CASE WHEN o.is_own THEN 0 ELSE",
        unexplained_sat!(),
        "END) AS BIGINT) AS amount_sat FROM transactions t CROSS JOIN outside_outputs o WHERE t.batch IS NULL AND t.id = o.tx AND t.fate != 'dead' AND",
        is_unbooked!(),
        "AND",
        is_undismissed!(),
        "AND",
        unexplained_sat!(),
        "> 0 GROUP BY t.id ORDER BY t.seen_at DESC, t.id DESC"
    ));
    Ok(db.all(all).await?)
}

/// Returns how many payouts that frees.
async fn mark(
    db: &mut Transaction,
    spends: &[Spend],
    actor: &Actor,
    now: Timestamp,
) -> Result<usize> {
    let in_doubt = sql("SELECT payout FROM blocks WHERE cause = 'duplicate'");
    let in_doubt: Vec<PayoutKey> = db.all(in_doubt).await?;
    // A block that has outlived its suspects rests on none of these, so it needs its own decision.
    let mut suspected = Vec::new();
    for address in load_addresses(db, &in_doubt).await? {
        let payouts = address.payouts.iter().filter(|it| address.suspects(it).next().is_some());
        suspected.extend(payouts.map(|payout| payout.payee.key));
    }
    for chunk in spends.chunks(ROWS_PER_STATEMENT) {
        let mark = sql(concat!(
            "INSERT INTO dismissals (tx, vout) SELECT named, output FROM given WHERE output IS NOT NULL
             UNION SELECT o.tx, o.vout FROM given CROSS JOIN outside_outputs o WHERE output IS NULL AND o.tx = named AND",
            is_unbooked!(),
            "ON CONFLICT DO NOTHING"
        ));
        db.run(mark.given("named, output", chunk.iter().map(|spend| (spend.tx, spend.vout))))
            .await?;
    }
    let mut freed = Vec::new();
    for address in load_addresses(db, &suspected).await? {
        let payouts = address.payouts.iter().filter(|it| address.suspects(it).next().is_none());
        freed.extend(payouts.map(|payout| payout.payee.key));
    }
    let blocked = async |db: &mut Transaction| {
        let count = sql(
            "SELECT count(*) FROM given CROSS JOIN payouts WHERE seq = named AND state || '' = 'blocked'",
        );
        db.one::<u32>(count.given("named", &freed)).await
    };
    let before = blocked(db).await?;
    blocks::remove(db, &freed, BlockReason::Duplicate).await?;
    judge(db, &freed, actor, now).await?;
    Ok(before.saturating_sub(blocked(db).await?) as usize)
}

//! Marks the transactions that a dismissal covers, and lifts the blocks that rested on those alone.

use bitcoin::Txid;
use serde::Serialize;

use super::blocks;
use super::unexplained::{is_unexplained, load_addresses, load_shared_addresses, unexplained_sat};
use crate::ledger::{BlockReason, Dismissal, Kept, Lifted, Spend};
use crate::model::{Actor, BatchId, EventKind, Height, PayoutKey, PayoutState, Sat, Timestamp};
use crate::store::records::transitions::note_decision;
use crate::store::reports::TxidPrefix;
use crate::store::sql::{Transaction, record, sql};
use crate::store::{ROWS_PER_STATEMENT, Result, Store, events};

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
    /// The newest 1,000 transactions that it covers.
    pub dismissed: Vec<Spend>,
    pub kept_count: usize,
    /// The first 1,000 that stay unexplained, each with why.
    pub kept: Vec<Kept>,
}

record!(Spend { tx, txid, amount_sat, seen_at, mined_at });

impl From<Dismissal> for DismissalOrder {
    fn from(dismissal: Dismissal) -> Self {
        Self { dismissal, note: None, is_dry_run: false }
    }
}

impl Store {
    /// Up to two of the wallet's spends whose txids begin so.
    pub async fn txids_like(&self, prefix: &TxidPrefix) -> Result<Vec<Txid>> {
        let (first, last) = prefix.bounds();
        let find = sql("SELECT txid FROM transactions WHERE txid BETWEEN $1 AND $2 LIMIT 2");
        Ok(self.readers.all(find.bind(first).bind(last)).await?)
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
            Dismissal::Transaction(txid) => match named_spend(&mut db, txid).await? {
                Some(spend) => (vec![spend], Vec::new()),
                None => return Ok(None),
            },
            _ => (unexplained_spends(&mut db).await?, load_shared_addresses(&mut db).await?),
        };
        let tip: Option<Height> = db.one(sql("SELECT tip_height FROM wallet")).await?;
        let (mut dismissed, mut kept) = dismissal.part(spends, &addresses, tip.unwrap_or(0));
        let (dismissed_count, kept_count) = (dismissed.len(), kept.len());
        let dismissed_sat: Sat = dismissed.iter().map(|spend| spend.amount_sat).sum();
        let what = match dismissal {
            Dismissal::Transaction(txid) => txid.to_string(),
            Dismissal::MinedBefore(end) => {
                format!("{dismissed_count} transactions mined before {end}, for {dismissed_sat}")
            }
            Dismissal::AllMined => {
                format!("{dismissed_count} mined transactions, for {dismissed_sat}")
            }
        };
        let detail = note.map_or(what.clone(), |note| format!("{what}: {note}"));
        events::record(&mut db, EventKind::AuditDismissed, Some(&detail), actor, now).await?;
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

async fn named_spend(db: &mut Transaction, txid: Txid) -> Result<Option<Spend>> {
    let named = sql(concat!(
        "SELECT t.id AS tx, t.txid, t.seen_at, t.mined_at, CAST((SELECT coalesce(sum(",
        unexplained_sat!(),
        "), 0) FROM outside_outputs o WHERE o.is_own IS NOT TRUE AND",
        is_unexplained!(),
        ") AS BIGINT) AS amount_sat FROM transactions t WHERE t.txid = $1"
    ));
    Ok(db.maybe(named.bind(txid)).await?)
}

/// Newest first. A spend whose only unexplained outputs stay in the wallet has an amount of zero.
async fn unexplained_spends(db: &mut Transaction) -> Result<Vec<Spend>> {
    let all = sql(concat!(
        "SELECT t.id AS tx, t.txid, t.seen_at, t.mined_at, CAST(sum(CASE WHEN o.is_own THEN 0 ELSE",
        unexplained_sat!(),
        "END) AS BIGINT) AS amount_sat FROM transactions t CROSS JOIN outside_outputs o WHERE t.batch IS NULL AND",
        is_unexplained!(),
        "GROUP BY t.id ORDER BY t.seen_at DESC, t.id DESC"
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
        let mark = sql("UPDATE transactions SET is_dismissed = true FROM given WHERE id = tx");
        db.run(mark.given("tx", chunk.iter().map(|spend| spend.tx))).await?;
    }
    let mut released = 0;
    for address in load_addresses(db, &suspected).await? {
        for payout in address.payouts.iter().filter(|it| address.suspects(it).next().is_none()) {
            let key = payout.payee.key;
            let last_batch = sql("SELECT last_batch FROM payouts WHERE seq = $1").bind(key);
            let last_batch: Option<BatchId> = db.one(last_batch).await?;
            let known = blocks::blocks_of(db, key).await?;
            let lifted =
                Lifted::new(BlockReason::Duplicate, known, payout.standing.is_signed, last_batch);
            if payout.is_in_doubt() {
                released += usize::from(lifted.standing.state != PayoutState::Blocked);
                blocks::lift(db, key, lifted, actor, now).await?;
            } else {
                blocks::save(db, key, &lifted.blocks).await?;
            }
        }
    }
    Ok(released)
}

//! Adds payouts, telling a retry from a conflict.

use std::collections::HashMap;

use sqlx::{SqliteConnection, query, query_as};

use super::{Block, Result, Store, json_list};
use crate::model::{Actor, Moment, NewPayout, Priority, Sat};

const ROWS_PER_STATEMENT: usize = 1000;

pub struct Entry {
    pub payout: NewPayout,
    pub block: Option<Block>,
}

/// Payouts that are queued all together or not at all.
pub struct Submission {
    pub entries: Vec<Entry>,
    pub actor: Actor,
}

/// The entry at `place` has the id of a payout whose `field` differs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Conflict {
    pub place: usize,
    pub field: &'static str,
}

/// For each entry, whether it is new.
pub type Receipt = std::result::Result<Vec<bool>, Vec<Conflict>>;

/// Address, amount and priority.
type Contents = (String, Sat, Priority);

impl Store {
    /// Stores any number of submissions with one durable commit. With `dry_run` it stores nothing.
    pub async fn submit(
        &self,
        submissions: &[Submission],
        now: Moment,
        dry_run: bool,
    ) -> Result<Vec<Receipt>> {
        let mut db = self.write().await?;
        let ids = submissions.iter().flat_map(|s| &s.entries).map(|entry| entry.payout.id.as_str());
        let mut known = contents_of(&mut db, &ids.collect::<Vec<_>>()).await?;
        let receipts: Vec<Receipt> =
            submissions.iter().map(|s| compare(&s.entries, &mut known)).collect();
        drop(known);
        let mut fresh = Vec::new();
        for (submission, receipt) in submissions.iter().zip(&receipts).filter(|_| !dry_run) {
            let new = submission
                .entries
                .iter()
                .zip(receipt.iter().flatten())
                .filter(|(_, is_new)| **is_new);
            fresh.extend(new.map(|(entry, _)| (entry, &submission.actor)));
        }
        for chunk in fresh.chunks(ROWS_PER_STATEMENT) {
            insert(&mut db, chunk, now).await?;
        }
        if fresh.iter().any(|(entry, _)| entry.payout.priority == Priority::High) {
            query("UPDATE wallet SET nudges = nudges + 1").execute(&mut *db).await?;
        }
        db.commit().await?;
        Ok(receipts)
    }
}

async fn contents_of(db: &mut SqliteConnection, ids: &[&str]) -> Result<HashMap<String, Contents>> {
    let mut known = HashMap::new();
    for chunk in ids.chunks(ROWS_PER_STATEMENT) {
        let find = query_as(
            "SELECT id, address, amount_sat, priority FROM payouts WHERE id IN (SELECT value FROM json_each(?))",
        );
        let rows: Vec<(String, String, Sat, Priority)> =
            find.bind(json_list(chunk)).fetch_all(&mut *db).await?;
        known.extend(
            rows.into_iter()
                .map(|(id, address, amount, priority)| (id, (address, amount, priority))),
        );
    }
    Ok(known)
}

/// Adds the new entries to `known`, unless any entry conflicts.
fn compare(entries: &[Entry], known: &mut HashMap<String, Contents>) -> Receipt {
    let (mut is_new, mut conflicts) = (Vec::new(), Vec::new());
    for (place, Entry { payout, .. }) in entries.iter().enumerate() {
        let contents = (payout.address.to_string(), payout.amount, payout.priority);
        is_new.push(!known.contains_key(payout.id.as_str()));
        let first = known.entry(payout.id.to_string()).or_insert_with(|| contents.clone());
        let fields = [
            ("address", first.0 != contents.0),
            ("amount", first.1 != contents.1),
            ("priority", first.2 != contents.2),
        ];
        conflicts.extend(
            fields.iter().find(|field| field.1).map(|&(field, _)| Conflict { place, field }),
        );
    }
    if conflicts.is_empty() {
        return Ok(is_new);
    }
    for (entry, _) in entries.iter().zip(is_new).filter(|(_, is_new)| *is_new) {
        known.remove(entry.payout.id.as_str());
    }
    Err(conflicts)
}

async fn insert(
    db: &mut SqliteConnection,
    entries: &[(&Entry, &Actor)],
    now: Moment,
) -> Result<()> {
    let rows = entries.iter().map(|(Entry { payout, block }, actor)| {
        let NewPayout { id, address, amount, priority, .. } = payout;
        let (why, reason) = block.map(|block| (block.to_string(), block.reason())).unzip();
        (id.as_str(), address, address.script_pubkey(), amount, priority, why, reason, &actor.0)
    });
    query(
        "INSERT INTO payouts (id, address, script, amount_sat, priority, state, blocked_for, reason,
                              submitted_by, updated_by, created_at, updated_at)
         SELECT value ->> 0, value ->> 1, unhex(value ->> 2), value ->> 3, value ->> 4,
                iif(value ->> 5 IS NULL, 'queued', 'blocked'), value ->> 5, value ->> 6, value ->> 7, value ->> 7, ?2, ?2
         FROM json_each(?1) ORDER BY key",
    )
    .bind(json_list(rows))
    .bind(now)
    .execute(db)
    .await?;
    Ok(())
}

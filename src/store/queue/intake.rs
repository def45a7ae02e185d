//! Adds payouts, telling a retry from a conflict.

use std::collections::HashMap;

use bitcoin::ScriptBuf;

use super::sums::above_limit;
use crate::ledger::{BlockReason, BlockReasons, Status};
use crate::model::{Actor, MetadataField, NewPayout, PayoutKey, Priority, Sat, Timestamp};
use crate::store::records::transitions::{Tally, payout_event};
use crate::store::restore::{kept_among, note_repeats};
use crate::store::sql::{Transaction, macro_rules_derive, record, sql};
use crate::store::{ROWS_PER_STATEMENT, Result, Store, events};

pub struct Submitted {
    pub payout: NewPayout,
    pub blocks: BlockReasons,
}

/// Payouts that are queued all together or not at all.
pub struct Submission {
    pub entries: Vec<Submitted>,
    pub actor: Actor,
    pub limit: Option<SumLimit>,
}

/// What may be asked for one address or one customer within a day before approval is needed.
#[derive(Clone)]
pub struct SumLimit {
    pub most: Sat,
    /// The field of the metadata that names a customer.
    pub customer_field: Option<String>,
}

/// The entry at `place` has the id of a payout whose `field` differs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Conflict {
    pub place: usize,
    pub field: &'static str,
}

/// For each entry, whether it is new.
pub type Receipt = std::result::Result<Vec<bool>, Vec<Conflict>>;

/// What a repeat must have in common with the first submission.
#[macro_rules_derive(record!)]
struct Contents {
    script: ScriptBuf,
    amount_sat: Sat,
    priority: Priority,
    subtract_fee: bool,
    metadata: Option<String>,
    is_transfer: bool,
}

impl Contents {
    fn of(payout: &NewPayout) -> Self {
        Self {
            script: payout.address.script_pubkey(),
            amount_sat: payout.amount,
            priority: payout.priority,
            subtract_fee: payout.subtract_fee,
            metadata: payout.metadata.clone(),
            is_transfer: false,
        }
    }

    /// A payout without metadata may date from before there was any, so it takes a repeat that has some.
    fn difference(&self, repeat: &NewPayout) -> Option<&'static str> {
        let fields = [
            ("kind, as a transfer to cold storage", self.is_transfer),
            ("address", self.script != repeat.address.script_pubkey()),
            ("amount", self.amount_sat != repeat.amount),
            ("priority", self.priority != repeat.priority),
            ("subtract_fee", self.subtract_fee != repeat.subtract_fee),
            ("metadata", self.metadata.is_some() && self.metadata != repeat.metadata),
        ];
        fields.into_iter().find_map(|(field, differs)| differs.then_some(field))
    }
}

/// The payouts that this write has accepted and not yet stored.
type Accepted<'a> = HashMap<&'a str, &'a NewPayout>;

impl Store {
    /// Stores any number of submissions with one durable commit. With `dry_run` it stores nothing.
    pub async fn submit(
        &self,
        submissions: &[Submission],
        now: Timestamp,
        dry_run: bool,
    ) -> Result<Vec<Receipt>> {
        let mut db = self.write().await?;
        let mut stored = compare_with_stored(&mut db, submissions).await?.into_iter();
        let mut accepted = Accepted::new();
        let receipt = |submission| accept(submission, &mut stored, &mut accepted);
        let receipts: Vec<Receipt> = submissions.iter().map(receipt).collect();
        drop(accepted);
        if dry_run {
            return Ok(receipts);
        }
        let (mut fresh, mut repeats) = (Vec::new(), Vec::new());
        for (submission, receipt) in submissions.iter().zip(&receipts) {
            let new = submission
                .entries
                .iter()
                .zip(receipt.iter().flatten())
                .filter(|(_, is_new)| **is_new);
            let known = submission.entries.iter().zip(receipt.iter().flatten()).filter(|it| !it.1);
            repeats.extend(known.map(|(entry, _)| (entry.payout.id.as_str(), &submission.actor)));
            fresh.extend(new.map(|(entry, _)| (entry, submission)));
        }
        for by_one_actor in repeats.chunk_by(|a, b| a.1 == b.1) {
            let ids: Vec<&str> = by_one_actor.iter().map(|it| it.0).collect();
            note_repeats(&mut db, &ids, by_one_actor[0].1, now).await?;
        }
        for by_one_actor in fresh.chunk_by(|a, b| a.1.actor == b.1.actor) {
            for chunk in by_one_actor.chunks(ROWS_PER_STATEMENT) {
                insert(&mut db, chunk, now).await?;
            }
        }
        if fresh.iter().any(|(entry, _)| entry.payout.priority == Priority::High) {
            db.run(sql("UPDATE wallet SET nudges = nudges + 1")).await?;
        }
        db.commit().await?;
        Ok(receipts)
    }
}

/// How an entry compares with the payout that has its id.
#[derive(Clone, Copy)]
enum Match {
    New,
    Same,
    Differs(&'static str),
}

impl Match {
    fn between(first: &Contents, repeat: &NewPayout) -> Self {
        first.difference(repeat).map_or(Self::Same, Self::Differs)
    }
}

/// One for each entry of each submission.
async fn compare_with_stored(
    db: &mut Transaction,
    submissions: &[Submission],
) -> Result<Vec<Match>> {
    let payouts: Vec<&NewPayout> =
        submissions.iter().flat_map(|s| &s.entries).map(|entry| &entry.payout).collect();
    let mut matches = vec![Match::New; payouts.len()];
    for (chunk, matches) in
        payouts.chunks(ROWS_PER_STATEMENT).zip(matches.chunks_mut(ROWS_PER_STATEMENT))
    {
        let find = sql(
            "SELECT place, script, amount_sat, coalesce(submitted_priority, priority) AS priority, subtract_fee, metadata, is_transfer
            FROM given CROSS JOIN payouts WHERE id = name",
        );
        let found: Vec<(u32, Contents)> = db
            .all_with(find.given("name", chunk.iter().map(|payout| payout.id.as_str())), "place")
            .await?;
        for (place, first) in found {
            let place = place as usize;
            matches[place] = Match::between(&first, chunk[place]);
        }
    }
    Ok(matches)
}

/// Adds the new entries to `accepted`, unless any entry conflicts.
fn accept<'a>(
    submission: &'a Submission,
    stored: impl Iterator<Item = Match>,
    accepted: &mut Accepted<'a>,
) -> Receipt {
    let (mut is_new, mut conflicts) = (Vec::new(), Vec::new());
    for ((place, Submitted { payout, .. }), stored) in
        submission.entries.iter().enumerate().zip(stored)
    {
        let found = match accepted.get(payout.id.as_str()) {
            Some(first) => Match::between(&Contents::of(first), payout),
            None => stored,
        };
        is_new.push(matches!(found, Match::New));
        match found {
            Match::New => _ = accepted.insert(payout.id.as_str(), payout),
            Match::Same => {}
            Match::Differs(field) => conflicts.push(Conflict { place, field }),
        }
    }
    if conflicts.is_empty() {
        return Ok(is_new);
    }
    for (entry, _) in submission.entries.iter().zip(is_new).filter(|(_, is_new)| *is_new) {
        accepted.remove(entry.payout.id.as_str());
    }
    Err(conflicts)
}

/// The entries are all of one actor.
async fn insert(
    db: &mut Transaction,
    entries: &[(&Submitted, &Submission)],
    now: Timestamp,
) -> Result<()> {
    let Some((_, Submission { actor, limit, .. })) = entries.first() else { return Ok(()) };
    let payouts: Vec<&NewPayout> = entries.iter().map(|(entry, _)| &entry.payout).collect();
    let mut blocks: Vec<BlockReasons> = entries.iter().map(|(entry, _)| entry.blocks).collect();
    let names = payouts.iter().map(|payout| (payout.id.as_str(), payout.address.script_pubkey()));
    for place in kept_among(db, names).await? {
        blocks[place] = blocks[place].with(BlockReason::Manual);
    }
    if let Some(limit) = limit {
        for place in above_limit(db, &payouts, limit, now).await? {
            blocks[place] = blocks[place].with(BlockReason::Approval);
        }
    }
    let last: i64 = db.one(sql("SELECT coalesce(max(seq), 0) FROM payouts")).await?;
    let (mut tally, mut log, mut rows) = (Tally::default(), Vec::new(), Vec::new());
    for ((seq, payout), &blocks) in (last + 1..).zip(payouts).zip(&blocks) {
        let status = Status::on_arrival(blocks);
        tally.add(status.state(), 1, payout.amount, None);
        log.push(payout_event(status.state().into(), PayoutKey(seq), &status));
        let NewPayout { id, address, amount, priority, subtract_fee, metadata } = payout;
        let destination = (address.to_string(), address.script_pubkey());
        rows.push((
            seq,
            id.as_str(),
            destination,
            (amount, priority, subtract_fee, metadata),
            (status.state(), blocks.iter().next(), blocks, status.reason().map(|it| it.1)),
        ));
    }
    let insert = sql(
        "INSERT INTO payouts (seq, id, address, script, amount_sat, priority, subtract_fee, metadata, state, blocked_for, reasons, reason,
                              waits_for, submitted_by, updated_by, created_at, updated_at)
         SELECT seq, name, address, script, amount, priority, subtract_fee, metadata, state, blocked_for, reasons, reason,
                blocked_for, $1, $1, $2, $2
         FROM given",
    );
    let columns = "seq, name, address, script, amount, priority, subtract_fee, metadata, state, blocked_for, reasons, reason";
    db.run(insert.bind((actor, now)).given(columns, rows)).await?;
    let blocked =
        (last + 1..).zip(blocks).flat_map(|(seq, all)| all.iter().map(move |it| (seq, it)));
    let blocked: Vec<_> = blocked.collect();
    if !blocked.is_empty() {
        let block = sql("INSERT INTO blocks (payout, cause) SELECT payout, cause FROM given");
        db.run(block.given("payout, cause", blocked)).await?;
    }
    let fields = (last + 1..).zip(entries).flat_map(|(seq, (entry, _))| {
        let fields = entry.payout.metadata.as_deref().into_iter().flat_map(MetadataField::all_of);
        fields.map(move |field| (field.name, field.value, seq))
    });
    let fields: Vec<_> = fields.collect();
    if !fields.is_empty() {
        let index = sql("INSERT INTO metadata_fields (field, value, payout)
            SELECT name, content, payout FROM given WHERE true ON CONFLICT DO NOTHING");
        db.run(index.given("name, content, payout", fields)).await?;
    }
    tally.write(db).await?;
    events::record_all(db, &log, actor, now).await
}

//! Has the ledger judge what a write has touched, and writes that down in the same commit. The
//! leader and the commands both come through here, so the records never disagree with the next cycle.

use super::claims::book_claims;
use super::load::{load, load_around};
use super::transitions::{move_batch, move_payouts};
use crate::ledger::{Ledger, Revision, Verdicts};
use crate::model::{Actor, PayoutKey, Timestamp};
use crate::store::sql::{Transaction, sql};
use crate::store::{ROWS_PER_STATEMENT, Result, Store};

impl Store {
    /// `false`, and nothing written, if a person has decided on something since the ledger was loaded.
    pub async fn settle(
        &self,
        verdicts: Verdicts,
        ledger: &Ledger,
        now: Timestamp,
    ) -> Result<bool> {
        let Some(mut db) = self.write_at(ledger.revision).await? else { return Ok(false) };
        let chain = &ledger.graph.chain;
        let look = sql("UPDATE wallet SET confirmations = $1, finality = $2, undone = $3");
        let undone = (chain.conflicted.clone(), chain.vanished.clone());
        db.run(look.bind((chain.confirmations, chain.finality, undone))).await?;
        write(&mut db, verdicts, &Actor::daemon(), now).await?;
        db.commit().await?;
        Ok(true)
    }

    /// Begins a write that rests on a ledger, unless a decision has overtaken that.
    pub(in crate::store) async fn write_at(
        &self,
        revision: Revision,
    ) -> Result<Option<Transaction>> {
        let mut db = self.write().await?;
        let decided_at: Revision = db.one(sql("SELECT decided_at FROM wallet")).await?;
        Ok((decided_at <= revision).then_some(db))
    }
}

/// Follows new facts about these payouts. Drafts that have one of them, or that replace one of their
/// batches, are void from now on.
pub(in crate::store) async fn judge(
    db: &mut Transaction,
    keys: &[PayoutKey],
    actor: &Actor,
    now: Timestamp,
) -> Result<()> {
    let mut ledger = Ledger::new(load_around(db, keys).await?);
    // The leader may have recorded a transaction, and not yet looked at what it pays.
    while let claims @ [_, ..] = &ledger.claims()[..] {
        book_claims(db, claims).await?;
        ledger = Ledger::new(load(db, ledger.into_records(), keys).await?);
    }
    write(db, ledger.judge_around(keys), actor, now).await?;
    let signed = keys.iter().filter_map(|key| Some((key, ledger.payouts.get(key)?.last_batch?)));
    for chunk in Vec::from_iter(signed).chunks(ROWS_PER_STATEMENT) {
        for statement in [
            "UPDATE payouts SET revision = (SELECT revision FROM wallet) FROM given WHERE seq = payout",
            "UPDATE batches SET revision = (SELECT revision FROM wallet) WHERE id IN (SELECT batch FROM given)",
        ] {
            db.run(sql(statement).given("payout, batch", chunk.iter().copied())).await?;
        }
        note_decision(db).await?;
    }
    Ok(())
}

/// Voids a judgement that the leader has under way, and asks it for a cycle now.
pub(in crate::store) async fn note_decision(db: &mut Transaction) -> Result<()> {
    let note = "UPDATE wallet SET decided_at = revision, nudges = nudges + 1, needs_review = true";
    Ok(db.run(sql(note)).await.map(drop)?)
}

async fn write(
    db: &mut Transaction,
    Verdicts { payouts, batches, transactions, needs_review }: Verdicts,
    actor: &Actor,
    now: Timestamp,
) -> Result<()> {
    move_payouts(db, &payouts, actor, now).await?;
    for chunk in payouts.chunks(ROWS_PER_STATEMENT) {
        // What a person was being asked about becomes a finding if the payout confirms meanwhile.
        let review = sql("UPDATE wallet SET needs_review = true WHERE EXISTS (
            SELECT 1 FROM given CROSS JOIN payouts WHERE seq = moved AND (was_cancelled OR shown_at > cleared_at))");
        db.run(review.given("moved", chunk.iter().map(|(key, _)| key))).await?;
        let ended = chunk.iter().filter(|(_, status)| status.is_final()).map(|(key, _)| key);
        let forget = sql("DELETE FROM blocks WHERE payout IN (SELECT ended FROM given)");
        db.run(forget.given("ended", ended)).await?;
    }
    for (id, status) in batches {
        move_batch(db, id, status, None, (actor, now)).await?;
    }
    if needs_review {
        db.run(sql("UPDATE wallet SET needs_review = true")).await?;
    }
    if !transactions.is_empty() {
        let update = sql(
            "UPDATE transactions SET fate = finality, presence = seen FROM given WHERE id = tx",
        );
        db.run(update.given("tx, finality, seen", transactions)).await?;
    }
    Ok(())
}

/// Has the leader put what was just stopped into the wallet's mark, without waiting for its cycle.
pub(in crate::store) async fn note_stop(db: &mut Transaction) -> Result<()> {
    Ok(db.run(sql("UPDATE wallet SET readings_asked = readings_asked + 1")).await.map(drop)?)
}

//! Books the payments that a restored database has forgotten to the payouts that are submitted again.

use std::collections::{BTreeMap, HashSet};

use crate::ledger::{
    ADOPTED_TARGET_BLOCKS, Address, Addressee, BLOCK_TIME_SLACK, BlockReason, Ledger,
    OutsideOutput, Restore, TxKey,
};
use crate::model::{Actor, BatchId, PayoutKey, Timestamp};
use crate::store::records::claims::share_fee;
use crate::store::records::load::load_around;
use crate::store::records::transitions::join_batch;
use crate::store::records::verdicts::judge;
use crate::store::review::blocks;
use crate::store::review::decisions::adopted_batch;
use crate::store::review::unexplained::load_addresses;
use crate::store::sql::{Transaction, sql};
use crate::store::{Result, Store};

impl Store {
    /// Returns whether anything changed.
    pub async fn match_forgotten(&self, now: Timestamp) -> Result<bool> {
        let mut db = self.write().await?;
        let Some(restore) = super::load(&mut db).await? else { return Ok(false) };
        let has_changed = match_forgotten(&mut db, &restore, false, now).await?;
        db.commit().await?;
        Ok(has_changed)
    }
}

/// A payout that may have been stopped or cancelled must not take an equal one's payment, so it is
/// matched only in the last round, when the client has submitted all the others.
pub(super) async fn match_forgotten(
    db: &mut Transaction,
    restore: &Restore,
    is_last_round: bool,
    now: Timestamp,
) -> Result<bool> {
    let Some(copied_at) = restore.copied_at else { return Ok(false) };
    // A rescan, or a first reading, also brings older history to light, dated by its blocks.
    let flag = sql("UPDATE transactions SET is_forgotten = true
        WHERE id > $1 AND NOT is_forgotten AND batch IS NULL AND NOT has_foreign_coins
          AND CASE WHEN $2 IS NULL THEN seen_at >= $3 ELSE coalesce(height, $2) >= $2 - coalesce((SELECT finality FROM wallet), 0) END");
    let flag = flag.bind((restore.last_tx, restore.last_height));
    let flagged = db.run(flag.bind(Timestamp(copied_at) - BLOCK_TIME_SLACK)).await?;
    let unpaid = sql(
        "SELECT seq FROM payouts p WHERE state IN ('queued', 'blocked', 'sent') AND height IS NULL
         AND (SELECT 1 FROM outside_outputs o WHERE o.script = p.script LIMIT 1) = 1",
    );
    let unpaid: Vec<PayoutKey> = db.all(unpaid).await?;
    let addresses = load_addresses(db, &unpaid).await?;
    let ledger = load_exposed(db, &addresses).await?;
    let is_stopped = |payout: &&Addressee| {
        let stops = [BlockReason::Manual, BlockReason::Recalled, BlockReason::Restored];
        let blocks = ledger.payouts.get(&payout.payee.key).map(|it| it.blocks).unwrap_or_default();
        stops.into_iter().any(|stop| blocks.has(stop))
    };
    let mut by_tx: BTreeMap<TxKey, Vec<_>> = BTreeMap::new();
    for address in &addresses {
        let open = address
            .payouts
            .iter()
            .filter(|it| ledger.lacks_a_payment(it.payee.key) && !restore.was_cancelled(it));
        let (stopped, mut open): (Vec<_>, Vec<_>) = open.partition(is_stopped);
        // One that a lost version could still pay must leave the outputs to its equals, or they would go anew.
        open.sort_by_key(|it| ledger.is_signed(it.payee.key));
        open.extend(stopped.into_iter().filter(|_| is_last_round));
        let mut matches = address.matches(&open);
        // Of stopped equals, one may have been cancelled. What needs no cancelling is left to a person.
        let taken: HashSet<PayoutKey> = matches.iter().map(|(it, _)| it.payee.key).collect();
        open.retain(|it| !taken.contains(&it.payee.key));
        matches.retain(|(payout, output)| {
            !((output.is_beaten || output.is_replaced)
                && is_stopped(payout)
                && open.iter().any(|it| it.payee.asked() == payout.payee.asked()))
        });
        for (payout, output) in matches {
            // A transaction has one output for a payout at most.
            if ledger.live_carriers(payout.payee.key).all(|(it, _)| it.key != output.tx) {
                by_tx.entry(output.tx).or_default().push((payout, output));
            }
        }
    }
    let mut touched = Vec::new();
    for matched in by_tx.values() {
        book(db, matched, now).await?;
        touched.extend(matched.iter().map(|(payout, _)| payout.payee.key));
    }
    // It had its approval, or it would not have been signed. That ends once no transaction stands for it.
    let approve = sql(
        "UPDATE payouts SET approved_by = coalesce(approved_by, 'restore') FROM given WHERE seq = named",
    );
    db.run(approve.given("named", &touched)).await?;
    blocks::remove(db, &touched, BlockReason::Approval).await?;

    // Nobody need decide on a payout whose suspects have all turned out to be other payouts'.
    let addresses =
        if touched.is_empty() { addresses } else { load_addresses(db, &unpaid).await? };
    for address in &addresses {
        let is_clear =
            |it: &&Addressee| it.status.is_in_doubt() && address.suspects(it).next().is_none();
        touched.extend(address.payouts.iter().filter(is_clear).map(|it| it.payee.key));
    }
    blocks::remove(db, &touched, BlockReason::Duplicate).await?;
    judge(db, &touched, &Actor::daemon(), now).await?;
    if is_last_round {
        reopen_doubts(db, Timestamp(copied_at)).await?;
    }
    Ok(flagged > 0 || !touched.is_empty())
}

/// Enough to judge the payouts to those addresses that have an unexplained output.
async fn load_exposed(db: &mut Transaction, addresses: &[Address]) -> Result<Ledger> {
    let exposed = addresses.iter().filter(|it| !it.outputs.is_empty()).flat_map(|it| &it.payouts);
    Ok(Ledger::new(load_around(db, &Vec::from_iter(exposed.map(|it| it.payee.key))).await?))
}

/// A match passes over the other outputs to its address, since their payouts may be yet to come. Now
/// that all have come, what is left may be a second payment.
async fn reopen_doubts(db: &mut Transaction, copied_at: Timestamp) -> Result<()> {
    let passed = sql(
        "SELECT seq FROM payouts WHERE last_batch IS NOT NULL AND NOT is_final AND passed_over_at > 0",
    );
    let passed: Vec<PayoutKey> = db.all(passed).await?;
    let addresses = load_addresses(db, &passed).await?;
    let ledger = load_exposed(db, &addresses).await?;
    let in_doubt = addresses.iter().flat_map(|it| it.may_be_paid_twice(&ledger, copied_at));
    let suspect =
        sql("UPDATE payouts SET shown_at = 0, passed_over_at = 0 FROM given WHERE seq = named");
    Ok(db.run(suspect.given("named", in_doubt.collect::<Vec<_>>())).await.map(drop)?)
}

/// These outputs are all of one transaction. It joins the batch that it replaces, or gets its own.
async fn book(
    db: &mut Transaction,
    matched: &[(&Addressee, &OutsideOutput)],
    now: Timestamp,
) -> Result<()> {
    let Some(&(_, first)) = matched.first() else { return Ok(()) };
    let replaced = sql(
        "SELECT max(t.batch) FROM spends mine CROSS JOIN spends theirs CROSS JOIN transactions t
         WHERE mine.tx = $1 AND theirs.outpoint = mine.outpoint AND t.id = theirs.tx AND t.fate != 'dead'
           AND NOT EXISTS (SELECT 1 FROM transactions WHERE batch = t.batch AND height IS NOT NULL)",
    );
    let replaced: Option<BatchId> = db.one(replaced.bind(first.tx)).await?;
    let batch = match replaced {
        Some(batch) => batch,
        None => adopted_batch(db, first.txid, (&Actor::daemon(), now)).await?,
    };
    join_batch(db, batch, matched.iter().map(|(payout, _)| payout.payee.key)).await?;
    let rows = || {
        matched.iter().map(|(payout, output)| {
            (payout.payee.key, output.vout, payout.subtract_fee.then_some(output.amount_sat))
        })
    };
    let promise =
        sql("UPDATE payouts SET last_batch = $1, signed_at = $2, received_sat = received,
            deadline = coalesce(deadline, (SELECT tip_height FROM wallet) + $3),
            shown_at = (SELECT revision FROM wallet), passed_over_at = (SELECT revision FROM wallet)
         FROM given WHERE seq = payout");
    let promise = promise.bind((
        batch,
        first.seen_at,
        first.height.is_none().then_some(ADOPTED_TARGET_BLOCKS),
    ));
    db.run(promise.given("payout, output, received", rows())).await?;
    let pay = sql(
        "INSERT INTO payments (payout, tx, vout, amount_sat, adopted_in) SELECT payout, $1, output, received, $2 FROM given
         WHERE true ON CONFLICT DO NOTHING",
    );
    let pay = pay.bind((first.tx, replaced.is_none().then_some(batch)));
    db.run(pay.given("payout, output, received", rows())).await?;
    share_fee(db, first.tx).await
}

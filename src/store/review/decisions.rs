//! Loads the payout that a person decides on, and writes the ledger's ruling.

use bitcoin::Txid;

use super::blocks;
use super::unexplained::load_address;
use crate::ledger::{
    Adoption, BatchStatus, BlockReason, Case, Decision, Evidence, Ledger, Memory, Objection,
    Reading, Restore, Ruling, Status, TxKey,
};
use crate::model::{
    Actor, BatchId, BatchState, EventKind, Method, Payee, PayoutKey, Priority, Sat, Timestamp,
};
use crate::store::events::{self, NewEvent};
use crate::store::records::claims::share_fee;
use crate::store::records::holds::leave_holds;
use crate::store::records::load::{load_around, load_graph};
use crate::store::records::transitions::{add_batch, join_batch, payout_event};
use crate::store::records::verdicts::{judge, note_decision, note_stop};
use crate::store::sql::{Transaction, sql};
use crate::store::wallet::READING;
use crate::store::{Result, Store};

/// Writes the facts that a ruling on one payout consists of.
struct Writer<'a> {
    db: &'a mut Transaction,
    key: PayoutKey,
    status: Status,
    is_transfer: bool,
    actor: &'a Actor,
    now: Timestamp,
}

impl Store {
    /// Repeating a cancellation or an approval is harmless.
    pub async fn decide(
        &self,
        id: &str,
        decision: Decision,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<Option<Objection>> {
        let mut db = self.write().await?;
        let Some((case, is_transfer)) = load_case(&mut db, id).await? else {
            return Ok(Some(Objection::NotFound));
        };
        let ruling = match case.rule(decision, actor, now) {
            Ok(ruling) => ruling,
            Err(objection) => return Ok(Some(objection)),
        };
        let (key, status) = (case.payee.key, case.status);
        let joined =
            Writer { db: &mut db, key, status, is_transfer, actor, now }.write(ruling).await?;
        judge(&mut db, &[&[key], &joined[..]].concat(), actor, now).await?;
        if status.is_in_doubt() {
            note_decision(&mut db).await?;
        }
        Ok(db.commit().await.map(|()| None)?)
    }
}

/// With whether it is a transfer.
async fn load_case(db: &mut Transaction, id: &str) -> Result<Option<(Case, bool)>> {
    let read = sql("SELECT seq, subtract_fee, submitted_by FROM payouts WHERE id = $1");
    let Some((key, subtract_fee, submitted_by)) = db.maybe(read.bind(id)).await? else {
        return Ok(None);
    };
    let mut ledger = Ledger::new(load_around(db, &[key]).await?);
    let is_signed = ledger.is_signed(key);
    let Some(payout) = ledger.payouts.remove(&key) else { return Ok(None) };
    let mut reading: Reading = db.one(sql(READING)).await?;
    // A wallet that has no mark of the lost database may not show all its payments either.
    let restore: Option<Restore> = db.one(sql("SELECT restore FROM wallet")).await?;
    reading.is_unread |= restore.is_some_and(|it| !matches!(it.memory, Memory::Kept { .. }));
    let case = Case {
        approvers: db.all(sql("SELECT actor FROM approvals WHERE payout = $1").bind(key)).await?,
        evidence: load_evidence(db, &payout.payee).await?,
        reading,
        payee: payout.payee,
        status: payout.status,
        is_signed: is_signed || payout.status.is_signed(),
        subtract_fee,
        submitted_by,
    };
    Ok(Some((case, payout.is_transfer)))
}

async fn load_evidence(db: &mut Transaction, payee: &Payee) -> Result<Evidence> {
    let Payee { key, ref script, amount, .. } = *payee;
    let address = load_address(db, key).await?;
    let carriers = sql("SELECT tx FROM payments m WHERE payout = $1
         AND (SELECT batch IS NULL AND fate != 'dead' FROM transactions WHERE id = m.tx)");
    let carriers: Vec<TxKey> = db.all(carriers.bind(key)).await?;
    let unmined = address.outputs.iter().filter(|it| it.height.is_none()).map(|it| it.tx);
    let graph = load_graph(db, unmined.chain(carriers.clone()).collect()).await?;
    let in_doubt = address.payouts.iter().filter(|payout| payout.status.is_in_doubt());
    let equals =
        sql("SELECT t.txid, p.id FROM payouts p CROSS JOIN payments m CROSS JOIN transactions t
         WHERE p.script = $1 AND p.seq != $3 AND coalesce(p.received_sat, p.amount_sat) = $2
           AND m.payout = p.seq AND t.id = m.tx AND t.fate != 'dead'
           AND (SELECT amount_sat FROM outside_outputs WHERE tx = m.tx AND vout = m.vout) = $2
         ORDER BY p.seq");
    Ok(Evidence {
        candidates: address.payout(key).map(|it| address.candidates(it)).unwrap_or_default(),
        counted: address.payout(key).map(|it| address.counted_against(it)).unwrap_or_default(),
        amounts_in_doubt: in_doubt.map(|payout| payout.payee.amount).collect(),
        booked_to_equals: db.all(equals.bind((script, amount, key))).await?,
        carriers,
        graph,
    })
}

impl Writer<'_> {
    /// Returns the other payouts whose share of a fee it changes.
    async fn write(&mut self, ruling: Ruling) -> Result<Vec<PayoutKey>> {
        match ruling {
            Ruling::Repeat => {}
            Ruling::Cancel => self.cancel().await?,
            Ruling::Lift(reason) => self.lift(reason).await?,
            Ruling::Approve { is_last } => self.approve(is_last).await?,
            Ruling::KeepPayment => self.pass_over_shown().await?,
            Ruling::Adopt(adoption) => {
                self.pass_over_shown().await?;
                return self.adopt(adoption).await;
            }
            Ruling::SetPriority(priority) => self.set_priority(priority).await?,
        }
        Ok(Vec::new())
    }

    /// `$1` is the payout.
    async fn run(&mut self, statement: &'static str) -> Result<()> {
        Ok(self.db.run(sql(statement).bind(self.key)).await.map(drop)?)
    }

    async fn cancel(&mut self) -> Result<()> {
        self.run("UPDATE payouts SET was_cancelled = true, cleared_at = shown_at WHERE seq = $1")
            .await?;
        self.run("DELETE FROM blocks WHERE payout = $1").await?;
        note_stop(self.db).await?;
        self.leave_hold("one of its payouts was cancelled").await
    }

    async fn leave_hold(&mut self, reason: &str) -> Result<()> {
        leave_holds(self.db, &[self.key], reason, self.actor, self.now).await
    }

    /// Records what a person has said by lifting this block, so that the same facts do not bring it back.
    async fn lift(&mut self, reason: BlockReason) -> Result<()> {
        match reason {
            BlockReason::Duplicate => self.run(CLEAR_SHOWN).await?,
            BlockReason::Deposit => self.run(WRITE_OFF).await?,
            _ => {}
        }
        blocks::remove(self.db, &[self.key], reason).await
    }

    async fn pass_over_shown(&mut self) -> Result<()> {
        self.run("UPDATE payouts SET passed_over_at = shown_at WHERE seq = $1").await?;
        blocks::remove(self.db, &[self.key], BlockReason::Duplicate).await
    }

    async fn approve(&mut self, is_last: bool) -> Result<()> {
        let add =
            sql("INSERT INTO approvals (payout, actor) VALUES ($1, $2) ON CONFLICT DO NOTHING");
        if self.db.run(add.bind((self.key, self.actor))).await? > 0 {
            let more = (!is_last).then(|| "it needs a further approver".to_owned());
            self.record(EventKind::PayoutApproved, more).await?;
        }
        if is_last {
            let approve = sql("UPDATE payouts SET approved_by = $1 WHERE seq = $2");
            self.db.run(approve.bind((self.actor, self.key))).await?;
            self.lift(BlockReason::Approval).await?;
        }
        Ok(())
    }

    async fn set_priority(&mut self, priority: Priority) -> Result<()> {
        self.leave_hold("the priority of one of its payouts was changed").await?;
        let set = sql(
            "UPDATE payouts SET submitted_priority = coalesce(submitted_priority, priority), priority = $1, deadline = NULL WHERE seq = $2",
        );
        self.db.run(set.bind((priority, self.key))).await?;
        self.db.run(sql("UPDATE wallet SET nudges = nudges + 1")).await?;
        self.record(EventKind::PayoutReprioritized, Some(priority.to_string())).await
    }

    async fn record(&mut self, kind: EventKind, detail: Option<String>) -> Result<()> {
        let kind = kind.of_transfer_if(self.is_transfer);
        let event = NewEvent { detail, ..payout_event(kind, self.key, &self.status) };
        events::record_all(self.db, &[event], self.actor, self.now).await
    }

    /// Makes the output the payout's payment, in a batch that is followed like any other.
    async fn adopt(&mut self, adoption: Adoption) -> Result<Vec<PayoutKey>> {
        let (key, output) = (self.key, &adoption.output);
        let batch = adopted_batch(self.db, output.txid, (self.actor, self.now)).await?;
        join_batch(self.db, batch, [key].into_iter()).await?;
        let promise = sql(
            "UPDATE payouts SET last_batch = $1, signed_at = $2, received_sat = coalesce(received_sat, $3),
                deadline = coalesce(deadline, $4) WHERE seq = $5",
        );
        let received = adoption.has_borne_fee.then_some(adoption.booked);
        let promise = promise.bind((batch, output.seen_at, received));
        self.db.run(promise.bind((adoption.deadline, key))).await?;
        for &tx in &adoption.given_up {
            let give_up = sql("DELETE FROM payments WHERE payout = $1 AND tx = $2");
            self.db.run(give_up.bind((key, tx))).await?;
            let reopen = "UPDATE transactions SET suspect_since = (SELECT revision FROM wallet) WHERE id = $1";
            self.db.run(sql(reopen).bind(tx)).await?;
            share_fee(self.db, tx).await?;
        }
        let pay = sql(
            "INSERT INTO payments (payout, tx, vout, amount_sat, adopted_in) VALUES ($1, $2, $3, $4, $5)
             ON CONFLICT (tx, payout) DO UPDATE SET vout = $3, amount_sat = $4, adopted_in = $5",
        );
        let pay = pay.bind((key, output.tx, output.vout));
        self.db.run(pay.bind((adoption.booked, batch))).await?;
        share_fee(self.db, output.tx).await?;
        let joined = sql("SELECT payout FROM given CROSS JOIN payments WHERE tx = named");
        Ok(self.db.all(joined.given("named", adoption.given_up)).await?)
    }
}

/// The batch that stands for an outside transaction.
pub(in crate::store) async fn adopted_batch(
    db: &mut Transaction,
    txid: Txid,
    by: (&Actor, Timestamp),
) -> Result<BatchId> {
    let existing = sql(
        "UPDATE batches SET watched = true WHERE txid = $1 AND method = 'adopted' AND state != 'conflicted' RETURNING id",
    );
    if let Some(batch) = db.maybe(existing.bind(txid)).await? {
        return Ok(batch);
    }
    let status = BatchStatus::new(BatchState::Sent, Some(txid), Sat::ZERO);
    add_batch(db, (Method::Adopted, Priority::Normal, None), status, by).await
}

/// An output that came to light later is not covered, and so blocks the payout again.
const CLEAR_SHOWN: &str = "UPDATE payouts SET cleared_at = shown_at WHERE seq = $1";
/// They count again if the deposit returns.
const WRITE_OFF: &str = "UPDATE transactions SET fate = 'written-off'
    WHERE fate = 'open' AND height IS NULL AND id IN (SELECT tx FROM payments WHERE payout = $1)";

//! Loads the payout that a person decides on, and writes the ledger's ruling.

use bitcoin::Txid;

use super::blocks;
use super::unexplained::{load_address, unmined};
use crate::ledger::{
    Adoption, BatchStanding, BlockReason, BlockReasons, Case, Decision, Evidence, Objection,
    Payment, Ruling, Standing, TxKey,
};
use crate::model::{
    Actor, BatchId, BatchState, EventKind, Method, Payee, PayoutKey, PayoutState, Priority, Sat,
    Timestamp,
};
use crate::store::events::{self, NewEvent};
use crate::store::records::claims::share_fee;
use crate::store::records::holds::dissolve;
use crate::store::records::load::load_graph;
use crate::store::records::transitions::{
    add_batch, join_batch, move_payouts, note_decision, payout_event,
};
use crate::store::sql::{Record, Row, Transaction, sql};
use crate::store::wallet::READING;
use crate::store::{Result, Store};

/// A ruling that is being written, and by whom.
struct Clerk<'a> {
    db: &'a mut Transaction,
    key: PayoutKey,
    /// The batch that holds the payout, if one does.
    held_by: Option<BatchId>,
    actor: &'a Actor,
    now: Timestamp,
}

struct Payout {
    payee: Payee,
    standing: Standing,
    subtract_fee: bool,
    last_batch: Option<BatchId>,
    is_last_batch_recalled: bool,
    submitted_by: Actor,
    is_approved: bool,
}

impl Record for Payout {
    fn read(row: &Row) -> sqlx::Result<Self> {
        Ok(Self {
            payee: Payee::read(row)?,
            standing: Standing::read(row)?,
            subtract_fee: row.get("subtract_fee")?,
            last_batch: row.get("last_batch")?,
            is_last_batch_recalled: row.get("is_last_batch_recalled")?,
            submitted_by: row.get("submitted_by")?,
            is_approved: row.get("is_approved")?,
        })
    }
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
        let Some(case) = load_case(&mut db, id).await? else {
            return Ok(Some(Objection::NotFound));
        };
        let ruling = match case.rule(decision, actor, now) {
            Ok(ruling) => ruling,
            Err(objection) => return Ok(Some(objection)),
        };
        let held_by = case.standing.batch.filter(|_| case.standing.state == PayoutState::Held);
        Clerk { db: &mut db, key: case.payee.key, held_by, actor, now }.write(ruling).await?;
        if case.last_batch.is_some() || case.blocks.has(BlockReason::Duplicate) {
            note_decision(&mut db).await?;
        }
        self.acknowledge(db).await.map(|()| None)
    }
}

async fn load_case(db: &mut Transaction, id: &str) -> Result<Option<Case>> {
    let read = sql(
        "SELECT p.*, approved_by IS NOT NULL AS is_approved,
                EXISTS (SELECT 1 FROM batches WHERE id = p.last_batch AND is_recalled) AS is_last_batch_recalled
         FROM payouts p WHERE p.id = $1",
    );
    let Some(payout) = db.maybe::<Payout>(read.bind(id)).await? else { return Ok(None) };
    Ok(Some(Case {
        blocks: blocks::blocks_of(db, payout.payee.key).await?,
        evidence: load_evidence(db, &payout.payee).await?,
        reading: db.one(sql(READING)).await?,
        payee: payout.payee,
        standing: payout.standing,
        subtract_fee: payout.subtract_fee,
        last_batch: payout.last_batch,
        is_last_batch_recalled: payout.is_last_batch_recalled,
        submitted_by: payout.submitted_by,
        is_approved: payout.is_approved,
    }))
}

async fn load_evidence(db: &mut Transaction, payee: &Payee) -> Result<Evidence> {
    let Payee { key, ref script, amount, .. } = *payee;
    let address = load_address(db, key).await?;
    let carriers = sql("SELECT tx FROM payments m WHERE payout = $1
         AND (SELECT batch IS NULL AND fate != 'dead' FROM transactions WHERE id = m.tx)");
    let carriers: Vec<TxKey> = db.all(carriers.bind(key)).await?;
    let graph = load_graph(db, unmined(&address).chain(carriers.clone()).collect()).await?;
    let in_doubt = sql("SELECT coalesce(received_sat, amount_sat) FROM payouts
         WHERE script = $1 AND blocked_for = 'duplicate'");
    let equals =
        sql("SELECT t.txid, p.id FROM payouts p CROSS JOIN payments m CROSS JOIN transactions t
         WHERE p.script = $1 AND p.seq != $3 AND coalesce(p.received_sat, p.amount_sat) = $2
           AND m.payout = p.seq AND t.id = m.tx AND t.fate != 'dead'
           AND (SELECT amount_sat FROM outside_outputs WHERE tx = m.tx AND vout = m.vout) = $2
         ORDER BY p.seq");
    Ok(Evidence {
        candidates: address.payouts.iter().flat_map(|it| address.candidates(it, &graph)).collect(),
        amounts_in_doubt: db.all(in_doubt.bind(script)).await?,
        booked_to_equals: db.all(equals.bind(script).bind(amount).bind(key)).await?,
        carriers,
        graph,
    })
}

impl Clerk<'_> {
    async fn write(&mut self, ruling: Ruling) -> Result<()> {
        match ruling {
            Ruling::Repeat => Ok(()),
            Ruling::Cancel => self.cancel().await,
            Ruling::Lift(cause, lifted) => {
                self.answer(cause).await?;
                blocks::lift(self.db, self.key, lifted, self.actor, self.now).await
            }
            Ruling::KeepPayment(lifted) => {
                self.run(PASS_OVER_SHOWN).await?;
                blocks::lift(self.db, self.key, lifted, self.actor, self.now).await
            }
            Ruling::Adopt(adoption) => {
                self.run(PASS_OVER_SHOWN).await?;
                self.adopt(adoption).await
            }
            Ruling::SetPriority(priority) => self.set_priority(priority).await,
        }
    }

    /// `$1` is the payout.
    async fn run(&mut self, statement: &'static str) -> Result<()> {
        Ok(self.db.run(sql(statement).bind(self.key)).await.map(drop)?)
    }

    async fn cancel(&mut self) -> Result<()> {
        self.run(CLEAR_SHOWN).await?;
        self.leave_hold("one of its payouts was cancelled").await?;
        blocks::save(self.db, self.key, &BlockReasons::default()).await?;
        let cancelled = [(self.key, Standing::unsigned(PayoutState::Cancelled))];
        move_payouts(self.db, &cancelled, self.actor, self.now).await
    }

    async fn leave_hold(&mut self, reason: &str) -> Result<()> {
        match self.held_by {
            Some(batch) => dissolve(self.db, batch, reason, self.actor, self.now).await,
            None => Ok(()),
        }
    }

    /// Records what a person has said by lifting this block, so that the same facts do not bring it back.
    async fn answer(&mut self, cause: BlockReason) -> Result<()> {
        match cause {
            BlockReason::Duplicate => self.run(CLEAR_SHOWN).await,
            BlockReason::Deposit => self.run(WRITE_OFF).await,
            BlockReason::Approval => {
                let approve = sql("UPDATE payouts SET approved_by = $1 WHERE seq = $2");
                self.db.run(approve.bind(self.actor).bind(self.key)).await?;
                self.record(EventKind::PayoutApproved, None).await
            }
            BlockReason::Manual | BlockReason::Recalled | BlockReason::Blocklist => Ok(()),
        }
    }

    async fn set_priority(&mut self, priority: Priority) -> Result<()> {
        self.leave_hold("the priority of one of its payouts was changed").await?;
        let set = sql(
            "UPDATE payouts SET submitted_priority = coalesce(submitted_priority, priority), priority = $1, deadline = NULL WHERE seq = $2",
        );
        self.db.run(set.bind(priority).bind(self.key)).await?;
        self.db.run(sql("UPDATE wallet SET nudges = nudges + 1")).await?;
        self.record(EventKind::PayoutReprioritized, Some(priority.to_string())).await
    }

    async fn record(&mut self, kind: EventKind, detail: Option<String>) -> Result<()> {
        let read = sql("SELECT * FROM payouts WHERE seq = $1").bind(self.key);
        let (is_transfer, standing): (bool, Standing) =
            self.db.all_with(read, "is_transfer").await?.remove(0);
        let event = NewEvent {
            detail,
            ..payout_event(kind.of_transfer_if(is_transfer), self.key, &standing)
        };
        events::record_all(self.db, &[event], self.actor, self.now).await
    }

    /// Makes the output the payout's payment, in a batch that is followed like any other.
    async fn adopt(&mut self, adoption: Adoption) -> Result<()> {
        let (key, output) = (self.key, &adoption.output);
        let batch = self.adopted_batch(output.txid).await?;
        join_batch(self.db, batch, [key].into_iter()).await?;
        let promise = sql(
            "UPDATE payouts SET last_batch = $1, signed_at = $2, received_sat = coalesce(received_sat, $3),
                deadline = coalesce(deadline, $4) WHERE seq = $5",
        );
        let received = adoption.has_borne_fee.then_some(adoption.booked);
        let promise = promise.bind(batch).bind(output.seen_at).bind(received);
        self.db.run(promise.bind(adoption.deadline).bind(key)).await?;
        for &tx in &adoption.given_up {
            let give_up = sql("DELETE FROM payments WHERE payout = $1 AND tx = $2");
            self.db.run(give_up.bind(key).bind(tx)).await?;
            share_fee(self.db, tx).await?;
        }
        let pay = sql(
            "INSERT INTO payments (payout, tx, vout, amount_sat, adopted_in) VALUES ($1, $2, $3, $4, $5)
             ON CONFLICT (tx, payout) DO UPDATE SET vout = $3, amount_sat = $4, adopted_in = $5",
        );
        let pay = pay.bind(key).bind(output.tx).bind(output.vout);
        self.db.run(pay.bind(adoption.booked).bind(batch)).await?;
        let shares = share_fee(self.db, output.tx).await?;
        let fee = shares.into_iter().find(|share| share.0 == key).map_or(Sat::ZERO, |it| it.1);
        let standing = adoption.standing(batch, Payment { payout: key, vout: output.vout, fee });
        blocks::save(self.db, key, &adoption.blocks).await?;
        move_payouts(self.db, &[(key, standing)], self.actor, self.now).await
    }

    async fn adopted_batch(&mut self, txid: Txid) -> Result<BatchId> {
        let existing = sql(
            "UPDATE batches SET watched = true WHERE txid = $1 AND method = 'adopted' AND state != 'conflicted' RETURNING id",
        );
        if let Some(batch) = self.db.maybe(existing.bind(txid)).await? {
            return Ok(batch);
        }
        let standing = BatchStanding::new(BatchState::Sent, Some(txid), Sat::ZERO);
        let terms = (Method::Adopted, Priority::Normal, None);
        add_batch(self.db, terms, standing, (self.actor, self.now)).await
    }
}

/// An output that came to light later has no row, and so blocks the payout again.
const CLEAR_SHOWN: &str = "UPDATE suspicions SET is_cleared = true WHERE payout = $1";
const PASS_OVER_SHOWN: &str = "UPDATE suspicions SET is_passed_over = true WHERE payout = $1";
/// The next cycle requeues the payout, unless the deposit is back by then.
const WRITE_OFF: &str = "UPDATE transactions SET fate = 'written-off'
    WHERE fate = 'open' AND height IS NULL AND id IN (SELECT tx FROM payments WHERE payout = $1)";

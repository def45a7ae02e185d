//! What people decide about one payout.

use bitcoin::{OutPoint, Txid};

use super::claims::share_fee;
use super::events::{self, NewEvent};
use super::holds::dissolve;
use super::sql::{Record, Row, Transaction, sql};
use super::transitions::{add_batch, join_batch, move_payouts, note_decision, payout_event};
use super::unexplained::{Candidate, candidates, unblock};
use super::{Result, Store};
use crate::ledger::{BatchStanding, Block, Payment, Standing, TxKey};
use crate::model::{
    Actor, BatchId, BatchState, EventKind, Method, Moment, Payee, PayoutState, Priority, Sat,
};

/// An adopted payment that is not mined within so many blocks is late.
const ADOPTED_TARGET_BLOCKS: u32 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Cancel,
    Approve,
    /// An unexplained output was its payment: the one in this transaction, or the only likely one.
    MarkPaid(Option<Txid>),
    /// This very output was its payment.
    MarkPaidAt(OutPoint),
    /// What blocks it no longer applies, so pay it.
    Release,
    /// No output that was shown is its payment, and it is no longer wanted.
    ReleaseAndCancel,
    SetPriority(Priority),
}

impl Decision {
    pub fn mark_paid(txid: Option<Txid>, vout: Option<u32>) -> Self {
        match txid.zip(vout) {
            Some((txid, vout)) => Self::MarkPaidAt(OutPoint { txid, vout }),
            None => Self::MarkPaid(txid),
        }
    }
}

/// Why a decision was not carried out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Objection {
    NotFound,
    State(PayoutState),
    BlockedFor(Block),
    OwnSubmission,
    NoPayment,
    /// Any of these could be its payment.
    SeveralPayments(Vec<Txid>),
    /// The output that has its very amount is booked to the equal payout with this id.
    BookedToEqual(String),
    /// An unexplained output goes to its address.
    MayBePaid,
    /// A transaction that pays it can still be mined.
    StillSigned,
    /// The database has yet to be held against the wallet.
    WalletUnread,
}

type Outcome = Result<Option<Objection>>;

/// A payout that is being decided on, and by whom.
struct Case<'a> {
    db: &'a mut Transaction,
    payout: Payout,
    actor: &'a Actor,
    now: Moment,
}

struct Payout {
    payee: Payee,
    standing: Standing,
    subtract_fee: bool,
    last_batch: Option<BatchId>,
    submitted_by: Actor,
    approved_by: Option<Actor>,
}

impl Record for Payout {
    fn read(row: &Row) -> sqlx::Result<Self> {
        Ok(Self {
            payee: Payee::read(row)?,
            standing: Standing::read(row)?,
            subtract_fee: row.get("subtract_fee")?,
            last_batch: row.get("last_batch")?,
            submitted_by: row.get("submitted_by")?,
            approved_by: row.get("approved_by")?,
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
        now: Moment,
    ) -> Outcome {
        let mut db = self.write().await?;
        let Some(payout) = db.maybe(sql("SELECT * FROM payouts WHERE id = $1").bind(id)).await?
        else {
            return Ok(Some(Objection::NotFound));
        };
        let mut case = Case { db: &mut db, payout, actor, now };
        let concerns_ledger = case.payout.last_batch.is_some()
            || case.payout.standing.blocked_for == Some(Block::Duplicate);
        let objection = case.decide(decision).await?;
        if objection.is_none() {
            if concerns_ledger {
                note_decision(&mut db).await?;
            }
            db.commit().await?;
        }
        Ok(objection)
    }
}

impl Case<'_> {
    async fn decide(&mut self, decision: Decision) -> Outcome {
        use PayoutState::{Blocked, Cancelled, Held, Queued};
        let Standing { state, blocked_for, is_signed, .. } = self.payout.standing;
        match (decision, state, blocked_for) {
            (Decision::Cancel, Cancelled, _) => Ok(None),
            (Decision::Cancel, _, Some(Block::Duplicate)) => Ok(Some(Objection::MayBePaid)),
            (Decision::Cancel, Queued | Blocked | Held, _) => self.cancel().await,
            (Decision::Approve, _, Some(Block::Approval)) => self.approve().await,
            (Decision::Approve, _, None)
                if self.payout.approved_by.is_some() && state != Cancelled =>
            {
                Ok(None)
            }
            (Decision::Release, _, Some(Block::Deposit)) => self.write_off_deposit().await,
            (Decision::Release, _, Some(Block::Duplicate | Block::Blocklist | Block::Recalled)) => {
                self.clear_what_was_shown().await?;
                self.unblock().await
            }
            (
                Decision::ReleaseAndCancel,
                _,
                Some(Block::Duplicate | Block::Blocklist | Block::Recalled),
            ) => {
                self.clear_what_was_shown().await?;
                self.cancel().await
            }
            (Decision::MarkPaid(txid), _, Some(Block::Duplicate)) => {
                self.mark_paid(txid, None).await
            }
            (Decision::MarkPaidAt(OutPoint { txid, vout }), _, Some(Block::Duplicate)) => {
                self.mark_paid(Some(txid), Some(vout)).await
            }
            (Decision::SetPriority(priority), Queued | Blocked | Held, _) if !is_signed => {
                self.set_priority(priority).await
            }
            (_, _, Some(cause)) => Ok(Some(Objection::BlockedFor(cause))),
            _ => Ok(Some(Objection::State(state))),
        }
    }

    /// A client takes `cancelled` to mean that it may refund, so there must be no doubt at all.
    async fn cancel(&mut self) -> Outcome {
        let key = self.payout.payee.key;
        if self.payout.standing.is_signed {
            return Ok(Some(Objection::StillSigned));
        }
        if !candidates(self.db, key).await?.is_empty() {
            return Ok(Some(Objection::MayBePaid));
        }
        if self.db.one(sql("SELECT is_unread FROM wallet")).await? {
            return Ok(Some(Objection::WalletUnread));
        }
        self.leave_hold("one of its payouts was cancelled").await?;
        let cancelled = [(key, Standing::unsigned(PayoutState::Cancelled))];
        move_payouts(self.db, &cancelled, self.actor, self.now).await.map(|()| None)
    }

    async fn leave_hold(&mut self, reason: &str) -> Result<()> {
        match self.payout.standing.batch {
            Some(batch) => dissolve(self.db, batch, reason, self.actor, self.now).await,
            None => Ok(()),
        }
    }

    async fn approve(&mut self) -> Outcome {
        if self.payout.submitted_by == *self.actor {
            return Ok(Some(Objection::OwnSubmission));
        }
        let approve = sql("UPDATE payouts SET approved_by = $1 WHERE seq = $2");
        self.db.run(approve.bind(self.actor).bind(self.payout.payee.key)).await?;
        self.record(EventKind::PayoutApproved, None).await?;
        self.unblock().await
    }

    async fn set_priority(&mut self, priority: Priority) -> Outcome {
        self.leave_hold("the priority of one of its payouts was changed").await?;
        let set = sql(
            "UPDATE payouts SET submitted_priority = coalesce(submitted_priority, priority), priority = $1, deadline = NULL WHERE seq = $2",
        );
        self.db.run(set.bind(priority).bind(self.payout.payee.key)).await?;
        self.db.run(sql("UPDATE wallet SET nudges = nudges + 1")).await?;
        self.record(EventKind::PayoutReprioritized, Some(priority.to_string())).await.map(|()| None)
    }

    async fn record(&mut self, kind: EventKind, detail: Option<String>) -> Result<()> {
        let key = self.payout.payee.key;
        let standing = self.db.one(sql("SELECT * FROM payouts WHERE seq = $1").bind(key)).await?;
        let event = NewEvent { detail, ..payout_event(kind, key, &standing) };
        events::record_all(self.db, &[event], self.actor, self.now).await
    }

    /// An output that came to light later blocks the payout again.
    async fn clear_what_was_shown(&mut self) -> Result<()> {
        let clear = sql("UPDATE suspicions SET is_cleared = true WHERE payout = $1");
        self.db.run(clear.bind(self.payout.payee.key)).await?;
        Ok(())
    }

    async fn unblock(&mut self) -> Outcome {
        let signed_in = self.payout.last_batch.filter(|_| self.payout.standing.is_signed);
        unblock(self.db, self.payout.payee.key, signed_in, self.actor, self.now)
            .await
            .map(|()| None)
    }

    /// The next cycle requeues the payout, unless the deposit is back by then.
    async fn write_off_deposit(&mut self) -> Outcome {
        let write_off = sql(
            "UPDATE transactions SET fate = 'written-off'
             WHERE fate = 'open' AND height IS NULL AND id IN (SELECT tx FROM payments WHERE payout = $1)",
        );
        self.db.run(write_off.bind(self.payout.payee.key)).await?;
        self.unblock().await
    }

    async fn mark_paid(&mut self, named: Option<Txid>, vout: Option<u32>) -> Outcome {
        // Rolled back with the rest if there is an objection.
        let pass_over = sql("UPDATE suspicions SET is_passed_over = true WHERE payout = $1");
        self.db.run(pass_over.bind(self.payout.payee.key)).await?;
        let mut found = candidates(self.db, self.payout.payee.key).await?;
        // It keeps an output that is its own already, and was blocked over some other one.
        let paying = sql("SELECT t.txid FROM payments m CROSS JOIN transactions t
             WHERE m.payout = $1 AND t.id = m.tx AND t.batch IS NULL AND t.fate = 'open'");
        let paying: Vec<Txid> = self.db.all(paying.bind(self.payout.payee.key)).await?;
        found.retain(|one| !paying.contains(&one.txid));
        if named.map_or(found.is_empty() && !paying.is_empty(), |txid| paying.contains(&txid)) {
            return self.unblock().await;
        }
        found.retain(|one| {
            !one.is_beaten
                && vout.is_none_or(|vout| one.vout == vout)
                && named.map_or(one.is_covered && !one.is_replaced, |txid| one.txid == txid)
        });
        let amount = self.payout.payee.amount;
        let is_exact = |one: &Candidate| one.unexplained_sat == amount;
        if found.iter().any(is_exact) {
            found.retain(is_exact);
        } else if vout.is_none() {
            // To guess an output that has another blocked payout's very amount would get that one paid again.
            let others = sql("SELECT coalesce(received_sat, amount_sat) FROM payouts
                 WHERE script = $1 AND blocked_for = 'duplicate'");
            let amounts: Vec<Sat> = self.db.all(others.bind(&self.payout.payee.script)).await?;
            found.retain(|one| !amounts.contains(&one.unexplained_sat));
        }
        let mut txids: Vec<Txid> = found.iter().map(|one| one.txid).collect();
        txids.dedup();
        // Within one transaction, the output that is off by the smallest factor.
        let owed = i128::from(amount.0.max(1));
        let factor = |left: i128| 1000 * left.max(owed) / left.min(owed).max(1);
        let nearest =
            found.iter().min_by_key(|one| (factor(one.unexplained_sat.0.into()), one.vout));
        if txids.len() > 1 {
            return Ok(Some(Objection::SeveralPayments(txids)));
        }
        // The person may mean an output that is taken, and then no other must be guessed in its place.
        let is_certain = nearest.is_some_and(|output| vout.is_some() || is_exact(output));
        if !is_certain
            && let Some(txid) = named.or(txids.pop())
            && let Some(id) = self.equal_payout_in(txid).await?
        {
            return Ok(Some(Objection::BookedToEqual(id)));
        }
        match nearest {
            Some(output) => self.adopt(output).await.map(|()| None),
            None => Ok(Some(Objection::NoPayment)),
        }
    }

    /// Another payout to which an outside transaction pays this one's very amount, at the same address.
    async fn equal_payout_in(&mut self, txid: Txid) -> Result<Option<String>> {
        let Payee { key, ref script, amount, .. } = self.payout.payee;
        let find = sql("SELECT p.id FROM transactions t CROSS JOIN outside_outputs o CROSS JOIN payments m CROSS JOIN payouts p
             WHERE t.txid = $1 AND t.fate != 'dead' AND o.tx = t.id AND o.script = $2 AND o.amount_sat = $3
               AND m.tx = o.tx AND m.vout = o.vout AND m.payout != $4 AND p.seq = m.payout
               AND coalesce(p.received_sat, p.amount_sat) = $3
             ORDER BY p.seq LIMIT 1");
        Ok(self.db.maybe(find.bind(txid).bind(script).bind(amount).bind(key)).await?)
    }

    /// Makes the output the payout's payment, in a batch that is followed like any other.
    async fn adopt(&mut self, output: &Candidate) -> Result<()> {
        let (key, batch) = (self.payout.payee.key, self.adopted_batch(output.txid).await?);
        join_batch(self.db, batch, [key].into_iter()).await?;
        let has_borne_fee =
            self.payout.subtract_fee && output.amount_sat <= self.payout.payee.amount;
        let promise = sql("UPDATE payouts SET last_batch = $1, signed_at = $2, received_sat = coalesce(received_sat, $3),
                deadline = coalesce(deadline, (SELECT tip_height + $5 FROM wallet)) WHERE seq = $4");
        let patience = output.height.is_none().then_some(ADOPTED_TARGET_BLOCKS);
        self.db
            .run(
                promise
                    .bind(batch)
                    .bind(output.seen_at)
                    .bind(has_borne_fee.then_some(output.amount_sat))
                    .bind(key)
                    .bind(patience),
            )
            .await?;
        self.give_up_other_outputs(output.tx).await?;
        let pay = sql(
            "INSERT INTO payments (payout, tx, vout) VALUES ($1, $2, $3) ON CONFLICT (tx, payout) DO UPDATE SET vout = $3",
        );
        self.db.run(pay.bind(key).bind(output.tx).bind(output.vout)).await?;
        let shares = share_fee(self.db, output.tx).await?;
        let fee =
            shares.into_iter().find(|share| share.0 == key).map_or(Sat::ZERO, |share| share.1);
        let sent = Standing::sent(
            Some(batch),
            Some((output.txid, Payment { payout: key, vout: output.vout, fee })),
        );
        let state =
            if output.height.is_some() { PayoutState::Confirmed } else { PayoutState::Sent };
        move_payouts(
            self.db,
            &[(key, Standing { state, height: output.height, ..sent })],
            self.actor,
            self.now,
        )
        .await
    }

    /// An output that was taken for its payment, and is no version of the one named, is unexplained
    /// again: it may be an equal payout's.
    async fn give_up_other_outputs(&mut self, named: TxKey) -> Result<()> {
        let give_up = sql("DELETE FROM payments WHERE payout = $1 AND tx IN (
                SELECT t.id FROM payments m CROSS JOIN transactions t
                WHERE m.payout = $1 AND t.id = m.tx AND t.batch IS NULL AND t.fate != 'dead' AND NOT EXISTS (
                    SELECT 1 FROM spends mine CROSS JOIN spends theirs
                    WHERE mine.tx = t.id AND theirs.outpoint = mine.outpoint AND theirs.tx = $2))
             RETURNING tx");
        for tx in self.db.all(give_up.bind(self.payout.payee.key).bind(named)).await? {
            share_fee(self.db, tx).await?;
        }
        Ok(())
    }

    async fn adopted_batch(&mut self, txid: Txid) -> Result<BatchId> {
        let existing = sql(
            "UPDATE batches SET watched = true WHERE txid = $1 AND method = 'adopted' AND state != 'conflicted' RETURNING id",
        );
        if let Some(batch) = self.db.maybe(existing.bind(txid)).await? {
            return Ok(batch);
        }
        let standing = BatchStanding::new(BatchState::Sent, Some(txid), Sat::ZERO);
        add_batch(
            self.db,
            (Method::Adopted, Priority::Normal, None),
            standing,
            (self.actor, self.now),
        )
        .await
    }
}

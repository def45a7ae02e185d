//! What people ask the daemon to do, and its answers. Only the daemon signs.

use crate::ledger::{NoRecall, Recall, RecallCase, TxKey};
use crate::model::{Actor, BatchId, EventKind, PayoutKey, Timestamp};
use crate::plan::outlook::AskedRate;
use crate::store::events::{self, NewEvent};
use crate::store::records::holds::dissolve;
use crate::store::records::verdicts::{judge, note_decision};
use crate::store::sql::{Transaction, record, sql};
use crate::store::{Result, Store};

record!(RecallCase { state, method, height, is_recalled, has_payouts });

async fn record(
    db: &mut Transaction,
    kind: EventKind,
    id: BatchId,
    actor: &Actor,
    now: Timestamp,
) -> Result<()> {
    let event =
        NewEvent { batch: Some(id), detail: Some(format!("batch {id}")), ..NewEvent::new(kind) };
    events::record_all(db, &[event], actor, now).await
}

impl Store {
    /// `false` unless the batch is sent and in no block.
    pub async fn order_bump(
        &self,
        id: BatchId,
        rate: AskedRate,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<bool> {
        let mut db = self.write().await?;
        let ask = sql(
            "UPDATE batches SET bump = $1, bump_answer = NULL WHERE id = $2 AND state = 'sent' AND height IS NULL",
        );
        if db.run(ask.bind((rate, id))).await? == 0 {
            return Ok(false);
        }
        db.run(sql("UPDATE wallet SET nudges = nudges + 1")).await?;
        record(&mut db, EventKind::BumpRequested, id, actor, now).await?;
        db.commit().await?;
        Ok(true)
    }

    /// Ends the order, with why it was not carried out if it was not. A newer order stands.
    pub async fn answer_bump(
        &self,
        id: BatchId,
        asked: AskedRate,
        refusal: Option<&str>,
    ) -> Result<()> {
        let answer =
            sql("UPDATE batches SET bump = NULL, bump_answer = $1 WHERE id = $2 AND bump = $3");
        self.write_one(answer.bind((refusal, id, asked))).await.map(drop)
    }

    /// `None` while the order stands, and then why it was not carried out, if it was not.
    pub async fn bump_answer(&self, id: BatchId) -> Result<Option<Option<String>>> {
        let answer = sql("SELECT bump_answer FROM batches WHERE id = $1 AND bump IS NULL");
        Ok(self.readers.maybe(answer.bind(id)).await?)
    }

    /// The newest transaction made for this batch or for a descendant of it, and whose it is.
    pub async fn latest_version(&self, id: BatchId) -> Result<Option<(TxKey, BatchId)>> {
        let latest = sql(
            "WITH RECURSIVE family (member) AS (
                SELECT $1 UNION SELECT id FROM family CROSS JOIN batches WHERE watched AND parent = member)
             SELECT id, batch FROM family CROSS JOIN transactions WHERE batch = member ORDER BY id DESC LIMIT 1",
        );
        Ok(self.readers.maybe(latest.bind(id)).await?)
    }

    /// A held batch is simply dissolved. Recalling twice is harmless.
    pub async fn order_recall(
        &self,
        id: BatchId,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<Option<NoRecall>> {
        let mut db = self.write().await?;
        let case = sql("SELECT state, method, height, is_recalled,
                EXISTS (SELECT 1 FROM batch_payouts WHERE batch = $1) AS has_payouts
             FROM batches WHERE id = $1");
        let case: Option<RecallCase> = db.maybe(case.bind(id)).await?;
        match case.ok_or(NoRecall::NotFound).and_then(|case| case.rule()) {
            Err(obstacle) => return Ok(Some(obstacle)),
            Ok(Recall::Repeat) => return Ok(db.commit().await.map(|()| None)?),
            Ok(Recall::Dissolve) => dissolve(&mut db, id, "it was recalled", actor, now).await?,
            Ok(Recall::Replace) => {
                let recall = "UPDATE batches SET is_recalled = true, revision = (SELECT revision FROM wallet) WHERE id = $1";
                db.run(sql(recall).bind(id)).await?;
                let block = sql(
                    "INSERT INTO blocks (payout, cause) SELECT p.seq, 'recalled' FROM batch_payouts m CROSS JOIN payouts p
                     WHERE m.batch = $1 AND p.seq = m.payout AND p.last_batch = $1 AND p.is_signed AND NOT p.is_final
                     ON CONFLICT DO NOTHING RETURNING payout",
                );
                let recalled: Vec<PayoutKey> = db.all(block.bind(id)).await?;
                judge(&mut db, &recalled, actor, now).await?;
            }
        }
        record(&mut db, EventKind::RecallRequested, id, actor, now).await?;
        note_decision(&mut db).await?;
        db.commit().await?;
        Ok(None)
    }

    pub async fn order_sweep(&self, rate: AskedRate, actor: &Actor, now: Timestamp) -> Result<()> {
        let mut db = self.write().await?;
        let ask =
            sql("UPDATE wallet SET sweep_order = $1, sweep_answer = NULL, nudges = nudges + 1");
        db.run(ask.bind(rate)).await?;
        events::record(&mut db, EventKind::ConsolidationRequested, None, actor, now).await?;
        Ok(db.commit().await?)
    }

    pub async fn answer_sweep(&self, asked: AskedRate, refusal: Option<&str>) -> Result<()> {
        let answer =
            sql("UPDATE wallet SET sweep_order = NULL, sweep_answer = $1 WHERE sweep_order = $2");
        self.write_one(answer.bind((refusal, asked))).await.map(drop)
    }
}

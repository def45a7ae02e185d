//! Stores new batches and versions. Signed bytes, reserved coins and payout states commit together.

use std::collections::HashSet;

use bitcoin::{OutPoint, ScriptBuf, Txid};

use super::chain::{NewTransaction, insert};
use super::transitions::{add_batch, join_batch, move_batch, move_payouts, status_columns};
use crate::ledger::{BatchStatus, Flight, Gate, Payment, Revision, Signature, Status};
use crate::model::{
    Actor, BatchId, BatchState, Control, FeeRate, Height, Method, Payee, PayoutKey, Priority, Sat,
    Timestamp, WalletCoin,
};
use crate::plan::steps::Action;
use crate::store::review::freezes;
use crate::store::sql::{Transaction, sql};
use crate::store::{Result, Store};

/// A batch as it is to be from now on.
pub struct NewBatch {
    pub action: Action,
    pub method: Method,
    pub priority: Priority,
    /// In order of arrival.
    pub payouts: Vec<Promise>,
    pub signature: Signature,
    pub inputs: Vec<WalletCoin>,
    pub fee: Sat,
    pub sweep_fee: Sat,
    /// The node's estimate for its priority, to compare its fee with.
    pub estimate: Option<FeeRate>,
    /// The second transaction of a leverage pair, which is held.
    pub second: Option<Box<NewBatch>>,
}

/// A payout, with what is fixed when it is first signed.
pub struct Promise {
    pub payee: Payee,
    pub deadline: Height,
    /// A transfer bids by its deadline, but cannot make its batch late.
    pub is_transfer: bool,
}

pub struct NewVersion {
    /// `None` until an outside signer has signed it.
    pub txid: Option<Txid>,
    pub transaction: bitcoin::Transaction,
    pub payments: Vec<Payment>,
    pub change: Vec<ScriptBuf>,
}

impl NewBatch {
    pub fn keys(&self) -> impl Iterator<Item = PayoutKey> {
        self.payouts.iter().map(|promise| promise.payee.key)
    }
}

impl Store {
    /// Returns each batch's id, or the control or the decision that came first. Such a version is not
    /// stored and must never be let out.
    pub async fn commit(
        &self,
        signed: &[(&NewBatch, &NewVersion)],
        gate: &mut Gate<'_>,
        revision: Revision,
        now: Timestamp,
    ) -> Result<Vec<std::result::Result<BatchId, Control>>> {
        let mut db = self.write().await?;
        (gate.is_paused, gate.is_restoring) =
            db.one(sql("SELECT paused, restore IS NOT NULL FROM wallet")).await?;
        let mut ids = Vec::new();
        for &(batch, version) in signed {
            let is_sound = is_as_planned(&mut db, batch, revision).await?
                && !is_on_record(&mut db, version).await?;
            let admitted =
                if is_sound { gate.admit(&batch.signature) } else { Err(Control::Overtaken) };
            if let Err(control) = admitted {
                ids.push(Err(control));
                continue;
            }
            let id = add_version(&mut db, batch, version, now).await?;
            if let Some(second) = &batch.second
                && is_as_planned(&mut db, second, revision).await?
            {
                hold(&mut db, second, id, now).await?;
            }
            ids.push(Ok(id));
        }
        db.commit().await?;
        Ok(ids)
    }

    /// The coins that batches have taken.
    pub async fn reserved(&self) -> Result<HashSet<OutPoint>> {
        let coins: Vec<OutPoint> =
            self.readers.all(sql("SELECT outpoint FROM batch_inputs WHERE reserved")).await?;
        Ok(coins.into_iter().collect())
    }

    pub async fn spare_change(&self) -> Result<Vec<ScriptBuf>> {
        Ok(self
            .readers
            .all(sql("SELECT script FROM change_scripts WHERE is_spare ORDER BY script"))
            .await?)
    }

    /// Keeps change scripts that were not used, so that not even a restart wastes them.
    pub async fn keep_spare_change(&self, scripts: &[ScriptBuf]) -> Result<()> {
        let keep = sql(
            "INSERT INTO change_scripts (script, is_spare) SELECT script, true FROM given WHERE true ON CONFLICT DO NOTHING",
        );
        self.write_one(keep.given("script", scripts)).await.map(drop)
    }

    pub async fn is_change_used(&self, script: &ScriptBuf) -> Result<bool> {
        let used =
            sql("SELECT EXISTS (SELECT 1 FROM change_scripts WHERE script = $1 AND NOT is_spare)");
        Ok(self.readers.one(used.bind(script)).await?)
    }
}

/// Whether its payouts are still in the state that they were planned in, and its coins still free. A
/// decision since `revision` voids it only if that touched one of its payouts or its batch.
async fn is_as_planned(db: &mut Transaction, batch: &NewBatch, revision: Revision) -> Result<bool> {
    let (own, held) = match batch.action {
        Action::New { .. } => (None, None),
        Action::Replace(id) => (Some(id), None),
        Action::Release(id) => (Some(id), Some(id)),
    };
    let read = sql(concat!(
        "SELECT NOT EXISTS (SELECT 1 FROM batches b WHERE b.id = last_batch AND b.revision > $1) AS is_untouched,",
        status_columns!(),
        "FROM given CROSS JOIN payouts WHERE seq = payout"
    ));
    let found: Vec<(bool, Status)> =
        db.all_with(read.bind(revision).given("payout", batch.keys()), "is_untouched").await?;
    let ready = found.iter().filter(|(is_untouched, it)| it.is_as_planned(held, *is_untouched));
    if ready.count() != batch.payouts.len() {
        return Ok(false);
    }
    if let Action::Replace(id) = batch.action {
        let is_touched = sql("SELECT revision > $1 FROM batches WHERE id = $2");
        if db.one(is_touched.bind((revision, id))).await? {
            return Ok(false);
        }
    }
    if moves_frozen_coin(db, batch).await? {
        return Ok(false);
    }
    for holder in holders(db, own, &batch.inputs).await? {
        if !shares_a_payout(db, holder, own, batch).await? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Only a replacement that stops a payment may spend one, and only one that its batch has spent.
async fn moves_frozen_coin(db: &mut Transaction, batch: &NewBatch) -> Result<bool> {
    let coins = batch.inputs.iter().map(|coin| coin.outpoint);
    let freezes = freezes::load(db, coins.clone().map(|coin| coin.txid).collect()).await?;
    let frozen: Vec<OutPoint> = coins.filter(|&coin| freezes.is_frozen(coin)).collect();
    match batch.action {
        Action::Replace(id) if !frozen.is_empty() && batch.payouts.is_empty() => {
            let adds = sql("SELECT NOT EXISTS (SELECT 1 FROM batch_payouts WHERE batch = $1) OR EXISTS (SELECT 1 FROM given
                WHERE coin NOT IN (SELECT outpoint FROM batch_inputs WHERE batch = $1))");
            Ok(db.one(adds.bind(id).given("coin", frozen)).await?)
        }
        _ => Ok(!frozen.is_empty()),
    }
}

/// Two batches that were signed for one payout must conflict, so the later signature may take a
/// coin from the other batch. That is how a top-up's payouts follow on the coin that was added for them.
async fn shares_a_payout(
    db: &mut Transaction,
    holder: BatchId,
    own: Option<BatchId>,
    batch: &NewBatch,
) -> Result<bool> {
    let shares = sql("SELECT EXISTS (SELECT 1 FROM transactions t CROSS JOIN payments m
        WHERE t.batch = $1 AND m.tx = t.id AND m.payout IN (
            SELECT named FROM given UNION SELECT payout FROM batch_payouts WHERE batch = $2))");
    Ok(db.one(shares.bind((holder, own)).given("named", batch.keys())).await?)
}

/// Two batches with one transaction would each take the same outputs for their own payouts.
async fn is_on_record(db: &mut Transaction, version: &NewVersion) -> Result<bool> {
    Ok(db
        .one(sql("SELECT EXISTS (SELECT 1 FROM transactions WHERE txid = $1)").bind(version.txid))
        .await?)
}

async fn add_version(
    db: &mut Transaction,
    batch: &NewBatch,
    version: &NewVersion,
    now: Timestamp,
) -> Result<BatchId> {
    let daemon = Actor::daemon();
    let vsize = version.txid.map(|_| version.transaction.vsize() as u32);
    let status =
        BatchStatus { vsize, ..BatchStatus::new(BatchState::Sent, version.txid, batch.fee) };
    let id = match batch.action {
        Action::New { parent } => {
            add_batch(db, (batch.method, batch.priority, parent), status, (&daemon, now)).await?
        }
        Action::Release(id) | Action::Replace(id) => id,
    };
    if let Action::Replace(_) = batch.action {
        free_swept_coins(db, id).await?;
    }
    if version.txid.is_some() && matches!(batch.action, Action::Replace(_)) {
        // Which version the mempool has is not known again until the leader looks.
        db.run(sql("UPDATE transactions SET presence = 'absent' WHERE batch = $1").bind(id))
            .await?;
    }
    reserve(db, id, &batch.inputs).await?;
    let new = NewTransaction {
        batch: Some(id),
        txid: version.txid,
        transaction: &version.transaction,
        fee: batch.fee,
        seen_at: now,
    };
    let tx = insert(db, &new).await?;
    db.run(
        sql("UPDATE transactions SET sweep_fee_sat = $1 WHERE id = $2").bind((batch.sweep_fee, tx)),
    )
    .await?;
    let pay = sql(
        "INSERT INTO payments (payout, tx, vout, fee_sat) SELECT payout, $1, vout, fee FROM given",
    );
    db.run(
        pay.bind(tx)
            .given("payout, vout, fee", version.payments.iter().map(|p| (p.payout, p.vout, p.fee))),
    )
    .await?;
    let keep = sql(
        "INSERT INTO change_scripts (script, is_spare) SELECT DISTINCT script, false FROM given WHERE true
         ON CONFLICT (script) DO UPDATE SET is_spare = false",
    );
    db.run(keep.given("script", &version.change)).await?;

    // An unsigned version stands for nothing yet, so an older one keeps its place.
    let keeps_place = version.txid.is_none() && matches!(batch.action, Action::Replace(_));
    if !keeps_place && !matches!(batch.action, Action::New { .. }) {
        move_batch(db, id, status, None, (&daemon, now)).await?;
    }
    let update = sql(
        "UPDATE batches SET method = $2, priority = $3, sweep_fee_sat = $4, due_height = $5, signed_at = $6, to_sign = $7,
            estimate_rate = coalesce(estimate_rate, $8) WHERE id = $1",
    );
    let deadline = batch.payouts.iter().filter(|it| !it.is_transfer).map(|it| it.deadline).min();
    let update = update.bind((id, batch.method, batch.priority, batch.sweep_fee, deadline, now));
    db.run(update.bind((version.txid.is_none().then_some(tx), batch.estimate))).await?;
    promise(db, id, batch, version, keeps_place, now).await?;
    Ok(id)
}

async fn promise(
    db: &mut Transaction,
    id: BatchId,
    batch: &NewBatch,
    version: &NewVersion,
    only_new: bool,
    now: Timestamp,
) -> Result<()> {
    let new = sql("SELECT seq FROM given CROSS JOIN payouts WHERE seq = payout AND NOT is_signed");
    let new: HashSet<PayoutKey> = match only_new {
        true => db.all(new.given("payout", batch.keys())).await?.into_iter().collect(),
        false => HashSet::new(),
    };
    let fix = sql(
        "UPDATE payouts SET last_batch = $1, deadline = coalesce(deadline, due), received_sat = coalesce(received_sat, received),
            signed_at = CASE WHEN txid IS NOT NULL THEN signed_at ELSE $2 END, revision = (SELECT revision FROM wallet)
         FROM given WHERE seq = payout",
    );
    let rows = batch.payouts.iter().map(|Promise { payee, deadline, .. }| {
        (payee.key, deadline, payee.fee_borne.map(|_| payee.amount))
    });
    db.run(fix.bind((id, version.txid.map(|_| now))).given("payout, due, received", rows)).await?;
    join_batch(db, id, batch.keys()).await?;
    let moved =
        version.payments.iter().filter(|payment| !only_new || new.contains(&payment.payout));
    let sent = |&payment: &Payment| {
        (payment.payout, Status::Sent { batch: id, flight: Flight::of(version.txid, payment) })
    };
    move_payouts(db, &moved.map(sent).collect::<Vec<_>>(), &Actor::daemon(), now).await
}

async fn hold(
    db: &mut Transaction,
    batch: &NewBatch,
    parent: BatchId,
    now: Timestamp,
) -> Result<()> {
    let (daemon, status) = (Actor::daemon(), BatchStatus::new(BatchState::Held, None, batch.fee));
    let id =
        add_batch(db, (batch.method, batch.priority, Some(parent)), status, (&daemon, now)).await?;
    reserve(db, id, &batch.inputs).await?;
    join_batch(db, id, batch.keys()).await?;
    let mark = sql(
        "UPDATE payouts SET was_held = true, deadline = coalesce(deadline, due) FROM given WHERE seq = payout",
    );
    db.run(mark.given(
        "payout, due",
        batch.payouts.iter().map(|promise| (promise.payee.key, promise.deadline)),
    ))
    .await?;
    let held = |key| (key, Status::Held(id));
    move_payouts(db, &batch.keys().map(held).collect::<Vec<_>>(), &daemon, now).await
}

/// A sweep that never had a payout need not keep its coins: nobody is paid if it is mined after all.
/// An automatic transfer is such a sweep.
async fn free_swept_coins(db: &mut Transaction, id: BatchId) -> Result<()> {
    let free = sql(
        "UPDATE batch_inputs SET reserved = false WHERE batch = $1 AND NOT EXISTS (
            SELECT 1 FROM batch_payouts m CROSS JOIN payouts p
            WHERE m.batch = $1 AND p.seq = m.payout AND NOT (p.is_transfer AND p.submitted_by = 'daemon'))",
    );
    db.run(free.bind(id)).await?;
    Ok(())
}

/// The other batches that have reserved one of these coins.
async fn holders(
    db: &mut Transaction,
    own: Option<BatchId>,
    coins: &[WalletCoin],
) -> Result<Vec<BatchId>> {
    let holders = sql(
        "SELECT DISTINCT batch FROM given CROSS JOIN batch_inputs WHERE outpoint = coin AND reserved AND batch IS DISTINCT FROM $1",
    );
    Ok(db.all(holders.bind(own).given("coin", coins.iter().map(|coin| coin.outpoint))).await?)
}

/// Takes the coins from other batches, which the ledger has allowed. `false` if a held batch has one,
/// since that has no version for the ledger to tell by.
pub(in crate::store) async fn reserve(
    db: &mut Transaction,
    id: BatchId,
    coins: &[WalletCoin],
) -> Result<bool> {
    let take = sql("UPDATE batch_inputs SET reserved = false WHERE reserved AND batch != $1
        AND outpoint IN (SELECT coin FROM given) AND (SELECT state FROM batches WHERE id = batch) != 'held'");
    db.run(take.bind(id).given("coin", coins.iter().map(|coin| coin.outpoint))).await?;
    if !holders(db, Some(id), coins).await?.is_empty() {
        return Ok(false);
    }
    let insert =
        sql("INSERT INTO batch_inputs (batch, outpoint, value_sat, kind, weight, reserved)
         SELECT $1, coin, sat, kind, weight, true FROM given WHERE true
         ON CONFLICT (batch, outpoint) DO UPDATE SET reserved = true");
    let rows = coins
        .iter()
        .map(|coin| (coin.outpoint, coin.value, coin.kind.script, coin.kind.input_weight()));
    db.run(insert.bind(id).given("coin, sat, kind, weight", rows)).await?;
    Ok(true)
}

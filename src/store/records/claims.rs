//! Books outside transactions to the payouts and batches that they stand in for.

use bitcoin::Txid;

use super::transitions::{add_batch, join_batch};
use super::versions::reserve;
use crate::ledger::{BatchStatus, Claim, Home, Revision, TakeOver, TxKey};
use crate::model::{
    Actor, BatchId, BatchState, Payee, PayoutKey, Priority, Sat, Timestamp, WalletCoin,
};
use crate::plan::transaction::fee_shares;
use crate::store::review::unexplained::is_unexplained;
use crate::store::sql::{Transaction, sql};
use crate::store::{Result, Store};

impl Store {
    /// Does nothing if a person has decided on something since `revision`.
    pub async fn claim_outputs(&self, claims: &[Claim], revision: Revision) -> Result<()> {
        let Some(mut db) = self.write_at(revision).await? else { return Ok(()) };
        book_claims(&mut db, claims).await?;
        Ok(db.commit().await?)
    }

    /// A wallet that awaits its rescan knows only some of a transaction's inputs. So it gives too low a
    /// fee, and takes the others for a stranger's. It may have been taken over as a version since.
    pub async fn correct_outside_fees(
        &self,
        fees: impl Iterator<Item = (Txid, Sat)>,
    ) -> Result<()> {
        let low = sql(
            "SELECT id, fee FROM given CROSS JOIN transactions WHERE txid = name AND fee_sat < fee",
        );
        let low: Vec<(TxKey, Sat)> = self.readers.all(low.given("name, fee", fees)).await?;
        if low.is_empty() {
            return Ok(());
        }
        let mut db = self.write().await?;
        for (tx, fee) in low {
            let correct =
                "UPDATE transactions SET fee_sat = $1, has_foreign_coins = false WHERE id = $2";
            db.run(sql(correct).bind((fee, tx))).await?;
            share_fee(&mut db, tx).await?;
        }
        Ok(db.commit().await?)
    }

    /// Makes the transaction a version of a batch. `None` if a held batch has one of its coins, or if
    /// it may be the payment of an equal payout, since an unexplained output goes to the same address.
    pub async fn take_over(
        &self,
        &TakeOver { tx, home, .. }: &TakeOver,
        added: &[WalletCoin],
        revision: Revision,
        now: Timestamp,
    ) -> Result<Option<BatchId>> {
        let Some(mut db) = self.write_at(revision).await? else { return Ok(None) };
        let is_in_doubt = sql(concat!(
            "SELECT EXISTS (SELECT 1 FROM transactions own CROSS JOIN payments pm CROSS JOIN payouts p
                CROSS JOIN outside_outputs o CROSS JOIN transactions t
             WHERE own.id = $1 AND own.is_forgotten AND pm.tx = $1 AND p.seq = pm.payout AND o.script = p.script
               AND EXISTS (SELECT 1 FROM payouts WHERE script = p.script AND amount_sat = p.amount_sat AND seq != p.seq)
               AND t.suspect_since > p.cleared_at AND",
            is_unexplained!(),
            ")"
        ));
        if db.one(is_in_doubt.bind(tx)).await? {
            return Ok(None);
        }
        let batch = match home {
            Home::Batch(batch) => batch,
            Home::New(method) => {
                let status = BatchStatus::new(BatchState::Sent, None, Sat::ZERO);
                add_batch(
                    &mut db,
                    (method, Priority::Normal, None),
                    status,
                    (&Actor::daemon(), now),
                )
                .await?
            }
        };
        if !reserve(&mut db, batch, added).await? {
            return Ok(None);
        }
        let join =
            sql("UPDATE payouts SET last_batch = $1, revision = (SELECT revision FROM wallet)
            WHERE seq IN (SELECT payout FROM payments WHERE tx = $2) RETURNING seq");
        let payouts: Vec<PayoutKey> = db.all(join.bind((batch, tx))).await?;
        if !payouts.is_empty() {
            join_batch(&mut db, batch, payouts.into_iter()).await?;
            db.run(sql("UPDATE payments SET adopted_in = NULL WHERE tx = $1").bind(tx)).await?;
            let own = sql(
                "UPDATE batches SET method = CASE WHEN method IN ('adopted', 'consolidation') THEN 'fallback' ELSE method END,
                    due_height = coalesce(due_height, (SELECT min(deadline) FROM payments CROSS JOIN payouts
                        WHERE tx = $2 AND seq = payout AND NOT is_transfer)) WHERE id = $1",
            );
            db.run(own.bind((batch, tx))).await?;
        }
        let adopt = sql(
            "UPDATE transactions SET batch = $1, sweep_fee_sat = CASE
                WHEN (SELECT method FROM batches WHERE id = $1) = 'consolidation' THEN fee_sat ELSE 0 END
             WHERE id = $2",
        );
        db.run(adopt.bind((batch, tx))).await?;
        // Even its change may be a forgotten payout to that address, so what stays in the wallet is kept.
        // So is an excessive fee, which has no script.
        db.run(sql("DELETE FROM outside_outputs WHERE tx = $1 AND is_own IS NOT TRUE AND length(script) > 0").bind(tx))
            .await?;
        db.run(sql("UPDATE wallet SET needs_review = true")).await?;
        db.commit().await?;
        Ok(Some(batch))
    }
}

pub(super) async fn book_claims(db: &mut Transaction, claims: &[Claim]) -> Result<()> {
    for Claim { tx, outputs } in claims {
        let insert =
            sql("INSERT INTO payments (payout, tx, vout) SELECT payout, $1, vout FROM given");
        db.run(insert.bind(tx).given("payout, vout", outputs.iter().copied())).await?;
        share_fee(db, *tx).await?;
    }
    Ok(db
        .run(sql("UPDATE wallet SET decided_at = revision, needs_review = true"))
        .await
        .map(drop)?)
}

/// Splits an outside transaction's fee among its payouts, and has the next cycle look at them all.
pub(in crate::store) async fn share_fee(db: &mut Transaction, tx: TxKey) -> Result<()> {
    let reopen = sql(
        "UPDATE transactions SET fate = 'open', sweep_fee_sat = 0 WHERE id = $1 RETURNING fee_sat",
    );
    let fee = db.one(reopen.bind(tx)).await?;
    let payees = sql(
        "SELECT p.* FROM payments m CROSS JOIN payouts p WHERE m.tx = $1 AND p.seq = m.payout ORDER BY m.payout",
    );
    let payees: Vec<Payee> = db.all(payees.bind(tx)).await?;
    let shares: Vec<_> =
        payees.iter().map(|payee| payee.key).zip(fee_shares(fee, &payees)).collect();
    // By the index on `tx`, SQLite would read all of `given` for each payment.
    let update =
        sql("UPDATE payments SET fee_sat = share FROM given WHERE tx + 0 = $1 AND payout = whose");
    db.run(update.bind(tx).given("whose, share", shares.iter().copied())).await?;
    crate::store::records::chain::watch_batches_of(db, &[tx]).await
}

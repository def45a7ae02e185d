//! What the daemon finds amiss in its own records, as it appears. `audit` asks the wallet instead.

use std::collections::HashSet;

use bitcoin::Txid;
use serde::Serialize;

use super::unexplained::{is_unexplained, load_shared_addresses};
use crate::ledger::SurplusCarrier;
use crate::model::{Actor, EventKind, Height, PayoutKey, PayoutState, Sat, Timestamp};
use crate::store::events::{self, NewEvent};
use crate::store::records::load::load_graph;
use crate::store::sql::{Transaction, macro_rules_derive, record, sql};
use crate::store::{Result, Store};

/// An output that may have paid a confirmed payout a second time, or a cancelled one.
#[macro_rules_derive(record!)]
#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
pub struct Finding {
    pub payout_id: String,
    #[schema(value_type = String)]
    pub txid: Txid,
    pub vout: u32,
}

record!(SurplusCarrier { tx, txid, vout, payout, is_mined });

impl Store {
    /// Works the findings out anew, with an event for each new one.
    pub async fn review(&self, now: Timestamp) -> Result<()> {
        // The reading is slow in a large wallet, so it is done outside the write. A decision that
        // comes meanwhile asks for another review.
        let mut read = self.readers.begin_read().await?;
        let revision = read.one(sql("SELECT revision FROM wallet")).await?;
        let found = find(&mut read).await?;
        let unexplained = sql(concat!(
            "SELECT count(*), CAST(coalesce(sum(o.amount_sat), 0) AS BIGINT) FROM outside_outputs o CROSS JOIN transactions t
             WHERE NOT o.is_own AND",
            is_unexplained!()
        ));
        let (count, amount): (i64, Sat) = read.one(unexplained).await?;
        drop(read);

        let Some(mut db) = self.write_at(revision).await? else { return Ok(()) };
        let known: Vec<(Txid, u32)> =
            db.all(sql("DELETE FROM findings RETURNING txid, vout")).await?;
        let known: HashSet<_> = known.into_iter().collect();
        let event = |&(txid, vout, payout, was_cancelled): &(Txid, u32, PayoutKey, bool)| {
            let wrongly = if was_cancelled { "although it was cancelled" } else { "a second time" };
            NewEvent {
                payout: Some(payout),
                txid: Some(txid),
                vout: Some(vout),
                detail: Some(format!(
                    "this output may have paid it {wrongly}; run `payoutd audit`"
                )),
                ..NewEvent::new(EventKind::AuditFinding)
            }
        };
        let new = found.iter().filter(|(txid, vout, ..)| !known.contains(&(*txid, *vout)));
        let log: Vec<_> = new.map(event).collect();
        events::record_all(&mut db, &log, &Actor::daemon(), now).await?;
        let insert = sql(
            "INSERT INTO findings (txid, vout, payout) SELECT txid, vout, payout FROM given WHERE true ON CONFLICT DO NOTHING",
        );
        let found = found.into_iter().map(|(txid, vout, payout, _)| (txid, vout, payout));
        db.run(insert.given("txid, vout, payout", found)).await?;
        db.run(sql("UPDATE wallet SET needs_review = false, unexplained_count = $1, unexplained_sat = $2").bind((count, amount))).await?;
        Ok(db.commit().await?)
    }

    /// How many there are, and the first so many.
    pub async fn findings(&self, limit: u32) -> Result<(i64, Vec<Finding>)> {
        let list = sql(
            "SELECT (SELECT id FROM payouts WHERE seq = payout) AS payout_id, txid, vout FROM findings ORDER BY payout LIMIT $1",
        );
        Ok((
            self.readers.one(sql("SELECT count(*) FROM findings")).await?,
            self.readers.all(list.bind(limit)).await?,
        ))
    }
}

/// Each output with its payout, and whether that was cancelled.
async fn find(db: &mut Transaction) -> Result<Vec<(Txid, u32, PayoutKey, bool)>> {
    let tip: Option<Height> = db.one(sql("SELECT tip_height FROM wallet")).await?;
    let mut found = Vec::new();
    for address in load_shared_addresses(db).await? {
        found.extend(address.findings(tip.unwrap_or(0)).map(|(output, payout)| {
            let is_cancelled = payout.status.state() == PayoutState::Cancelled;
            (output.txid, output.vout, payout.payee.key, is_cancelled)
        }));
    }
    let surplus = sql(
        "SELECT m.tx, t.txid, coalesce(m.vout, 0) AS vout, m.payout, t.height IS NOT NULL AS is_mined, p.was_cancelled
         FROM transactions t CROSS JOIN payments m CROSS JOIN payouts p
         WHERE (t.height IS NOT NULL OR t.fate = 'open') AND t.txid || '' IS NOT NULL
           AND NOT EXISTS (SELECT 1 FROM dismissals d WHERE d.tx = m.tx AND d.vout = coalesce(m.vout, 0))
           AND m.tx = t.id AND p.seq = m.payout AND (p.was_cancelled OR p.height IS NOT NULL AND p.txid != t.txid)",
    );
    let surplus: Vec<(bool, SurplusCarrier)> = db.all_with(surplus, "was_cancelled").await?;
    let unmined = surplus.iter().filter(|(_, it)| !it.is_mined).map(|(_, it)| it.tx);
    let graph = load_graph(db, unmined.collect()).await?;
    let surplus = surplus.into_iter().filter(|(_, carrier)| carrier.is_finding(&graph));
    found.extend(surplus.map(|(was_cancelled, it)| (it.txid, it.vout, it.payout, was_cancelled)));
    Ok(found)
}

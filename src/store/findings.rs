//! What the daemon finds amiss in its own records, as it appears. `audit` asks the wallet instead.

use std::collections::HashSet;

use bitcoin::Txid;
use serde::Serialize;

use super::events::{self, NewEvent};
use super::sql::{Transaction, record, sql};
use super::unexplained::{is_not_cleared, is_unexplained, restate_reasons};
use super::{Result, Store};
use crate::model::{Actor, EventKind, Moment, PayoutKey, Sat};

/// An output that may have paid a confirmed payout a second time.
#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
pub struct Finding {
    pub payout_id: String,
    #[schema(value_type = String)]
    pub txid: Txid,
    pub vout: u32,
}

record!(Finding { payout_id, txid, vout });

/// The newest confirmed payout to the address of output `o`, of those for which this holds.
macro_rules! newest_payout {
    ($that:literal) => {
        concat!(
            "(SELECT max(p.seq) FROM payouts p WHERE p.script = o.script AND p.state || '' = 'confirmed' AND ",
            $that,
            " AND ",
            is_not_cleared!(),
            ")"
        )
    };
}

impl Store {
    /// Works the findings out anew, with an event for each new one.
    pub async fn review(&self, now: Moment) -> Result<()> {
        // The reading is slow in a large wallet, so it is done outside the write. A decision that
        // comes meanwhile asks for another review.
        let mut read = self.readers.begin_read().await?;
        let revision = read.one(sql("SELECT decisions FROM wallet")).await?;
        let found = find(&mut read).await?;
        let unexplained = sql(concat!(
            "SELECT count(*), CAST(coalesce(sum(o.amount_sat), 0) AS BIGINT) FROM outside_outputs o CROSS JOIN transactions t
             WHERE NOT o.is_own AND",
            is_unexplained!()
        ));
        let (count, amount): (i64, Sat) = read.one(unexplained).await?;
        drop(read);

        let Some(mut db) = self.write_at(revision).await? else { return Ok(()) };
        restate_reasons(&mut db).await?;
        let known: Vec<(Txid, u32)> =
            db.all(sql("DELETE FROM findings RETURNING txid, vout")).await?;
        let known: HashSet<_> = known.into_iter().collect();
        let event = |&(txid, vout, payout): &(Txid, u32, PayoutKey)| NewEvent {
            payout: Some(payout),
            txid: Some(txid),
            vout: Some(vout),
            detail: Some(
                "this output may have paid it a second time; run `payoutd audit`".to_owned(),
            ),
            ..NewEvent::new(EventKind::AuditFinding)
        };
        let log: Vec<_> = found
            .iter()
            .filter(|(txid, vout, _)| !known.contains(&(*txid, *vout)))
            .map(event)
            .collect();
        events::record_all(&mut db, &log, &Actor::daemon(), now).await?;
        let insert = sql(
            "INSERT INTO findings (txid, vout, payout) SELECT txid, vout, payout FROM given WHERE true ON CONFLICT DO NOTHING",
        );
        db.run(insert.given("txid, vout, payout", found)).await?;
        db.run(sql("UPDATE wallet SET needs_review = false, unexplained_count = $1, unexplained_sat = $2").bind(count).bind(amount)).await?;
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

/// Holds unless a person is being asked whether output `o` is such a payout's.
macro_rules! is_asked_of_none {
    ($that:literal) => {
        concat!(
            " NOT EXISTS (SELECT 1 FROM payouts p WHERE p.script = o.script AND p.blocked_for = 'duplicate' AND ",
            $that,
            " AND ",
            is_not_cleared!(),
            ") "
        )
    };
}

/// An unexplained output counts against a payout of its amount, or else one that was mined or asked
/// for before it, give or take the two hours by which a block's time may be off. It does not while a
/// blocked payout fits it as well. A second carrier always counts once it is mined. An outside one
/// counts before that, unless it has lost a coin, since payoutd cannot withdraw it.
async fn find(db: &mut Transaction) -> Result<Vec<(Txid, u32, PayoutKey)>> {
    let find = sql(concat!(
        "SELECT txid, vout, payout FROM (SELECT t.txid, o.vout, coalesce(CASE WHEN",
        is_asked_of_none!("coalesce(p.received_sat, p.amount_sat) = o.amount_sat"),
        "THEN",
        newest_payout!("coalesce(p.received_sat, p.amount_sat) = o.amount_sat"),
        "END, CASE WHEN",
        is_asked_of_none!("true"),
        "THEN",
        newest_payout!("(p.height <= coalesce(t.height, p.height) OR p.created_at <= t.seen_at + 7200000)"),
        "END) AS payout FROM outside_outputs o CROSS JOIN transactions t WHERE",
        is_unexplained!(),
        ") suspect WHERE payout IS NOT NULL
         UNION ALL
         SELECT t.txid, coalesce(m.vout, 0), p.seq FROM transactions t CROSS JOIN payments m CROSS JOIN payouts p
         WHERE (t.height IS NOT NULL OR t.batch IS NULL AND t.fate = 'open' AND NOT EXISTS (
                SELECT 1 FROM spends mine CROSS JOIN spends theirs CROSS JOIN transactions rival
                WHERE mine.tx = t.id AND theirs.outpoint = mine.outpoint AND rival.id = theirs.tx AND rival.height IS NOT NULL))
           AND NOT t.is_dismissed AND m.tx = t.id AND p.seq = m.payout
           AND p.height IS NOT NULL AND p.txid != t.txid"
    ));
    Ok(db.all(find).await?)
}

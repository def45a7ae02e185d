//! A batch and its versions, as clients see them.

use bitcoin::{Transaction, Weight};
use serde::Serialize;
use utoipa::ToSchema;

use super::page::Page;
use super::search::TxidPrefix;
use crate::model::{
    BatchId, BatchState, FeeRate, Height, Method, Priority, Sat, Timestamp, WaitKind, blocks_late,
};
use crate::store::sql::{Query, Record, Row, sql};
use crate::store::{Result, Store};

#[derive(Clone, Debug, Serialize, ToSchema)]
#[schema(as = Batch)]
pub struct BatchView {
    pub id: BatchId,
    pub method: Method,
    pub state: BatchState,
    pub priority: Priority,
    pub txid: Option<String>,
    pub fee_sat: Sat,
    /// What it bids, in sat/vB.
    #[schema(value_type = Option<f64>)]
    pub fee_rate: Option<FeeRate>,
    /// The last block in which all its payouts are on time. A sweep has none.
    pub deadline_height: Option<u32>,
    /// The batch whose change it spends.
    pub parent: Option<BatchId>,
    /// The ids of those that its mined transaction paid, or until then of those that it is to pay.
    pub payouts: Vec<String>,
    /// The ids of those that it once had: withdrawn, or only in a version that was not mined.
    pub left_out: Vec<String>,
    /// The sum of `payouts`.
    pub amount_sat: Sat,
    pub confirmations: u32,
    /// It is in no block, and past its deadline.
    pub is_late: bool,
    /// How many transactions were made for it: one, and one for each replacement.
    pub versions: u32,
    pub awaits_signature: bool,
    /// Of its newest version, if that is signed outside the node.
    pub signatures_had: Option<u32>,
    pub signatures_needed: Option<u32>,
    pub is_recalled: bool,
    pub reason: Option<String>,
    /// The kind of that reason, as one stable word.
    pub waits_for: Option<WaitKind>,
    pub created_at: Timestamp,
}

/// One of the transactions that were made for a batch. At most one can be mined.
#[derive(Clone, Debug, Serialize, ToSchema)]
#[schema(as = Version)]
pub struct VersionView {
    pub state: VersionState,
    /// Null until it is signed.
    pub txid: Option<String>,
    pub fee_sat: Sat,
    /// In sat/vB. Null until it is signed.
    #[schema(value_type = Option<f64>)]
    pub fee_rate: Option<FeeRate>,
    pub payout_count: u32,
    pub height: Option<u32>,
    pub created_at: Timestamp,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema, strum::Display, strum::EnumString,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum VersionState {
    /// It is with an outside signer.
    Unsigned,
    /// It stands for the batch now.
    Current,
    /// Another took its place, but it could still be mined.
    Replaced,
    Mined,
    /// It can never be mined.
    Dead,
}

crate::store::columns::by_name!(VersionState);

/// Transactions that a miner takes together, since a child pays for its unconfirmed parents (CPFP).
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Package {
    /// Of them all, in sat/vB.
    #[schema(value_type = f64)]
    pub fee_rate: FeeRate,
    /// The batch that lifts the others.
    pub child: BatchId,
    /// Its ancestors that are unconfirmed, or were mined in the same block.
    pub ancestors: Vec<BatchId>,
}

impl BatchView {
    /// Whether it had payouts, and what was mined for it or in its place pays none of them.
    pub fn has_paid_nobody(&self) -> bool {
        let is_emptied = self.payouts.is_empty() && !self.left_out.is_empty();
        self.state == BatchState::Conflicted || self.confirmations > 0 && is_emptied
    }

    /// What a person should know about its state.
    pub fn note(&self) -> String {
        let reason = self.reason.clone().unwrap_or_default();
        match (self.state, self.parent, self.signatures_had.zip(self.signatures_needed)) {
            _ if self.has_paid_nobody() => {
                format!("it paid nobody; {reason}").trim_end_matches("; ").to_owned()
            }
            (BatchState::Held, Some(parent), _) => {
                format!("waits for the change of batch {parent} to confirm")
            }
            (BatchState::Sent, ..) if self.confirmations > 0 && reason.is_empty() => {
                format!("mined, {} deep", self.confirmations)
            }
            (_, _, Some((had, needed))) if self.awaits_signature => {
                format!("{had} of {needed} signatures; {reason}").trim_end_matches("; ").to_owned()
            }
            _ => reason,
        }
    }
}

impl Record for BatchView {
    fn read(row: &Row) -> sqlx::Result<Self> {
        let (fee_sat, vsize): (Sat, Option<u32>) = (row.get("fee_sat")?, row.get("vsize")?);
        let weight = vsize.filter(|&size| size > 0).and_then(|size| Weight::from_vb(size.into()));
        Ok(Self {
            id: row.get("id")?,
            method: row.get("method")?,
            state: row.get("state")?,
            priority: row.get("priority")?,
            txid: row.get("txid")?,
            fee_sat,
            fee_rate: weight.map(|weight| FeeRate::paid_by(fee_sat, weight)),
            deadline_height: row.get("due_height")?,
            parent: row.get("parent")?,
            payouts: Vec::new(),
            left_out: Vec::new(),
            amount_sat: Sat::ZERO,
            is_late: is_late((row.get("open_deadline")?, row.get("tip_height")?)),
            confirmations: row.get("confirmations")?,
            versions: row.get("versions")?,
            awaits_signature: row.get("awaits_signature")?,
            signatures_had: row.get("signatures_had")?,
            signatures_needed: row.get("signatures_needed")?,
            is_recalled: row.get("is_recalled")?,
            reason: row.get("reason")?,
            waits_for: row.get("waits_for")?,
            created_at: row.get("created_at")?,
        })
    }
}

impl Record for VersionView {
    fn read(row: &Row) -> sqlx::Result<Self> {
        let (txid, fee_sat): (Option<String>, Sat) = (row.get("txid")?, row.get("fee_sat")?);
        let weight = row.get::<Transaction, _>("raw")?.weight();
        Ok(Self {
            state: row.get("state")?,
            fee_rate: txid.is_some().then(|| FeeRate::paid_by(fee_sat, weight)),
            txid,
            fee_sat,
            payout_count: row.get("payout_count")?,
            height: row.get("height")?,
            created_at: row.get("seen_at")?,
        })
    }
}

/// The deadline that batch `b` has yet to meet, if any.
const OPEN_DEADLINE: &str = "CASE WHEN b.watched AND b.state = 'sent' AND b.height IS NULL AND NOT b.is_recalled THEN b.due_height END";

fn is_late((deadline, tip): (Option<Height>, Option<Height>)) -> bool {
    deadline.zip(tip).is_some_and(|(deadline, tip)| blocks_late(deadline, tip + 1).is_some())
}

/// Of transaction `t`, with its batch `b` if it has one.
pub(super) const VERSION_STATE: &str =
    "CASE WHEN t.height IS NOT NULL THEN 'mined' WHEN t.fate = 'dead' THEN 'dead' WHEN t.txid IS NULL THEN 'unsigned'
          WHEN t.txid = b.txid OR b.id IS NULL THEN 'current' ELSE 'replaced' END";

/// The batches `r` whose transaction spends an output of batch `b`.
const CHILDREN: &str = "spends s CROSS JOIN transactions t CROSS JOIN batches r
    WHERE s.outpoint BETWEEN b.txid || ':' AND b.txid || ';' AND t.id = s.tx AND r.id = t.batch AND r.txid = t.txid";
/// The batches `r` of which batch `b` spends an output.
const PARENTS: &str = "transactions t CROSS JOIN spends s CROSS JOIN batches r
    WHERE t.txid = b.txid AND s.tx = t.id AND r.txid = substr(s.outpoint, 1, 64)";

/// A batch, its fee and its size in vbytes.
type Member = (BatchId, Sat, u32);

/// What is mined already, and sweeps, have no deadline to meet.
const BY_DEADLINE: &str = "ORDER BY b.height IS NOT NULL, b.due_height IS NULL, b.due_height, b.id";

fn batches_where(rest: &str) -> Query {
    sql(format!(
        "SELECT b.*, CASE WHEN w.tip_height >= b.height THEN w.tip_height - b.height + 1 ELSE 0 END AS confirmations,
            (SELECT count(*) FROM transactions WHERE batch = b.id) AS versions, b.to_sign IS NOT NULL AS awaits_signature,
            t.signatures_had, t.signatures_needed, {OPEN_DEADLINE} AS open_deadline, w.tip_height
         FROM batches b CROSS JOIN wallet w
         LEFT JOIN transactions t ON t.id = (SELECT max(id) FROM transactions WHERE batch = b.id)
         WHERE {rest}"
    ))
}

impl Store {
    /// Runs a query for batches, and adds their payouts.
    async fn batch_views(&self, query: Query) -> Result<Vec<BatchView>> {
        let mut batches: Vec<BatchView> = self.readers.all(query).await?;
        // A batch that was given up has no transaction, and lists all that it had.
        let members = sql(
            "SELECT place, p.id, p.amount_sat, CASE
                WHEN t.batch = b.id AND EXISTS (SELECT 1 FROM payments WHERE tx = t.id AND payout = p.seq) THEN true
                WHEN b.state IN ('dissolved', 'conflicted') THEN true
                WHEN t.batch = b.id AND t.height IS NOT NULL THEN false
                ELSE coalesce(p.batch = b.id, false) END
             FROM given CROSS JOIN batches b LEFT JOIN transactions t ON t.txid = b.txid CROSS JOIN batch_payouts m CROSS JOIN payouts p
             WHERE b.id = named AND m.batch = b.id AND p.seq = m.payout ORDER BY place, m.payout",
        );
        let members = members.given("named", batches.iter().map(|batch| batch.id));
        for (place, id, amount, is_in) in
            self.readers.all::<(u32, String, Sat, bool)>(members).await?
        {
            let batch = &mut batches[place as usize];
            batch.amount_sat += if is_in { amount } else { Sat::ZERO };
            if is_in { &mut batch.payouts } else { &mut batch.left_out }.push(id);
        }
        Ok(batches)
    }

    pub async fn batches(&self, page: Page) -> Result<Vec<BatchView>> {
        self.batch_views(batches_where(&page.by("b.id"))).await
    }

    pub async fn batch(&self, id: BatchId) -> Result<Option<BatchView>> {
        Ok(self.batch_views(batches_where("b.id = $1").bind(id)).await?.pop())
    }

    /// Those in this state, by their numbers.
    pub async fn batches_in(&self, state: BatchState, page: Page) -> Result<Vec<BatchView>> {
        let is_open = matches!(state, BatchState::Held | BatchState::Sent);
        let index = if is_open { "b.watched AND" } else { "" };
        self.batch_views(
            batches_where(&format!("{index} b.state = $1 AND {}", page.by("b.id"))).bind(state),
        )
        .await
    }

    /// Those that are held or sent, the nearest deadline first.
    pub async fn open_batches(&self, skip: u32, limit: u32) -> Result<Vec<BatchView>> {
        let list =
            format!("b.watched AND b.state IN ('held', 'sent') {BY_DEADLINE} LIMIT $1 OFFSET $2");
        self.batch_views(batches_where(&list).bind((limit, skip))).await
    }

    /// The nearest deadline first.
    pub async fn held_batches(&self, limit: u32) -> Result<Vec<BatchView>> {
        let list = format!("b.watched AND b.state = 'held' {BY_DEADLINE} LIMIT $1");
        self.batch_views(batches_where(&list).bind(limit)).await
    }

    /// Those that are sent and wait with a reason, of this kind or of any, the nearest deadline first.
    pub async fn stuck_batches(
        &self,
        kind: Option<WaitKind>,
        limit: u32,
    ) -> Result<Vec<BatchView>> {
        let list = format!(
            "b.watched AND b.state = 'sent' AND b.reason IS NOT NULL AND ($2 IS NULL OR coalesce(b.waits_for, 'other') = $2)
             {BY_DEADLINE} LIMIT $1"
        );
        self.batch_views(batches_where(&list).bind((limit, kind))).await
    }

    /// How many have missed their deadline, whatever the cause.
    pub async fn late_batches(&self) -> Result<i64> {
        let open = sql(format!(
            "SELECT {OPEN_DEADLINE}, w.tip_height FROM batches b CROSS JOIN wallet w WHERE b.watched"
        ));
        Ok(self.readers.all(open).await?.into_iter().filter(|&it| is_late(it)).count() as i64)
    }

    /// Oldest first.
    pub async fn versions_of(&self, id: BatchId) -> Result<Vec<VersionView>> {
        let versions = sql(format!(
            "SELECT t.txid, t.raw, t.fee_sat, t.height, t.seen_at, {VERSION_STATE} AS state,
                (SELECT count(*) FROM payments WHERE tx = t.id) AS payout_count
             FROM batches b CROSS JOIN transactions t WHERE b.id = $1 AND t.batch = b.id ORDER BY t.id"
        ));
        Ok(self.readers.all(versions.bind(id)).await?)
    }

    /// The package with the best rate that has this batch, if that is more than the batch alone.
    pub async fn package_of(&self, id: BatchId) -> Result<Option<Package>> {
        let rate_of = |members: &[Member]| {
            let vsize: u64 = members.iter().map(|member| u64::from(member.2)).sum();
            FeeRate::paid_by(members.iter().map(|it| it.1).sum(), Weight::from_vb_unchecked(vsize))
        };
        let mut best: Option<Package> = None;
        for member @ (child, ..) in self.family(id, CHILDREN).await? {
            let members = self.family(child, PARENTS).await?;
            // A child that pays less than its ancestors lifts nothing.
            let fee_rate = rate_of(&members).min(rate_of(&[member]));
            let is_lifting = fee_rate == rate_of(&members);
            let ancestors = members.iter().map(|it| it.0).filter(|&it| is_lifting && it != child);
            if (is_lifting || child == id) && best.as_ref().is_none_or(|it| it.fee_rate < fee_rate)
            {
                best = Some(Package { fee_rate, child, ancestors: ancestors.collect() });
            }
        }
        Ok(best.filter(|package| !package.ancestors.is_empty()))
    }

    /// The batch, and all that are reached from it by `step` and share its block or its lack of one.
    async fn family(&self, id: BatchId, step: &str) -> Result<Vec<Member>> {
        let family = sql(format!(
            "WITH RECURSIVE family (id) AS (SELECT CAST($1 AS BIGINT)
                UNION SELECT r.id FROM family f CROSS JOIN batches b CROSS JOIN {step}
                AND b.id = f.id AND r.height IS NOT DISTINCT FROM b.height)
             SELECT b.id, b.fee_sat, b.vsize FROM family f CROSS JOIN batches b
             WHERE b.id = f.id AND b.vsize > 0 AND b.state || '' IN ('sent', 'confirmed') ORDER BY b.id"
        ));
        Ok(self.readers.all(family.bind(id)).await?)
    }

    /// The batch of the version with this whole txid.
    #[cfg(test)]
    pub async fn find_batch(&self, txid: &str) -> Result<Option<BatchId>> {
        let find = sql("SELECT batch FROM transactions WHERE txid = $1 AND batch IS NOT NULL");
        Ok(self.readers.maybe(find.bind(txid)).await?)
    }

    /// Up to two batches that have such a txid: a second shows that it is ambiguous.
    pub async fn batches_with_txid(&self, txid: &TxidPrefix) -> Result<Vec<BatchId>> {
        let find = sql(
            "SELECT batch FROM transactions WHERE txid BETWEEN $1 AND $2 AND batch + 0 IS NOT NULL
             UNION SELECT id FROM batches WHERE txid BETWEEN $1 AND $2 LIMIT 2",
        );
        let (first, last) = txid.bounds();
        Ok(self.readers.all(find.bind((first, last))).await?)
    }
}

//! Counts and sums, for `status` and the metrics.

use serde::Serialize;
use utoipa::ToSchema;

use crate::model::{FeeRate, Method, PayoutState, Sat, Timestamp, WaitKind};
use crate::store::sql::{macro_rules_derive, record, sql};
use crate::store::{Result, Store};

#[macro_rules_derive(record!)]
#[derive(Clone, Copy, Debug, Serialize, ToSchema)]
pub struct StateTotal {
    pub state: PayoutState,
    pub count: i64,
    pub amount_sat: Sat,
}

/// Confirmed batches.
#[macro_rules_derive(record!)]
#[derive(Clone, Copy, Debug, Serialize, ToSchema)]
pub struct MethodTotal {
    pub method: Method,
    pub count: i64,
    pub fee_sat: Sat,
}

/// The newest confirmed batches of one method.
#[macro_rules_derive(record!)]
pub struct MethodCost {
    pub method: Method,
    pub count: i64,
    pub fee_sat: Sat,
    pub vsize: i64,
    /// The same transactions at the node's estimate of when each was first signed.
    pub at_estimate_sat: Sat,
    pub since: Timestamp,
}

/// Payouts that wait for one reason.
#[macro_rules_derive(record!)]
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct StuckPayouts {
    pub reason: String,
    /// The kind of that reason, as one stable word.
    pub waits_for: WaitKind,
    pub state: PayoutState,
    pub count: i64,
    /// Their sum.
    pub amount_sat: Sat,
    /// The one that arrived first.
    pub first: String,
    /// What the whole queue lacks, if that is the reason.
    pub shortfall_sat: Sat,
}

/// The sum of some payouts, up to all the bitcoin that there are. Integers could overflow on the way.
const AMOUNT: &str = "CAST(CASE WHEN sum(CAST(amount_sat AS DOUBLE PRECISION)) > 21e14 THEN 21e14
    ELSE coalesce(sum(CAST(amount_sat AS DOUBLE PRECISION)), 0) END AS BIGINT)";

impl Store {
    pub async fn state_totals(&self) -> Result<Vec<StateTotal>> {
        let totals =
            sql("SELECT state, count, CAST(amount_sat AS BIGINT) AS amount_sat FROM payout_totals");
        let mut totals: Vec<StateTotal> = self.readers.all(totals).await?;
        totals.sort_by_key(|total| total.state);
        Ok(totals)
    }

    pub async fn method_totals(&self) -> Result<Vec<MethodTotal>> {
        Ok(self
            .readers
            .all(sql("SELECT * FROM method_totals WHERE count > 0 OR fee_sat > 0 ORDER BY method"))
            .await?)
    }

    /// Of the newest so many batches, those that are confirmed and have an estimate on record.
    pub async fn recent_costs(&self, batches: u32) -> Result<Vec<MethodCost>> {
        let costs = sql(
            "SELECT method, count(*) AS count, CAST(sum(fee_sat) AS BIGINT) AS fee_sat, CAST(sum(vsize) AS BIGINT) AS vsize,
                    CAST(sum(vsize * estimate_rate / 1000) AS BIGINT) AS at_estimate_sat, min(created_at) AS since
             FROM (SELECT * FROM batches ORDER BY id DESC LIMIT $1) b
             WHERE state = 'confirmed' AND vsize * estimate_rate IS NOT NULL GROUP BY method",
        );
        Ok(self.readers.all(costs.bind(batches)).await?)
    }

    /// Of what the latest so many blocks took, without those that took nothing.
    pub async fn lower_quartile(&self, blocks: u32) -> Result<Option<FeeRate>> {
        let quartile = sql(
            "WITH latest AS (SELECT rate FROM block_rates WHERE rate IS NOT NULL ORDER BY height DESC LIMIT $1)
             SELECT rate FROM latest ORDER BY rate LIMIT 1 OFFSET (SELECT count(*) / 4 FROM latest)",
        );
        Ok(self.readers.maybe(quartile.bind(blocks)).await?)
    }

    /// The sum of the payouts that are with a signer, whose money is still in the balance.
    pub async fn awaiting_signature(&self) -> Result<Sat> {
        let sum =
            format!("SELECT {AMOUNT} FROM payouts WHERE state = 'sent' AND (txid || '') IS NULL");
        Ok(self.readers.one(sql(sum)).await?)
    }

    /// The fees of unconfirmed batches, how many of them are stuck, and when the oldest queued payout came.
    pub async fn pending(&self) -> Result<(Sat, i64, Option<Timestamp>)> {
        let pending = sql("SELECT CAST(coalesce(sum(fee_sat), 0) AS BIGINT), count(reason),
                    (SELECT created_at FROM payouts WHERE state = 'queued' AND NOT is_transfer ORDER BY seq LIMIT 1)
             FROM batches WHERE watched AND state = 'sent'");
        Ok(self.readers.one(pending).await?)
    }

    pub async fn stuck_payouts(&self) -> Result<Vec<StuckPayouts>> {
        let groups = sql(format!(
            "SELECT p.reason, p.state, g.count, g.amount_sat, p.id AS first,
                    coalesce(p.waits_for, 'other') AS waits_for,
                    g.short AS shortfall_sat
             FROM (SELECT count(*) AS count, {AMOUNT} AS amount_sat, min(seq) AS seq, coalesce(max(shortfall_sat), 0) AS short
                   FROM payouts WHERE state IN ('queued', 'blocked', 'sent') AND reason IS NOT NULL
                   GROUP BY coalesce(blocked_for, CASE WHEN shortfall_sat IS NULL THEN reason END, '')) g
             CROSS JOIN payouts p WHERE p.seq = g.seq ORDER BY g.seq"
        ));
        Ok(self.readers.all(groups).await?)
    }

    /// Since when no cycle could pay, what is in batches that the mempool does not hold, and when the
    /// first batch was made.
    pub async fn landmarks(&self) -> Result<(Option<Timestamp>, Sat, Option<Timestamp>)> {
        let read = sql(
            "SELECT trouble_since, tied_up_sat, (SELECT created_at FROM batches ORDER BY id LIMIT 1) FROM wallet",
        );
        Ok(self.readers.one(read).await?)
    }

    /// An empty block says nothing of the market, so up to five are passed over.
    pub async fn last_block_rate(&self) -> Result<Option<FeeRate>> {
        let latest = sql("SELECT rate FROM block_rates WHERE rate IS NOT NULL AND height > (SELECT tip_height - 6 FROM wallet)
             ORDER BY height DESC LIMIT 1");
        Ok(self.readers.maybe(latest).await?)
    }

    /// How many batches are held, and how many are sent.
    pub async fn open_batch_counts(&self) -> Result<(i64, i64)> {
        let counts = sql(
            "SELECT count(*) FILTER (WHERE state = 'held'), count(*) FILTER (WHERE state = 'sent') FROM batches WHERE watched",
        );
        Ok(self.readers.one(counts).await?)
    }

    /// How many payouts were confirmed by their deadline, and how many after it.
    pub async fn punctuality(&self) -> Result<(i64, i64)> {
        let counts = sql("SELECT on_time, late FROM payout_totals WHERE state = 'confirmed'");
        Ok(self.readers.one(counts).await?)
    }

    /// How many sent batches wait for each kind of reason.
    pub async fn batch_waits(&self) -> Result<Vec<(WaitKind, i64)>> {
        let counts = sql("SELECT coalesce(waits_for, 'other'), count(*) FROM batches
             WHERE watched AND state = 'sent' AND reason IS NOT NULL GROUP BY 1");
        Ok(self.readers.all(counts).await?)
    }
}

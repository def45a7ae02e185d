//! The raw records that `audit` and `statement` hold against the wallet. Nothing here judges them.

use bitcoin::{ScriptBuf, Txid};
use futures_util::{Stream, TryStreamExt};

use crate::ledger::Revision;
use crate::model::{Height, PayoutKey, PayoutState, Sat, Timestamp};
use crate::store::sql::{macro_rules_derive, record, sql};
use crate::store::{ROWS_PER_STATEMENT, Result, Store};

/// The output that a confirmed payout is booked under.
#[macro_rules_derive(record!)]
pub struct BookedOutput {
    pub seq: PayoutKey,
    pub txid: Txid,
    pub vout: u32,
    pub script: ScriptBuf,
    pub amount_sat: Sat,
    pub received_sat: Sat,
    /// A person named this output, and so accepted its amount.
    pub is_adopted: bool,
    pub was_cancelled: bool,
    pub is_transfer: bool,
}

/// A payout to an address that the audit asks about.
#[macro_rules_derive(record!)]
pub struct Account {
    pub id: String,
    pub state: PayoutState,
    pub amount_sat: Sat,
    pub received_sat: Sat,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
    pub height: Option<Height>,
    /// A person has said of the outputs on record by then that none is its payment.
    pub cleared_at: Revision,
}

/// What the records hold of an output that no confirmed payout is booked under.
#[macro_rules_derive(record!)]
pub struct OutputRecord {
    /// The output's place in the question.
    pub place: u32,
    pub suspect_since: Revision,
    /// What it gives a payout that it pays, or would. There is a row for each such payout.
    pub carried_sat: Option<Sat>,
    pub id: Option<String>,
    /// The transaction under which that payout is confirmed.
    pub confirmed_by: Option<Txid>,
}

/// A mined transaction's fee, and how it is booked.
#[macro_rules_derive(record!)]
pub struct BookedFee {
    pub txid: Txid,
    pub fee_sat: Sat,
    /// The shares of its payouts, and what swept coins.
    pub shared_sat: Sat,
    /// Recipients bore shares that were fixed earlier, so the wallet's own part is the rest.
    pub has_fixed_shares: bool,
    /// It has an output for a payout that is booked elsewhere, or not yet.
    pub has_other_carried: bool,
    pub first_payout: Option<String>,
}

/// An output that pays a payout, which no other mined output does.
#[macro_rules_derive(record!)]
pub struct BookedPayment {
    pub txid: Txid,
    pub vout: u32,
    pub id: String,
    pub amount_sat: Sat,
    pub is_transfer: bool,
}

impl Store {
    /// Of these mined transactions, whether or not their payouts are `confirmed` yet.
    pub async fn booked_payments(&self, txids: &[Txid]) -> Result<Vec<BookedPayment>> {
        let mut payments = Vec::new();
        for txids in txids.chunks(ROWS_PER_STATEMENT) {
            let find = sql(
                "SELECT t.txid, coalesce(m.vout, p.vout) AS vout, p.id, p.is_transfer,
                        coalesce(m.amount_sat, p.received_sat, p.amount_sat) AS amount_sat
                 FROM given CROSS JOIN transactions t CROSS JOIN payments m CROSS JOIN payouts p
                 WHERE t.txid = named AND m.tx = t.id AND p.seq = m.payout
                   AND (p.txid = t.txid OR p.height IS NULL AND m.vout IS NOT NULL) ORDER BY p.seq",
            );
            payments.extend(self.readers.all(find.given("named", txids)).await?);
        }
        Ok(payments)
    }

    pub fn booked_outputs(&self) -> impl Stream<Item = Result<BookedOutput>> {
        let confirmed = sql(
            "SELECT p.seq, p.txid, p.vout, p.script, p.amount_sat, p.was_cancelled, p.is_transfer, b.method = 'adopted' AS is_adopted, coalesce((
                    SELECT amount_sat FROM payments WHERE payout = p.seq AND tx = (SELECT id FROM transactions WHERE txid = p.txid)),
                    p.received_sat, p.amount_sat) AS received_sat
             FROM payouts p CROSS JOIN batches b WHERE p.state = 'confirmed' AND b.id = p.batch",
        );
        self.readers.stream(confirmed).err_into()
    }

    pub fn booked_fees(&self) -> impl Stream<Item = Result<BookedFee>> {
        let mined = sql(
            "SELECT t.txid, t.fee_sat, CAST(t.sweep_fee_sat + coalesce(sum(p.fee_sat), 0) AS BIGINT) AS shared_sat,
                    count(p.received_sat) > 0 AS has_fixed_shares,
                    count(p.seq) < (SELECT count(*) FROM payments WHERE tx = t.id) AS has_other_carried, min(p.id) AS first_payout
             FROM transactions t LEFT JOIN payouts p ON p.txid = t.txid
             WHERE t.height IS NOT NULL GROUP BY t.id HAVING t.batch IS NOT NULL OR count(p.seq) > 0",
        );
        self.readers.stream(mined).err_into()
    }

    /// The payouts to each of these addresses, each with the address's place.
    pub async fn accounts(&self, scripts: &[&ScriptBuf]) -> Result<Vec<(u32, Account)>> {
        let accounts = sql(
            "SELECT place, p.id, p.state, p.amount_sat, coalesce(p.received_sat, p.amount_sat) AS received_sat, p.created_at,
                p.updated_at, p.height, p.cleared_at
             FROM given CROSS JOIN payouts p WHERE p.script = destination ORDER BY p.seq",
        );
        Ok(self
            .readers
            .all_with(accounts.given("destination", scripts.iter().copied()), "place")
            .await?)
    }

    pub async fn output_records(
        &self,
        outputs: impl Iterator<Item = (Txid, u32)>,
    ) -> Result<Vec<OutputRecord>> {
        let records = sql(
            "SELECT place, t.suspect_since, coalesce(m.amount_sat, p.received_sat, p.amount_sat) AS carried_sat, p.id,
                CASE WHEN p.state = 'confirmed' THEN p.txid END AS confirmed_by
             FROM given CROSS JOIN transactions t LEFT JOIN payments m ON m.tx = t.id AND m.vout = output
             LEFT JOIN payouts p ON p.seq = m.payout WHERE t.txid = name ORDER BY place",
        );
        Ok(self.readers.all(records.given("name, output", outputs)).await?)
    }

    /// How many of these transactions are not on record.
    pub async fn count_unrecorded(&self, txids: &[Txid]) -> Result<usize> {
        let mut count = 0;
        for chunk in txids.chunks(crate::store::ROWS_PER_STATEMENT) {
            let unknown = sql(
                "SELECT count(*) FROM given WHERE NOT EXISTS (SELECT 1 FROM transactions WHERE txid = named)",
            );
            count += self.readers.one::<i64>(unknown.given("named", chunk.iter().copied())).await?;
        }
        Ok(count as usize)
    }

    pub async fn dismissed_outputs(&self) -> Result<Vec<(Txid, u32)>> {
        let all = sql(
            "SELECT t.txid, d.vout FROM dismissals d CROSS JOIN transactions t WHERE t.id = d.tx",
        );
        Ok(self.readers.all(all).await?)
    }
}

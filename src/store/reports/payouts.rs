//! A payout as clients see it.

use std::collections::HashMap;
use std::time::Duration;

use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use crate::model::{
    BatchId, PayoutKey, PayoutState, PerPriority, Priority, Sat, Timestamp, WaitKind,
};
use crate::store::review::unexplained::load_addresses;
use crate::store::sql::{macro_rules_derive, record, sql};
use crate::store::{Result, Store};

#[macro_rules_derive(record!)]
#[derive(Clone, Debug, Serialize, ToSchema)]
#[schema(as = Payout)]
pub struct PayoutView {
    pub id: String,
    /// It moves money to cold storage, and is no customer's. Its id begins with `transfer:`.
    pub is_transfer: bool,
    pub address: String,
    pub amount_sat: Sat,
    /// Whether its share of the fee comes out of its amount.
    pub subtract_fee: bool,
    /// What arrives. With `subtract_fee` it is known once the payout is signed. After a part
    /// payment by hand it is that part.
    pub received_sat: Option<Sat>,
    pub priority: Priority,
    #[schema(value_type = Option<Object>)]
    pub metadata: Option<Value>,
    pub state: PayoutState,
    /// Why it is not moving, if it is not.
    pub reason: Option<String>,
    /// The kind of that reason, as one stable word.
    pub waits_for: Option<WaitKind>,
    /// It may change until the payout is final.
    pub txid: Option<String>,
    pub vout: Option<u32>,
    pub confirmations: u32,
    /// Whether it is deep enough that its txid can no longer change.
    pub is_final: bool,
    /// Its share of its transaction's fee.
    pub fee_sat: Option<Sat>,
    /// What the whole queue lacks, while this payout waits for funds.
    pub shortfall_sat: Option<Sat>,
    pub batch: Option<BatchId>,
    /// Its place in the order of arrival, for paging.
    pub seq: PayoutKey,
    pub created_at: Timestamp,
    /// When its priority lets it wait no longer. Null once it is confirmed or cancelled.
    pub due_at: Option<Timestamp>,
    /// When it should be in a block, at ten minutes a block. It is never in the past. Null once it is
    /// mined, and while it waits for something that has no known end.
    pub expected_at: Option<Timestamp>,
    /// The last block in which it is on time. It is fixed when the payout leaves the queue.
    pub deadline_height: Option<u32>,
    /// The time of its block.
    pub confirmed_at: Option<Timestamp>,
    pub submitted_by: String,
    pub approved_by: Option<String>,
    /// Until its batch's deadline, by the chain as the cycle of `seen_at` found it.
    #[serde(skip)]
    pub blocks_left: Option<i64>,
    #[serde(skip)]
    pub seen_at: Option<Timestamp>,
}

/// `due_at` is that of a flush, if there was one. The rest of both times depends on the settings.
pub(super) const COLUMNS: &str = "
    SELECT p.id, p.is_transfer, p.address, p.amount_sat, p.subtract_fee, p.priority, p.metadata, p.state, p.txid, p.vout, p.fee_sat,
        p.shortfall_sat, p.batch, p.seq, p.created_at, p.submitted_by, p.approved_by, p.is_final, p.deadline AS deadline_height,
        coalesce(CASE WHEN p.subtract_fee OR b.method = 'adopted' THEN (
            SELECT amount_sat FROM payments WHERE payout = p.seq AND tx = (SELECT id FROM transactions WHERE txid = p.txid)) END,
            CASE WHEN p.subtract_fee THEN p.received_sat ELSE p.amount_sat END) AS received_sat,
        CASE WHEN w.tip_height >= p.height THEN w.tip_height - p.height + 1 ELSE 0 END AS confirmations,
        CASE WHEN p.seq <= w.flush_seq THEN w.flush_at END AS due_at, CAST(NULL AS BIGINT) AS expected_at,
        coalesce(b.due_height, p.deadline) - w.tip_height AS blocks_left, w.cycle_at AS seen_at,
        CASE WHEN p.state = 'confirmed' THEN (SELECT mined_at FROM transactions WHERE txid = p.txid) END AS confirmed_at,
        CASE
            WHEN p.state = 'queued' AND w.restore IS NOT NULL THEN 'the database is being restored; see `payoutd status`'
            WHEN p.state = 'queued' AND p.is_transfer AND p.subtract_fee
                THEN coalesce(w.trouble, 'it goes once its coins have confirmed, if payouts stay paused')
            WHEN p.state IN ('queued', 'held') AND w.paused THEN 'payouts are paused; run `payoutd resume`'
            WHEN p.state = 'queued' THEN coalesce(w.trouble, p.reason)
            WHEN p.state = 'held' THEN coalesce(w.trouble, 'it goes when the change of batch ' || b.parent || ' confirms')
            WHEN p.state = 'sent' AND p.height IS NULL THEN coalesce(p.reason, b.reason, CASE WHEN NOT w.node_ok THEN w.trouble END)
            ELSE p.reason
        END AS reason,
        CASE
            WHEN p.state IN ('queued', 'held') AND (w.paused OR w.restore IS NOT NULL) THEN 'pause'
            WHEN p.state IN ('queued', 'held') AND w.trouble IS NOT NULL THEN 'trouble'
            WHEN p.state = 'held' THEN 'confirmation'
            WHEN p.state = 'sent' AND p.height IS NULL
                THEN coalesce(p.waits_for, b.waits_for, CASE WHEN NOT w.node_ok AND w.trouble IS NOT NULL THEN 'trouble' END)
            ELSE p.waits_for
        END AS waits_for";

pub(super) const TABLES: &str =
    "payouts p CROSS JOIN wallet w LEFT JOIN batches b ON b.id = p.batch";

impl Store {
    /// Those that exist, in the order given.
    pub async fn payouts_named(
        &self,
        ids: impl IntoIterator<Item = &str>,
    ) -> Result<Vec<PayoutView>> {
        let named = sql(given_by("id")).given("named", ids);
        self.naming_suspects(self.readers.all(named).await?).await
    }

    /// Blocked payouts and then queued ones, the nearest deadline first. `allowed` is each priority's
    /// time from arrival to deadline.
    pub async fn unsent_payouts(
        &self,
        allowed: PerPriority<Duration>,
        skip: u32,
        limit: u32,
    ) -> Result<Vec<PayoutView>> {
        let keys = sql("SELECT seq FROM payouts WHERE state IN ('blocked', 'queued') AND NOT is_transfer
             ORDER BY state, created_at + CASE priority WHEN 'high' THEN $1 WHEN 'normal' THEN $2 ELSE $3 END, seq
             LIMIT $4 OFFSET $5");
        let millis = |span| Timestamp::LAST.min(Timestamp(0) + span);
        let keys = Priority::ALL.into_iter().fold(keys, |keys, it| keys.bind(millis(allowed[it])));
        self.payouts_keyed(&self.readers.all(keys.bind((limit, skip))).await?).await
    }

    pub async fn payouts_keyed(&self, keys: &[PayoutKey]) -> Result<Vec<PayoutView>> {
        self.naming_suspects(self.readers.all(sql(given_by("seq")).given("named", keys)).await?)
            .await
    }

    /// Suspects die, or turn out to be other payouts', so they are looked up whenever they are shown.
    pub(super) async fn naming_suspects(
        &self,
        mut views: Vec<PayoutView>,
    ) -> Result<Vec<PayoutView>> {
        const NAMED: usize = 8;
        let in_doubt = views.iter_mut().filter(|view| view.waits_for == Some(WaitKind::Duplicate));
        let mut in_doubt: HashMap<PayoutKey, _> = in_doubt.map(|view| (view.seq, view)).collect();
        if !in_doubt.is_empty() {
            let keys = Vec::from_iter(in_doubt.keys().copied());
            for address in load_addresses(&mut self.readers.begin_read().await?, &keys).await? {
                for payout in &address.payouts {
                    let newest =
                        address.outputs.iter().rev().filter(|it| !payout.has_ruled_out(it));
                    let named = newest
                        .take(NAMED)
                        .map(|it| format!("{}:{} ({})", it.txid, it.vout, it.amount_sat));
                    let named = match Vec::from_iter(named).join(", ") {
                        none if none.is_empty() => {
                            ". What might have paid it is now accounted for".to_owned()
                        }
                        named => format!(". The newest that may have paid it: {named}"),
                    };
                    if let Some(reason) =
                        in_doubt.get_mut(&payout.payee.key).and_then(|it| it.reason.as_mut())
                    {
                        *reason += &named;
                    }
                }
            }
        }
        Ok(views)
    }
}

fn given_by(column: &str) -> String {
    format!(
        "{COLUMNS} FROM given CROSS JOIN {TABLES} WHERE p.{column} = given.named ORDER BY place"
    )
}

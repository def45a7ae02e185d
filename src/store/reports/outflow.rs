//! Money that left the wallet and is no payout's, as people are told of it.

use bitcoin::{Network, ScriptBuf, Txid};
use serde::Serialize;
use utoipa::ToSchema;

use crate::ledger::RECENT_SPENDING;
use crate::model::{Actor, EventKind, Sat, Timestamp, address_or_hex};
use crate::store::events::{self, NewEvent};
use crate::store::review::unexplained::is_unexplained;
use crate::store::sql::{macro_rules_derive, record, sql};
use crate::store::{Result, Store};

/// A wallet's past can have a million, so only this many of the newest are looked at.
const NEWEST: i64 = 1000;

/// An output that left the wallet, is no payout's, and has not been dismissed.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Outflow {
    #[schema(value_type = String)]
    pub txid: Txid,
    pub vout: u32,
    /// The script in hex, if it has no address. A loss that no output shows, such as an excessive fee,
    /// is for "miners or other signers", and its `vout` is one past the last.
    pub address: String,
    pub amount_sat: Sat,
    pub seen_at: Timestamp,
    /// A payout to that address, which is blocked because this may have paid it.
    pub blocked_payout: Option<String>,
}

#[macro_rules_derive(record!)]
struct Stored {
    txid: Txid,
    vout: u32,
    script: ScriptBuf,
    amount_sat: Sat,
    seen_at: Timestamp,
    blocked_payout: Option<String>,
}

impl Store {
    /// The largest of the newest, largest first.
    pub async fn outflows(&self, network: Network, limit: u32) -> Result<Vec<Outflow>> {
        // With the count, the search ends at the last one, and does not go on through all history.
        let count: i64 = self.readers.one(sql("SELECT unexplained_count FROM wallet")).await?;
        let find = sql(concat!(
            "SELECT newest.*, (SELECT min(p.id) FROM payouts p WHERE p.script = newest.script AND p.state || '' = 'blocked') AS blocked_payout
             FROM (SELECT * FROM (
                SELECT t.txid, o.vout, o.script, o.amount_sat, t.seen_at FROM outside_outputs o CROSS JOIN transactions t
                WHERE NOT o.is_own AND",
            is_unexplained!(),
            "ORDER BY o.tx DESC LIMIT $1) found ORDER BY amount_sat DESC, txid, vout LIMIT $2) newest
             ORDER BY amount_sat DESC, txid, vout"
        ));
        let found: Vec<Stored> = self.readers.all(find.bind((count.min(NEWEST), limit))).await?;
        let shown = |Stored { txid, vout, script, amount_sat, seen_at, blocked_payout }| {
            let address = match script.is_empty() {
                true => "miners or other signers".to_owned(),
                false => address_or_hex(&script, network),
            };
            Outflow { txid, vout, address, amount_sat, seen_at, blocked_payout }
        };
        Ok(found.into_iter().map(shown).collect())
    }

    /// How many transactions of [`RECENT_SPENDING`] have an outflow.
    pub async fn recent_outside_payments(&self, now: Timestamp) -> Result<usize> {
        let count = sql(concat!(
            "SELECT count(*) FROM transactions t WHERE t.batch IS NULL AND t.seen_at >= $1 AND EXISTS (
                SELECT 1 FROM outside_outputs o WHERE NOT o.is_own AND",
            is_unexplained!(),
            ")"
        ));
        Ok(self.readers.one::<i64>(count.bind(now - RECENT_SPENDING)).await? as usize)
    }

    /// Gives each transaction among the outflows one event, which names its largest output.
    pub async fn tell_of_outflows(&self, network: Network, now: Timestamp) -> Result<()> {
        let mut outflows = self.outflows(network, NEWEST as u32).await?;
        let told = sql(
            "SELECT named FROM given WHERE EXISTS (SELECT 1 FROM events WHERE txid = named AND output_sat IS NOT NULL)",
        );
        let told = self.readers.all(told.given("named", outflows.iter().map(|it| it.txid))).await?;
        let mut told: std::collections::HashSet<Txid> = told.into_iter().collect();
        outflows.retain(|outflow| told.insert(outflow.txid));
        if outflows.is_empty() {
            return Ok(());
        }
        let event = |Outflow { txid, vout, address, amount_sat, .. }| NewEvent {
            txid: Some(txid),
            vout: Some(vout),
            detail: Some(format!(
                "{amount_sat} left the wallet for {address}, and is no payout's; run `payoutd audit`"
            )),
            output: Some((address, amount_sat)),
            ..NewEvent::new(EventKind::AuditUnexplained)
        };
        let mut db = self.write().await?;
        events::record_all(
            &mut db,
            &Vec::from_iter(outflows.into_iter().map(event)),
            &Actor::daemon(),
            now,
        )
        .await?;
        Ok(db.commit().await?)
    }
}

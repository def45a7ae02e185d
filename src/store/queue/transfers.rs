//! Transfers to cold storage, which are rows of `payouts`, and the request for a refill.

use bitcoin::{Network, ScriptBuf};

use crate::ledger::{Aim, ColdAddress, Standing, TxKey, aim};
use crate::model::{
    Actor, Cold, EventKind, PayoutKey, PayoutState, Priority, Sat, Timestamp, address_or_hex,
};
use crate::store::doubts::unexplained::{is_unexplained, unexplained_sat};
use crate::store::events::{self, NewEvent};
use crate::store::records::transitions::{move_payouts, payout_event};
use crate::store::sql::{Transaction, macro_rules_derive, record, sql};
use crate::store::{Result, Store};

/// A transfer's id is this and the name that it was given, so that it takes no customer's id.
pub const TRANSFER_PREFIX: &str = "transfer:";
/// The names of automatic transfers begin so.
pub const AUTOMATIC_PREFIX: &str = "auto-";
/// Cold addresses are looked at this many at a time, until none of a whole run is used.
const GAP: u32 = 20;

/// Cold storage, as the settings have it now.
#[derive(Clone, Copy)]
pub struct Vault<'a> {
    pub cold: &'a Cold,
    pub network: Network,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransferReceipt {
    New,
    Repeat,
    /// The id is that of a transfer of this other amount.
    OtherAmount(Sat),
    TakenByPayout,
}

/// A transfer that is neither confirmed nor cancelled.
#[macro_rules_derive(record!)]
#[derive(Clone, Debug)]
pub struct OpenTransfer {
    pub seq: PayoutKey,
    pub amount_sat: Sat,
    pub state: PayoutState,
    pub is_automatic: bool,
    script: ScriptBuf,
    is_signed: bool,
    was_ever_signed: bool,
}

const OPEN: &str = "SELECT seq, amount_sat, state, submitted_by = 'daemon' AS is_automatic, script,
    is_signed, last_batch IS NOT NULL AS was_ever_signed
    FROM payouts WHERE is_transfer AND state || '' IN ('queued', 'blocked', 'sent') ORDER BY seq";

impl Store {
    pub async fn open_transfers(&self) -> Result<Vec<OpenTransfer>> {
        Ok(self.readers.all(sql(OPEN)).await?)
    }

    pub async fn add_transfer(
        &self,
        id: &str,
        amount: Sat,
        vault: Vault<'_>,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<TransferReceipt> {
        let mut db = self.write().await?;
        let receipt = match known(&mut db, id).await? {
            Some((false, _)) => TransferReceipt::TakenByPayout,
            Some((true, first)) if first != amount => TransferReceipt::OtherAmount(first),
            Some(_) => TransferReceipt::Repeat,
            None => {
                insert(&mut db, id, amount, vault, actor, now).await?;
                db.run(sql("UPDATE wallet SET nudges = nudges + 1")).await?;
                TransferReceipt::New
            }
        };
        self.acknowledge(db).await.map(|()| receipt)
    }

    /// Gives each queued transfer its address, and returns those. The automatic one is made, resized or
    /// cancelled, so that it moves the `excess`. Only one of those is open at a time.
    pub async fn prepare_transfers(
        &self,
        vault: Vault<'_>,
        excess: Option<Sat>,
        now: Timestamp,
    ) -> Result<Vec<PayoutKey>> {
        let (mut db, mut ready, daemon) = (self.write().await?, Vec::new(), Actor::daemon());
        let open: Vec<OpenTransfer> = db.all(sql(OPEN)).await?;
        for transfer in open.iter().filter(|it| it.state == PayoutState::Queued && !it.is_signed) {
            let (key, asked) = (transfer.seq, transfer.amount_sat);
            let (script, is_in_doubt) = destination(&mut db, vault.cold, key, asked).await?;
            let is_open_to_change = transfer.is_automatic && !is_in_doubt;
            // One that was signed before keeps its amount, so the excess must cover that.
            let amount = match excess.filter(|&it| it >= asked || !transfer.was_ever_signed) {
                None if is_open_to_change => {
                    let reason = Some("the wallet no longer has that excess".to_owned());
                    let ended = Standing { reason, ..Standing::unsigned(PayoutState::Cancelled) };
                    move_payouts(&mut db, &[(key, ended)], &daemon, now).await?;
                    continue;
                }
                Some(excess) if is_open_to_change && !transfer.was_ever_signed => excess,
                _ => asked,
            };
            if (&script, amount, false) != (&transfer.script, asked, transfer.was_ever_signed) {
                let update = sql(
                    "UPDATE payouts
                    SET address = $1, script = $2, amount_sat = $3, deadline = NULL WHERE seq = $4",
                );
                let update = update.bind(address_or_hex(&script, vault.network)).bind(script);
                db.run(update.bind(amount).bind(key)).await?;
            }
            ready.push(key);
        }
        if let Some(excess) = excess.filter(|_| !open.iter().any(|it| it.is_automatic)) {
            let id = automatic_id(&mut db).await?;
            ready.push(insert(&mut db, &id, excess, vault, &daemon, now).await?);
        }
        db.commit().await?;
        Ok(ready)
    }

    /// Sets or ends the request for a refill. It has an event when it begins, and when it gets its address.
    pub async fn note_refill(
        &self,
        amount: Option<Sat>,
        address: Option<&str>,
        now: Timestamp,
    ) -> Result<()> {
        let mut db = self.write().await?;
        let (asked, known): (Option<Sat>, Option<String>) =
            db.one(sql("SELECT refill_sat, refill_address FROM wallet")).await?;
        let update = sql("UPDATE wallet SET refill_sat = $1, refill_address = $2");
        db.run(update.bind(amount).bind(address)).await?;
        if let Some(amount) = amount.filter(|_| asked.is_none() || known.as_deref() != address) {
            let event = NewEvent {
                output: address.map(|address| (address.to_owned(), amount)),
                detail: Some(refill_request(amount, address)),
                ..NewEvent::new(EventKind::TreasuryRefill)
            };
            events::record_all(&mut db, &[event], &Actor::daemon(), now).await?;
        }
        Ok(db.commit().await?)
    }

    /// The sum of the confirmed transfers.
    pub async fn transferred(&self) -> Result<Sat> {
        let sum = sql("SELECT CAST(coalesce(sum(amount_sat), 0) AS BIGINT) FROM payouts
            WHERE is_transfer AND state || '' = 'confirmed'");
        Ok(self.readers.one(sum).await?)
    }
}

pub fn refill_request(amount: Sat, address: Option<&str>) -> String {
    let place =
        address.unwrap_or("one of its addresses, since the node gave none by getnewaddress");
    format!("the wallet's funds are below treasury.low; refill it with {amount} at {place}")
}

/// Whether the row with this id is a transfer, and its amount.
async fn known(db: &mut Transaction, id: &str) -> Result<Option<(bool, Sat)>> {
    Ok(db.maybe(sql("SELECT is_transfer, amount_sat FROM payouts WHERE id = $1").bind(id)).await?)
}

async fn automatic_id(db: &mut Transaction) -> Result<String> {
    let made = sql("SELECT count(*) FROM payouts WHERE is_transfer AND submitted_by = 'daemon'");
    let mut number: i64 = db.one(made).await?;
    loop {
        number += 1;
        let id = format!("{TRANSFER_PREFIX}{AUTOMATIC_PREFIX}{number}");
        if known(db, &id).await?.is_none() {
            return Ok(id);
        }
    }
}

/// It needs no approval, since the settings alone say where it goes.
async fn insert(
    db: &mut Transaction,
    id: &str,
    amount: Sat,
    vault: Vault<'_>,
    actor: &Actor,
    now: Timestamp,
) -> Result<PayoutKey> {
    let key = db.one(sql("SELECT coalesce(max(seq), 0) + 1 FROM payouts")).await?;
    let (script, _) = destination(db, vault.cold, key, amount).await?;
    let insert = sql("INSERT INTO payouts (seq, id, address, script, amount_sat, priority, state,
            is_transfer, approved_by, submitted_by, updated_by, created_at, updated_at)
        VALUES ($1, $2, $3, $4, $5, $6, 'queued', true, 'settings', $7, $7, $8, $8)");
    let insert = insert.bind(key).bind(id).bind(address_or_hex(&script, vault.network));
    db.run(insert.bind(script).bind(amount).bind(Priority::Low).bind(actor).bind(now)).await?;
    let queued = Standing::unsigned(PayoutState::Queued);
    let event = payout_event(EventKind::TransferQueued, key, &queued);
    events::record_all(db, &[event], actor, now).await?;
    Ok(key)
}

/// With whether an unexplained output goes there.
async fn destination(
    db: &mut Transaction,
    cold: &Cold,
    key: PayoutKey,
    amount: Sat,
) -> Result<(ScriptBuf, bool)> {
    let mut addresses = Vec::new();
    for first in (0..).step_by(GAP as usize) {
        let run = load_addresses(db, cold.scripts(first..first + GAP)).await?;
        let is_last = !run.iter().any(ColdAddress::is_used);
        addresses.extend(run);
        if is_last {
            break;
        }
    }
    let cleared = sql("SELECT tx, vout FROM suspicions WHERE payout = $1 AND is_cleared");
    let cleared: Vec<(TxKey, u32)> = db.all(cleared.bind(key)).await?;
    let Aim { index, is_in_doubt } = aim(&addresses, (key, amount), &cleared);
    Ok((addresses.swap_remove(index).script, is_in_doubt))
}

async fn load_addresses(db: &mut Transaction, scripts: Vec<ScriptBuf>) -> Result<Vec<ColdAddress>> {
    let users = sql("SELECT place, seq FROM given CROSS JOIN payouts
        WHERE script = destination AND state || '' != 'cancelled'");
    let users: Vec<(u32, PayoutKey)> = db.all(users.given("destination", &scripts)).await?;
    let outputs = sql(concat!(
        "SELECT place, o.tx, o.vout,",
        unexplained_sat!(),
        ", EXISTS (SELECT 1 FROM transactions t WHERE",
        is_unexplained!(),
        ") FROM given CROSS JOIN outside_outputs o WHERE o.script = destination"
    ));
    let outputs: Vec<(u32, TxKey, u32, Sat, bool)> =
        db.all(outputs.given("destination", &scripts)).await?;

    let blank = |script| ColdAddress { script, ..ColdAddress::default() };
    let mut addresses: Vec<ColdAddress> = scripts.into_iter().map(blank).collect();
    users.into_iter().for_each(|(place, key)| addresses[place as usize].users.push(key));
    for (place, tx, vout, amount, is_unexplained) in outputs {
        let address = &mut addresses[place as usize];
        address.is_paid_outside = true;
        address.suspects.extend(is_unexplained.then_some((tx, vout, amount)));
    }
    Ok(addresses)
}

//! Transfers to cold storage, which are rows of `payouts`, and the request for a refill.

use bitcoin::{Network, ScriptBuf};

use crate::ledger::{Aim, ColdAddress, ColdStorage, Revision, Status};
use crate::model::{
    Actor, Cold, EventKind, PayoutKey, PayoutState, Priority, Sat, Timestamp, address_or_hex,
};
use crate::store::events::{self, NewEvent};
use crate::store::records::transitions::payout_event;
use crate::store::records::verdicts::judge;
use crate::store::review::unexplained::{is_undismissed, unexplained_sat};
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
    /// The id is that of a transfer of this other amount, or of everything.
    OtherAmount(Option<Sat>),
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
    /// It is a part of `transfer --all`, and bears its own fee.
    pub is_evacuation: bool,
    id: String,
    script: ScriptBuf,
    is_signed: bool,
    was_ever_signed: bool,
}

const OPEN: &str = "SELECT seq, amount_sat, state, submitted_by = 'daemon' AS is_automatic, script,
    subtract_fee AS is_evacuation, id, is_signed, last_batch IS NOT NULL AS was_ever_signed
    FROM payouts WHERE is_transfer AND state || '' IN ('queued', 'blocked', 'sent') ORDER BY seq";

impl Store {
    pub async fn open_transfers(&self) -> Result<Vec<OpenTransfer>> {
        Ok(self.readers.all(sql(OPEN)).await?)
    }

    /// Without an amount it is the first part of an evacuation, whose amount the daemon sets.
    pub async fn add_transfer(
        &self,
        id: &str,
        amount: Option<Sat>,
        vault: Vault<'_>,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<TransferReceipt> {
        let mut db = self.write().await?;
        let receipt = match known(&mut db, id).await? {
            Some((false, _)) => TransferReceipt::TakenByPayout,
            Some((true, first)) if first != amount => TransferReceipt::OtherAmount(first),
            Some(_) => {
                crate::store::restore::note_repeats(&mut db, &[id], actor, now).await?;
                TransferReceipt::Repeat
            }
            None => {
                let balance = sql("SELECT balance_sat FROM wallet");
                let balance: Option<Sat> = db.one(balance).await?;
                let sat = amount.or(balance).unwrap_or_default().max(Sat(1));
                let mut transfers = Transfers::load(&mut db, vault, 1, now).await?;
                transfers.insert(id, sat, amount.is_none(), actor).await?;
                db.run(sql("UPDATE wallet SET nudges = nudges + 1")).await?;
                TransferReceipt::New
            }
        };
        Ok(db.commit().await.map(|()| receipt)?)
    }

    /// Points each unsigned transfer at the unexplained output that is likeliest its own. It may have got
    /// its address before the wallet was read, and a person must be shown that output before deciding.
    pub async fn aim_transfers(&self, vault: Vault<'_>, now: Timestamp) -> Result<()> {
        let mut unsigned = self.open_transfers().await?;
        unsigned.retain(|it| !it.is_signed);
        let has_outputs = sql("SELECT EXISTS (SELECT 1 FROM outside_outputs)");
        if unsigned.is_empty() || !self.readers.one::<bool>(has_outputs).await? {
            return Ok(());
        }
        let (mut db, mut has_moved) = (self.write().await?, false);
        let mut transfers = Transfers::load(&mut db, vault, unsigned.len(), now).await?;
        for transfer in unsigned {
            let (script, is_in_doubt) =
                transfers.destination(transfer.seq, transfer.amount_sat).await?;
            if is_in_doubt && script != transfer.script {
                let update = sql(
                    "UPDATE payouts SET address = $1, script = $2, revision = (SELECT revision FROM wallet)
                    WHERE seq = $3 AND NOT is_signed",
                );
                let update = update.bind((address_or_hex(&script, vault.network), script));
                has_moved |= transfers.db.run(update.bind(transfer.seq)).await? > 0;
            }
        }
        if has_moved {
            db.commit().await?;
        }
        Ok(())
    }

    /// Gives each queued transfer its address, and returns those, and which is the automatic one.
    /// That is made, resized or cancelled so that it moves the `excess`, and the parts of an evacuation
    /// likewise so that they move the `lots`.
    pub async fn prepare_transfers(
        &self,
        vault: Vault<'_>,
        mut excess: Option<Sat>,
        lots: &[Sat],
        now: Timestamp,
    ) -> Result<(Vec<PayoutKey>, Option<PayoutKey>)> {
        let (mut db, daemon) = (self.write().await?, Actor::daemon());
        let mut queued: Vec<OpenTransfer> = db.all(sql(OPEN)).await?;
        if queued.iter().any(|it| it.is_automatic && it.state == PayoutState::Blocked) {
            excess = None;
        }
        queued.retain(|it| it.state == PayoutState::Queued && !it.is_signed);
        let mut transfers =
            Transfers::load(&mut db, vault, queued.len() + lots.len() + 1, now).await?;
        let (mut ready, mut automatic, mut lots) = (Vec::new(), None, lots.iter().copied());
        for transfer in &queued {
            let (key, asked) = (transfer.seq, transfer.amount_sat);
            let (script, is_in_doubt) = transfers.destination(key, asked).await?;
            // One that was signed before keeps its amount on record, so it makes way for a new one.
            let is_reused = is_in_doubt || !transfer.was_ever_signed;
            let wanted = match transfer {
                OpenTransfer { is_automatic: true, .. } => excess.take_if(|_| is_reused),
                OpenTransfer { is_evacuation: true, .. } => {
                    is_reused.then(|| lots.next()).flatten()
                }
                _ => Some(asked),
            };
            let Some(amount) = is_in_doubt.then_some(asked).or(wanted) else {
                let cancel = sql("UPDATE payouts SET was_cancelled = true WHERE seq = $1");
                transfers.db.run(cancel.bind(key)).await?;
                judge(transfers.db, &[key], &daemon, now).await?;
                let explain = sql("UPDATE payouts SET reason = $1 WHERE seq = $2");
                transfers.db.run(explain.bind((transfer.why_ended(), key))).await?;
                continue;
            };
            if (&script, amount, false) != (&transfer.script, asked, transfer.was_ever_signed) {
                let update = sql(
                    "UPDATE payouts
                    SET address = $1, script = $2, amount_sat = $3, deadline = NULL WHERE seq = $4",
                );
                let update = update.bind((address_or_hex(&script, vault.network), script));
                transfers.db.run(update.bind((amount, key))).await?;
            }
            automatic = automatic.or(transfer.is_automatic.then_some(key));
            ready.push(key);
        }
        if let Some(first) = queued.iter().find(|it| it.is_evacuation) {
            let mut number = 2;
            for lot in lots {
                let id = transfers.unused_id(&format!("{}.", first.id), &mut number).await?;
                let actor = sql("SELECT submitted_by FROM payouts WHERE seq = $1").bind(first.seq);
                let actor: Actor = transfers.db.one(actor).await?;
                ready.push(transfers.insert(&id, lot, true, &actor).await?);
            }
        }
        if let Some(excess) = excess {
            let made =
                "SELECT count(*) + 1 FROM payouts WHERE is_transfer AND submitted_by = 'daemon'";
            let mut number = transfers.db.one(sql(made)).await?;
            let id = transfers
                .unused_id(&[TRANSFER_PREFIX, AUTOMATIC_PREFIX].concat(), &mut number)
                .await?;
            automatic = Some(transfers.insert(&id, excess, false, &daemon).await?);
            ready.extend(automatic);
        }
        db.commit().await?;
        Ok((ready, automatic))
    }

    pub async fn was_evacuated(&self) -> Result<bool> {
        let any = "SELECT EXISTS (SELECT 1 FROM payouts WHERE is_transfer AND subtract_fee)";
        Ok(self.readers.one(sql(any)).await?)
    }

    /// The parts of the evacuation that has this id, in order.
    pub async fn evacuation_parts(&self, id: &str) -> Result<Vec<PayoutKey>> {
        let parts = sql("SELECT seq FROM payouts WHERE is_transfer AND subtract_fee
            AND substr(id || '.', 1, length($1)) = $1 ORDER BY seq");
        Ok(self.readers.all(parts.bind(format!("{id}."))).await?)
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
        db.run(update.bind((amount, address))).await?;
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

/// Whether the row with this id is a transfer, and its amount unless it is of everything.
async fn known(db: &mut Transaction, id: &str) -> Result<Option<(bool, Option<Sat>)>> {
    let read = sql("SELECT is_transfer, CASE WHEN NOT subtract_fee THEN amount_sat END
        FROM payouts WHERE id = $1");
    Ok(db.maybe(read.bind(id)).await?)
}

impl OpenTransfer {
    fn why_ended(&self) -> &'static str {
        match self {
            Self { was_ever_signed: true, .. } => "another transaction took its place",
            Self { is_automatic: true, .. } => "the wallet no longer has that excess",
            _ => "nothing was left for it to move, or the pause ended",
        }
    }
}

/// One write to the transfers. Cold storage's addresses are derived and looked up once for all.
struct Transfers<'a> {
    db: &'a mut Transaction,
    cold: ColdStorage,
    network: Network,
    now: Timestamp,
}

impl<'a> Transfers<'a> {
    /// With unused addresses for `count` transfers.
    async fn load(
        db: &'a mut Transaction,
        Vault { cold, network }: Vault<'_>,
        count: usize,
        now: Timestamp,
    ) -> Result<Self> {
        let (mut addresses, mut unused) = (Vec::new(), 0);
        for first in (0..).step_by(GAP as usize) {
            let run = load_addresses(db, cold.scripts(first..first + GAP)).await?;
            let free = run.iter().filter(|it| !it.is_used()).count();
            unused += free;
            let is_last = run.is_empty() || free == run.len() && unused >= count;
            addresses.extend(run);
            if is_last {
                break;
            }
        }
        Ok(Self { db, cold: ColdStorage::new(addresses), network, now })
    }

    async fn unused_id(&mut self, prefix: &str, number: &mut i64) -> Result<String> {
        while known(self.db, &format!("{prefix}{number}")).await?.is_some() {
            *number += 1;
        }
        Ok(format!("{prefix}{number}"))
    }

    /// It needs no approval, since the settings alone say where it goes.
    async fn insert(
        &mut self,
        id: &str,
        amount: Sat,
        is_evacuation: bool,
        actor: &Actor,
    ) -> Result<PayoutKey> {
        let key = self.db.one(sql("SELECT coalesce(max(seq), 0) + 1 FROM payouts")).await?;
        let (script, _) = self.destination(key, amount).await?;
        let priority = if is_evacuation { Priority::High } else { Priority::Low };
        let insert = sql("INSERT INTO payouts (seq, id, address, script, amount_sat, priority, state,
                is_transfer, approved_by, submitted_by, updated_by, created_at, updated_at, subtract_fee)
            VALUES ($1, $2, $3, $4, $5, $6, 'queued', true, 'settings', $7, $7, $8, $8, $9)");
        let insert = insert.bind((key, id, address_or_hex(&script, self.network)));
        let insert = insert.bind((script, amount, priority, actor, self.now));
        self.db.run(insert.bind(is_evacuation)).await?;
        let event = payout_event(EventKind::TransferQueued, key, &Status::Queued);
        events::record_all(self.db, &[event], actor, self.now).await?;
        Ok(key)
    }

    /// With whether an unexplained output goes there.
    async fn destination(&mut self, key: PayoutKey, amount: Sat) -> Result<(ScriptBuf, bool)> {
        let cleared = sql("SELECT cleared_at FROM payouts WHERE seq = $1").bind(key);
        let cleared = self.db.maybe(cleared).await?.unwrap_or_default();
        let Aim { index, is_in_doubt } = self.cold.aim(key, amount, cleared);
        Ok((self.cold.addresses[index].script.clone(), is_in_doubt))
    }
}

async fn load_addresses(db: &mut Transaction, scripts: Vec<ScriptBuf>) -> Result<Vec<ColdAddress>> {
    let users = sql("SELECT place, seq FROM given CROSS JOIN payouts
        WHERE script = destination AND state || '' != 'cancelled'");
    let users: Vec<(u32, PayoutKey)> = db.all(users.given("destination", &scripts)).await?;
    let outputs = sql(concat!(
        "SELECT place, t.suspect_since,",
        unexplained_sat!(),
        ", t.fate != 'dead' AND",
        is_undismissed!(),
        "FROM given CROSS JOIN outside_outputs o CROSS JOIN transactions t WHERE o.script = destination AND t.id = o.tx"
    ));
    let outputs: Vec<(u32, Revision, Sat, bool)> =
        db.all(outputs.given("destination", &scripts)).await?;

    let blank = |script| ColdAddress { script, ..ColdAddress::default() };
    let mut addresses: Vec<ColdAddress> = scripts.into_iter().map(blank).collect();
    users.into_iter().for_each(|(place, key)| addresses[place as usize].users.push(key));
    for (place, since, amount, stands) in outputs {
        let address = &mut addresses[place as usize];
        address.is_paid_outside = true;
        address.suspects.extend((stands && amount > Sat::ZERO).then_some((since, amount)));
    }
    Ok(addresses)
}

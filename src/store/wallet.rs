//! The database's one wallet: its identity, its switches and its latest news.

use std::time::Duration;

use anyhow::ensure;
use bitcoin::{BlockHash, Network, Script, ScriptBuf};
use serde::{Deserialize, Serialize};

use super::columns::as_json;
use super::review::unexplained::unexplained_sat;
use super::sql::{Query, macro_rules_derive, record, sql};
use super::{Result, Store, StoreError, events};
use crate::ledger::{Gate, Hitch, Limits, Reading, Restore, Revision, Stamp};
use crate::model::{
    Actor, EventKind, FeeRate, Height, Notice, PayoutKey, PerPriority, Sat, Timestamp, Warning,
    quoted,
};
use crate::node::{Checkpoints, HandedOut};
use crate::plan::DAY;
use crate::plan::outlook::AskedRate;

pub(super) const READING: &str = "SELECT is_unread, read_until, tip_height FROM wallet";

record!(Reading { is_unread, read_until, tip_height });

#[macro_rules_derive(record!)]
#[derive(Debug)]
pub struct WalletRow {
    pub network: String,
    pub name: Option<String>,
    /// A script of the wallet, to tell it from a namesake.
    pub own_script: Option<ScriptBuf>,
    pub paused: bool,
    pub paused_at: Option<Timestamp>,
    pub flush_seq: PayoutKey,
    pub flush_at: Timestamp,
    pub nudges: i64,
    pub decided_at: Revision,
    pub frozen_at: Revision,
    pub restore: Option<Restore>,
    mark_number: i64,
    mark_nonce: u32,
    pub marked_event: i64,
    /// Commands count up the first, and the leader has read the wallet since it stood at the second.
    pub readings_asked: i64,
    pub readings_made: i64,
    pub tip_hash: Option<BlockHash>,
    pub tip_height: Option<Height>,
    pub is_unread: bool,
    pub settled_count: Option<i64>,
    pub checkpoints: Checkpoints,
    pub handed_out: HandedOut,
    pub needs_review: bool,
    /// Whether screening has begun, with the earlier coins on record.
    pub is_screening: bool,
    pub refill_sat: Option<Sat>,
    pub refill_address: Option<String>,
    pub unexplained_count: i64,
    pub unexplained_sat: Sat,
    /// A rate, or zero for the going one.
    pub sweep_order: Option<AskedRate>,
    pub sweep_answer: Option<String>,
    pub balance_sat: Option<Sat>,
    pub coins: Option<u32>,
    pub left_alone: Vec<LeftAlone>,
    high_rate: Option<FeeRate>,
    normal_rate: Option<FeeRate>,
    low_rate: Option<FeeRate>,
    pub next_block_rate: Option<FeeRate>,
    pub node_ok: bool,
    pub trouble: Option<String>,
    pub warnings: Vec<Notice>,
    pub cycle_at: Option<Timestamp>,
    pub cycle_millis: Option<u32>,
    pub webhook_seq: i64,
    pub webhook_answer: Option<String>,
    pub webhook_failed_at: Option<Timestamp>,
}

/// Coins that are not spent, for one cause.
#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct LeftAlone {
    pub why: String,
    pub coins: usize,
    pub amount_sat: Sat,
}

as_json!(HandedOut, Checkpoints, Vec<Notice>, Vec<LeftAlone>);

/// How a cycle went. What it did not learn stays as it was.
#[derive(Debug, Default)]
pub struct CycleReport {
    pub at: Timestamp,
    pub took: Duration,
    pub node_ok: bool,
    pub trouble: Option<String>,
    pub warnings: Vec<Warning>,
    pub balance: Option<Sat>,
    /// The coins of batches that are not in the mempool.
    pub tied_up: Option<Sat>,
    pub rates: Option<PerPriority<FeeRate>>,
    pub next_block_rate: Option<FeeRate>,
    pub coins: Option<u32>,
    pub left_alone: Option<Vec<LeftAlone>>,
    /// `None` if the cycle did not get through the wallet's history.
    pub reading: Option<WholeReading>,
}

#[derive(Clone, Copy, Debug)]
pub struct WholeReading {
    /// Until when it counts as recent.
    pub until: Timestamp,
}

impl WalletRow {
    /// Of the last mark that this database made.
    pub fn stamp(&self) -> Stamp {
        Stamp { number: self.mark_number, nonce: self.mark_nonce }
    }

    /// The rates of the last cycle that had any.
    pub fn rates(&self) -> Option<PerPriority<FeeRate>> {
        Some(PerPriority { high: self.high_rate?, normal: self.normal_rate?, low: self.low_rate? })
    }
}

/// What outside transactions have paid since `$1`, besides payouts.
macro_rules! other_outflow {
    () => {
        concat!(
            " (SELECT coalesce(sum(",
            unexplained_sat!(),
            "), 0) FROM transactions t CROSS JOIN outside_outputs o
               WHERE t.batch IS NULL AND t.seen_at > $1 AND t.fate != 'dead'
                 AND (t.presence != 'displaced' OR t.height IS NOT NULL) AND o.tx = t.id AND NOT o.is_own AND",
            unexplained_sat!(),
            "> 0) "
        )
    };
}

impl Store {
    pub async fn wallet(&self) -> Result<WalletRow> {
        Ok(self
            .readers
            .one(sql("SELECT *, anchor AS own_script, witnesses AS checkpoints FROM wallet"))
            .await?)
    }

    pub async fn is_paused(&self) -> Result<bool> {
        Ok(self.readers.one(sql("SELECT paused FROM wallet")).await?)
    }

    /// Refuses settings for another network or wallet. An unused database takes any.
    pub(super) async fn claim(&self, network: Network, wallet: &str) -> anyhow::Result<()> {
        let known = self.writer.maybe(sql("SELECT network, name, moved_to FROM wallet")).await;
        let known: Option<(String, Option<String>, Option<String>)> =
            known.map_err(StoreError::from)?;
        let (known_network, name, moved_to) = known.unwrap_or_default();
        if let Some(place) = moved_to {
            return Err(StoreError::Moved(place.into()).into());
        }
        if known_network != network.to_string() {
            let claim = sql(
                "INSERT INTO wallet (id, network) VALUES (1, $1) ON CONFLICT (id) DO UPDATE SET network = excluded.network
                 WHERE wallet.network = excluded.network OR wallet.anchor IS NULL AND NOT EXISTS (SELECT 1 FROM payouts)",
            );
            ensure!(
                self.write_one(claim.bind(network.to_string())).await? == 1,
                "the database is for the network {known_network}, but node.network is {network}; correct it, or use another database",
            );
        }
        if name.as_deref() != Some(wallet) {
            let claim = sql(
                "UPDATE wallet SET name = $1 WHERE name IS NULL OR anchor IS NULL AND NOT EXISTS (SELECT 1 FROM events)",
            );
            self.write_one(claim.bind(wallet)).await?;
            self.check_owner(wallet).await?;
        }
        Ok(())
    }

    /// Refuses settings for another wallet.
    pub async fn check_owner(&self, wallet: &str) -> anyhow::Result<()> {
        let name = self.writer.one(sql("SELECT name FROM wallet")).await;
        let name: Option<String> = name.map_err(StoreError::from)?;
        let name = name.unwrap_or_else(|| wallet.to_owned());
        ensure!(
            name == wallet,
            "the database is for the wallet {}, but node.wallet is {}; correct it, or use another database",
            quoted(&name),
            quoted(wallet)
        );
        Ok(())
    }

    pub async fn reading(&self) -> Result<Reading> {
        Ok(self.readers.one(sql(READING)).await?)
    }

    /// Asks the leader to read the wallet now. Returns what `readings_made` then comes to.
    pub async fn ask_for_reading(&self) -> Result<i64> {
        let mut db = self.write().await?;
        let ask = "UPDATE wallet SET readings_asked = readings_asked + 1 RETURNING readings_asked";
        let number = db.one(sql(ask)).await?;
        Ok(db.commit().await.map(|()| number)?)
    }

    /// Answers those who had asked when it began. `None` if it failed.
    pub async fn note_reading(&self, reading: Option<WholeReading>, asked: i64) -> Result<()> {
        let mut db = self.write().await?;
        db.run(note_reading(reading)).await?;
        db.run(sql("UPDATE wallet SET readings_made = $1").bind(asked)).await?;
        Ok(db.commit().await?)
    }

    pub async fn note_unanswered_reading(&self, asked: i64) -> Result<()> {
        self.write_one(sql("UPDATE wallet SET readings_made = $1").bind(asked)).await.map(drop)
    }

    pub async fn note_handed_out(&self, handed_out: &HandedOut) -> Result<()> {
        self.write_one(sql("UPDATE wallet SET handed_out = $1").bind(handed_out)).await.map(drop)
    }

    /// Asks the daemon for a cycle now.
    pub async fn nudge(&self) -> Result<()> {
        self.write_one(sql("UPDATE wallet SET nudges = nudges + 1")).await.map(drop)
    }

    pub async fn bind_wallet(&self, name: &str, own_script: &Script) -> Result<()> {
        let bind = sql("UPDATE wallet SET name = $1, anchor = $2 WHERE anchor IS NULL");
        self.write_one(bind.bind((name, own_script.to_owned()))).await.map(drop)
    }

    pub async fn set_paused(&self, paused: bool, actor: &Actor, now: Timestamp) -> Result<()> {
        let mut db = self.write().await?;
        let set = sql(
            "UPDATE wallet SET paused = $1, paused_at = $2, nudges = nudges + 1 WHERE paused != $1",
        );
        if db.run(set.bind((paused, paused.then_some(now)))).await? > 0 {
            events::record(
                &mut db,
                if paused { EventKind::QueuePaused } else { EventKind::QueueResumed },
                None,
                actor,
                now,
            )
            .await?;
        }
        Ok(db.commit().await?)
    }

    /// Makes every payout that has arrived due, and returns how many are queued.
    pub async fn flush(&self, actor: &Actor, now: Timestamp) -> Result<u32> {
        let mut db = self.write().await?;
        let flush = sql(
            "UPDATE wallet SET flush_seq = coalesce((SELECT max(seq) FROM payouts), 0), flush_at = $1, nudges = nudges + 1
             RETURNING (SELECT count FROM payout_totals WHERE state = 'queued')",
        );
        let queued = db.one(flush.bind(now)).await?;
        events::record(&mut db, EventKind::QueueFlushed, None, actor, now).await?;
        db.commit().await?;
        Ok(queued)
    }

    pub async fn report_cycle(&self, report: &CycleReport) -> Result<()> {
        let mut db = self.write().await?;
        let update = sql(
            "UPDATE wallet SET cycle_at = $1, cycle_millis = $2, node_ok = $3, trouble = $4, warnings = $5, next_block_rate = $6,
                balance_sat = coalesce($7, balance_sat), coins = coalesce($8, coins), left_alone = coalesce($9, left_alone),
                high_rate = coalesce($10, high_rate), normal_rate = coalesce($11, normal_rate), low_rate = coalesce($12, low_rate),
                tied_up_sat = coalesce($13, tied_up_sat), trouble_since = CASE WHEN $4 IS NOT NULL THEN coalesce(trouble_since, $1) END",
        );
        let (millis, rates) =
            (u32::try_from(report.took.as_millis()).unwrap_or(u32::MAX), report.rates);
        let update = update.bind((
            report.at,
            millis,
            report.node_ok,
            &report.trouble,
            Vec::from_iter(report.warnings.iter().map(Notice::from)),
        ));
        let update =
            update.bind((report.next_block_rate, report.balance, report.coins, &report.left_alone));
        db.run(update.bind((
            rates.map(|r| r.high),
            rates.map(|r| r.normal),
            rates.map(|r| r.low),
            report.tied_up,
        )))
        .await?;
        db.run(note_reading(report.reading)).await?;
        db.run(sql("UPDATE fee_history SET coins = (SELECT coins FROM wallet) WHERE height = (SELECT tip_height FROM wallet)")).await?;
        Ok(db.commit().await?)
    }

    /// What left the wallet in the last day or is held to. Whatever left counts: payouts,
    /// whoever paid them, and other outputs, dismissed or not.
    pub async fn outflow(&self, now: Timestamp) -> Result<Sat> {
        let totals = sql(concat!(
            "SELECT CAST((SELECT coalesce(sum(amount_sat), 0) FROM payouts WHERE signed_at > $1 AND is_signed AND NOT is_transfer)
                + (SELECT coalesce(sum(amount_sat), 0) FROM payouts WHERE is_signed AND signed_at IS NULL AND height IS NULL AND NOT is_transfer)
                + (SELECT amount_sat FROM payout_totals WHERE state = 'held') +",
            other_outflow!(),
            "AS BIGINT)"
        ));
        Ok(self.readers.one(totals.bind(now - DAY)).await?)
    }

    /// What was bid for sweeping in the last day, or earlier and may yet be mined today.
    pub async fn sweep_fees(&self, now: Timestamp) -> Result<Sat> {
        let sum = sql(
            "SELECT CAST(coalesce(sum((SELECT max(sweep_fee_sat) FROM transactions WHERE batch = b.id AND fate != 'dead')), 0) AS BIGINT)
             FROM (SELECT id FROM batches WHERE signed_at > $1
                   UNION SELECT id FROM batches WHERE watched AND state = 'sent' AND height IS NULL) b",
        );
        Ok(self.readers.one(sum.bind(now - DAY)).await?)
    }

    /// How many payouts were first signed after `since`, and in how many batches they are.
    pub async fn traffic(&self, since: Timestamp) -> Result<(usize, usize)> {
        let counts = sql(
            "SELECT count(*), count(DISTINCT last_batch) FROM payouts WHERE signed_at > $1 AND NOT is_transfer",
        );
        let (payouts, batches): (i64, i64) = self.readers.one(counts.bind(since)).await?;
        Ok((payouts as usize, batches as usize))
    }

    /// Its outflow leaves out what still needs a signature, since each of those passes it in turn.
    /// A payment that is blocked, or whose deposit may return, needs none.
    pub async fn gate<'a>(&self, limits: &'a dyn Limits, now: Timestamp) -> Result<Gate<'a>> {
        let outflow = sql(concat!(
            "SELECT CAST((SELECT coalesce(sum(amount_sat), 0) FROM payouts WHERE signed_at > $1 AND NOT is_transfer
                AND (txid || '' IS NOT NULL OR is_signed AND (reasons != 0 OR hitch = $2))) +",
            other_outflow!(),
            "AS BIGINT)"
        ));
        let outflow = match limits.daily_cap() {
            Some(_) => self.readers.one(outflow.bind((now - DAY, Hitch::DepositUndone))).await?,
            None => Sat::ZERO,
        };
        let halts = sql("SELECT paused, restore IS NOT NULL FROM wallet");
        let (is_paused, is_restoring) = self.readers.one(halts).await?;
        Ok(Gate { limits, is_paused, is_restoring, outflow, sweep_budget: Sat::ZERO })
    }
}

/// A reading that failed ends the last one's time.
fn note_reading(reading: Option<WholeReading>) -> Query {
    match reading {
        Some(WholeReading { until }) => {
            sql("UPDATE wallet SET read_until = $1, last_payout = (SELECT max(seq) FROM payouts)")
                .bind(until)
        }
        None => sql("UPDATE wallet SET read_until = 0 WHERE read_until > 0"),
    }
}

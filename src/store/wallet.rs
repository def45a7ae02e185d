//! The database's one wallet: its identity, its switches and its latest news.

use std::time::Duration;

use anyhow::ensure;
use bitcoin::{BlockHash, Network, Script};
use serde::Serialize;
use sqlx::types::Text;
use sqlx::{FromRow, query, query_as, query_scalar};

use super::{Result, Store, StoreError, events};
use crate::model::{Actor, FeeRate, Height, Moment, PayoutKey, PerPriority, Sat, quoted};
use crate::plan::{DAY, FeeHistory};

#[derive(Debug, FromRow)]
pub struct WalletRow {
    pub network: String,
    pub name: Option<String>,
    pub anchor: Option<Vec<u8>>,
    pub paused: bool,
    pub flush_seq: PayoutKey,
    pub flush_at: Moment,
    pub nudges: i64,
    pub tip_hash: Option<Text<BlockHash>>,
    pub tip_height: Option<Height>,
    pub balance_sat: Option<Sat>,
    pub coins: Option<u32>,
    high_rate: Option<FeeRate>,
    normal_rate: Option<FeeRate>,
    low_rate: Option<FeeRate>,
    pub node_ok: bool,
    pub trouble: Option<String>,
    pub cycle_at: Option<Moment>,
    pub cycle_millis: Option<u32>,
    pub webhook_seq: i64,
}

/// How a cycle went. What it did not learn stays as it was.
#[derive(Debug, Default)]
pub struct CycleReport {
    pub at: Moment,
    pub took: Duration,
    pub node_ok: bool,
    pub trouble: Option<String>,
    pub balance: Option<Sat>,
    pub rates: Option<PerPriority<FeeRate>>,
    pub coins: Option<u32>,
}

/// The market and the wallet at one block.
#[derive(Clone, Copy, Debug, FromRow, Serialize)]
pub struct Sample {
    pub height: Height,
    pub rate: FeeRate,
    pub coins: Option<u32>,
}

impl WalletRow {
    /// The rates of the last cycle that had any.
    pub fn rates(&self) -> Option<PerPriority<FeeRate>> {
        Some(PerPriority { high: self.high_rate?, normal: self.normal_rate?, low: self.low_rate? })
    }
}

impl Store {
    pub async fn wallet(&self) -> Result<WalletRow> {
        Ok(query_as("SELECT * FROM wallet").fetch_one(&self.readers).await?)
    }

    /// Refuses settings for another network or wallet. An unused database takes any.
    pub(super) async fn claim(&self, network: Network, wallet: &str) -> anyhow::Result<()> {
        let known: Option<WalletRow> = query_as("SELECT * FROM wallet")
            .fetch_optional(&self.writer)
            .await
            .map_err(StoreError)?;
        if known.as_ref().is_none_or(|known| known.network != network.to_string()) {
            let claimed = query(
                "INSERT INTO wallet (id, network) VALUES (1, ?) ON CONFLICT DO UPDATE SET network = excluded.network
                 WHERE name IS NULL AND NOT EXISTS (SELECT 1 FROM payouts)",
            );
            let claimed = claimed
                .bind(network.to_string())
                .execute(&self.writer)
                .await
                .map_err(StoreError)?;
            ensure!(
                claimed.rows_affected() == 1,
                "the database is for the network {}, but node.network is {network}; correct it, or use another database",
                known.as_ref().map_or("", |known| &known.network)
            );
        }
        let name = known.and_then(|known| known.name).unwrap_or_else(|| wallet.to_owned());
        ensure!(
            name == wallet,
            "the database is for the wallet {}, but node.wallet is {}; correct it, or use another database",
            quoted(&name),
            quoted(wallet)
        );
        Ok(())
    }

    pub async fn bind_wallet(&self, name: &str, anchor: &Script) -> Result<()> {
        let bind = query("UPDATE wallet SET name = ?, anchor = ? WHERE anchor IS NULL");
        bind.bind(name).bind(anchor.as_bytes()).execute(&self.writer).await?;
        Ok(())
    }

    pub async fn set_paused(&self, paused: bool, actor: &Actor, now: Moment) -> Result<()> {
        let mut db = self.write().await?;
        let set = query("UPDATE wallet SET paused = ?1, nudges = nudges + 1 WHERE paused != ?1")
            .bind(paused);
        if set.execute(&mut *db).await?.rows_affected() > 0 {
            events::record(
                &mut db,
                if paused { "queue.paused" } else { "queue.resumed" },
                None,
                actor,
                now,
            )
            .await?;
        }
        Ok(db.commit().await?)
    }

    /// Makes every payout that has arrived due, and returns how many are queued.
    pub async fn flush(&self, actor: &Actor, now: Moment) -> Result<u32> {
        let mut db = self.write().await?;
        let queued = query_scalar(
            "UPDATE wallet SET flush_seq = coalesce((SELECT max(seq) FROM payouts), 0), flush_at = ?, nudges = nudges + 1
             RETURNING (SELECT count FROM payout_totals WHERE state = 'queued')",
        );
        let queued = queued.bind(now).fetch_one(&mut *db).await?;
        events::record(&mut db, "queue.flushed", None, actor, now).await?;
        db.commit().await?;
        Ok(queued)
    }

    pub async fn report_cycle(&self, report: &CycleReport) -> Result<()> {
        query(
            "UPDATE wallet SET cycle_at = ?, cycle_millis = ?, node_ok = ?, trouble = ?,
                balance_sat = coalesce(?, balance_sat), coins = coalesce(?, coins),
                high_rate = coalesce(?, high_rate), normal_rate = coalesce(?, normal_rate), low_rate = coalesce(?, low_rate);
             UPDATE fee_history SET coins = (SELECT coins FROM wallet) WHERE height = (SELECT tip_height FROM wallet)",
        )
        .bind(report.at)
        .bind(u32::try_from(report.took.as_millis()).unwrap_or(u32::MAX))
        .bind(report.node_ok)
        .bind(&report.trouble)
        .bind(report.balance)
        .bind(report.coins)
        .bind(report.rates.map(|rates| rates.high))
        .bind(report.rates.map(|rates| rates.normal))
        .bind(report.rates.map(|rates| rates.low))
        .execute(&self.writer)
        .await?;
        Ok(())
    }

    /// Notes the rate at a block, and says whether that is news.
    pub async fn record_rate(&self, height: Height, rate: FeeRate) -> Result<bool> {
        let record = query(
            "INSERT INTO fee_history SELECT ?, ?, coins FROM wallet WHERE true
             ON CONFLICT DO UPDATE SET rate = excluded.rate WHERE rate != excluded.rate",
        );
        Ok(record.bind(height).bind(rate).execute(&self.writer).await?.rows_affected() > 0)
    }

    /// The latest samples, oldest first.
    pub async fn samples(&self, count: usize) -> Result<Vec<Sample>> {
        let latest = query_as(
            "SELECT * FROM (SELECT * FROM fee_history ORDER BY height DESC LIMIT ?) ORDER BY height",
        );
        Ok(latest.bind(count as i64).fetch_all(&self.readers).await?)
    }

    pub async fn fee_history(&self) -> Result<FeeHistory> {
        Ok(FeeHistory::new(
            self.samples(FeeHistory::BLOCKS).await?.iter().map(|sample| sample.rate).collect(),
        ))
    }

    /// What was paid out in the last day or is held, and what was spent on sweeping.
    pub async fn last_day(&self, now: Moment) -> Result<(Sat, Sat)> {
        let totals = query_as(
            "SELECT coalesce(sum(amount_sat), 0) + (SELECT CAST(amount_sat AS INTEGER) FROM payout_totals WHERE state = 'held'),
                    coalesce(sum(sweep_fee_sat), 0)
             FROM batches WHERE signed_at > ? AND state != 'conflicted'",
        );
        Ok(totals.bind(now - DAY).fetch_one(&self.readers).await?)
    }
}

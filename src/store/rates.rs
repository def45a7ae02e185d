//! The fee market of past blocks.

use serde::Serialize;

use super::sql::{macro_rules_derive, record, sql};
use super::{Result, Store};
use crate::model::{FeeRate, Height};

/// The going rate and the wallet at one block.
#[macro_rules_derive(record!)]
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Sample {
    pub height: Height,
    pub rate: FeeRate,
    pub coins: Option<u32>,
}

impl Store {
    /// Notes the node's estimate at a block.
    pub async fn record_estimate(&self, height: Height, rate: FeeRate) -> Result<()> {
        let record = sql(
            "INSERT INTO fee_history (height, rate, coins) SELECT $1, $2, coins FROM wallet WHERE true
             ON CONFLICT (height) DO UPDATE SET rate = excluded.rate",
        );
        self.write_one(record.bind((height, rate))).await.map(drop)
    }

    /// The latest samples, oldest first.
    pub async fn samples(&self, count: usize) -> Result<Vec<Sample>> {
        let latest = sql(
            "SELECT * FROM (SELECT * FROM fee_history ORDER BY height DESC LIMIT $1) latest ORDER BY height",
        );
        Ok(self.readers.all(latest.bind(count as i64)).await?)
    }

    /// Adds the clearing rates of some blocks, and forgets those below `oldest`.
    pub async fn record_clearing_rates(
        &self,
        rates: &[(Height, Option<FeeRate>)],
        oldest: Height,
    ) -> Result<()> {
        let mut db = self.write().await?;
        let insert =
            sql("INSERT INTO block_rates (height, rate) SELECT height, rate FROM given WHERE true
             ON CONFLICT (height) DO UPDATE SET rate = excluded.rate");
        db.run(insert.given("height, rate", rates.iter().copied())).await?;
        db.run(sql("DELETE FROM block_rates WHERE height < $1").bind(oldest)).await?;
        Ok(db.commit().await?)
    }

    pub async fn clearing_rates(&self) -> Result<Vec<(Height, Option<FeeRate>)>> {
        Ok(self.readers.all(sql("SELECT height, rate FROM block_rates")).await?)
    }
}

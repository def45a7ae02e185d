//! What came of an order to the daemon.

use std::time::Duration;

use serde::Serialize;
use utoipa::ToSchema;

use super::{Queue, QueueError, Result};
use crate::model::{BatchId, BatchState, Method, Sat};
use crate::store::{BatchView, Page};

const POLL: Duration = Duration::from_millis(100);
const READING_TIMEOUT: Duration = Duration::from_secs(20);
/// More batches than this are not made between an order and its answer.
const RECENT_BATCHES: u32 = 100;

#[derive(Serialize, ToSchema)]
pub struct Bumped {
    /// The batch that pays the higher fee.
    #[serde(flatten)]
    pub batch: BatchView,
    pub outcome: BumpOutcome,
    /// What the bumped batch paid before.
    pub previous_fee_sat: Sat,
}

#[derive(Clone, Copy, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum BumpOutcome {
    /// A new version took its place.
    Replaced,
    /// A batch that spends its change pays for both.
    Child,
    /// A PSBT now waits for its signatures.
    AwaitsSignature,
}

/// `false` if the time ran out first.
pub async fn wait_for<F: Future<Output = Result<bool>>>(
    time_limit: Duration,
    is_answered: impl Fn() -> F,
) -> Result<bool> {
    let end = tokio::time::Instant::now() + time_limit;
    while !is_answered().await? {
        if tokio::time::Instant::now() > end {
            return Ok(false);
        }
        tokio::time::sleep(POLL).await;
    }
    Ok(true)
}

impl Queue {
    /// Has the running daemon read the wallet, or find that it cannot.
    pub async fn await_reading(&self) -> Result<()> {
        let number = self.store.ask_for_reading().await?;
        let is_made = || async { Ok(self.store.wallet().await?.readings_made >= number) };
        match wait_for(READING_TIMEOUT, is_made).await? {
            true => Ok(()),
            false => Err(QueueError::WrongState(
                "the daemon has not got to reading the wallet, so nothing was changed; try again, or see `payoutd status`".to_owned(),
            )),
        }
    }

    pub async fn is_bump_answered(&self, id: BatchId) -> Result<bool> {
        Ok(self.store.bump_answer(id).await?.is_some())
    }

    /// `before` is the batch as it was when the order was given.
    pub async fn bumped(&self, before: &BatchView) -> Result<Bumped> {
        let id = before.id;
        let refused = |why: &str| QueueError::Declined(format!("batch {id} was not bumped: {why}"));
        if let Some(refusal) = self.store.bump_answer(id).await?.flatten() {
            return Err(refused(&refusal));
        }
        let raised = self.store.latest_version(id).await?.map_or(id, |(_, batch)| batch);
        let batch = self.batch(raised).await?;
        let outcome = match raised == id {
            true if batch.versions == before.versions => {
                return Err(refused("it no longer waits for a block"));
            }
            _ if batch.awaits_signature => BumpOutcome::AwaitsSignature,
            true => BumpOutcome::Replaced,
            false => BumpOutcome::Child,
        };
        Ok(Bumped { batch, outcome, previous_fee_sat: before.fee_sat })
    }

    pub async fn is_sweep_answered(&self) -> Result<bool> {
        Ok(self.store.wallet().await?.sweep_order.is_none())
    }

    /// The sweeps that are now under way.
    pub async fn swept(&self) -> Result<Vec<BatchView>> {
        if let Some(refusal) = self.store.wallet().await?.sweep_answer {
            return Err(QueueError::Declined(format!("nothing was swept: {refusal}")));
        }
        let mut sweeps = self.store.batches(Page::newest(RECENT_BATCHES)).await?;
        sweeps.retain(|it| it.method == Method::Consolidation && it.state == BatchState::Sent);
        Ok(sweeps)
    }
}

//! Orders for the daemon, which alone signs, and a person's word on the wallet's history.

use super::{Queue, QueueError, Result};
use crate::model::{Actor, BatchId, FeeRate, Moment};
use crate::plan::outlook::AskedRate;
use crate::store::{Dismissal, NoRecall};

/// `None` is the going rate.
fn within(rate: Option<FeeRate>, most: FeeRate, setting: &str) -> Result<AskedRate> {
    match rate {
        Some(rate) if rate > most => Err(QueueError::WrongState(format!(
            "that rate is above {setting}, {most}; raise that setting first"
        ))),
        rate => Ok(rate.map_or(AskedRate::Going, AskedRate::Exactly)),
    }
}

impl Queue {
    /// The daemon's answer comes by `Store::bump_answer`.
    pub async fn order_bump(
        &self,
        id: BatchId,
        rate: Option<FeeRate>,
        actor: &Actor,
    ) -> Result<()> {
        let rate = within(rate, self.settings.policy().fees.max_rate, "fees.max_rate")?;
        match self.store.order_bump(id, rate, actor, Moment::now()).await? {
            true => Ok(()),
            false => Err(QueueError::WrongState(format!(
                "batch {id} is not waiting for a block, so there is nothing to bump"
            ))),
        }
    }

    pub async fn order_recall(&self, id: BatchId, actor: &Actor) -> Result<()> {
        Err(QueueError::WrongState(
            match self.store.order_recall(id, actor, Moment::now()).await? {
                None => return Ok(()),
                Some(NoRecall::NotFound) => {
                    format!("there is no batch {id}; see `payoutd batches`")
                }
                Some(NoRecall::Mined) => {
                    format!("batch {id} is in a block, so it is too late to recall it")
                }
                Some(NoRecall::Over(state)) => {
                    format!("batch {id} is {state}, so there is nothing to recall")
                }
                Some(NoRecall::Adopted) => {
                    format!(
                        "batch {id} stands for a transaction that payoutd did not make; replace that where it was made"
                    )
                }
            },
        ))
    }

    /// The daemon's answer comes in the wallet's `sweep_answer`, once `sweep_order` is gone.
    pub async fn order_sweep(&self, rate: Option<FeeRate>, actor: &Actor) -> Result<()> {
        let rate =
            within(rate, self.settings.policy().consolidation.max_rate, "consolidation.max_rate")?;
        Ok(self.store.order_sweep(rate, actor, Moment::now()).await?)
    }

    /// Returns how many payouts that frees.
    pub async fn dismiss(&self, dismissal: Dismissal, actor: &Actor) -> Result<usize> {
        let now = Moment::now();
        if matches!(dismissal, Dismissal::MinedBefore(moment) if moment > now) {
            let refusal = "that time has not come, so it would hide payments yet to be made; name an earlier one";
            return Err(QueueError::WrongState(refusal.to_owned()));
        }
        let unknown = "that transaction is no spend of the wallet that payoutd has read; check the txid, or run a cycle first";
        self.store
            .dismiss(dismissal, actor, now)
            .await?
            .ok_or_else(|| QueueError::WrongState(unknown.to_owned()))
    }
}

//! Orders for the daemon, which alone signs, and a person's word on the wallet's history.

use bitcoin::Txid;

use super::{Queue, QueueError, Result};
use crate::model::{Actor, BatchId, FeeRate, Moment, printable, redacted};
use crate::plan::outlook::AskedRate;
use crate::store::{Dismissal, DismissalOrder, Dismissed, NoRecall, TxidPrefix};

const MAX_NOTE_BYTES: usize = 1024;
const UNKNOWN_SPEND: &str = "that transaction is no spend of the wallet that payoutd has read; check the txid, or run a cycle first";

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
                Some(NoRecall::PaysNobody) => format!(
                    "batch {id} pays nobody and only spends coins back to the wallet, as its recall would; to take a coin out of it, replace it from the node with a transaction that spends one of its other coins"
                ),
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

    /// The one spend of the wallet whose txid begins so.
    pub async fn txid_named(&self, prefix: &TxidPrefix) -> Result<Txid> {
        match self.store.txids_like(prefix).await?[..] {
            [only] => Ok(only),
            [] => Err(QueueError::WrongState(UNKNOWN_SPEND.to_owned())),
            _ => Err(QueueError::WrongState(
                "several transactions have a txid that begins so; give more of it".to_owned(),
            )),
        }
    }

    pub async fn dismiss(&self, mut order: DismissalOrder, actor: &Actor) -> Result<Dismissed> {
        let (now, refuse) =
            (Moment::now(), |why: &str| Err(QueueError::WrongState(why.to_owned())));
        if matches!(order.dismissal, Dismissal::MinedBefore(moment) if moment > now) {
            return refuse("that time has not come; name an earlier one, or now");
        }
        let is_of_history = !matches!(order.dismissal, Dismissal::Transaction(_));
        if is_of_history && !self.store.reading().await?.is_recent(now) {
            return refuse(
                "the wallet's history has not been read lately, so there is nothing to show for it; see `payoutd status`, and try again after a cycle",
            );
        }
        order.note = order.note.map(|note| printable(&redacted(note.trim())));
        if order.note.as_ref().is_some_and(|note| note.len() > MAX_NOTE_BYTES) {
            return refuse(&format!("the note is longer than {MAX_NOTE_BYTES} bytes; shorten it"));
        }
        self.store.dismiss(order, actor, now).await?.map_or_else(|| refuse(UNKNOWN_SPEND), Ok)
    }
}

//! Orders for the daemon, which alone signs, and a person's word on the wallet's history.

use super::{Queue, QueueError, Result};
use crate::model::{
    Actor, BatchId, CoinName, FeeRate, MetadataField, PayoutState, Timestamp, printable, quoted,
    redacted,
};
use crate::plan::outlook::AskedRate;
use crate::store::{
    Dismissal, DismissalOrder, Dismissed, NoRecall, Page, PayoutFilter, PayoutView, TxidPrefix,
};

const MAX_NOTE_BYTES: usize = 1024;
const UNKNOWN_SPEND: &str = "that transaction is no spend of the wallet that payoutd has read; check the txid, or run a cycle first";

/// The first digits of a txid, with or without `:VOUT`.
#[derive(Clone)]
pub struct OutputPrefix(TxidPrefix, Option<u32>);

impl std::str::FromStr for OutputPrefix {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let (txid, vout) = text.split_once(':').map_or((text, None), |(it, vout)| (it, Some(vout)));
        let vout = vout.map(str::parse).transpose().map_err(|_| "write the output as TXID:VOUT")?;
        Ok(Self(txid.parse::<TxidPrefix>().map_err(|error| error.to_string())?, vout))
    }
}

/// `None` is the going rate.
fn within(rate: Option<FeeRate>, most: FeeRate, setting: &str) -> Result<AskedRate> {
    match rate {
        Some(rate) if rate > most => Err(QueueError::WrongState(format!(
            "that rate is above {setting}, {most}; raise that setting first"
        ))),
        rate => Ok(rate.map_or(AskedRate::Going, AskedRate::Exactly)),
    }
}

/// A person's note, fit to be stored and shown.
pub(super) fn checked_note(note: Option<String>) -> Result<Option<String>> {
    match note.map(|note| printable(&redacted(note.trim()))) {
        Some(note) if note.len() > MAX_NOTE_BYTES => Err(QueueError::WrongState(format!(
            "the note is longer than {MAX_NOTE_BYTES} bytes; shorten it"
        ))),
        note => Ok(note.filter(|note| !note.is_empty())),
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
        match self.store.order_bump(id, rate, actor, Timestamp::now()).await? {
            true => Ok(()),
            false => Err(QueueError::WrongState(format!(
                "batch {id} is not waiting for a block, so there is nothing to bump"
            ))),
        }
    }

    pub async fn order_recall(&self, id: BatchId, actor: &Actor) -> Result<()> {
        Err(QueueError::WrongState(
            match self.store.order_recall(id, actor, Timestamp::now()).await? {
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
        Ok(self.store.order_sweep(rate, actor, Timestamp::now()).await?)
    }

    /// Blocks a payout until a person releases or cancels it. A signed one is taken out of its batch.
    pub async fn block(&self, id: &str, note: Option<String>, actor: &Actor) -> Result<PayoutView> {
        let (key, note) = (self.payout(id).await?.seq, checked_note(note)?);
        self.store.block_by_hand(&[key], note.as_deref(), actor, Timestamp::now()).await?;
        let payout = self.payout(id).await?;
        let why = match payout.state {
            PayoutState::Blocked => return Ok(payout),
            PayoutState::Cancelled => "is cancelled, so there is nothing to block",
            _ if payout.confirmations > 0 => "is in a block, so it is too late to stop it",
            _ => {
                "is paid by a transaction that payoutd did not make; replace that where it was made"
            }
        };
        Err(QueueError::WrongState(format!("payout {} {why}", quoted(id))))
    }

    /// The same for all with this field that are in no block, at once. Returns those.
    pub async fn block_all(
        &self,
        field: MetadataField,
        note: Option<String>,
        actor: &Actor,
    ) -> Result<Vec<PayoutView>> {
        let (note, filter) = (
            checked_note(note)?,
            PayoutFilter { metadata: Some(field), ..PayoutFilter::default() },
        );
        let found = self.payouts(&filter, Page::ALL).await?;
        if found.is_empty() {
            let unknown =
                "no payout has that in its metadata; check the field's name and its value";
            return Err(QueueError::NotFound(unknown.to_owned()));
        }
        let unpaid =
            found.iter().filter(|it| it.confirmations == 0 && it.state != PayoutState::Cancelled);
        let keys: Vec<_> = unpaid.map(|payout| payout.seq).collect();
        self.store.block_by_hand(&keys, note.as_deref(), actor, Timestamp::now()).await?;
        Ok(self.timed(self.store.payouts_keyed(&keys).await?))
    }

    /// The one spend of the wallet whose txid begins so.
    pub async fn dismissal_of(
        &self,
        OutputPrefix(prefix, vout): &OutputPrefix,
    ) -> Result<Dismissal> {
        match self.store.txids_like(prefix).await?[..] {
            [txid] => Ok(Dismissal::Named(CoinName { txid, vout: *vout })),
            [] => Err(QueueError::WrongState(UNKNOWN_SPEND.to_owned())),
            _ => Err(QueueError::WrongState(
                "several transactions have a txid that begins so; give more of it".to_owned(),
            )),
        }
    }

    pub async fn dismiss(&self, mut order: DismissalOrder, actor: &Actor) -> Result<Dismissed> {
        let (now, refuse) =
            (Timestamp::now(), |why: &str| Err(QueueError::WrongState(why.to_owned())));
        if matches!(order.dismissal, Dismissal::MinedBefore(moment) if moment > now) {
            return refuse("that time has not come; name an earlier one, or now");
        }
        let is_of_history = !matches!(order.dismissal, Dismissal::Named(_));
        if is_of_history && !self.store.reading().await?.is_recent(now) {
            return refuse(
                "the wallet's history has not been read lately, so there is nothing to show for it; see `payoutd status`, and try again after a cycle",
            );
        }
        order.note = checked_note(order.note)?;
        self.store.dismiss(order, actor, now).await?.map_or_else(|| refuse(UNKNOWN_SPEND), Ok)
    }
}

//! Finding and looking at payouts and batches.

use std::time::Duration;

use serde::Serialize;
use utoipa::ToSchema;

use super::{Queue, QueueError, Result};
use crate::ledger::BlockReason;
use crate::model::{
    BLOCK_INTERVAL, BatchId, Destination, PayoutError, PayoutState, PerPriority, Timestamp,
    WaitKind, quoted,
};
use crate::store::{
    BatchView, Candidate, Event, Package, Page, PayoutFilter, PayoutView, TxidPrefix, VersionView,
    Whose,
};

#[derive(Serialize, ToSchema)]
pub struct PayoutDetail {
    #[serde(flatten)]
    pub payout: PayoutView,
    /// Every reason for which it is blocked. Each needs its own decision.
    pub blocked_for: Vec<BlockReason>,
    /// Every unexplained output of the wallet to its address, while it is not confirmed.
    pub candidates: Vec<Candidate>,
    pub events: Vec<Event>,
}

#[derive(Serialize, ToSchema)]
pub struct BatchDetail {
    #[serde(flatten)]
    pub batch: BatchView,
    /// Null unless a child lifts it, or it lifts a parent.
    pub package: Option<Package>,
    /// Its versions, oldest first.
    pub transactions: Vec<VersionView>,
    /// Those of `payouts` and `left_out`, as each stands now.
    pub payout_details: Vec<PayoutView>,
    pub events: Vec<Event>,
}

/// What a person's word for a batch was taken to be.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Matched {
    Payout,
    Txid,
    Batch,
}

/// The next block is ten minutes away however long it has been since the last, so blocks are counted
/// from now. That is taken as the last cycle's minute while it is recent, so that answers agree.
fn counted_from(last_cycle: Option<Timestamp>, now: Timestamp) -> Timestamp {
    const MINUTE_MILLIS: i64 = 60_000;
    let recent = last_cycle.filter(|at| (now - Duration::from_mins(2)..=now).contains(at));
    Timestamp(recent.unwrap_or(now).0 / MINUTE_MILLIS * MINUTE_MILLIS)
}

impl Queue {
    /// Adds the times that depend on the settings.
    pub(super) fn timed(&self, mut payouts: Vec<PayoutView>) -> Vec<PayoutView> {
        let (urgency, now) = (self.settings.policy().urgency, Timestamp::now());
        for payout in &mut payouts {
            let allowed = urgency[payout.priority];
            let wait = if payout.is_transfer { Duration::ZERO } else { allowed.max_wait };
            let by_priority = payout.created_at + wait;
            let due = payout.due_at.map_or(by_priority, |flushed| flushed.min(by_priority));
            let is_over = matches!(payout.state, PayoutState::Confirmed | PayoutState::Cancelled);
            let is_moving =
                payout.confirmations == 0 && payout.waits_for.is_none_or(WaitKind::has_known_end);
            let from = counted_from(payout.seen_at, now);
            let expected = match payout.blocks_left.filter(|_| payout.batch.is_some()) {
                Some(left) => from + BLOCK_INTERVAL * u32::try_from(left).unwrap_or(1).max(1),
                None => (due + BLOCK_INTERVAL * u32::from(allowed.target_blocks))
                    .max(from + BLOCK_INTERVAL),
            };
            payout.due_at = (!is_over).then_some(due);
            payout.expected_at = (!is_over && is_moving).then_some(expected);
        }
        payouts
    }

    /// Blocked payouts and then queued ones, the nearest deadline first.
    pub async fn unsent_payouts(&self, skip: u32, limit: u32) -> Result<Vec<PayoutView>> {
        let urgency = self.settings.policy().urgency;
        let allowed = PerPriority::from_fn(|priority| {
            urgency[priority]
                .max_wait
                .saturating_add(BLOCK_INTERVAL * u32::from(urgency[priority].target_blocks))
        });
        Ok(self.timed(self.store.unsent_payouts(allowed, skip, limit).await?))
    }

    /// What someone who holds this txid must know, if it is not the one that pays.
    pub async fn caveat(&self, txid: &TxidPrefix) -> Result<Option<String>> {
        Ok(match &self.store.transactions_like(txid).await?[..] {
            [only] => only.caveat(),
            _ => None,
        })
    }

    pub async fn payout_if_any(&self, id: &str) -> Result<Option<PayoutView>> {
        // No id has a control character, and PostgreSQL could not even be asked for one with a NUL.
        let named = Some(id).filter(|id| !id.contains('\0'));
        Ok(self.timed(self.store.payouts_named(named).await?).pop())
    }

    pub async fn payout(&self, id: &str) -> Result<PayoutView> {
        self.payout_if_any(id).await?.ok_or_else(|| QueueError::not_found(id))
    }

    pub async fn payouts(&self, filter: &PayoutFilter, page: Page) -> Result<Vec<PayoutView>> {
        Ok(self.timed(self.store.find_payouts(filter, page).await?))
    }

    /// So that every spelling of an address finds the same payouts.
    pub fn script_of(&self, address: &str) -> Result<bitcoin::ScriptBuf> {
        let destination = Destination::parse(address, self.settings.node.network);
        Ok(destination.map_err(PayoutError::from)?.address.script_pubkey())
    }

    pub async fn payout_detail(&self, id: &str) -> Result<PayoutDetail> {
        let payout = self.payout(id).await?;
        let candidates = match payout.state {
            PayoutState::Confirmed => Vec::new(),
            _ => self.store.candidates(payout.seq).await?,
        };
        let blocked_for = self.store.blocks(payout.seq).await?.iter().collect();
        Ok(PayoutDetail {
            payout,
            blocked_for,
            candidates,
            events: self.store.events_of(id).await?,
        })
    }

    pub async fn batch(&self, id: BatchId) -> Result<BatchView> {
        let missing =
            || QueueError::NotFound(format!("there is no batch {id}; see `payoutd batches`"));
        self.store.batch(id).await?.ok_or_else(missing)
    }

    pub async fn batch_detail(&self, id: BatchId) -> Result<BatchDetail> {
        let members =
            PayoutFilter { batch: Some(id), whose: Whose::Any, ..PayoutFilter::default() };
        Ok(BatchDetail {
            batch: self.batch(id).await?,
            package: self.store.package_of(id).await?,
            transactions: self.store.versions_of(id).await?,
            payout_details: self.payouts(&members, Page::ALL).await?,
            events: self.store.events_of_batch(id).await?,
        })
    }

    /// The batch of the payout with this id, or else as [`Self::batch_named`].
    pub async fn batch_meant(&self, name: &str) -> Result<(BatchId, Matched)> {
        match self.payout_if_any(name).await? {
            Some(PayoutView { batch: Some(batch), .. }) => Ok((batch, Matched::Payout)),
            Some(payout) => Err(QueueError::WrongState(format!(
                "payout {} is {}, and in no batch; if you meant a batch, pass --batch",
                quoted(name),
                payout.state
            ))),
            None => self.batch_named(name).await,
        }
    }

    /// The batch with this txid, whole or short, or else with this number.
    pub async fn batch_named(&self, name: &str) -> Result<(BatchId, Matched)> {
        let by_txid = match name.parse() {
            Ok(txid) => self.store.batches_with_txid(&txid).await?,
            Err(_) => Vec::new(),
        };
        match (&by_txid[..], name.parse()) {
            ([only], _) => Ok((*only, Matched::Txid)),
            ([], Ok(number)) => Ok((self.batch(BatchId(number)).await?.id, Matched::Batch)),
            ([], Err(_)) => Err(QueueError::NotFound(format!(
                "{} is no signed payout, txid or batch; see `payoutd batches`",
                quoted(name)
            ))),
            _ => Err(QueueError::WrongState(format!(
                "several batches have a txid like {}; give more of it, or a batch's number",
                quoted(name)
            ))),
        }
    }
}

//! What can happen.

use crate::model::{BatchState, PayoutState};

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::VariantNames)]
pub enum EventKind {
    #[strum(serialize = "payout.queued")]
    PayoutQueued,
    #[strum(serialize = "payout.blocked")]
    PayoutBlocked,
    #[strum(serialize = "payout.approved")]
    PayoutApproved,
    #[strum(serialize = "payout.reprioritized")]
    PayoutReprioritized,
    #[strum(serialize = "payout.delayed")]
    PayoutDelayed,
    #[strum(serialize = "payout.held")]
    PayoutHeld,
    #[strum(serialize = "payout.sent")]
    PayoutSent,
    #[strum(serialize = "payout.confirmed")]
    PayoutConfirmed,
    #[strum(serialize = "payout.final")]
    PayoutFinal,
    #[strum(serialize = "payout.cancelled")]
    PayoutCancelled,
    #[strum(serialize = "transfer.queued")]
    TransferQueued,
    #[strum(serialize = "transfer.blocked")]
    TransferBlocked,
    #[strum(serialize = "transfer.reprioritized")]
    TransferReprioritized,
    #[strum(serialize = "transfer.sent")]
    TransferSent,
    #[strum(serialize = "transfer.confirmed")]
    TransferConfirmed,
    #[strum(serialize = "transfer.final")]
    TransferFinal,
    #[strum(serialize = "transfer.cancelled")]
    TransferCancelled,
    #[strum(serialize = "treasury.refill")]
    TreasuryRefill,
    #[strum(serialize = "coin.frozen")]
    CoinFrozen,
    #[strum(serialize = "coin.unfrozen")]
    CoinUnfrozen,
    #[strum(serialize = "batch.held")]
    BatchHeld,
    #[strum(serialize = "batch.sent")]
    BatchSent,
    #[strum(serialize = "batch.confirmed")]
    BatchConfirmed,
    #[strum(serialize = "batch.dissolved")]
    BatchDissolved,
    #[strum(serialize = "batch.conflicted")]
    BatchConflicted,
    #[strum(serialize = "bump.requested")]
    BumpRequested,
    #[strum(serialize = "recall.requested")]
    RecallRequested,
    #[strum(serialize = "consolidation.requested")]
    ConsolidationRequested,
    #[strum(serialize = "queue.paused")]
    QueuePaused,
    #[strum(serialize = "queue.resumed")]
    QueueResumed,
    #[strum(serialize = "queue.restored")]
    QueueRestored,
    #[strum(serialize = "queue.flushed")]
    QueueFlushed,
    #[strum(serialize = "audit.finding")]
    AuditFinding,
    #[strum(serialize = "audit.unexplained")]
    AuditUnexplained,
    #[strum(serialize = "audit.dismissed")]
    AuditDismissed,
    #[strum(serialize = "token.created")]
    TokenCreated,
    #[strum(serialize = "token.revoked")]
    TokenRevoked,
    #[strum(serialize = "webhook.skipped")]
    WebhookSkipped,
    #[strum(serialize = "webhook.resent")]
    WebhookResent,
}

super::schema_of_words!(EventKind, "EventType");

impl EventKind {
    /// A transfer has its own types, so that no client takes it for a customer's payout.
    pub fn of_transfer_if(self, is_transfer: bool) -> Self {
        match self {
            _ if !is_transfer => self,
            Self::PayoutQueued => Self::TransferQueued,
            Self::PayoutBlocked => Self::TransferBlocked,
            Self::PayoutReprioritized => Self::TransferReprioritized,
            Self::PayoutSent => Self::TransferSent,
            Self::PayoutConfirmed => Self::TransferConfirmed,
            Self::PayoutFinal => Self::TransferFinal,
            Self::PayoutCancelled => Self::TransferCancelled,
            other => other,
        }
    }
}

/// The event of entering that state.
impl From<PayoutState> for EventKind {
    fn from(state: PayoutState) -> Self {
        match state {
            PayoutState::Queued => Self::PayoutQueued,
            PayoutState::Blocked => Self::PayoutBlocked,
            PayoutState::Held => Self::PayoutHeld,
            PayoutState::Sent => Self::PayoutSent,
            PayoutState::Confirmed => Self::PayoutConfirmed,
            PayoutState::Cancelled => Self::PayoutCancelled,
        }
    }
}

impl From<BatchState> for EventKind {
    fn from(state: BatchState) -> Self {
        match state {
            BatchState::Held => Self::BatchHeld,
            BatchState::Sent => Self::BatchSent,
            BatchState::Confirmed => Self::BatchConfirmed,
            BatchState::Dissolved => Self::BatchDissolved,
            BatchState::Conflicted => Self::BatchConflicted,
        }
    }
}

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

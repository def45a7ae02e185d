//! What a person's decision does to a payout or a batch, or why it cannot be taken.

use bitcoin::{OutPoint, Txid};

use super::adoption::{Adoption, Evidence};
use super::{BlockReason, BlockReasons, Standing};
use crate::model::{
    Actor, BatchId, BatchState, Height, Method, Payee, PayoutState, Priority, Timestamp,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Cancel,
    Approve,
    /// An unexplained output was its payment: the one in this transaction, or the only likely one.
    MarkPaid(Option<Txid>),
    /// This very output was its payment.
    MarkPaidAt(OutPoint),
    /// The first of the reasons that block it no longer applies.
    Release,
    /// This one no longer applies.
    ReleaseFrom(BlockReason),
    /// No output that was shown is its payment, and it is no longer wanted.
    ReleaseAndCancel,
    SetPriority(Priority),
}

/// Why a decision was not carried out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Objection {
    NotFound,
    State(PayoutState),
    /// It is blocked, first of all for this, and not for the reason that the decision is about.
    BlockedFor(BlockReason),
    OwnSubmission,
    NoPayment,
    /// Any of these could be its payment.
    SeveralPayments(Vec<Txid>),
    /// The output that has its very amount is booked to the equal payout with this id.
    BookedToEqual(String),
    /// An unexplained output goes to its address.
    MayBePaid,
    /// A transaction that pays it can still be mined.
    StillSigned,
    /// The last reading of the wallet is old, failed, or is not whole.
    WalletUnread,
}

/// How well the records know the wallet.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    /// The wallet may hold payments that are not on record, as after a restore.
    pub is_unread: bool,
    /// Until when the last whole reading counts as recent. `None` in a database that has had none.
    pub read_until: Option<Timestamp>,
    pub tip_height: Option<Height>,
    /// `chain.confirmations` at that reading.
    pub confirmations: Option<u32>,
}

/// A payout that is being decided on.
pub struct Case {
    pub payee: Payee,
    pub standing: Standing,
    pub blocks: BlockReasons,
    pub subtract_fee: bool,
    pub last_batch: Option<BatchId>,
    pub is_last_batch_recalled: bool,
    pub submitted_by: Actor,
    pub is_approved: bool,
    pub evidence: Evidence,
    pub reading: Reading,
}

/// What is to be written.
#[derive(Debug)]
pub enum Ruling {
    /// It was decided so before.
    Repeat,
    /// With that, the outputs that were shown for it are ruled out.
    Cancel,
    Lift(BlockReason, Lifted),
    /// Its payment is the one that is booked to it already, and not the others that were shown.
    KeepPayment(Lifted),
    Adopt(Adoption),
    SetPriority(Priority),
}

/// A payout after one of its blocks was lifted.
#[derive(Debug)]
pub struct Lifted {
    pub blocks: BlockReasons,
    pub standing: Standing,
}

impl Decision {
    pub fn mark_paid(txid: Option<Txid>, vout: Option<u32>) -> Self {
        match txid.zip(vout) {
            Some((txid, vout)) => Self::MarkPaidAt(OutPoint { txid, vout }),
            None => Self::MarkPaid(txid),
        }
    }

    pub fn release(cause: Option<BlockReason>) -> Self {
        cause.map_or(Self::Release, Self::ReleaseFrom)
    }
}

impl Reading {
    pub fn is_recent(&self, now: Timestamp) -> bool {
        !self.is_unread && self.read_until.is_some_and(|until| now <= until)
    }

    /// A database that has never met its wallet has paid nothing, and knows no wallet to doubt.
    fn allows_cancelling(&self, now: Timestamp) -> bool {
        self.is_recent(now) || !self.is_unread && self.read_until.is_none()
    }
}

impl Lifted {
    /// With no reason left it goes back to the batch that may still pay it, or else to the queue.
    pub fn new(
        cause: BlockReason,
        blocks: BlockReasons,
        is_signed: bool,
        last_batch: Option<BatchId>,
    ) -> Self {
        let blocks = blocks.without(cause);
        let free = match last_batch.filter(|_| is_signed) {
            Some(batch) => Standing::sent(Some(batch), None),
            None => Standing::unsigned(PayoutState::Queued),
        };
        let standing = blocks.in_force(is_signed, false).standing(is_signed).unwrap_or(free);
        Self { blocks, standing }
    }
}

impl Case {
    pub fn rule(
        &self,
        decision: Decision,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<Ruling, Objection> {
        use PayoutState::{Blocked, Cancelled, Held, Queued};
        let Standing { state, blocked_for, is_signed, .. } = self.standing;
        let is_blocked_for = |cause| state == Blocked && self.blocks.has(cause);
        let is_in_doubt = is_blocked_for(BlockReason::Duplicate);
        let misfit = blocked_for.map_or(Objection::State(state), Objection::BlockedFor);
        let lift = |cause| Ok(Ruling::Lift(cause, self.lifted(cause)));
        match (decision, state) {
            (Decision::Cancel, Cancelled) => Ok(Ruling::Repeat),
            (Decision::Cancel, _) if is_in_doubt => Err(Objection::MayBePaid),
            (Decision::Cancel, Queued | Blocked | Held) => self.cancel(false, now),
            (Decision::ReleaseAndCancel, Blocked) => self.cancel(is_in_doubt, now),
            (Decision::Approve, _) if is_blocked_for(BlockReason::Approval) => {
                match self.submitted_by == *actor {
                    true => Err(Objection::OwnSubmission),
                    false => lift(BlockReason::Approval),
                }
            }
            (Decision::Approve, _) if self.is_approved && state != Cancelled => Ok(Ruling::Repeat),
            (Decision::Release, _) => blocked_for
                .filter(|&cause| cause != BlockReason::Approval)
                .ok_or(misfit)
                .and_then(lift),
            (Decision::ReleaseFrom(cause), _)
                if cause != BlockReason::Approval && is_blocked_for(cause) =>
            {
                lift(cause)
            }
            (Decision::MarkPaid(txid), _) if is_in_doubt => self.mark_paid(txid, None),
            (Decision::MarkPaidAt(OutPoint { txid, vout }), _) if is_in_doubt => {
                self.mark_paid(Some(txid), Some(vout))
            }
            (Decision::SetPriority(priority), Queued | Blocked | Held) if !is_signed => {
                Ok(Ruling::SetPriority(priority))
            }
            _ => Err(misfit),
        }
    }

    pub(super) fn lifted(&self, cause: BlockReason) -> Lifted {
        Lifted::new(cause, self.blocks.clone(), self.standing.is_signed, self.last_batch)
    }

    /// Rule 12: a client takes `cancelled` to mean that it may refund, so there must be no doubt.
    fn cancel(&self, rules_out_shown: bool, now: Timestamp) -> Result<Ruling, Objection> {
        if self.standing.is_signed {
            Err(Objection::StillSigned)
        } else if !self.evidence.candidates.iter().all(|it| rules_out_shown && it.is_covered) {
            Err(Objection::MayBePaid)
        } else if !self.reading.allows_cancelling(now) {
            Err(Objection::WalletUnread)
        } else {
            Ok(Ruling::Cancel)
        }
    }
}

/// A batch that someone wants to recall.
pub struct RecallCase {
    pub state: BatchState,
    pub method: Method,
    pub height: Option<Height>,
    pub is_recalled: bool,
    pub has_payouts: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recall {
    Repeat,
    /// It was never signed.
    Dissolve,
    Replace,
}

/// Why a batch cannot be recalled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoRecall {
    NotFound,
    Mined,
    Over(BatchState),
    /// Its transaction is someone else's.
    Adopted,
    /// A sweep or a CPFP child already does what a recall would: it spends its coins to the wallet.
    PaysNobody,
}

impl RecallCase {
    pub fn rule(&self) -> Result<Recall, NoRecall> {
        use BatchState::{Conflicted, Held, Sent};
        match self.state {
            Sent | Conflicted if self.is_recalled && self.has_payouts => Ok(Recall::Repeat),
            _ if self.height.is_some() => Err(NoRecall::Mined),
            _ if self.method == Method::Adopted => Err(NoRecall::Adopted),
            Held => Ok(Recall::Dissolve),
            Sent if self.has_payouts => Ok(Recall::Replace),
            Sent => Err(NoRecall::PaysNobody),
            state => Err(NoRecall::Over(state)),
        }
    }
}

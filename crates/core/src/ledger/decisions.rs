//! What a person's decision does to a payout or a batch, or why it cannot be taken.

use bitcoin::{OutPoint, Txid};

use super::adoption::{Adoption, Evidence};
use super::{BlockReason, BlockReasons, Status};
use crate::model::{Actor, BatchState, Height, Method, Payee, PayoutState, Priority, Timestamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Cancel,
    /// One of the so many that are needed.
    Approve(u32),
    /// An unexplained output was its payment: the one in this transaction, or the only likely one.
    MarkPaid(Option<Txid>),
    /// This very output was its payment.
    MarkPaidAt(OutPoint),
    /// The only reason that blocks it no longer applies.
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
    /// It is blocked for all these, and the decision names none.
    SeveralReasons(BlockReasons),
    /// By these outputs, its address has had its amount as often as that was asked for.
    Counted(Vec<OutPoint>),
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
}

/// A payout that is being decided on.
pub struct Case {
    pub payee: Payee,
    pub status: Status,
    /// Whether some carrier is mined or still could be.
    pub is_signed: bool,
    pub subtract_fee: bool,
    pub submitted_by: Actor,
    pub approvers: Vec<Actor>,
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
    Lift(BlockReason),
    /// The last that is needed also lifts the block.
    Approve {
        is_last: bool,
    },
    /// Its payment is the one that is booked to it already, and not the others that were shown.
    KeepPayment,
    Adopt(Adoption),
    SetPriority(Priority),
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

    pub fn is_cancelling(self) -> bool {
        matches!(self, Self::Cancel | Self::ReleaseAndCancel)
    }
}

impl Reading {
    pub fn is_recent(&self, now: Timestamp) -> bool {
        !self.is_unread && self.read_until.is_some_and(|until| now <= until)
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
        let (state, reasons) = (self.status.state(), self.status.blocked_for());
        let (first, is_in_doubt) = (reasons.iter().next(), self.status.is_in_doubt());
        let misfit = first.map_or(Objection::State(state), Objection::BlockedFor);
        match (decision, state) {
            (Decision::Cancel, Cancelled) => Ok(Ruling::Repeat),
            (Decision::Cancel, _) if is_in_doubt => Err(Objection::MayBePaid),
            (Decision::Cancel, Queued | Blocked | Held) => self.cancel(false, now),
            (Decision::ReleaseAndCancel, Blocked) => self.cancel(is_in_doubt, now),
            (Decision::Approve(needed), _) if reasons.has(BlockReason::Approval) => {
                let others = self.approvers.iter().filter(|&other| other != actor).count();
                match self.submitted_by == *actor {
                    true => Err(Objection::OwnSubmission),
                    false => Ok(Ruling::Approve { is_last: others + 1 >= needed as usize }),
                }
            }
            (Decision::Approve(_), _) if !self.approvers.is_empty() && state != Cancelled => {
                Ok(Ruling::Repeat)
            }
            (Decision::Release, _) if reasons.iter().count() > 1 => {
                Err(Objection::SeveralReasons(reasons))
            }
            (Decision::Release, _) => self.release(first.ok_or(misfit)?),
            (Decision::ReleaseFrom(reason), _) if reasons.has(reason) => self.release(reason),
            (Decision::MarkPaid(txid), _) if is_in_doubt => self.mark_paid(txid, None),
            (Decision::MarkPaidAt(OutPoint { txid, vout }), _) if is_in_doubt => {
                self.mark_paid(Some(txid), Some(vout))
            }
            (Decision::SetPriority(priority), Queued | Blocked | Held) if !self.is_signed => {
                Ok(Ruling::SetPriority(priority))
            }
            _ => Err(misfit),
        }
    }

    fn release(&self, reason: BlockReason) -> Result<Ruling, Objection> {
        match reason {
            BlockReason::Approval => Err(Objection::BlockedFor(reason)),
            BlockReason::Duplicate => self.check_count().map(|()| Ruling::Lift(reason)),
            _ => Ok(Ruling::Lift(reason)),
        }
    }

    fn check_count(&self) -> Result<(), Objection> {
        let counted = &self.evidence.counted;
        if counted.is_empty() { Ok(()) } else { Err(Objection::Counted(counted.clone())) }
    }

    /// Rule 12: a client takes `cancelled` to mean that it may refund, so there must be no doubt.
    fn cancel(&self, rules_out_shown: bool, now: Timestamp) -> Result<Ruling, Objection> {
        if self.is_signed {
            Err(Objection::StillSigned)
        } else if !self.evidence.candidates.iter().all(|it| rules_out_shown && it.is_covered) {
            Err(Objection::MayBePaid)
        } else if !self.reading.is_recent(now) {
            Err(Objection::WalletUnread)
        } else if rules_out_shown {
            self.check_count().map(|()| Ruling::Cancel)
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

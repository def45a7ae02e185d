//! Why an operation was refused.

use crate::model::{AddressError, PayoutError, PayoutState, quoted};
use crate::node::NodeError;
use crate::store::{Conflict, Decision, Objection, StoreError, Submission};

#[derive(Debug, thiserror::Error)]
pub enum QueueError {
    #[error(transparent)]
    Invalid(#[from] PayoutError),
    /// Each with its place in the submission.
    #[error("{}", .0.iter().map(|(_, cause)| cause.as_str()).collect::<Vec<_>>().join("; "))]
    Conflict(Vec<(usize, String)>),
    /// The daemon looked at an order, and did not carry it out.
    #[error("{0}")]
    Declined(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    WrongState(String),
    #[error("you submitted payout {0}, so someone else must approve it")]
    OwnSubmission(String),
    #[error("no fee rate is known yet; run the daemon, or set fees.fixed_rate")]
    NoRate,
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Node(#[from] NodeError),
}

pub fn describe_conflict(submission: &Submission, conflict: &Conflict) -> String {
    let id = quoted(submission.entries[conflict.place].payout.id.as_str());
    format!(
        "payout {id} already exists with another {}; use a new id for a new payout",
        conflict.field
    )
}

impl QueueError {
    /// Stable, for programs.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Invalid(
                PayoutError::Id(_) | PayoutError::TransferId(..) | PayoutError::PrivateKey("id"),
            ) => "invalid_id",
            Self::Invalid(PayoutError::Metadata | PayoutError::PrivateKey(_)) => "invalid_metadata",
            Self::Invalid(PayoutError::Address(AddressError::Unsupported(..))) => {
                "unsupported_address"
            }
            Self::Invalid(PayoutError::Address(_)) => "invalid_address",
            Self::Invalid(_) => "invalid_amount",
            Self::Conflict(_) => "id_conflict",
            Self::Declined(_) => "declined",
            Self::NotFound(_) => "not_found",
            Self::WrongState(_) => "wrong_state",
            Self::OwnSubmission(_) => "own_submission",
            Self::NoRate => "no_fee_rate",
            Self::Store(_) => "database_failed",
            Self::Node(_) => "node_failed",
        }
    }

    pub(super) fn not_found(id: &str) -> Self {
        Self::NotFound(format!("there is no payout {}; check its id", quoted(id)))
    }

    pub(super) fn conflicting(submission: &Submission, conflicts: &[Conflict]) -> Self {
        let described =
            |conflict: &Conflict| (conflict.place, describe_conflict(submission, conflict));
        Self::Conflict(conflicts.iter().map(described).collect())
    }

    pub(super) fn objecting(id: &str, decision: Decision, objection: Objection) -> Self {
        let name = quoted(id);
        Self::WrongState(match objection {
            Objection::NotFound => return Self::not_found(id),
            Objection::OwnSubmission => return Self::OwnSubmission(name),
            Objection::State(PayoutState::Sent) if decision == Decision::Cancel => {
                format!(
                    "payout {name} is already sent and cannot be cancelled; `payoutd recall` can end its batch, unless that is mined first"
                )
            }
            Objection::State(PayoutState::Confirmed) if decision == Decision::Cancel => {
                format!("payout {name} is already confirmed and cannot be cancelled")
            }
            Objection::State(state) if matches!(decision, Decision::SetPriority(_)) => {
                format!(
                    "payout {name} is {state}, so its priority no longer matters; `payoutd bump` speeds up a sent one"
                )
            }
            Objection::SeveralReasons(reasons) => {
                let reasons: Vec<_> = reasons.iter().map(|it| it.to_string()).collect();
                format!(
                    "payout {name} is blocked for several reasons ({}); read them in `payoutd show`, and name the one to lift with --reason",
                    reasons.join(", ")
                )
            }
            Objection::Counted(outputs) => {
                let outputs: Vec<_> = outputs.iter().take(10).map(ToString::to_string).collect();
                format!(
                    "the address of payout {name} has had this amount as often as it was asked for, so resolve it with --paid, whichever of the equal payouts a payment was meant for; \
                     if one of these outputs was no payout's, run `payoutd dismiss TXID:VOUT` for it: {}",
                    outputs.join(", ")
                )
            }
            Objection::MayBePaid if decision == Decision::ReleaseAndCancel => format!(
                "payout {name} may have been paid by an output that it was not blocked for; look at `payoutd show`, and if that is no payout's, run `payoutd dismiss TXID:VOUT` and cancel again"
            ),
            Objection::MayBePaid => format!(
                "payout {name} may have been paid already, so it cannot be cancelled; look at `payoutd show`, then run `payoutd resolve` with --paid, --release or --cancel"
            ),
            Objection::StillSigned => format!(
                "payout {name} cannot be cancelled while a signed transaction can still pay it; try again once its replacement is final"
            ),
            Objection::WalletUnread => format!(
                "payout {name} cannot be cancelled until the wallet's history has been read whole, since it may have been paid already; `payoutd check` or `payoutd status` says what stands in the way, and `payoutd block` keeps it from being paid meanwhile"
            ),
            Objection::SeveralPayments(txids) => {
                let txids: Vec<_> = txids.iter().take(10).map(ToString::to_string).collect();
                format!(
                    "several transactions could be the payment of payout {name}, such as {}; name one with --txid",
                    txids.join(", ")
                )
            }
            Objection::BookedToEqual(other) => format!(
                "that transaction's output of this amount is booked to the equal payout {}; if another candidate paid either of the two, name it for payout {name} with --txid and --vout; if none did, use --release",
                quoted(&other)
            ),
            Objection::State(state) => {
                format!("payout {name} is {state}, not blocked; there is nothing to decide")
            }
            Objection::BlockedFor(why) => {
                format!("payout {name} is blocked for another cause: {}", why.reason())
            }
            Objection::NoPayment => {
                format!(
                    "no outside payment is left that could be payout {name}'s, unless one came after it was blocked; `payoutd show` lists those. Name one with --txid and --vout, or resolve it with --release or --cancel"
                )
            }
        })
    }
}

//! Why a queued payout or a sent batch waits, by all that a cycle has learnt.

use bitcoin::{OutPoint, Txid};

use super::{Halt, NotBumped, NotSwept, Wait, WaitKind};
use crate::model::{BatchId, FeeRate, Sat, SignatureCount};

/// Where a variant holds text, that is the node's, the signer's or the ledger's own.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Stall {
    #[error(transparent)]
    Wait(Wait),
    #[error(transparent)]
    Declined(Declined),
    #[error("its held transaction was dissolved, and the next cycle plans it anew")]
    Dissolved,
    #[error("it has {0}; use `payoutd psbt export` and `payoutd psbt import`")]
    AwaitsSignatures(SignatureCount),
    #[error("{0}")]
    SignerFailed(String),
    /// The node does not take a stored version, and this stands in the way of a better one.
    #[error("the node rejects it: {0}; {next}", next = obstacle_or_resend(.1))]
    NotTaken(String, Option<Declined>),
    #[error(
        "its bid is below the mempool's floor, and it has time to wait; it is sent again when the floor falls, and bumped before its deadline"
    )]
    BelowMinFee,
    #[error(
        "a reorg put the chain below its locktime; it is sent again when the chain has caught up, and replaced before its deadline"
    )]
    Premature,
    #[error("it must be replaced, but {0}")]
    NoCancellation(String),
    #[error(
        "it spends the frozen coin {0}, and no replacement could keep that coin from moving; it is neither sent again nor bumped, and whatever the wallet gets from it is frozen too"
    )]
    Frozen(OutPoint),
    #[error(
        "it would have paid from a frozen coin, so it is replaced by a transaction that pays nobody; its payouts go from other coins once that is final"
    )]
    FrozenRecall,
    #[error(
        "it is being recalled; once that is final its payouts will be blocked, to be cancelled or released"
    )]
    Recalling,
    #[error("{0}")]
    Contested(String),
    #[error(
        "it spends a deposit that a reorg undid, and can be neither sent nor replaced unless that returns"
    )]
    DepositUndone,
    #[error(
        "a reorg undid its transaction, which was made outside payoutd; if it does not confirm again, bump it with the node's bumpfee"
    )]
    PaymentUndone,
    #[error(
        "it rests on {0}, which was made outside payoutd at less than the 1 sat/vB that some miners ask; bump that with the node's bumpfee"
    )]
    CheapAncestor(Txid),
    #[error("it is late by {}; {remedy}", lateness(*.blocks, *.bid))]
    Late { blocks: u32, bid: Option<FeeRate>, remedy: LateRemedy },
}

/// Why a transaction that was wanted was not made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Declined {
    #[error(transparent)]
    Bump(NotBumped),
    #[error(transparent)]
    Sweep(NotSwept),
    #[error(transparent)]
    Control(Control),
    #[error("the node rejects it: {0}")]
    Refused(String),
}

/// What forbade a signature at the last moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Control {
    #[error("{}", Halt::Paused)]
    Paused,
    #[error(
        "an address in its batch was just put on the block-list; the next cycle leaves that out"
    )]
    Blocklisted,
    #[error("a payout in its batch now needs approval; the next cycle leaves that out")]
    Unapproved,
    #[error("the database is being restored; see `payoutd status`")]
    Restoring,
    #[error("one of its coins was just frozen; the next cycle leaves that out")]
    Frozen,
    #[error("{}", Wait::DailyCap)]
    DailyCap,
    #[error("it would pass consolidation.daily_budget")]
    SweepBudget,
    #[error("it was not signed, as an earlier transaction could pay one of its payouts too")]
    EarlierCarrier,
    #[error("something changed while its batch was signed; the next cycle plans it again")]
    Overtaken,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LateRemedy {
    #[error("it is bumped when the market rises, or run `payoutd bump --batch {0}`")]
    Bump(BatchId),
    #[error("it is not bumped while payouts are paused, so run `payoutd resume`")]
    Resume,
    #[error("the node has no peers, so check its network, or run `payoutd bump --batch {0}`")]
    NoPeers(BatchId),
    #[error("its transaction was made outside payoutd, so bump it with the node's bumpfee")]
    Bumpfee,
}

fn obstacle_or_resend(obstacle: &Option<Declined>) -> String {
    obstacle.as_ref().map_or(
        "the same bytes are sent again whenever they could enter".into(),
        Declined::to_string,
    )
}

fn lateness(blocks: u32, bid: Option<FeeRate>) -> String {
    let bid = bid.map(|rate| format!(", bidding {rate}")).unwrap_or_default();
    format!("{blocks} block{}{bid}", if blocks == 1 { "" } else { "s" })
}

impl Stall {
    pub fn kind(&self) -> WaitKind {
        match self {
            Self::Wait(wait) => wait.kind(),
            Self::Declined(why) => why.kind(),
            Self::Dissolved | Self::Premature => WaitKind::Confirmation,
            Self::AwaitsSignatures(_) | Self::SignerFailed(_) => WaitKind::Signer,
            Self::NotTaken(..) => WaitKind::Refused,
            Self::BelowMinFee => WaitKind::Market,
            Self::NoCancellation(_) | Self::Frozen(_) => WaitKind::Cancellation,
            Self::Recalling | Self::FrozenRecall => WaitKind::Recall,
            Self::Contested(_) | Self::DepositUndone => WaitKind::Conflict,
            Self::PaymentUndone | Self::CheapAncestor(_) | Self::Late { .. } => WaitKind::Late,
        }
    }

    pub fn shortfall(&self) -> Option<Sat> {
        if let Self::Wait(Wait::Shortfall(short)) = self { Some(*short) } else { None }
    }
}

impl Declined {
    pub fn kind(&self) -> WaitKind {
        match self {
            Self::Bump(why) => why.kind(),
            Self::Sweep(_) | Self::Control(Control::DailyCap) => WaitKind::Cap,
            Self::Control(_) => WaitKind::Control,
            Self::Refused(_) => WaitKind::Refused,
        }
    }
}

//! Where a payout stands. `verdict` works that out, and the store only writes it down.

use bitcoin::Txid;
use serde::{Deserialize, Serialize};

use super::{BlockReason, BlockReasons, Payment};
use crate::model::{BatchId, Height, PayoutState, Sat, WaitKind};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Queued,
    Held(BatchId),
    /// The reasons are those in force. It is signed while some carrier could still be mined.
    Blocked {
        reasons: BlockReasons,
        is_signed: bool,
    },
    /// It has carriers that could be mined, and none is.
    Sent {
        batch: BatchId,
        flight: Flight,
    },
    Mined {
        batch: BatchId,
        output: PaidBy,
        height: Height,
        depth: Depth,
    },
    Cancelled,
}

/// The output that pays a payout, and the payout's share of the fee.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PaidBy {
    pub txid: Txid,
    pub vout: u32,
    pub fee: Sat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flight {
    WithSigner,
    By(PaidBy),
    /// Its batch was mined without it, and this outside transaction pays it.
    ByOutsider(PaidBy),
    /// Something stands in the way of every carrier.
    Stranded(Hitch),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    Shallow,
    Confirmed,
    Final,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Hitch {
    #[error(
        "batch {0} was recalled; once that is final it will be blocked, to be cancelled or released"
    )]
    Recalled(BatchId),
    #[error(
        "transaction {0} spent one of its coins; once that is final it will be blocked, since it was recalled"
    )]
    BeatenUnderRecall(Txid),
    #[error(
        "transaction {0} spent one of its coins; unpaid payouts return to the queue once that is final"
    )]
    Beaten(Txid),
    #[error(
        "a version of batch {0} went ahead without it; it follows at once on that one's change or on a coin that was added for it, or else once that version is final"
    )]
    LeftOut(BatchId),
    #[error("its batch spends a deposit that a reorg undid; it waits to see whether that returns")]
    DepositUndone,
}

impl Flight {
    /// A transaction has no txid until it is signed.
    pub fn of(txid: Option<Txid>, Payment { vout, fee, .. }: Payment) -> Self {
        txid.map_or(Self::WithSigner, |txid| Self::By(PaidBy { txid, vout, fee }))
    }
}

impl Status {
    pub fn state(&self) -> PayoutState {
        match self {
            Self::Queued => PayoutState::Queued,
            Self::Held(_) => PayoutState::Held,
            Self::Blocked { .. } => PayoutState::Blocked,
            Self::Sent { .. } | Self::Mined { depth: Depth::Shallow, .. } => PayoutState::Sent,
            Self::Mined { .. } => PayoutState::Confirmed,
            Self::Cancelled => PayoutState::Cancelled,
        }
    }

    pub fn batch(&self) -> Option<BatchId> {
        match *self {
            Self::Held(batch) | Self::Sent { batch, .. } | Self::Mined { batch, .. } => Some(batch),
            _ => None,
        }
    }

    pub fn output(&self) -> Option<PaidBy> {
        match *self {
            Self::Sent { flight: Flight::By(output) | Flight::ByOutsider(output), .. }
            | Self::Mined { output, .. } => Some(output),
            _ => None,
        }
    }

    pub fn txid(&self) -> Option<Txid> {
        self.output().map(|output| output.txid)
    }

    pub fn height(&self) -> Option<Height> {
        if let Self::Mined { height, .. } = *self { Some(height) } else { None }
    }

    /// Empty unless it is blocked.
    pub fn blocked_for(&self) -> BlockReasons {
        if let Self::Blocked { reasons, .. } = *self { reasons } else { BlockReasons::NONE }
    }

    /// Whether a person is being asked which output paid it.
    pub fn is_in_doubt(&self) -> bool {
        self.blocked_for().has(BlockReason::Duplicate)
    }

    /// Whether it is sent and in no block.
    pub fn is_in_flight(&self) -> bool {
        matches!(self, Self::Sent { .. })
    }

    pub fn is_signed(&self) -> bool {
        matches!(
            self,
            Self::Sent { .. } | Self::Mined { .. } | Self::Blocked { is_signed: true, .. }
        )
    }

    pub fn is_final(&self) -> bool {
        matches!(self, Self::Mined { depth: Depth::Final, .. })
    }

    /// Whether it is still owed and in no block, so that it can be stopped.
    pub fn is_unpaid(&self) -> bool {
        !matches!(self, Self::Cancelled | Self::Mined { .. })
    }

    /// Why it does not move, as a stable word and as a sentence.
    pub fn reason(&self) -> Option<(WaitKind, String)> {
        Some(match *self {
            Self::Blocked { reasons, .. } => {
                let sentences: Vec<_> = reasons.iter().map(BlockReason::reason).collect();
                (reasons.iter().next()?.into(), sentences.join(". Also, "))
            }
            Self::Sent { flight: Flight::Stranded(hitch), .. } => {
                let is_recall = matches!(hitch, Hitch::Recalled(_) | Hitch::BeatenUnderRecall(_));
                (if is_recall { WaitKind::Recall } else { WaitKind::Conflict }, hitch.to_string())
            }
            Self::Sent { flight: Flight::ByOutsider(PaidBy { txid, .. }), .. } => (
                WaitKind::Conflict,
                format!(
                    "its batch was mined without it, and {txid}, which pays it, was made outside payoutd; if that is slow, bump it with the node's bumpfee"
                ),
            ),
            _ => return None,
        })
    }
}

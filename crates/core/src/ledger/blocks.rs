//! Rule 10: each reason to block a payout is its own record, and a decision lifts only one.

use strum::VariantArray;

use crate::model::WaitKind;

/// Why a person must decide, in the order in which they are asked. The store keeps a set of these
/// as bits in that order, so a new one goes last.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    serde::Deserialize,
    serde::Serialize,
    utoipa::ToSchema,
    clap::ValueEnum,
    strum::Display,
    strum::EnumString,
    VariantArray,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum BlockReason {
    /// An unexplained output goes to its address
    Duplicate,
    /// All that could pay it rests on a deposit that has vanished
    Deposit,
    /// A person ran `payoutd block`
    Manual,
    /// Its batch was recalled
    Recalled,
    /// Its address was found on the block-list
    Blocklist,
    /// It is above controls.approval_above
    Approval,
    /// It was open in a restored copy, and may have been cancelled since
    Restored,
}

/// A payout's reasons. It goes when none is left.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BlockReasons(pub u32);

impl BlockReason {
    pub fn reason(self) -> &'static str {
        match self {
            Self::Approval => {
                "it is above controls.approval_above, alone or in a day's sum; people other than its submitter must run `payoutd approve`"
            }
            Self::Blocklist => {
                "its address is on the block-list; cancel it, or take the address off and run `payoutd resolve --release`"
            }
            Self::Duplicate => {
                "a wallet transaction that payoutd did not make may have paid it; look at `payoutd show`, and run `payoutd resolve` with --paid or --release"
            }
            Self::Restored => {
                "it was open in the copy that the database was restored from, and may have been cancelled since; \
                 submit it again, cancel it, or run `payoutd resolve --release`"
            }
            Self::Manual => "it was blocked by hand; cancel it, or run `payoutd resolve --release`",
            Self::Recalled => {
                "its batch was recalled; run `payoutd cancel`, or `payoutd resolve --release` to pay it anew"
            }
            Self::Deposit => {
                "its batch spends a deposit that a reorg undid, and no other coin; if that deposit cannot return, \
                 run `payoutd resolve --release` to pay it from other coins"
            }
        }
    }
}

impl From<BlockReason> for WaitKind {
    fn from(reason: BlockReason) -> Self {
        match reason {
            BlockReason::Duplicate => Self::Duplicate,
            BlockReason::Deposit => Self::Deposit,
            BlockReason::Manual => Self::Manual,
            BlockReason::Recalled => Self::Recalled,
            BlockReason::Blocklist => Self::Blocklist,
            BlockReason::Approval => Self::Approval,
            BlockReason::Restored => Self::Restored,
        }
    }
}

impl BlockReasons {
    pub const NONE: Self = Self(0);

    pub fn has(self, reason: BlockReason) -> bool {
        self.with(reason) == self
    }

    pub fn with(self, reason: BlockReason) -> Self {
        Self(self.0 | 1 << reason as u32)
    }

    pub fn iter(self) -> impl Iterator<Item = BlockReason> {
        BlockReason::VARIANTS.iter().copied().filter(move |&reason| self.has(reason))
    }

    /// Those that hold the payout up now. A recall does so only once it is final, a signed payout cannot
    /// have been cancelled, and no control can
    /// stop a payment that was made outside. They stay on record, in case that changes.
    pub(super) fn in_force(self, is_signed: bool, is_paid_only_outside: bool) -> Self {
        let binds = |reason: &BlockReason| match reason {
            BlockReason::Duplicate | BlockReason::Deposit => true,
            BlockReason::Recalled | BlockReason::Restored => !is_signed,
            BlockReason::Manual | BlockReason::Blocklist | BlockReason::Approval => {
                !is_paid_only_outside
            }
        };
        self.iter().filter(binds).collect()
    }
}

impl FromIterator<BlockReason> for BlockReasons {
    fn from_iter<I: IntoIterator<Item = BlockReason>>(reasons: I) -> Self {
        reasons.into_iter().fold(Self::NONE, Self::with)
    }
}

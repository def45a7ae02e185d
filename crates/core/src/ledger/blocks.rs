//! Rule 10: each reason to block a payout is its own record, and a decision lifts only one.

use std::collections::BTreeMap;

use super::records::Standing;
use crate::model::PayoutState;

/// Why a person must decide, in the order in which they are asked.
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
}

/// A payout's reasons, each with its text. The payout goes when none is left.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BlockReasons(BTreeMap<BlockReason, String>);

impl BlockReason {
    pub fn reason(self) -> &'static str {
        match self {
            Self::Approval => {
                "it is above controls.approval_above; someone other than its submitter must run `payoutd approve`"
            }
            Self::Blocklist => {
                "its address is on the block-list; cancel it, or take the address off and run `payoutd resolve --release`"
            }
            Self::Duplicate => {
                "a wallet transaction that payoutd did not make may have paid it; run `payoutd resolve` with --paid or --release"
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

impl BlockReasons {
    pub fn has(&self, cause: BlockReason) -> bool {
        self.0.contains_key(&cause)
    }

    pub fn iter(&self) -> impl Iterator<Item = (BlockReason, &str)> {
        self.0.iter().map(|(&cause, reason)| (cause, reason.as_str()))
    }

    pub fn with(mut self, cause: BlockReason) -> Self {
        self.0.entry(cause).or_insert_with(|| cause.reason().to_owned());
        self
    }

    pub fn set(&mut self, cause: BlockReason, reason: String) {
        self.0.insert(cause, reason);
    }

    pub fn without(mut self, cause: BlockReason) -> Self {
        self.0.remove(&cause);
        self
    }

    /// Those that hold the payout up now. A recall does so only once it is final, and no control can
    /// stop a payment that was made outside. They stay on record, in case that changes.
    pub fn in_force(&self, is_signed: bool, is_paid_only_outside: bool) -> Self {
        let mut blocks = self.clone();
        blocks.0.retain(|cause, _| match cause {
            BlockReason::Duplicate | BlockReason::Deposit => true,
            BlockReason::Recalled => !is_signed,
            BlockReason::Manual | BlockReason::Blocklist | BlockReason::Approval => {
                !is_paid_only_outside
            }
        });
        blocks
    }

    /// `None` if there are none.
    pub fn standing(&self, is_signed: bool) -> Option<Standing> {
        let reasons: Vec<&str> = self.0.values().map(String::as_str).collect();
        Some(Standing {
            blocked_for: Some(*self.0.keys().next()?),
            reason: Some(reasons.join(". Also, ")),
            is_signed,
            ..Standing::unsigned(PayoutState::Blocked)
        })
    }
}

impl Standing {
    pub fn blocked(cause: BlockReason, is_signed: bool) -> Self {
        let (blocked_for, reason) = (Some(cause), Some(cause.reason().to_owned()));
        Self { blocked_for, reason, is_signed, ..Self::unsigned(PayoutState::Blocked) }
    }

    /// Whether it is still owed and in no block, so that it can be stopped.
    pub fn is_unpaid(&self) -> bool {
        self.state != PayoutState::Cancelled && self.height.is_none()
    }
}

//! The word for each thing that `status` can lead with.

use super::{WaitKind, WarningKind};

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum ProblemKind {
    /// Money left the wallet, and is no payout's.
    Unexplained,
    /// A payout may have been paid twice, or although it is cancelled.
    Finding,
    /// The daemon runs, but its cycle is stuck.
    Overdue,
    Webhook,
    /// The database has lost facts, and signs nothing until `resume`.
    Restore,
    /// The funds are below `treasury.low`.
    Refill,
    #[serde(untagged)]
    Wait(WaitKind),
    #[serde(untagged)]
    Warning(WarningKind),
}

impl ProblemKind {
    pub fn needs_person(self) -> bool {
        match self {
            Self::Wait(kind) => kind.needs_person(),
            // Its cause is unexplained spending, which calls a person already.
            Self::Warning(WarningKind::Sweeps) => false,
            _ => true,
        }
    }
}

impl From<WaitKind> for ProblemKind {
    fn from(kind: WaitKind) -> Self {
        Self::Wait(kind)
    }
}

impl From<WarningKind> for ProblemKind {
    fn from(kind: WarningKind) -> Self {
        Self::Warning(kind)
    }
}

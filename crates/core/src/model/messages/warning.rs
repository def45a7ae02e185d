//! What needs a look, but stops nothing.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::Timestamp;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Warning {
    #[error("the node has no peers, so nothing that is sent reaches a miner; check its network")]
    NoPeers,
    #[error(
        "the node's last block is from {0}, so it may be cut off; check its peers, and this host's clock"
    )]
    OldTip(Timestamp),
    /// Found by the time of the last cycle.
    #[error("the system clock has stepped back from {0}; check it with `timedatectl`")]
    ClockWasAhead(Timestamp),
    /// Found by the monotonic clock.
    #[error(
        "the system clock stepped {} by {}, to {to}; waits and the daily cap go by it, so check it with `timedatectl`",
        if *.is_back { "back" } else { "forward" },
        humantime::format_duration(*.by)
    )]
    ClockStepped { is_back: bool, by: Duration, to: Timestamp },
    #[error("{0}")]
    Blocklist(String),
    #[error(
        "the reload failed, so the last good settings hold: {0}; fix that, and run `systemctl reload payoutd`"
    )]
    ReloadFailed(String),
    /// With the settings' names.
    #[error("a change of {0} needs a restart; run `systemctl restart payoutd`")]
    NeedsRestart(String),
    #[error(
        "treasury.cold gives an address of the hot wallet, or one that the node derives differently, so nothing is transferred; export the descriptor from the cold wallet again"
    )]
    ColdIsHot,
    #[error(
        "nothing is swept automatically while another sender may use this wallet: payoutd did not make {0} of its last week's payments; \
         once that sender is stopped, run `payoutd dismiss --before now`"
    )]
    OtherSender(usize),
}

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    strum::Display,
    strum::VariantArray,
    strum::VariantNames,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum WarningKind {
    Peers,
    Tip,
    Clock,
    Blocklist,
    Settings,
    Restart,
    Treasury,
    Sweeps,
}

super::schema_of_words!(WarningKind, "WarningKind");

/// Something that needs a look, but stops nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[schema(as = Warning)]
pub struct Notice {
    pub kind: WarningKind,
    pub text: String,
}

impl Warning {
    pub fn kind(&self) -> WarningKind {
        match self {
            Self::NoPeers => WarningKind::Peers,
            Self::OldTip(_) => WarningKind::Tip,
            Self::ClockWasAhead(_) | Self::ClockStepped { .. } => WarningKind::Clock,
            Self::Blocklist(_) => WarningKind::Blocklist,
            Self::ReloadFailed(_) => WarningKind::Settings,
            Self::NeedsRestart(_) => WarningKind::Restart,
            Self::ColdIsHot => WarningKind::Treasury,
            Self::OtherSender(_) => WarningKind::Sweeps,
        }
    }
}

impl WarningKind {
    pub fn commands(self) -> &'static [&'static str] {
        match self {
            Self::Settings | Self::Blocklist => &["check --settings-only"],
            _ => &[],
        }
    }
}

impl From<&Warning> for Notice {
    fn from(warning: &Warning) -> Self {
        Self { kind: warning.kind(), text: warning.to_string() }
    }
}

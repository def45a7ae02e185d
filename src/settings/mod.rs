//! The settings file: its keys, their defaults and their limits.

mod blocklist;
mod controls;
mod database;
mod environment;
mod limits;
mod load;
mod node;
mod reload;
mod salvage;
#[cfg(test)]
mod tests;
mod treasury;
mod values;
mod webhook;

use std::net::SocketAddr;
use std::time::Duration;

pub use controls::Controls;
pub use database::{Database, Postgres, Server};
pub use load::DEFAULT_PATH;
pub use node::{NodeSettings, network_named};
pub use reload::{Live, Reloaded};
use serde::Deserialize;
pub use treasury::{Coins, Treasury};
pub use values::read_secret;
use values::{seconds, some_parsed};
pub use webhook::Webhook;

use crate::model::PerPriority;
use crate::plan::{Consolidation, Fees, Policy, Strategy, Urgency};
use crate::select::{Boost, Solver};

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub database: Database,
    #[serde(default)]
    pub postgres: Postgres,
    #[serde(default = "seconds::<30>", with = "humantime_serde")]
    pub cycle: Duration,
    pub node: NodeSettings,
    #[serde(default)]
    pub chain: Depths,
    #[serde(default)]
    selection: Selection,
    #[serde(default)]
    priority: Priorities,
    #[serde(default)]
    fees: Fees,
    #[serde(default)]
    consolidation: Consolidation,
    #[serde(default)]
    pub controls: Controls,
    #[serde(default)]
    pub treasury: Treasury,
    #[serde(default)]
    pub coins: Coins,
    #[serde(default)]
    pub api: Api,
    #[serde(default)]
    pub signer: Signer,
    pub webhook: Option<Webhook>,
    /// What is odd about them, though they can be used.
    #[serde(skip)]
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Depths {
    /// At this depth a payout is `confirmed`.
    pub confirmations: u32,
    /// At this depth a conflicting transaction has won for good.
    pub finality: u32,
    /// At this depth a deposit may be spent.
    pub deposit_confirmations: u32,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Selection {
    strategy: Option<Strategy>,
    solver: SolverName,
    batch_size: Option<u16>,
    second_min: Option<u16>,
    second_max: Option<u16>,
    #[serde(deserialize_with = "some_parsed")]
    boost: Option<Boost>,
    dust_vbytes: Option<u16>,
    make_change_vbytes: Option<u16>,
    #[serde(with = "humantime_serde")]
    max_hold: Option<Duration>,
    top_up: Option<bool>,
    #[serde(with = "humantime_serde")]
    time_limit: Option<Duration>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum SolverName {
    #[default]
    Native,
    Milp,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Priorities {
    high: PrioritySettings,
    normal: PrioritySettings,
    low: PrioritySettings,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct PrioritySettings {
    #[serde(with = "humantime_serde")]
    max_wait: Option<Duration>,
    target_blocks: Option<u16>,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Api {
    pub listen: Option<SocketAddr>,
    pub allow_remote: bool,
    pub max_connections: u16,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Signer {
    /// The program and its arguments. Empty if there is none.
    pub command: Vec<String>,
    #[serde(with = "humantime_serde")]
    pub timeout: Duration,
    /// In binary form. The default is what a Coldcard Mk4 takes.
    pub max_psbt_bytes: usize,
}

impl Default for Depths {
    fn default() -> Self {
        Self { confirmations: 1, finality: 6, deposit_confirmations: 1 }
    }
}

impl Default for Api {
    fn default() -> Self {
        Self { listen: None, allow_remote: false, max_connections: 512 }
    }
}

impl Default for Signer {
    fn default() -> Self {
        Self { command: Vec::new(), timeout: seconds::<30>(), max_psbt_bytes: 2 << 20 }
    }
}

impl SolverName {
    pub fn with_limit(self, time_limit: Option<Duration>) -> Solver {
        match self {
            Self::Native => Solver::Native,
            Self::Milp => Solver::Milp { time_limit: time_limit.unwrap_or(seconds::<2>()) },
        }
    }
}

impl Settings {
    pub fn policy(&self) -> Policy {
        let (default, selection) = (Policy::default(), &self.selection);
        let batch_size = selection.batch_size.map_or(default.batch_size, usize::from);
        let second_max = selection.second_max.map_or(batch_size, usize::from);
        let second_min = selection.second_min.map_or(batch_size.min(second_max), usize::from);
        let Priorities { high, normal, low } = &self.priority;
        let given = PerPriority { high, normal, low };
        Policy {
            strategy: selection.strategy.unwrap_or(default.strategy),
            solver: selection.solver.with_limit(selection.time_limit),
            batch_size,
            second_sizes: second_min..=second_max,
            boost: selection.boost.unwrap_or(default.boost),
            dust_vbytes: selection.dust_vbytes,
            make_change_vbytes: selection.make_change_vbytes,
            max_hold: selection.max_hold.unwrap_or(default.max_hold),
            top_up: selection.top_up.unwrap_or(default.top_up),
            change_kind: self.node.change_type.into(),
            urgency: PerPriority::from_fn(|priority| Urgency {
                max_wait: given[priority].max_wait.unwrap_or(default.urgency[priority].max_wait),
                target_blocks: given[priority]
                    .target_blocks
                    .unwrap_or(default.urgency[priority].target_blocks),
            }),
            fees: self.fees,
            consolidation: self.consolidation,
            daily_cap: self.controls.daily_cap,
        }
    }
}

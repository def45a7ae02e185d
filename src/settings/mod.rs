//! The settings file: its keys, their defaults and their limits.

mod controls;
mod load;
mod node;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
pub use controls::Controls;
pub use load::{DEFAULT_PATH, read_secret};
pub use node::{NodeSettings, network_named};
use serde::Deserialize;

use crate::model::{PerPriority, Sat, parsed};
use crate::plan::{Consolidation, Fees, Policy, Strategy, Urgency};
use crate::select::{Boost, Solver};

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub database: PathBuf,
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
    pub api: Api,
    #[serde(default)]
    pub signer: Signer,
    pub webhook: Option<Webhook>,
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

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Api {
    pub listen: Option<SocketAddr>,
    pub allow_remote: bool,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Signer {
    /// The program and its arguments. Empty if there is none.
    pub command: Vec<String>,
    #[serde(with = "humantime_serde")]
    pub timeout: Duration,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Webhook {
    pub url: String,
    pub secret_file: PathBuf,
}

fn seconds<const N: u64>() -> Duration {
    Duration::from_secs(N)
}

fn some_parsed<'de, D, T>(from: D) -> Result<Option<T>, D::Error>
where
    D: serde::Deserializer<'de>,
    T: std::str::FromStr<Err: std::fmt::Display>,
{
    parsed(from).map(Some)
}

impl Default for Depths {
    fn default() -> Self {
        Self { confirmations: 1, finality: 6, deposit_confirmations: 1 }
    }
}

impl Default for Signer {
    fn default() -> Self {
        Self { command: Vec::new(), timeout: seconds::<30>() }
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
            daily_cap: self.controls.daily_cap.unwrap_or(Sat::UNLIMITED),
        }
    }

    fn validate(&self) -> anyhow::Result<()> {
        let (policy, most) = (self.policy(), usize::from(Policy::MAX_BATCH_SIZE));
        let (second_min, second_max) = policy.second_sizes.clone().into_inner();
        let day = Duration::from_hours(24);
        ensure!(
            (Duration::from_millis(1)..=day).contains(&self.cycle),
            "cycle must be from 1ms to 24h"
        );
        ensure!(
            (1..=most).contains(&policy.batch_size),
            "selection.batch_size must be from 1 to {most}"
        );
        ensure!(
            1 <= second_min && second_min <= second_max && second_max <= most,
            "selection.second_min and second_max must be from 1 to {most}, and in that order"
        );
        for priority in crate::model::Priority::ALL {
            let target = policy.urgency[priority].target_blocks;
            ensure!(
                (1..=1008).contains(&target),
                "priority.{priority}.target_blocks must be from 1 to 1008"
            );
        }
        for (key, timeout) in [("node", self.node.timeout), ("signer", self.signer.timeout)] {
            ensure!(
                !timeout.is_zero() && timeout <= day,
                "{key}.timeout must be above zero and at most 24h"
            );
        }
        for (key, amount) in [
            ("fees.max_batch_fee", Some(self.fees.max_batch_fee)),
            ("consolidation.daily_budget", Some(self.consolidation.daily_budget)),
            ("controls.daily_cap", self.controls.daily_cap),
            ("controls.approval_above", self.controls.approval_above),
        ] {
            ensure!(amount.is_none_or(|amount| amount >= Sat::ZERO), "{key} must not be negative");
        }
        let Depths { confirmations, finality, deposit_confirmations } = self.chain;
        ensure!(deposit_confirmations >= 1, "chain.deposit_confirmations must be at least 1");
        ensure!(
            (1..=finality).contains(&confirmations),
            "chain.confirmations must be at least 1, and at most chain.finality"
        );
        ensure!(
            self.api.allow_remote
                || self.api.listen.is_none_or(|address| address.ip().is_loopback()),
            "api.listen is not a loopback address and the API has no TLS; \
             put a reverse proxy in front of 127.0.0.1, or set api.allow_remote = true"
        );
        let is_http =
            |hook: &Webhook| hook.url.starts_with("http://") || hook.url.starts_with("https://");
        ensure!(
            self.webhook.as_ref().is_none_or(is_http),
            "webhook.url must start with https:// or http://"
        );
        self.node.validate()
    }
}

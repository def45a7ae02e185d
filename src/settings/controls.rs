//! `[controls]`: limits on what may be paid.

use std::collections::HashSet;
use std::path::PathBuf;

use bitcoin::{Network, Script, ScriptBuf};
use serde::Deserialize;

use super::some_parsed;
use crate::files::{self, Faults};
use crate::model::{Destination, Sat};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Controls {
    #[serde(deserialize_with = "some_parsed")]
    pub approval_above: Option<Sat>,
    #[serde(deserialize_with = "some_parsed")]
    pub daily_cap: Option<Sat>,
    pub blocklist_file: Option<PathBuf>,
    /// Scripts, so that no other spelling of an address gets past.
    #[serde(skip)]
    blocked: HashSet<ScriptBuf>,
}

impl Controls {
    pub fn needs_approval(&self, amount: Sat) -> bool {
        self.approval_above.is_some_and(|threshold| amount > threshold)
    }

    pub fn blocks(&self, script: &Script) -> bool {
        self.blocked.contains(script)
    }

    /// One address to a line; `#` starts a comment.
    pub(super) fn load_blocklist(&mut self, network: Network) -> anyhow::Result<()> {
        let Some(path) = &self.blocklist_file else { return Ok(()) };
        self.blocked = files::load(path, |bytes| {
            let (mut scripts, mut faults) = (HashSet::new(), Faults::default());
            for (number, line) in (1..).zip(files::decode(bytes)?.lines()) {
                let address = line.split('#').next().unwrap_or("").trim();
                match Destination::parse(address, network) {
                    Ok(destination) => _ = scripts.insert(destination.address.script_pubkey()),
                    Err(_) if address.is_empty() => {}
                    Err(error) => faults.add(number, error),
                }
            }
            faults.or(scripts)
        })?;
        Ok(())
    }
}

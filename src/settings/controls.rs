//! `[controls]`: limits on what may be paid.

use std::path::PathBuf;
use std::sync::Arc;

use bitcoin::{Network, Script};
use serde::Deserialize;

use super::blocklist::Blocklist;
use super::values::some_parsed;
use crate::ledger::Block;
use crate::model::Sat;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Controls {
    #[serde(deserialize_with = "some_parsed")]
    pub approval_above: Option<Sat>,
    #[serde(deserialize_with = "some_parsed")]
    pub daily_cap: Option<Sat>,
    pub blocklist_file: Option<PathBuf>,
    #[serde(skip)]
    blocklist: Option<Arc<Blocklist>>,
}

impl Controls {
    /// What the controls hold against a payout, if anything.
    pub fn objection(&self, script: &Script, amount: Sat, is_approved: bool) -> Option<Block> {
        if self.blocks(script) {
            return Some(Block::Blocklist);
        }
        (self.needs_approval(amount) && !is_approved).then_some(Block::Approval)
    }

    pub fn needs_approval(&self, amount: Sat) -> bool {
        self.approval_above.is_some_and(|threshold| amount > threshold)
    }

    /// By the block-list as of the last [`Self::refresh`].
    pub fn blocks(&self, script: &Script) -> bool {
        self.blocklist.as_ref().is_some_and(|list| list.contains(script))
    }

    /// Reads the block-list again if its file has changed. A broken or missing one unblocks nothing.
    pub fn refresh(&self) {
        if let Some(list) = &self.blocklist {
            list.refresh();
        }
    }

    /// Why the last [`Self::refresh`] could not use the file.
    pub fn trouble(&self) -> Option<String> {
        self.blocklist.as_ref()?.trouble()
    }

    pub(super) fn load_blocklist(&mut self, network: Network) -> anyhow::Result<()> {
        let list = self.blocklist_file.as_ref().map(|path| Blocklist::load(path, network));
        self.blocklist = list.transpose()?.map(Arc::new);
        Ok(())
    }

    /// Keeps the running list if its file is the same, so that a bad line holds up no reload.
    pub(super) fn reload_blocklist(&mut self, old: &Self, network: Network) -> anyhow::Result<()> {
        if self.blocklist_file != old.blocklist_file {
            return self.load_blocklist(network);
        }
        self.blocklist.clone_from(&old.blocklist);
        Ok(())
    }
}

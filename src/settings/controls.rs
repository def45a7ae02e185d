//! `[controls]`: limits on what may be paid.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;

use bitcoin::{Network, Script};
use serde::Deserialize;

use super::blocklist::Blocklist;
use super::values::some_parsed;
use crate::ledger::{BlockReason, Limits};
use crate::model::{Payee, Sat};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Controls {
    #[serde(deserialize_with = "some_parsed")]
    pub approval_above: Option<Sat>,
    /// The default is one.
    approvals: Option<NonZeroU32>,
    pub customer_field: Option<String>,
    #[serde(deserialize_with = "some_parsed")]
    pub daily_cap: Option<Sat>,
    pub blocklist_file: Option<PathBuf>,
    #[serde(skip)]
    blocklist: Option<Arc<Blocklist>>,
}

impl Limits for Controls {
    fn objections(&self, payee: &Payee, is_approved: bool) -> Vec<BlockReason> {
        self.all_objections(&payee.script, payee.asked(), is_approved).collect()
    }

    fn daily_cap(&self) -> Option<Sat> {
        self.daily_cap
    }
}

impl Controls {
    /// How many different people must approve a payout.
    pub fn approvals(&self) -> u32 {
        self.approvals.map_or(1, NonZeroU32::get)
    }

    pub fn all_objections(
        &self,
        script: &Script,
        amount: Sat,
        is_approved: bool,
    ) -> impl Iterator<Item = BlockReason> {
        let is_unapproved = self.needs_approval(amount) && !is_approved;
        let listed = self.blocks(script).then_some(BlockReason::Blocklist);
        listed.into_iter().chain(is_unapproved.then_some(BlockReason::Approval))
    }

    /// Whether any payout could be objected to.
    pub fn can_object(&self) -> bool {
        self.approval_above.is_some() || self.blocklist.is_some()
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

    pub(super) fn blocklist_warning(&self) -> Option<String> {
        self.blocklist.as_ref()?.warning()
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

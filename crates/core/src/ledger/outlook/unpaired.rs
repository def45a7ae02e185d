//! The change that leverage made for a second transaction which was then dissolved.

use std::collections::{HashMap, HashSet};

use bitcoin::OutPoint;

use crate::ledger::Ledger;
use crate::model::{BatchId, Method};

impl Ledger {
    /// Of first transactions that are mined, each with its batch. It may have been spent since.
    pub fn unpaired_change(&self) -> HashMap<OutPoint, BatchId> {
        let awaited: HashSet<BatchId> =
            self.held_batches().filter_map(|held| held.parent).collect();
        let firsts = self.batches.values().filter(|batch| batch.method == Method::LeverageFirst);
        let versions = firsts
            .filter(|first| !awaited.contains(&first.id))
            .flat_map(|first| self.versions(first.id));
        let mined = versions.filter(|version| version.is_mined());
        mined
            .flat_map(|version| {
                self.free_change(version).filter_map(|(coin, _)| Some((coin, version.batch()?)))
            })
            .collect()
    }
}

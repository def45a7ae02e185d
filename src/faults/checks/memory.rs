//! A wallet that knows less than the database has seen may lack payments too.

use anyhow::{Result, ensure};

use super::{Knowledge, sends};
use crate::faults::FINALITY;
use crate::faults::run::Run;
use crate::faults::world::World;

impl Knowledge {
    pub fn read(&mut self, world: &World) {
        self.spends.extend(sends(world));
        let placed = |txid| Some((txid, world.hash_at(*world.heights.get(&txid)?)));
        self.mined.extend(world.listed().filter_map(placed));
        self.handed_out = self.handed_out.max(world.descriptor.next_index);
    }
}

impl Run {
    pub(super) fn check_memory(&self) -> Result<()> {
        let Some(signed) = self.payments_signed(0).pop() else { return Ok(()) };
        let (world, Knowledge { mined, handed_out, .. }) =
            (self.node.world.borrow(), &self.judge.knowledge);
        let end = world.descriptor.end();
        ensure!(
            end >= *handed_out,
            "{signed:.8} is signed, though the wallet derives {end} of {handed_out} addresses"
        );
        for (&txid, &block) in mined.iter().filter(|_| self.needs_rescan) {
            let stands =
                world.depth(txid) >= FINALITY && world.hash_at(world.heights[&txid]) == block;
            ensure!(
                !stands || world.knows(txid),
                "{signed:.8} is signed, though the wallet has forgotten {txid:.8}"
            );
        }
        Ok(())
    }
}

//! No transaction of the daemon's passes a fee cap.

use anyhow::{Result, ensure};
use bitcoin::{Txid, Weight};

use crate::faults::run::Run;
use crate::faults::world::World;

const DUST_VBYTES: u64 = 182;
const CHANGE_VBYTES: u64 = 34;

/// An input is planned at 148 vB, and signed at 147.
pub fn planned_weight(inputs: usize, outputs: usize) -> Weight {
    Weight::from_vb_unchecked(10 + 148 * inputs as u64 + CHANGE_VBYTES * outputs as u64)
}

/// The transaction, and the unconfirmed ancestors that it may pay for.
pub fn package(world: &World, txid: Txid) -> Vec<Txid> {
    let mut package = vec![txid];
    for place in 0.. {
        let Some(&child) = package.get(place) else { break };
        for parent in world.inputs(child).map(|coin| coin.txid) {
            let is_open = world.let_out.contains_key(&parent) && world.depth(parent) == 0;
            package.extend((is_open && !package.contains(&parent)).then_some(parent));
        }
    }
    package
}

pub fn weight_of(world: &World, txid: Txid) -> Weight {
    let transaction = &world.let_out[&txid];
    planned_weight(transaction.input.len(), transaction.output.len())
}

impl Run {
    pub(super) fn check_fee(&self, txid: Txid) -> Result<()> {
        let (fees, world) = (&self.policy.fees, self.node.world.borrow());
        let fee = world.fee(&world.let_out[&txid]);
        ensure!(fee <= fees.max_batch_fee, "{txid:.8} pays {fee}, above max_batch_fee");
        // A remainder too small for change goes to the miner, on top of the rate.
        let threshold = self.policy.make_change_vbytes.map_or(0, u64::from).max(DUST_VBYTES);
        let remainder = if world.has_change(txid) { 0 } else { threshold + CHANGE_VBYTES };
        let weight: Weight = package(&world, txid).iter().map(|&it| weight_of(&world, it)).sum();
        let most = fees.max_rate.whole_fee(weight + Weight::from_vb_unchecked(remainder));
        ensure!(fee <= most, "{txid:.8} pays {fee}, and {} allows {most}", fees.max_rate);
        Ok(())
    }
}

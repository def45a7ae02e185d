//! No sweep pays more than its rule allows.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bitcoin::{OutPoint, Txid};

use super::Before;
use super::fees::{package, weight_of};
use crate::faults::run::Run;
use crate::faults::world::{INCREMENT, World};
use crate::model::{FeeRate, Method, Sat};

pub fn median_rate(world: &World) -> Option<FeeRate> {
    let rates = (0..=world.height()).filter_map(|height| world.block_at(height).clearing_rate);
    let mut rates: Vec<FeeRate> = rates.collect();
    rates.sort_unstable();
    rates.get(rates.len() / 2).copied()
}

impl Run {
    /// Whether it belongs to a batch that only ever swept coins.
    pub(super) async fn is_sweep(&self, txid: Txid) -> Result<bool> {
        if self.node.world.borrow().payments(txid).next().is_some() {
            return Ok(false);
        }
        let id = self.batch_of(txid).await?.with_context(|| format!("{txid:.8} is of no batch"))?;
        let batch = self.store.batch(id).await?;
        Ok(batch.is_some_and(|it| it.method == Method::Consolidation && it.payouts.is_empty()))
    }

    pub(super) fn check_sweep(&self, txid: Txid, before: &Before) -> Result<()> {
        if !self.judge.sweeps.contains(&txid) {
            return Ok(());
        }
        let (limits, world) = (&self.policy.consolidation, self.node.world.borrow());
        let fee = world.fee(&world.let_out[&txid]);
        let allows = |rate: FeeRate| fee <= rate.whole_fee(weight_of(&world, txid));
        ensure!(
            allows(limits.max_rate),
            "sweep {txid:.8} pays {fee}, above consolidation.max_rate"
        );
        let today = self.swept_today(&world, txid) + fee;
        ensure!(today <= limits.daily_budget, "with {txid:.8}, sweeps cost {today} within a day");
        if before.is_sweep_ordered
            || self.judge.stored.get(&txid).is_some_and(|&(_, was_ordered)| was_ordered)
            || self.holds_up_a_payout(&world, txid)
            || self.is_forced(&world, txid)
        {
            return Ok(());
        }
        ensure!(limits.enabled, "{txid:.8} sweeps, though consolidation is off");
        // Where blocks have room for everything, the node's estimate is all that there is to go by.
        let usual =
            before.median_rate.or(self.node.estimate.get()).unwrap_or(world.mempool_min_fee);
        let usual = usual.max(world.network.relay.minimum());
        ensure!(
            allows(usual),
            "sweep {txid:.8} pays {fee} automatically, where half of the blocks took {usual}"
        );
        // Later payments may use what it left, even before it is let out.
        let signatures = &self.node.trace.borrow().signatures;
        let first_later = signatures.iter().position(|it| it.txid == txid).map_or(0, |at| at + 1);
        let later = signatures[first_later..].iter().map(|it| it.txid);
        let later =
            later.filter(|it| world.let_out.contains_key(it) && !self.judge.sweeps.contains(it));
        let left = world.listed_coins().len() + later.flat_map(|it| world.inputs(it)).count();
        let has_all = |old| world.inputs(txid).all(|coin| world.inputs(old).any(|it| it == coin));
        let takes_no_coin = world.other_versions(txid).any(has_all);
        ensure!(
            takes_no_coin || left >= limits.keep_coins.into(),
            "sweep {txid:.8} leaves {left} coins"
        );
        Ok(())
    }

    /// Whether it only drops a frozen or lost coin from an earlier sweep, and pays no more than that
    /// one's rate or the least that replaces it.
    fn is_forced(&self, world: &World, sweep: Txid) -> bool {
        let is_gone = |coin: OutPoint| {
            self.judge.knowledge.frozen.contains(&coin) || !world.is_present(coin.txid)
        };
        let fee = |txid: Txid| world.fee(&world.let_out[&txid]);
        let weight = weight_of(world, sweep);
        // A copy that was bumped by hand counts as a version.
        world.let_out.keys().copied().filter(|&old| old != sweep).any(|old| {
            let at_its_rate =
                FeeRate::paid_by(fee(old), world.let_out[&old].weight()).whole_fee(weight);
            world.inputs(old).any(is_gone)
                && world.inputs(sweep).all(|coin| world.inputs(old).any(|it| it == coin))
                && fee(sweep) <= at_its_rate.max(fee(old)) + INCREMENT.whole_fee(weight)
        })
    }

    /// The fees of the other sweeps that were signed within the last day, and stand.
    fn swept_today(&self, world: &World, beside: Txid) -> Sat {
        let counts = |&&txid: &&Txid| {
            self.is_signed_within(txid, Duration::from_hours(24))
                && world.is_present(txid)
                && !world.share_a_coin(txid, beside)
        };
        self.judge.sweeps.iter().filter(counts).map(|it| world.fee(&world.let_out[it])).sum()
    }

    /// Whether a payment rests on an earlier version of the sweep or has lost a coin to it, and so
    /// lends it its urgency.
    fn holds_up_a_payout(&self, world: &World, sweep: Txid) -> bool {
        let is_open = |&&txid: &&Txid| {
            world.depth(txid) == 0
                && world.payments(txid).next().is_some()
                && world.lineage(txid).is_some()
        };
        let payments = self.judge.knowledge.spends.iter().filter(is_open);
        let mut involved = payments.flat_map(|&txid| package(world, txid));
        world.other_versions(sweep).next().is_some()
            && involved.any(|txid| world.share_a_coin(txid, sweep))
    }
}

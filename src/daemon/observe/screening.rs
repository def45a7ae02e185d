//! With `coins.screening`, freezes each new deposit and tells of it.

use anyhow::Result;
use bitcoin::OutPoint;

use crate::daemon::cycle::Cycle;
use crate::model::address_or_hex;
use crate::node::{IdleCoin, Node};
use crate::store::Deposit;

impl<N: Node> Cycle<'_, N> {
    /// A deposit without a record is left alone too, so none is spent if this is cut short.
    pub(super) async fn screen_deposits(&mut self) -> Result<()> {
        let is_on = self.daemon.settings.coins.screening;
        if is_on != self.seen.wallet.is_screening {
            let earlier = if is_on { self.coins_seen_before().await? } else { Vec::new() };
            self.daemon.store.set_screening(is_on, earlier, self.seen.now).await?;
            self.daemon.cache.holdings = None;
        }
        if !is_on {
            return Ok(());
        }
        self.daemon.holdings(&self.seen.node.mark).await?;
        let mut new = std::mem::take(&mut self.daemon.cache.unscreened);
        new.sort_unstable_by_key(|coin| coin.outpoint);
        let outpoints: Vec<_> = new.iter().map(|coin| coin.outpoint).collect();
        let scripts = self.daemon.node.scripts_of(&outpoints).await?;
        let deposit = |IdleCoin { outpoint, value, .. }| {
            let address =
                address_or_hex(scripts.get(&outpoint)?, self.daemon.settings.node.network);
            Some(Deposit { outpoint, address, value })
        };
        let deposits: Vec<_> = new.into_iter().filter_map(deposit).collect();
        if !deposits.is_empty() {
            self.daemon.store.hold_for_screening(deposits, self.seen.now).await?;
        }
        Ok(())
    }

    /// Those that were mined by the last cycle, or all if this is the first.
    async fn coins_seen_before(&self) -> Result<Vec<OutPoint>> {
        let holdings = self.daemon.node.holdings().await?;
        let tip = self.daemon.node.status().await?.height;
        let new_blocks = self.seen.wallet.tip_height.map_or(0, |last| tip.saturating_sub(last));
        let old = holdings.spendable.iter().filter(|listed| listed.confirmations > new_blocks);
        let idle = holdings.left_alone.iter().map(|coin| coin.outpoint);
        let reserved = self.daemon.store.reserved().await?;
        Ok(old.map(|listed| listed.coin.outpoint).chain(idle).chain(reserved).collect())
    }
}

//! With `coins.screening`, freezes each new deposit and tells of it.

use anyhow::Result;
use bitcoin::OutPoint;

use super::Observation;
use crate::daemon::Daemon;
use crate::model::address_or_hex;
use crate::node::{IdleCoin, Node};
use crate::store::Deposit;

impl<N: Node> Daemon<N> {
    /// A deposit without a record is left alone too, so none is spent if this is cut short.
    pub(in crate::daemon) async fn screen_deposits(&mut self, seen: &Observation) -> Result<()> {
        let is_on = self.settings.coins.screening;
        if is_on != seen.wallet.is_screening {
            let earlier = if is_on { self.coins_seen_before(seen).await? } else { Vec::new() };
            self.store.set_screening(is_on, earlier, seen.now).await?;
            self.cache.holdings = None;
        }
        if !is_on {
            return Ok(());
        }
        self.holdings(&seen.node.mark).await?;
        let mut new = std::mem::take(&mut self.cache.unscreened);
        new.sort_unstable_by_key(|coin| coin.outpoint);
        let mut deposits = Vec::new();
        for siblings in new.chunk_by(|one, next| one.outpoint.txid == next.outpoint.txid) {
            let source = self.node.transaction(siblings[0].outpoint.txid).await?;
            let outputs = source.map(|source| source.transaction.output).unwrap_or_default();
            deposits.extend(siblings.iter().filter_map(|&IdleCoin { outpoint, value, .. }| {
                let script = &outputs.get(outpoint.vout as usize)?.script_pubkey;
                let address = address_or_hex(script, self.settings.node.network);
                Some(Deposit { outpoint, address, value })
            }));
        }
        if !deposits.is_empty() {
            self.store.hold_for_screening(deposits, seen.now).await?;
        }
        Ok(())
    }

    /// Those that were mined by the last cycle, or all if this is the first.
    async fn coins_seen_before(&self, seen: &Observation) -> Result<Vec<OutPoint>> {
        let holdings = self.node.holdings().await?;
        let tip = self.node.status().await?.height;
        let new_blocks = seen.wallet.tip_height.map_or(0, |last| tip.saturating_sub(last));
        let old = holdings.spendable.iter().filter(|listed| listed.confirmations > new_blocks);
        let idle = holdings.left_alone.iter().map(|coin| coin.outpoint);
        let reserved = self.store.reserved().await?;
        Ok(old.map(|listed| listed.coin.outpoint).chain(idle).chain(reserved).collect())
    }
}

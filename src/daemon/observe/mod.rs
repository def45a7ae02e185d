//! The start of a cycle: what the node, the wallet and the market look like.

pub(super) mod coins;
mod deadlines;
mod freezes;
pub(super) mod history;
mod marks;
mod outside;
pub(super) mod past_rates;
mod screening;

use std::time::Duration;

use anyhow::Result;

use super::Daemon;
use crate::ledger::Witness;
use crate::model::{FeeRate, Height, PerPriority, Timestamp, Warning, WarningKind};
use crate::node::{Keys, Node, NodeError, NodeStatus};
use crate::plan::{Market, going_rates};
use crate::store::WalletRow;

/// Blocks this far apart are rarer than one in a million, even with a time that is an hour off.
const OLD_TIP: Duration = Duration::from_hours(4);
/// Hosts' clocks may differ by this much before one is taken to have stepped.
pub(super) const CLOCK_SKEW: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
#[error(
    "the node's wallet is not the one that this database belongs to, though it has its name; load the right wallet, or use another database"
)]
pub struct WrongWallet;

/// The world at the start of a cycle.
pub(super) struct Observation {
    pub now: Timestamp,
    pub wallet: WalletRow,
    pub node: NodeStatus,
    /// Who signs, which a signer command overrides.
    pub keys: Keys,
    pub tip: Height,
    pub market: Market,
    /// The node's estimates, or the rate that the settings give in their place.
    pub estimates: Option<PerPriority<FeeRate>>,
    /// How many recent transactions of the wallet payoutd did not make, and nobody has dismissed.
    pub outside_payments: usize,
    /// Whether the wallet or the chain has changed since the last cycle.
    pub is_news: bool,
}

impl<N: Node> Daemon<N> {
    pub(super) async fn observe(&mut self, now: Timestamp) -> Result<Observation> {
        let (mut status, wallet) = (self.node.status().await?, self.store.wallet().await?);
        self.warn(now, &status, &wallet).await?;
        let mut has_changed = std::mem::take(&mut self.cache.has_news)
            || self.cache.synced.as_ref() != Some(&status.mark);
        if has_changed {
            self.identify(&wallet).await?;
        }
        // A wallet that was made anew can have as many transactions as the old one, and the same last.
        if self.keep_mark(&status.mark, false, now).await? == Witness::Unaware
            && wallet.restore.is_none()
        {
            (has_changed, self.cache.synced) = (true, None);
        }
        let wallet = self.store.wallet().await?;
        self.fix_deadlines(now, &wallet, &status).await?;
        let is_news = has_changed || wallet.is_unread;
        let mut tip = wallet.tip_height.unwrap_or(0);
        if is_news {
            if self.cache.synced.as_ref().is_none_or(|it| it.tip != status.mark.tip) {
                self.cache.alone.clear();
            }
            self.forget_confirmations(&status).await?;
            tip = self.sync(&mut status).await?;
            if wallet.coins.is_none() {
                self.holdings(&status.mark).await?;
            }
            self.cache.synced = Some(status.mark.clone());
        }
        let seen = self.look_at_market(now, wallet, status, tip).await?;
        self.update_past_rates(&seen).await?;
        self.report_rates(&seen.market);
        self.report.warnings.extend(self.why_no_sweeps(&seen));
        Ok(Observation { is_news, ..seen })
    }

    pub(super) fn why_no_sweeps(&self, seen: &Observation) -> Option<Warning> {
        let is_held = self.policy.consolidation.enabled && seen.outside_payments > 0;
        is_held.then_some(Warning::OtherSender(seen.outside_payments))
    }

    /// What the next block will take, if the node can tell. A template is up to 4 MB, so it is asked
    /// for only when a bid depends on it, and once a cycle.
    pub(super) async fn next_block_rate(&mut self, seen: &Observation) -> Result<Option<FeeRate>> {
        let hears = seen.node.hears_transactions(self.settings.node.network);
        if self.report.next_block_rate.is_none() && self.policy.fees.is_by_deadline() && hears {
            self.report.next_block_rate = self.node.next_block_rate().await?;
            self.report_rates(&Market { next_block: self.report.next_block_rate, ..seen.market });
        }
        Ok(self.report.next_block_rate)
    }

    fn report_rates(&mut self, market: &Market) {
        let rates = going_rates(&self.policy, market, self.cache.rates.past());
        (self.report.rates, self.report.trouble) =
            (rates.ok(), rates.err().map(|why| why.to_string()));
    }

    /// What was in a block stays there while the chain does, and what was final while it only grows.
    async fn forget_confirmations(&mut self, node: &NodeStatus) -> Result<()> {
        let least_depth = match self.cache.synced.as_ref().map(|mark| mark.tip) {
            _ if self.cache.confirmations.is_empty() => return Ok(()),
            Some(tip) if tip == node.mark.tip => 1,
            Some(tip) if self.node.is_in_chain(tip).await? => self.settings.chain.finality.into(),
            _ => i64::MAX,
        };
        self.cache.confirmations.retain(|_, depth| *depth >= Some(least_depth));
        Ok(())
    }

    /// Changes nothing in the database.
    pub(super) async fn look_at_market(
        &mut self,
        now: Timestamp,
        wallet: WalletRow,
        node: NodeStatus,
        tip: Height,
    ) -> Result<Observation> {
        if self.cache.change_type.is_none() {
            self.policy.change_kind = self.node.change_type().await?;
            self.cache.change_type = Some(self.policy.change_kind);
        }
        let market = self.market().await?;
        let keys =
            if self.settings.signer.command.is_empty() { node.keys } else { Keys::Elsewhere };
        let estimates = market.rates(&self.policy.fees).ok();
        let outside_payments = self.store.recent_outside_payments(now).await?;
        Ok(Observation {
            now,
            wallet,
            node,
            keys,
            tip,
            market,
            estimates,
            outside_payments,
            is_news: false,
        })
    }

    pub async fn market(&self) -> Result<Market, NodeError> {
        let targets = PerPriority::from_fn(|priority| self.policy.urgency[priority].target_blocks);
        self.node.market(self.policy.fees.fixed_rate.is_none().then_some(targets)).await
    }

    fn is_regtest(&self) -> bool {
        self.settings.node.network == bitcoin::Network::Regtest
    }

    /// Ties the database to the wallet at first sight, and holds it to that wallet afterwards.
    async fn identify(&self, wallet: &WalletRow) -> Result<()> {
        match &wallet.own_script {
            Some(own_script) if self.node.owns(own_script).await? => Ok(()),
            Some(_) => Err(WrongWallet.into()),
            None => {
                let own_script = self.node.change_script(self.policy.change_kind.script).await?;
                Ok(self.store.bind_wallet(&self.settings.node.wallet, &own_script).await?)
            }
        }
    }

    /// A regtest node has no peers by design, and blocks only on demand. So there a late batch names
    /// the first, and the second counts only while something waits for a block.
    async fn warn(&mut self, now: Timestamp, node: &NodeStatus, wallet: &WalletRow) -> Result<()> {
        if node.peers == 0 && !self.is_regtest() {
            self.report.warnings.push(Warning::NoPeers);
        }
        if now.since(node.tip_time) > OLD_TIP
            && (!self.is_regtest() || self.store.pending().await?.0.0 > 0)
        {
            self.report.warnings.push(Warning::OldTip(node.tip_time));
        }
        let has_told =
            self.report.warnings.iter().any(|warning| warning.kind() == WarningKind::Clock);
        if let Some(last) =
            wallet.cycle_at.filter(|&last| last.since(now) > CLOCK_SKEW && !has_told)
        {
            self.report.warnings.push(Warning::ClockWasAhead(last));
        }
        Ok(())
    }
}

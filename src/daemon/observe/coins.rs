//! The wallet's coins.

use std::collections::HashSet;

use anyhow::Result;
use bitcoin::{OutPoint, TxOut};

use crate::daemon::Daemon;
pub(in crate::daemon) use crate::ledger::outlook::CoinIndex;
use crate::ledger::outlook::KnownCoins;
use crate::model::WalletCoin;
use crate::node::{ConfirmedCoin, Holdings, Mark, Node, NodeError};
use crate::store::LeftAlone;

impl<N: Node> Daemon<N> {
    /// Spendable coins are sorted by outpoint, and a deposit that is not deep enough counts as incoming.
    /// They are listed again only once the wallet has changed, and only if they are needed.
    pub(in crate::daemon) async fn holdings(&mut self, mark: &Mark) -> Result<&Holdings> {
        if self.cache.holdings.as_ref().is_none_or(|(listed_at, _)| listed_at != mark) {
            let mut holdings = self.node.holdings().await?;
            self.cache.unscreened =
                self.store.leave_alone(&mut holdings, self.settings.coins).await?;
            self.report.coins = u32::try_from(holdings.spendable.len()).ok();
            let idle = holdings.idle_totals().into_iter();
            let idle = idle.map(|total| LeftAlone {
                why: total.why.explained().to_owned(),
                coins: total.coins,
                amount_sat: total.amount_sat,
            });
            self.report.left_alone = Some(idle.collect());
            self.hold_back_young_deposits(&mut holdings).await?;
            holdings.spendable.sort_unstable_by_key(|listed| listed.coin.outpoint);
            self.cache.holdings = Some((mark.clone(), holdings));
        }
        Ok(&self.cache.holdings.get_or_insert_with(|| (mark.clone(), Holdings::default())).1)
    }

    async fn hold_back_young_deposits(&self, holdings: &mut Holdings) -> Result<()> {
        let is_young = |listed: &ConfirmedCoin| {
            listed.confirmations < self.settings.chain.deposit_confirmations
        };
        let young: HashSet<_> = holdings
            .spendable
            .iter()
            .filter(|listed| is_young(listed))
            .map(|listed| listed.coin.outpoint.txid)
            .collect();
        if !young.is_empty() {
            let deposits: HashSet<_> =
                self.store.deposits_among(young).await?.into_iter().collect();
            let held_back = holdings
                .spendable
                .extract_if(.., |listed| deposits.contains(&listed.coin.outpoint.txid));
            holdings.incoming.extend(held_back.map(|listed| listed.coin.value));
        }
        Ok(())
    }

    /// Those of these coins that are confirmed and spendable.
    pub(in crate::daemon) async fn spendable(
        &mut self,
        mark: &Mark,
        outpoints: Vec<OutPoint>,
    ) -> Result<KnownCoins> {
        if outpoints.is_empty() {
            return Ok(KnownCoins::new());
        }
        let coins = &self.holdings(mark).await?.spendable;
        let find = |outpoint| {
            let place = coins.binary_search_by_key(&outpoint, |listed| listed.coin.outpoint);
            Some((outpoint, coins[place.ok()?].coin))
        };
        Ok(outpoints.into_iter().filter_map(find).collect())
    }

    /// One of the wallet's own outputs as a coin, if its weight is known.
    pub(in crate::daemon) async fn as_coin(
        &self,
        outpoint: OutPoint,
        output: &TxOut,
    ) -> Result<Option<WalletCoin>, NodeError> {
        let kind = self.node.coin_type(&output.script_pubkey).await?;
        Ok(kind.map(|kind| WalletCoin { outpoint, value: output.value.into(), kind }))
    }

    /// The same for the change of a version, which mostly needs no call.
    pub(in crate::daemon) async fn as_change(
        &self,
        outpoint: OutPoint,
        output: &TxOut,
    ) -> Result<Option<WalletCoin>, NodeError> {
        if self.is_change_type(&output.script_pubkey) {
            return Ok(Some(WalletCoin {
                outpoint,
                value: output.value.into(),
                kind: self.policy.change_kind,
            }));
        }
        self.as_coin(outpoint, output).await
    }

    pub(in crate::daemon) fn is_change_type(&self, script: &bitcoin::Script) -> bool {
        self.policy.change_kind.script.could_be(script)
    }
}

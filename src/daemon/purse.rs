//! The coins that are free to spend.

use std::collections::HashSet;

use anyhow::Result;
use bitcoin::OutPoint;

use super::Daemon;
use crate::model::WalletCoin;
use crate::node::{Mark, Node};
use crate::select::{Coin, Pool};

/// A pool for the planner, and the way back from its coins to the wallet's.
#[derive(Default)]
pub(super) struct Purse {
    pub coins: Vec<WalletCoin>,
    pub pool: Pool,
}

/// The coins as selection sees them, numbered by their place.
pub(super) fn numbered(coins: &[WalletCoin]) -> impl Iterator<Item = Coin> {
    coins.iter().zip(0..).map(|(coin, id)| Coin { value: coin.value, kind: coin.kind, id })
}

impl Purse {
    pub fn wallet_coins(&self, coins: &[Coin]) -> Vec<WalletCoin> {
        coins.iter().map(|coin| self.coins[coin.id]).collect()
    }

    /// `None` unless all of them are free.
    pub fn find(&self, wanted: &[WalletCoin]) -> Option<Vec<Coin>> {
        let find = |coin: &WalletCoin| {
            let id = self.coins.binary_search_by_key(&coin.outpoint, |coin| coin.outpoint).ok()?;
            Some(Coin { value: coin.value, kind: coin.kind, id })
        };
        wanted.iter().map(find).collect()
    }
}

impl<N: Node> Daemon<N> {
    /// The wallet's confirmed coins, sorted by outpoint. They are listed again only once the wallet
    /// has changed, and only if they are needed.
    pub(super) async fn coins(&mut self, mark: &Mark) -> Result<&[WalletCoin]> {
        if self.memory.coins.as_ref().is_none_or(|(listed_at, _)| listed_at != mark) {
            let mut coins = self.node.coins().await?;
            coins.sort_unstable_by_key(|coin| coin.outpoint);
            self.report.coins = u32::try_from(coins.len()).ok();
            self.memory.coins = Some((mark.clone(), coins));
        }
        Ok(self.memory.coins.as_ref().map_or(&[], |(_, coins)| coins))
    }

    pub(super) async fn purse(
        &mut self,
        mark: &Mark,
        shunned: &HashSet<OutPoint>,
    ) -> Result<Purse> {
        let reserved = self.store.reserved().await?;
        let is_free = |coin: &&WalletCoin| {
            !reserved.contains(&coin.outpoint) && !shunned.contains(&coin.outpoint)
        };
        let coins: Vec<WalletCoin> =
            self.coins(mark).await?.iter().filter(is_free).copied().collect();
        Ok(Purse { pool: numbered(&coins).collect(), coins })
    }
}

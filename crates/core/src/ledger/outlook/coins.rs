//! The numbers by which the planner knows the wallet's coins.

use std::collections::HashMap;

use bitcoin::OutPoint;

use crate::model::WalletCoin;
use crate::select::{Coin, UtxoPool};

/// The way back from the planner's coins to the wallet's.
#[derive(Default)]
pub struct CoinIndex {
    coins: Vec<WalletCoin>,
    /// Of the coins that are not in the pool.
    numbers: HashMap<OutPoint, usize>,
}

impl CoinIndex {
    /// Numbers a coin that a batch has or waits for, which keeps it out of the pool.
    pub fn set_aside(&mut self, coin: WalletCoin) -> Coin {
        let id = *self.numbers.entry(coin.outpoint).or_insert(self.coins.len());
        self.coins.extend((id == self.coins.len()).then_some(coin));
        Coin { value: coin.value, kind: coin.kind, id }
    }

    pub fn pool(&mut self, free: impl Iterator<Item = WalletCoin>) -> UtxoPool {
        let first = self.coins.len();
        self.coins.extend(free.filter(|coin| !self.numbers.contains_key(&coin.outpoint)));
        (first..)
            .zip(&self.coins[first..])
            .map(|(id, coin)| Coin { value: coin.value, kind: coin.kind, id })
            .collect()
    }

    /// Those of these coins that went into the pool, each with its label.
    pub fn pooled<T: Copy>(&self, wanted: &HashMap<OutPoint, T>) -> Vec<(T, Coin)> {
        let pooled = self.coins.iter().enumerate().skip(self.numbers.len());
        let find = |(id, coin): (usize, &WalletCoin)| {
            Some((*wanted.get(&coin.outpoint)?, Coin { value: coin.value, kind: coin.kind, id }))
        };
        pooled.filter_map(find).collect()
    }

    pub fn wallet_coins(&self, coins: &[Coin]) -> Vec<WalletCoin> {
        coins.iter().map(|coin| self.coins[coin.id]).collect()
    }
}

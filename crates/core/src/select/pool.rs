//! The spendable coins, sorted so that a match is a look-up.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};

use super::{Coin, Terms};
use crate::model::{CoinType, Sat};

/// Coins by kind and value. Within a kind, their order by worth is the same at every fee rate.
#[derive(Clone, Debug, Default)]
pub struct UtxoPool {
    by_kind: BTreeMap<CoinType, BTreeSet<(Sat, usize)>>,
}

impl UtxoPool {
    pub fn insert(&mut self, coin: Coin) {
        self.by_kind.entry(coin.kind).or_default().insert((coin.value, coin.id));
    }

    pub fn remove(&mut self, coin: &Coin) -> bool {
        self.by_kind.get_mut(&coin.kind).is_some_and(|set| set.remove(&(coin.value, coin.id)))
    }

    pub fn contains(&self, coin: &Coin) -> bool {
        self.by_kind.get(&coin.kind).is_some_and(|set| set.contains(&(coin.value, coin.id)))
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn len(&self) -> usize {
        self.by_kind.values().map(BTreeSet::len).sum()
    }

    pub fn has_segwit(&self) -> bool {
        self.kinds().any(|(kind, _)| kind.is_segwit())
    }

    pub fn iter(&self) -> impl Iterator<Item = Coin> {
        self.kinds().flat_map(|(kind, set)| set.iter().map(move |entry| coin(kind, entry)))
    }

    /// The coins that are worth more than their input, from the most worth down.
    pub fn descending(&self, terms: &Terms) -> impl Iterator<Item = Coin> {
        let mut next_of_kind: Vec<_> = (self.kinds())
            .map(|(kind, set)| set.iter().rev().map(move |entry| coin(kind, entry)).peekable())
            .collect();
        std::iter::from_fn(move || {
            let heads = next_of_kind.iter_mut().filter_map(|coins| Some((*coins.peek()?, coins)));
            heads.max_by_key(|(head, _)| rank(head, terms))?.1.next()
        })
        .take_while(|coin| terms.effective_value(coin) > Sat::ZERO)
    }

    /// The coin of least worth among those worth at least `effective_value`.
    pub fn at_least(&self, effective_value: Sat, terms: &Terms) -> Option<Coin> {
        let candidates = self.kinds().filter_map(|(kind, set)| {
            let value = effective_value.max(Sat(1)) + terms.input_fee(kind);
            set.range((value, 0)..).next().map(|entry| coin(kind, entry))
        });
        candidates.min_by_key(|coin| rank(coin, terms))
    }

    /// The coin that follows `previous` in the order of [`Self::descending`].
    pub(super) fn below(&self, previous: &Coin, terms: &Terms) -> Option<Coin> {
        let candidates = self.kinds().filter_map(|(kind, set)| {
            let end = (terms.effective_value(previous) + terms.input_fee(kind), previous.id);
            set.range((Unbounded, Excluded(end))).next_back().map(|entry| coin(kind, entry))
        });
        candidates
            .max_by_key(|coin| rank(coin, terms))
            .filter(|coin| terms.effective_value(coin) > Sat::ZERO)
    }

    fn kinds(&self) -> impl Iterator<Item = (CoinType, &BTreeSet<(Sat, usize)>)> {
        self.by_kind.iter().map(|(&kind, set)| (kind, set)).filter(|(_, set)| !set.is_empty())
    }
}

/// A total order on coins, by worth.
pub(super) fn rank(coin: &Coin, terms: &Terms) -> (Sat, usize) {
    (terms.effective_value(coin), coin.id)
}

fn coin(kind: CoinType, &(value, id): &(Sat, usize)) -> Coin {
    Coin { value, kind, id }
}

impl FromIterator<Coin> for UtxoPool {
    fn from_iter<I: IntoIterator<Item = Coin>>(coins: I) -> Self {
        let mut by_kind: BTreeMap<CoinType, Vec<_>> = BTreeMap::new();
        for coin in coins {
            by_kind.entry(coin.kind).or_default().push((coin.value, coin.id));
        }
        // The set's own sort is stable, and slower.
        by_kind.values_mut().for_each(|coins| coins.sort_unstable());
        let as_set = |(kind, coins)| (kind, BTreeSet::from_iter(coins));
        Self { by_kind: by_kind.into_iter().map(as_set).collect() }
    }
}

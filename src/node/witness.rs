//! Mined transactions of the wallet, kept to tell whether it has since forgotten its past.

use std::cmp::Reverse;

use bitcoin::{BlockHash, Txid};
use serde::{Deserialize, Serialize};

use crate::model::{Height, Moment};

/// Enough that a reorg leaves one in the chain.
const KEPT: usize = 12;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Witness {
    pub txid: Txid,
    pub block: BlockHash,
    pub height: Height,
    #[serde(with = "Millis")]
    pub mined_at: Moment,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Moment")]
struct Millis(i64);

/// One for each of the newest blocks that had any, newest first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Witnesses(pub Vec<Witness>);

impl Witnesses {
    /// Those of a later reading displace what stood at their heights.
    pub fn followed_by(&self, later: &Self) -> Self {
        later.0.iter().chain(&self.0).copied().collect()
    }
}

/// Of several at one height, the first is kept.
impl FromIterator<Witness> for Witnesses {
    fn from_iter<I: IntoIterator<Item = Witness>>(all: I) -> Self {
        let mut all = Vec::from_iter(all);
        all.sort_by_key(|witness| Reverse(witness.height));
        all.dedup_by_key(|witness| witness.height);
        all.truncate(KEPT);
        Self(all)
    }
}

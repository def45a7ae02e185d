//! Mined transactions of the wallet, kept to tell whether it has since forgotten its past.

use std::cmp::Reverse;

use bitcoin::{BlockHash, Txid};
use serde::{Deserialize, Serialize};

use crate::model::{Height, Timestamp};

/// Enough that a reorg leaves one in the chain.
const KEPT: usize = 12;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Checkpoint {
    pub txid: Txid,
    pub block: BlockHash,
    pub height: Height,
    #[serde(with = "Millis")]
    pub mined_at: Timestamp,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Timestamp")]
struct Millis(i64);

/// One for each of the newest blocks that had any, newest first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Checkpoints(pub Vec<Checkpoint>);

impl Checkpoints {
    /// Those of a later reading displace what stood at their heights.
    pub fn followed_by(&self, later: &Self) -> Self {
        later.0.iter().chain(&self.0).copied().collect()
    }
}

/// Of several at one height, the first is kept.
impl FromIterator<Checkpoint> for Checkpoints {
    fn from_iter<I: IntoIterator<Item = Checkpoint>>(all: I) -> Self {
        let mut all = Vec::from_iter(all);
        all.sort_by_key(|checkpoint| Reverse(checkpoint.height));
        all.dedup_by_key(|checkpoint| checkpoint.height);
        all.truncate(KEPT);
        Self(all)
    }
}

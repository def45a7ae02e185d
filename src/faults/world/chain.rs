//! Blocks, reorgs, and which transactions could still share a chain.

use std::collections::BTreeMap;

use bitcoin::hashes::Hash;
use bitcoin::{BlockHash, OutPoint, Txid};

use super::{World, is_foreign, is_malleated};
use crate::faults::FINALITY;
use crate::model::{FeeRate, Height, Timestamp};
use crate::plan::transaction::spends;

pub struct Block {
    previous: usize,
    transactions: Vec<Txid>,
    pub clearing_rate: Option<FeeRate>,
    pub time: Timestamp,
}

/// Each coin that a transaction or one of its ancestors spends, with its spender. It stops at what
/// is final.
pub struct Lineage(BTreeMap<OutPoint, Txid>);

impl Lineage {
    /// Whether one chain could hold both.
    pub fn agrees_with(&self, other: &Self) -> bool {
        self.0.iter().all(|(coin, spender)| other.0.get(coin).is_none_or(|rival| rival == spender))
    }
}

impl World {
    pub fn height(&self) -> Height {
        self.chain.len() as Height - 1
    }

    pub fn tip(&self) -> BlockHash {
        self.hash_at(self.height())
    }

    pub fn hash_at(&self, height: Height) -> BlockHash {
        let mut hash = [0; 32];
        hash[..8].copy_from_slice(&(self.chain[height as usize] as u64).to_le_bytes());
        BlockHash::from_byte_array(hash)
    }

    pub fn block_at(&self, height: Height) -> &Block {
        &self.blocks[self.chain[height as usize]]
    }

    /// Zero unless it is mined.
    pub fn depth(&self, txid: Txid) -> u32 {
        self.heights.get(&txid).map_or(0, |at| self.height() - at + 1)
    }

    pub fn is_present(&self, txid: Txid) -> bool {
        self.heights.contains_key(&txid) || self.mempool.contains(&txid)
    }

    /// `None` if no chain can hold the transaction any more.
    pub fn lineage(&self, txid: Txid) -> Option<Lineage> {
        let (mut spent, mut unvisited) = (BTreeMap::new(), vec![txid]);
        while let Some(spender) = unvisited.pop() {
            for coin in self.inputs(spender).filter(|_| self.depth(spender) < FINALITY) {
                if self.spent_by.get(&coin).is_some_and(|&winner| self.depth(winner) >= FINALITY) {
                    return None;
                }
                match spent.insert(coin, spender) {
                    None => unvisited.push(coin.txid),
                    Some(other) if other != spender => return None,
                    Some(_) => {}
                }
            }
        }
        Some(Lineage(spent))
    }

    /// Whether something in a block or in the mempool stands in its way.
    pub fn opposes(&self, lineage: &Lineage) -> bool {
        lineage.0.iter().any(|(&coin, &spender)| {
            let present = self.spent_by.get(&coin).copied().or_else(|| self.mempool_spender(coin));
            present.is_some_and(|present| present != spender)
        })
    }

    /// Whether no block has spent the coin, and a block or one of the `unconfirmed` has made it.
    pub fn exists(&self, coin: OutPoint, unconfirmed: &[Txid]) -> bool {
        !self.spent_by.contains_key(&coin)
            && (is_foreign(&coin)
                || self.heights.contains_key(&coin.txid)
                || unconfirmed.contains(&coin.txid))
    }

    /// Mines, in this order, those of the candidates that are valid.
    pub fn mine(&mut self, candidates: &[Txid]) {
        let mut transactions = Vec::new();
        for &txid in candidates {
            if self.inputs(txid).all(|coin| self.exists(coin, &[])) {
                self.heights.insert(txid, self.chain.len() as Height);
                self.spent_by.extend(spends(&self.let_out[&txid]).map(|coin| (coin, txid)));
                self.show_wallet(txid);
                transactions.push(txid);
            }
        }
        let previous = self.chain.last().copied().unwrap_or(0);
        self.blocks.push(Block {
            previous,
            transactions,
            clearing_rate: self.clearing_rate,
            time: Timestamp(self.now.0 + self.block_skew),
        });
        self.chain.push(self.blocks.len() - 1);
        self.mempool = self.still_valid(&self.mempool);
        self.network.with_miners = self.still_valid(&self.network.with_miners);
        self.stale_template = None;
    }

    fn still_valid(&self, pool: &[Txid]) -> Vec<Txid> {
        let mut valid = Vec::new();
        for &txid in pool {
            if self.inputs(txid).all(|coin| self.exists(coin, &valid)) {
                valid.push(txid);
            }
        }
        valid
    }

    /// Takes the last block off the chain, and puts its transactions back in the mempool. Those
    /// that are not standard, or whose locktime is then in the future, drop out.
    pub fn undo_block(&mut self) {
        let undone = self.blocks[self.chain.pop().unwrap()].transactions.clone();
        self.heights.retain(|txid, _| !undone.contains(txid));
        self.spent_by.retain(|_, txid| !undone.contains(txid));
        undone.iter().for_each(|&txid| self.show_wallet(txid));
        self.network.with_miners.splice(0..0, undone.clone());
        let height = self.height();
        self.entered_at.extend(undone.iter().map(|&txid| (txid, height)));
        self.mempool.splice(0..0, undone);
        self.evict(|world, txid| {
            let transaction = &world.let_out[&txid];
            is_malleated(transaction) || transaction.lock_time.to_consensus_u32() > world.height()
        });
    }

    /// Every mined transaction, oldest first.
    pub fn mined(&self) -> Vec<Txid> {
        self.chain.iter().flat_map(|&place| &self.blocks[place].transactions).copied().collect()
    }

    /// The height at which the block's branch leaves the chain, and that branch's transactions.
    pub fn fork(&self, block: BlockHash) -> (Height, Vec<Txid>) {
        let mut place = u64::from_le_bytes(block[..8].try_into().unwrap()) as usize;
        let mut removed = Vec::new();
        loop {
            if let Some(height) = self.chain.iter().rposition(|&in_chain| in_chain == place) {
                return (height as Height, removed);
            }
            removed.extend(&self.blocks[place].transactions);
            place = self.blocks[place].previous;
        }
    }
}

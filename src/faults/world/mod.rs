//! A model of a chain, one node's mempool, and its wallet.

mod addresses;
mod chain;
mod listings;
mod mempool;
mod network;
mod wallet;

use std::collections::{BTreeMap, BTreeSet};

pub use addresses::{Descriptor, LOOK_AHEAD, Owner, change_script};
use bitcoin::hashes::Hash;
use bitcoin::{OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Txid};
use chain::Block;
pub use chain::Lineage;
pub use mempool::{INCREMENT, Limit};
pub use network::{Network, OLDER_MINIMUM, Relay};

use super::START;
use crate::model::{FeeRate, Height, Sat, Timestamp};
use crate::plan::transaction::spends;

/// As long as the node's own usual signature and key.
const SCRIPT_SIG_BYTES: usize = 106;
/// What a transaction pays if it spends a coin from outside the model.
const FOREIGN_FEE: Sat = Sat(2000);

/// Who first let a transaction out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Author {
    Daemon,
    Operator,
    Outsider,
    /// It is this one again, with another txid or a higher fee.
    CopyOf(Txid),
}

#[derive(Default)]
pub struct World {
    /// What the wallet keeps for the daemon. A wallet that is made anew has neither.
    pub labels: [Option<String>; 3],
    pub locks: BTreeSet<OutPoint>,
    /// Everything that was ever signed and let out. A miner may have any of it.
    pub let_out: BTreeMap<Txid, Transaction>,
    pub authors: BTreeMap<Txid, Author>,
    pub released_at: BTreeMap<Txid, Timestamp>,
    /// What the wallet knows, in the order in which it learnt of it.
    pub wallet: Vec<Txid>,
    /// Parents come before their children.
    pub mempool: Vec<Txid>,
    /// The tip when the mempool last took each.
    pub entered_at: BTreeMap<Txid, Height>,
    pub mempool_min_fee: FeeRate,
    pub limit: Limit,
    /// What a package must pay to get into an ordinary block, unless blocks have room for all.
    pub clearing_rate: Option<FeeRate>,
    /// What a cached block template says of that, in its place.
    pub stale_template: Option<FeeRate>,
    pub network: Network,
    /// Of the deposit addresses.
    pub descriptor: Descriptor,
    pub change_descriptor: Descriptor,
    /// How many deposit addresses any node has handed out.
    pub handed_out: u32,
    /// How many milliseconds the times in new blocks are ahead.
    pub block_skew: i64,
    /// The true time.
    pub now: Timestamp,
    pub heights: BTreeMap<Txid, Height>,
    /// Stale ones too. A block's hash is its place here.
    blocks: Vec<Block>,
    chain: Vec<usize>,
    spent_by: BTreeMap<OutPoint, Txid>,
    /// The time that the wallet gives a transaction, which is its block's if it was first seen there.
    seen_at: BTreeMap<Txid, Timestamp>,
    /// When the wallet really learnt of it.
    pub received_at: BTreeMap<Txid, Timestamp>,
    names_given: usize,
}

/// Coins from outside the model all have this txid, and always exist.
pub fn is_foreign(coin: &OutPoint) -> bool {
    coin.txid == Txid::all_zeros()
}

pub fn signed(unsigned: &Transaction) -> Transaction {
    let mut signed = unsigned.clone();
    for input in &mut signed.input {
        input.script_sig = ScriptBuf::from_bytes(vec![1; SCRIPT_SIG_BYTES]);
    }
    signed
}

/// The same transaction under another txid. Consensus ignores a spare item under the signature, but
/// no mempool takes it.
pub fn malleated(transaction: &Transaction) -> Transaction {
    let mut copy = transaction.clone();
    let script_sig = &mut copy.input[0].script_sig;
    *script_sig = ScriptBuf::from_bytes([&[0], script_sig.as_bytes()].concat());
    copy
}

fn is_malleated(transaction: &Transaction) -> bool {
    transaction.input[0].script_sig.as_bytes().first() == Some(&0)
}

/// A signed transaction that spends these coins.
pub fn spending(coins: &[OutPoint], output: Vec<TxOut>) -> Transaction {
    let spend = |&previous_output| TxIn { previous_output, ..TxIn::default() };
    signed(&Transaction {
        version: bitcoin::transaction::Version::TWO,
        lock_time: bitcoin::absolute::LockTime::ZERO,
        input: coins.iter().map(spend).collect(),
        output,
    })
}

impl World {
    pub fn new() -> Self {
        let mut world = Self { mempool_min_fee: INCREMENT, now: START, ..Self::default() };
        world.network.peers = 8;
        world.mine(&[]);
        world
    }

    pub fn release(&mut self, transaction: &Transaction, author: Author) -> Txid {
        let txid = transaction.compute_txid();
        self.let_out.entry(txid).or_insert_with(|| transaction.clone());
        self.authors.entry(txid).or_insert(author);
        self.released_at.entry(txid).or_insert(self.now);
        txid
    }

    /// A stranger's payment to the wallet, in a block of its own. Its parent, if it has one, is in
    /// that block too, and the wallet never sees it. Returns the first of the two.
    pub fn deposit(&mut self, amounts: &[Sat], has_parent: bool) -> Txid {
        let outputs = amounts.iter().map(|&amount| self.fresh_output(Owner::Deposit, amount));
        let outputs = outputs.collect();
        self.deposit_to(outputs, has_parent)
    }

    pub fn deposit_to(&mut self, outputs: Vec<TxOut>, has_parent: bool) -> Txid {
        let mut coin = OutPoint::new(Txid::all_zeros(), self.blocks.len() as u32);
        let mut block = Vec::new();
        if has_parent {
            let total = outputs.iter().map(|it| Sat::from(it.value)).sum::<Sat>() + FOREIGN_FEE;
            let parent = spending(&[coin], vec![self.fresh_output(Owner::Stranger, total)]);
            coin = OutPoint::new(self.release(&parent, Author::Outsider), 0);
            block.push(coin.txid);
        }
        let deposit = spending(&[coin], outputs);
        block.push(self.release(&deposit, Author::Outsider));
        self.mine(&block);
        block[0]
    }

    /// The transaction of which this one is a copy, or else itself.
    pub fn original(&self, txid: Txid) -> Txid {
        match self.authors[&txid] {
            Author::CopyOf(source) => self.original(source),
            _ => txid,
        }
    }

    pub fn inputs(&self, txid: Txid) -> impl Iterator<Item = OutPoint> {
        self.let_out.get(&txid).into_iter().flat_map(spends)
    }

    pub fn share_a_coin(&self, one: Txid, other: Txid) -> bool {
        self.inputs(one).any(|coin| self.inputs(other).any(|theirs| theirs == coin))
    }

    pub fn output(&self, coin: OutPoint) -> Option<&TxOut> {
        self.let_out.get(&coin.txid)?.output.get(coin.vout as usize)
    }

    /// The transaction's outputs that belong to `owner`.
    pub fn outputs_to(&self, owner: Owner, txid: Txid) -> impl Iterator<Item = OutPoint> {
        let outputs = (0..).zip(&self.let_out[&txid].output);
        outputs
            .filter(move |(_, output)| owner.owns(&output.script_pubkey))
            .map(move |(vout, _)| OutPoint::new(txid, vout))
    }

    /// Its outputs other than change.
    pub fn payments(&self, txid: Txid) -> impl Iterator<Item = &TxOut> {
        let outputs = self.let_out[&txid].output.iter();
        outputs.filter(|output| !Owner::Change.owns(&output.script_pubkey))
    }

    pub fn has_change(&self, txid: Txid) -> bool {
        self.outputs_to(Owner::Change, txid).next().is_some()
    }

    /// The daemon's transactions that share a coin with this one, itself left out.
    pub fn other_versions(&self, txid: Txid) -> impl Iterator<Item = Txid> {
        let ours = self.authors.iter().filter(|(_, author)| **author == Author::Daemon);
        ours.map(|(&other, _)| other).filter(move |&it| it != txid && self.share_a_coin(txid, it))
    }

    pub fn value(&self, coin: OutPoint) -> Sat {
        self.output(coin).map_or(Sat::ZERO, |output| output.value.into())
    }

    pub fn fee(&self, transaction: &Transaction) -> Sat {
        if spends(transaction).any(|coin| is_foreign(&coin)) {
            return FOREIGN_FEE;
        }
        let paid: Sat = transaction.output.iter().map(|output| Sat::from(output.value)).sum();
        spends(transaction).map(|coin| self.value(coin)).sum::<Sat>() - paid
    }

    pub fn rate(&self, transaction: &Transaction) -> FeeRate {
        FeeRate::paid_by(self.fee(transaction), transaction.weight())
    }

    pub fn total_fee(&self, txids: &BTreeSet<Txid>) -> Sat {
        txids.iter().map(|txid| self.fee(&self.let_out[txid])).sum()
    }

    pub fn total_weight(&self, txids: &BTreeSet<Txid>) -> bitcoin::Weight {
        txids.iter().map(|txid| self.let_out[txid].weight()).sum()
    }

    /// A line for each transaction that was let out.
    pub fn describe(&self) -> String {
        let line = |(&txid, transaction): (&Txid, &Transaction)| {
            let inputs: Vec<_> =
                spends(transaction).map(|coin| format!("{:.8}:{}", coin.txid, coin.vout)).collect();
            let label = |output: &TxOut| match Owner::Change.owns(&output.script_pubkey) {
                true => format!("change {}", output.value.to_sat()),
                false => output.value.to_sat().to_string(),
            };
            let outputs = transaction.output.iter().map(label).collect::<Vec<_>>().join(", ");
            let place = match self.heights.get(&txid) {
                Some(height) => format!("in block {height}"),
                None if self.mempool.contains(&txid) => "in the mempool".to_owned(),
                None => format!("absent at {}", self.confirmations(txid)),
            };
            let author = match self.authors[&txid] {
                Author::CopyOf(source) => format!("copy of {source:.8}"),
                author => format!("{author:?}"),
            };
            let (inputs, rate) = (inputs.join(" "), self.rate(transaction));
            format!("{txid:.8} ({author}, {place}, {rate}): {inputs} -> {outputs}\n")
        };
        self.let_out.iter().map(line).collect()
    }
}

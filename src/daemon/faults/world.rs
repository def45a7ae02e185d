//! A model of a chain, one node's mempool, and its wallet.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use bitcoin::hashes::Hash;
use bitcoin::{BlockHash, OutPoint, PubkeyHash, Script, ScriptBuf, Transaction, TxIn, TxOut, Txid};

use crate::model::{CoinType, FeeRate, Height, Sat, WalletCoin};
use crate::node::Refusal;
use crate::plan::transaction::spends;

pub const INCREMENT: FeeRate = FeeRate::per_kvb(100);
const DEPOSIT_FEE: Sat = Sat(2000);

/// Whose a script is. It is the first byte of the script's key hash.
#[derive(Clone, Copy)]
pub enum Owner {
    Wallet,
    Recipient,
    /// The mempool rejects whatever pays this one.
    Shunned,
    Stranger,
}

impl Owner {
    pub fn script(self, number: usize) -> ScriptBuf {
        let mut hash = [self as u8; 20];
        hash[12..].copy_from_slice(&(number as u64).to_be_bytes());
        ScriptBuf::new_p2pkh(&PubkeyHash::from_byte_array(hash))
    }

    pub fn owns(self, script: &Script) -> bool {
        script.as_bytes()[3] == self as u8
    }
}

struct Block {
    previous: usize,
    transactions: Vec<Txid>,
}

#[derive(Default)]
pub struct World {
    /// Everything that was ever signed and let out. A miner may have any of it.
    pub let_out: BTreeMap<Txid, Transaction>,
    /// What has been in the node's mempool or in a block.
    pub wallet: BTreeSet<Txid>,
    pub mempool: Vec<Txid>,
    pub floor: FeeRate,
    /// Stale ones too. A block's hash is its place here.
    blocks: Vec<Block>,
    chain: Vec<usize>,
    pub heights: HashMap<Txid, Height>,
    spent_by: HashMap<OutPoint, Txid>,
    scripts_given: usize,
}

/// Coins from outside the wallet's world all have this txid, and always exist.
fn is_foreign(coin: &OutPoint) -> bool {
    coin.txid == Txid::all_zeros()
}

impl World {
    pub fn new() -> Self {
        let mut world = Self { floor: INCREMENT, ..Self::default() };
        world.mine(&[]);
        world
    }

    pub fn height(&self) -> Height {
        self.chain.len() as Height - 1
    }

    pub fn tip(&self) -> BlockHash {
        let mut hash = [0; 32];
        hash[..8].copy_from_slice(&(self.chain[self.chain.len() - 1] as u64).to_le_bytes());
        BlockHash::from_byte_array(hash)
    }

    pub fn fresh_script(&mut self, owner: Owner) -> ScriptBuf {
        self.scripts_given += 1;
        owner.script(self.scripts_given)
    }

    pub fn release(&mut self, transaction: &Transaction) -> Txid {
        let txid = transaction.compute_txid();
        self.let_out.insert(txid, transaction.clone());
        txid
    }

    /// A stranger's payment to the wallet, in a block of its own.
    pub fn deposit(&mut self, amounts: &[Sat]) {
        let previous_output = OutPoint::new(Txid::all_zeros(), self.blocks.len() as u32);
        let output = |&amount: &Sat| TxOut {
            value: amount.into(),
            script_pubkey: self.fresh_script(Owner::Wallet),
        };
        let deposit = Transaction {
            version: bitcoin::transaction::Version::TWO,
            lock_time: bitcoin::absolute::LockTime::ZERO,
            input: vec![TxIn { previous_output, ..TxIn::default() }],
            output: amounts.iter().map(output).collect(),
        };
        let txid = self.release(&deposit);
        self.mine(&[txid]);
    }

    pub fn output(&self, coin: OutPoint) -> Option<&TxOut> {
        self.let_out.get(&coin.txid)?.output.get(coin.vout as usize)
    }

    pub fn is_send(&self, txid: Txid) -> bool {
        !self.inputs(txid).any(|coin| is_foreign(&coin))
    }

    pub fn fee(&self, transaction: &Transaction) -> Sat {
        let value = |output: &TxOut| Sat::from(output.value);
        let spent: Sat = spends(transaction).filter_map(|coin| self.output(coin)).map(value).sum();
        let is_deposit = spent == Sat::ZERO;
        if is_deposit { DEPOSIT_FEE } else { spent - transaction.output.iter().map(value).sum() }
    }

    pub fn rate(&self, transaction: &Transaction) -> FeeRate {
        FeeRate::paid_by(self.fee(transaction), transaction.weight())
    }

    pub fn inputs(&self, txid: Txid) -> impl Iterator<Item = OutPoint> {
        self.let_out.get(&txid).into_iter().flat_map(spends)
    }

    /// As the wallet reports it: negative if it, or what it rests on, has lost a coin that deep.
    pub fn confirmations(&self, txid: Txid) -> i64 {
        let depth = |txid| self.heights.get(&txid).map(|at| i64::from(self.height() - at) + 1);
        let conflict = |coin: OutPoint| match self.spent_by.get(&coin) {
            Some(&winner) => -depth(winner).unwrap(),
            None => self.confirmations(coin.txid).min(0),
        };
        depth(txid).unwrap_or_else(|| self.inputs(txid).map(conflict).min().unwrap_or(0))
    }

    pub fn mempool_spender(&self, coin: OutPoint) -> Option<Txid> {
        self.mempool.iter().copied().find(|&txid| self.inputs(txid).any(|spent| spent == coin))
    }

    fn has_rival_in_mempool(&self, txid: Txid) -> bool {
        let is_contested = |coin: OutPoint| {
            self.mempool_spender(coin).is_some_and(|spender| spender != txid)
                || self.has_rival_in_mempool(coin.txid)
        };
        !self.heights.contains_key(&txid) && self.inputs(txid).any(is_contested)
    }

    /// The wallet's outputs in the chain that nothing in the chain spends.
    pub fn unspent(&self) -> Vec<WalletCoin> {
        let mined = self.let_out.iter().filter(|(txid, _)| self.heights.contains_key(*txid));
        let outputs = mined.flat_map(|(&txid, transaction)| {
            (0..).map(move |vout| OutPoint::new(txid, vout)).zip(&transaction.output)
        });
        let coin = |(outpoint, output): (OutPoint, &TxOut)| {
            (Owner::Wallet.owns(&output.script_pubkey) && !self.spent_by.contains_key(&outpoint))
                .then_some(WalletCoin {
                    outpoint,
                    value: output.value.into(),
                    kind: CoinType::P2PKH,
                })
        };
        outputs.filter_map(coin).collect()
    }

    /// What the wallet lists. An evicted transaction still hides its inputs.
    pub fn listed_coins(&self) -> Vec<WalletCoin> {
        let is_pending =
            |&txid: &Txid| self.confirmations(txid) == 0 && !self.has_rival_in_mempool(txid);
        let pending = self.wallet.iter().copied().filter(is_pending);
        let hidden: HashSet<OutPoint> = pending.flat_map(|txid| self.inputs(txid)).collect();
        self.unspent().into_iter().filter(|coin| !hidden.contains(&coin.outpoint)).collect()
    }

    /// These, and what descends from them in the mempool.
    pub fn with_descendants(&self, mut family: BTreeSet<Txid>) -> BTreeSet<Txid> {
        for &txid in &self.mempool {
            if self.inputs(txid).any(|coin| family.contains(&coin.txid)) {
                family.insert(txid);
            }
        }
        family
    }

    pub fn total_fee(&self, txids: &BTreeSet<Txid>) -> Sat {
        txids.iter().map(|txid| self.fee(&self.let_out[txid])).sum()
    }

    fn exists(&self, coin: OutPoint, unconfirmed: &[Txid]) -> bool {
        !self.spent_by.contains_key(&coin)
            && (is_foreign(&coin)
                || self.heights.contains_key(&coin.txid)
                || unconfirmed.contains(&coin.txid))
    }

    /// What it would push out of the mempool, or why it would not get in.
    pub fn admission(&self, transaction: &Transaction) -> Result<BTreeSet<Txid>, Refusal> {
        let rivals: BTreeSet<Txid> =
            spends(transaction).filter_map(|coin| self.mempool_spender(coin)).collect();
        let rate = self.rate(transaction);
        let is_outbid = rivals.iter().any(|rival| self.rate(&self.let_out[rival]) >= rate);
        let displaced = self.with_descendants(rivals);
        let least = self.total_fee(&displaced) + INCREMENT.whole_fee(transaction.weight());
        let is_odd = |output: &TxOut| {
            Owner::Shunned.owns(&output.script_pubkey)
                || output.value < output.script_pubkey.minimal_non_dust()
        };
        let is_there =
            |coin: OutPoint| self.exists(coin, &self.mempool) && !displaced.contains(&coin.txid);
        Err(Refusal::new(if transaction.output.iter().any(is_odd) {
            "scriptpubkey"
        } else if !spends(transaction).all(is_there) {
            "bad-txns-inputs-missingorspent"
        } else if rate < self.floor {
            "mempool min fee not met"
        } else if is_outbid || self.fee(transaction) < least {
            "insufficient fee"
        } else {
            return Ok(displaced);
        }))
    }

    pub fn broadcast(&mut self, transaction: &Transaction) -> Option<Refusal> {
        let txid = self.release(transaction);
        if self.mempool.contains(&txid) {
            return None;
        }
        let displaced = match self.admission(transaction) {
            Ok(displaced) => displaced,
            Err(refusal) => return Some(refusal),
        };
        self.mempool.retain(|txid| !displaced.contains(txid));
        self.mempool.push(txid);
        self.wallet.insert(txid);
        None
    }

    pub fn evict(&mut self, mut is_victim: impl FnMut(&Self, Txid) -> bool) {
        let victims = self.mempool.iter().copied().filter(|&txid| is_victim(self, txid)).collect();
        let gone = self.with_descendants(victims);
        self.mempool.retain(|txid| !gone.contains(txid));
    }

    /// Mines, in this order, those of the candidates that are valid.
    pub fn mine(&mut self, candidates: &[Txid]) {
        let mut transactions = Vec::new();
        for &txid in candidates {
            if self.inputs(txid).all(|coin| self.exists(coin, &[])) {
                self.heights.insert(txid, self.chain.len() as Height);
                self.spent_by.extend(spends(&self.let_out[&txid]).map(|coin| (coin, txid)));
                self.wallet.insert(txid);
                transactions.push(txid);
            }
        }
        self.blocks.push(Block { previous: self.chain.last().copied().unwrap_or(0), transactions });
        self.chain.push(self.blocks.len() - 1);
        for txid in std::mem::take(&mut self.mempool) {
            if self.inputs(txid).all(|coin| self.exists(coin, &self.mempool)) {
                self.mempool.push(txid);
            }
        }
    }

    /// Takes the last block off the chain, and puts its transactions back in the mempool. Those
    /// whose locktime is then in the future drop out.
    pub fn undo_block(&mut self) {
        let undone = &self.blocks[self.chain.pop().unwrap()].transactions;
        self.heights.retain(|txid, _| !undone.contains(txid));
        self.spent_by.retain(|_, txid| !undone.contains(txid));
        self.mempool.splice(0..0, undone.iter().copied());
        self.evict(|world, txid| {
            world.let_out[&txid].lock_time.to_consensus_u32() > world.height()
        });
    }

    /// A line for each transaction that was let out.
    pub fn describe(&self) -> String {
        let line = |(&txid, transaction): (&Txid, &Transaction)| {
            let inputs: Vec<_> =
                spends(transaction).map(|coin| format!("{:.8}:{}", coin.txid, coin.vout)).collect();
            let (depth, in_mempool) = (self.confirmations(txid), self.mempool.contains(&txid));
            format!("{txid:.8} spends {inputs:?}, depth {depth}, in the mempool: {in_mempool}\n")
        };
        self.let_out.iter().map(line).collect()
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

//! Which transactions can still be mined, and which rule each other out.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use bitcoin::{OutPoint, Txid};

use super::records::{Finality, Presence, TxKey, TxRecord};
use crate::model::{FeeRate, Height};

/// The chain and the mempool as last seen, and how deep is deep enough.
#[derive(Clone, Debug, Default)]
pub struct Chain {
    pub tip: Height,
    pub confirmations: u32,
    pub finality: u32,
    pub mempool: HashSet<Txid>,
    /// Transactions that the wallet knows to have lost a coin, and how deep the winner is.
    pub conflicted: BTreeMap<Txid, u32>,
    /// Deposits that are in no block and whose own inputs the node cannot find. The wallet never
    /// marks these as conflicted, and nothing proves that they cannot return.
    pub vanished: BTreeSet<Txid>,
}

/// What can become of a transaction, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Prospect {
    Mined,
    /// A miner could take it now, whether or not it is in the mempool.
    Minable,
    /// It rests on a vanished deposit.
    MissingInputs,
    /// It or an ancestor has lost a coin to a transaction in a block.
    Conflicted,
    /// The same, and that block is final.
    Dead,
}

/// Each coin that a transaction or an ancestor spends, and which of them spends it. A new
/// transaction has no key.
type Lineage = HashMap<OutPoint, Option<TxKey>>;

pub struct Graph {
    pub chain: Chain,
    entries: BTreeMap<TxKey, TxRecord>,
    by_txid: HashMap<Txid, TxKey>,
    spenders: HashMap<OutPoint, Vec<TxKey>>,
    prospects: RefCell<HashMap<TxKey, Prospect>>,
    exclusions: RefCell<HashMap<(TxKey, TxKey), bool>>,
}

impl Chain {
    pub fn is_deep(&self, height: Option<Height>, depth: u32) -> bool {
        height.is_some_and(|height| (self.tip + 1).saturating_sub(height) >= depth)
    }

    /// What the wallet's word alone says of a transaction, and so of all that rests on it.
    fn prospect_of(&self, txid: Txid) -> Prospect {
        match self.conflicted.get(&txid) {
            Some(&depth) if depth >= self.finality => Prospect::Dead,
            Some(_) => Prospect::Conflicted,
            None if self.vanished.contains(&txid) => Prospect::MissingInputs,
            None => Prospect::Minable,
        }
    }
}

/// Those that were in the mempool at the leader's last look.
pub fn in_mempool(entries: &[TxRecord]) -> HashSet<Txid> {
    entries
        .iter()
        .filter(|it| it.presence == Presence::Mempool)
        .filter_map(|it| it.txid())
        .collect()
}

impl Graph {
    pub(super) fn new(entries: Vec<TxRecord>, chain: Chain) -> Self {
        let entries: BTreeMap<_, _> = entries.into_iter().map(|entry| (entry.key, entry)).collect();
        let by_txid =
            entries.values().filter_map(|entry| Some((entry.txid()?, entry.key))).collect();
        let mut spenders: HashMap<_, Vec<_>> = HashMap::new();
        for entry in entries.values() {
            entry.inputs().for_each(|coin| spenders.entry(coin).or_default().push(entry.key));
        }
        let (prospects, exclusions) = Default::default();
        Self { chain, entries, by_txid, spenders, prospects, exclusions }
    }

    /// For asking only who has lost a coin to whom, which needs no view of the chain.
    pub fn of(entries: Vec<TxRecord>) -> Self {
        let mempool = in_mempool(&entries);
        Self::new(entries, Chain { finality: u32::MAX, mempool, ..Chain::default() })
    }

    pub(super) fn into_entries(self) -> Vec<TxRecord> {
        self.entries.into_values().collect()
    }

    pub(super) fn entry_mut(&mut self, key: TxKey) -> Option<&mut TxRecord> {
        self.entries.get_mut(&key)
    }

    /// Takes in what the wallet says of transactions that are nowhere to be seen.
    pub fn learn(&mut self, conflicted: BTreeMap<Txid, u32>, vanished: BTreeSet<Txid>) {
        (self.chain.conflicted, self.chain.vanished) = (conflicted, vanished);
        self.prospects.get_mut().clear();
    }

    /// Oldest first.
    pub fn entries(&self) -> impl Iterator<Item = &TxRecord> {
        self.entries.values()
    }

    pub fn entry(&self, key: TxKey) -> &TxRecord {
        &self.entries[&key]
    }

    pub fn get(&self, key: TxKey) -> Option<&TxRecord> {
        self.entries.get(&key)
    }

    /// Whether it, or an ancestor, has lost a coin to a transaction in a block.
    pub fn has_lost(&self, entry: &TxRecord) -> bool {
        self.prospect(entry) >= Prospect::Conflicted
    }

    pub fn named(&self, txid: Txid) -> Option<&TxRecord> {
        self.by_txid.get(&txid).map(|&key| self.entry(key))
    }

    pub fn spenders(&self, coin: OutPoint) -> impl Iterator<Item = &TxRecord> {
        self.spenders.get(&coin).into_iter().flatten().map(|&key| self.entry(key))
    }

    /// An unmined outside ancestor that pays less than `rate` by itself.
    pub fn cheap_outside_ancestor(&self, entry: &TxRecord, rate: FeeRate) -> Option<Txid> {
        let line =
            self.lineage(entry.inputs(), None).into_values().flatten().map(|key| self.entry(key));
        let is_cheap = |it: &&TxRecord| it.is_outside() && !it.is_mined() && it.rate() < rate;
        line.filter(is_cheap).min_by_key(|it| it.key)?.txid()
    }

    /// Not only of its change: a payout to one of the wallet's own addresses is its coin too.
    pub fn children<'a>(&'a self, entry: &'a TxRecord) -> impl Iterator<Item = &'a TxRecord> {
        let vouts = 0..entry.transaction.output.len() as u32;
        vouts
            .filter_map(|vout| Some(OutPoint::new(entry.txid()?, vout)))
            .flat_map(|coin| self.spenders(coin))
    }

    /// The others that spend one of its coins, once for each such coin.
    pub fn rivals<'a>(&'a self, entry: &'a TxRecord) -> impl Iterator<Item = &'a TxRecord> {
        entry.inputs().flat_map(|coin| self.spenders(coin)).filter(|rival| rival.key != entry.key)
    }

    pub fn in_mempool(&self, entry: &TxRecord) -> bool {
        !entry.is_mined() && entry.txid().is_some_and(|txid| self.chain.mempool.contains(&txid))
    }

    /// Whether it is mined or could be, short of a reorg past finality or the return of a deposit
    /// that a person wrote off.
    pub fn is_live(&self, entry: &TxRecord) -> bool {
        match self.prospect(entry) {
            Prospect::Mined | Prospect::Minable | Prospect::Conflicted => true,
            Prospect::MissingInputs => entry.finality != Finality::WrittenOff,
            Prospect::Dead => false,
        }
    }

    pub fn prospect(&self, entry: &TxRecord) -> Prospect {
        if entry.is_mined() {
            return Prospect::Mined;
        }
        if entry.finality == Finality::Dead {
            return Prospect::Dead;
        }
        if let Some(&known) = self.prospects.borrow().get(&entry.key) {
            return known;
        }
        let by_wallet = entry.txid().map(|txid| self.chain.prospect_of(txid));
        let by_inputs = entry.inputs().map(|coin| self.prospect_of_spending(coin));
        let worst = by_inputs.chain(by_wallet).max().unwrap_or(Prospect::Minable);
        self.prospects.borrow_mut().insert(entry.key, worst);
        worst
    }

    /// The best that can become of an unmined transaction that spends this coin.
    pub fn prospect_of_spending(&self, coin: OutPoint) -> Prospect {
        let by_winner = match self.spenders(coin).find_map(|spender| spender.height) {
            Some(height) if self.chain.is_deep(Some(height), self.chain.finality) => Prospect::Dead,
            Some(_) => Prospect::Conflicted,
            None => Prospect::Minable,
        };
        let by_parent = match self.named(coin.txid) {
            Some(parent) => self.prospect(parent),
            None => self.chain.prospect_of(coin.txid),
        };
        by_winner.max(by_parent)
    }

    /// What has taken a coin of it or of an unmined ancestor, in a block or in the mempool. Other
    /// versions of its own batch count only once they are mined, since it may yet replace them.
    pub fn opponent<'a>(&'a self, entry: &'a TxRecord) -> Option<&'a TxRecord> {
        let (mut to_visit, mut visited) = (vec![entry], HashSet::new());
        while let Some(next) = to_visit.pop() {
            if next.is_mined() || self.in_mempool(next) || !visited.insert(next.key) {
                continue;
            }
            let is_sibling =
                |rival: &TxRecord| !entry.is_outside() && rival.batch() == entry.batch();
            let opposes = |rival: &&TxRecord| {
                rival.is_mined() || self.in_mempool(rival) && !is_sibling(rival)
            };
            if let Some(rival) = self.rivals(next).find(opposes) {
                return Some(rival);
            }
            to_visit.extend(next.inputs().filter_map(|coin| self.named(coin.txid)));
        }
        None
    }

    /// Whether no chain can hold both.
    pub fn excludes(&self, one: &TxRecord, other: &TxRecord) -> bool {
        let find = || self.clashes(self.lineage(one.inputs(), Some(one.key)), other.key);
        *self.exclusions.borrow_mut().entry((one.key, other.key)).or_insert_with(find)
    }

    /// The same for a new transaction with these inputs.
    pub fn would_exclude(&self, inputs: &[OutPoint], other: TxKey) -> bool {
        self.clashes(self.lineage(inputs.iter().copied(), None), other)
    }

    /// Whether, somewhere in the two ancestries, different transactions spend one coin.
    fn clashes(&self, ours: Lineage, other: TxKey) -> bool {
        let theirs = self.lineage(self.entry(other).inputs(), Some(other));
        ours.iter().any(|(coin, spender)| theirs.get(coin).is_some_and(|rival| rival != spender))
    }

    fn lineage(&self, inputs: impl Iterator<Item = OutPoint>, spender: Option<TxKey>) -> Lineage {
        let mut to_visit: Vec<_> = inputs.map(|coin| (coin, spender)).collect();
        let (mut spent, mut visited) = (HashMap::new(), HashSet::new());
        while let Some((coin, spender)) = to_visit.pop() {
            spent.insert(coin, spender);
            if let Some(parent) = self.named(coin.txid).filter(|parent| visited.insert(parent.key))
            {
                to_visit.extend(parent.inputs().map(|coin| (coin, Some(parent.key))));
            }
        }
        spent
    }
}

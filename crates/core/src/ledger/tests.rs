//! The graph's answers, against trying every chain.

use std::collections::HashSet;

use bitcoin::absolute::LockTime;
use bitcoin::hashes::Hash;
use bitcoin::transaction::Version;
use bitcoin::{OutPoint, Transaction, TxIn, Txid};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::model::Sat;

const TRANSACTIONS: usize = 8;

/// Each spends one or two of five deposits and of the earlier ones' outputs.
fn tangle(rng: &mut StdRng) -> Vec<TxRecord> {
    let mut coins: Vec<_> = (0..5).map(|vout| OutPoint::new(Txid::all_zeros(), vout)).collect();
    let entry = |number: usize| {
        let count = rng.random_range(1..=2);
        let input = coins
            .sample(rng, count)
            .map(|&previous_output| TxIn { previous_output, ..TxIn::default() });
        let lock_time = LockTime::from_consensus(number as u32);
        let transaction = Transaction {
            version: Version::TWO,
            lock_time,
            input: input.collect(),
            output: Vec::new(),
        };
        let txid = transaction.compute_txid();
        coins.extend([0, 1].map(|vout| OutPoint::new(txid, vout)));
        TxRecord {
            key: TxKey(number as i64),
            origin: Origin::Outside(txid, Outsider::default()),
            transaction,
            fee: Sat::ZERO,
            sweep_fee: Sat::ZERO,
            height: None,
            finality: Finality::Open,
            presence: Presence::Absent,

            payments: Vec::new(),
        }
    };
    (0..TRANSACTIONS).map(entry).collect()
}

/// Every set of them that one chain could hold, as bits.
fn chains(entries: &[TxRecord]) -> Vec<usize> {
    let is_valid = |&set: &usize| {
        let members = || entries.iter().filter(move |entry| set >> entry.key.0 & 1 == 1);
        let exists = |coin: OutPoint| {
            coin.txid == Txid::all_zeros()
                || members().any(|parent| parent.txid() == Some(coin.txid))
        };
        let mut spent = HashSet::new();
        members().flat_map(TxRecord::inputs).all(|coin| exists(coin) && spent.insert(coin))
    };
    (0..1 << TRANSACTIONS).filter(is_valid).collect()
}

#[test]
fn two_transactions_exclude_each_other_exactly_if_no_chain_holds_both() {
    let mut outcomes = HashSet::new();
    for seed in 0..200 {
        let entries = tangle(&mut StdRng::seed_from_u64(seed));
        let (chains, graph) = (chains(&entries), Graph::new(entries, Chain::default()));
        let is_possible = |set: usize| chains.iter().any(|chain| chain & set == set);
        let possible = || graph.entries().filter(|entry| is_possible(1 << entry.key.0));
        for (one, other) in possible().flat_map(|one| possible().map(move |other| (one, other))) {
            // A new transaction cannot be an ancestor of one that exists.
            if one.key > other.key {
                let can_share = is_possible(1 << one.key.0 | 1 << other.key.0);
                assert_eq!(
                    graph.would_exclude(&one.inputs().collect::<Vec<_>>(), other.key),
                    !can_share,
                    "seed {seed}"
                );
                assert_eq!(
                    [graph.excludes(one, other), graph.excludes(other, one)],
                    [!can_share; 2],
                    "seed {seed}"
                );
                outcomes.insert(can_share);
            }
        }
    }
    assert_eq!(outcomes.len(), 2);
}

#[test]
fn a_transaction_is_dead_exactly_if_no_chain_holds_it_beside_the_final_blocks() {
    let mut outcomes = HashSet::new();
    for seed in 0..200 {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut entries = tangle(&mut rng);
        let (chains, tip) = (chains(&entries), rng.random_range(5..=6));
        let mined = *chains.choose(&mut rng).unwrap();
        entries
            .iter_mut()
            .for_each(|entry| entry.height = (mined >> entry.key.0 & 1 == 1).then_some(1));
        let graph = Graph::new(entries, Chain { tip, finality: 6, ..Chain::default() });
        let is_possible = |set: usize| chains.iter().any(|chain| chain & set == set);
        for entry in
            graph.entries().filter(|entry| !entry.is_mined() && is_possible(1 << entry.key.0))
        {
            let expected = match (is_possible(mined | 1 << entry.key.0), tip) {
                (true, _) => Prospect::Minable,
                (false, 6) => Prospect::Dead,
                (false, _) => Prospect::Conflicted,
            };
            assert_eq!(graph.prospect(entry), expected, "seed {seed}");
            outcomes.insert(expected as u8);
        }
    }
    assert_eq!(outcomes.len(), 3);
}

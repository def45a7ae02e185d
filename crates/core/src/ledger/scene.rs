//! A ledger written as a few lines of text, for tables of cases.
//!
//! A line is `NAME: COINS -> OUTPUTS [PLACE]`, oldest transaction first.
//!
//! | Part | Is |
//! |---|---|
//! | Name | `A1`, `A2`: versions of batch A. In lower case, an outside transaction |
//! | Coins | A letter for a deposit, or `A1.change` |
//! | Outputs | `p1` for that payout's very output, `change`, or `other` |
//! | Place | `[mempool]`, `[mined]`, `[final]`, or none if it is absent |

use std::collections::BTreeMap;

use bitcoin::absolute::LockTime;
use bitcoin::hashes::Hash;
use bitcoin::transaction::Version;
use bitcoin::{OutPoint, Transaction, TxIn, TxOut, Txid};

use super::*;
use crate::model::{
    BatchState, Height, Method, Payee, Priority, Sat, ScriptKind, Timestamp, WalletCoin,
};

const TIP: Height = 100;
const FINALITY: u32 = 6;

pub struct Scene {
    pub ledger: Ledger,
    coins: BTreeMap<String, OutPoint>,
    names: Vec<String>,
}

fn payee(key: i64) -> Payee {
    let script = vec![key as u8].into();
    Payee { key: PayoutKey(key), script, amount: Sat(10_000), fee_borne: None }
}

fn payout_of(word: &str) -> Option<Payee> {
    word.strip_prefix('p')?.parse().ok().map(payee)
}

impl Scene {
    /// With its outside transactions booked, and settled.
    pub fn new(lines: &[&str]) -> Self {
        let (mut records, mut coins, mut names) = Default::default();
        let mut chain =
            Chain { tip: TIP, confirmations: 1, finality: FINALITY, ..Chain::default() };
        for line in lines {
            Vec::push(&mut names, add(line, &mut records, &mut coins, &mut chain));
        }
        let Records { mut entries, batches, payouts, .. } = records;
        let ledger = |entries: &[TxRecord]| {
            let (entries, batches, payouts) = (entries.to_vec(), batches.clone(), payouts.clone());
            Ledger::new(Records {
                entries,
                batches,
                payouts,
                chain: chain.clone(),
                ..Records::default()
            })
        };
        for Claim { tx, outputs } in ledger(&entries).claims() {
            let payment = |(payout, vout)| Payment { payout, vout, fee: Sat::ZERO };
            entries[tx.0 as usize].payments.extend(outputs.into_iter().map(payment));
        }
        let mut ledger = ledger(&entries);
        ledger.judge_all();
        Self { ledger, coins, names }
    }

    pub fn name_of(&self, txid: Txid) -> &str {
        &self.names[self.ledger.graph.named(txid).unwrap().key.0 as usize]
    }

    pub fn coin_name(&self, coin: OutPoint) -> &str {
        self.coins.iter().find(|(_, known)| **known == coin).unwrap().0
    }
}

/// Returns the transaction's name.
fn add(
    line: &str,
    records: &mut Records,
    coins: &mut BTreeMap<String, OutPoint>,
    chain: &mut Chain,
) -> String {
    let (name, rest) = line.split_once(": ").unwrap();
    let (spent, rest) = rest.split_once(" -> ").unwrap();
    let (paid, place) = rest.split_once(" [").unwrap_or((rest, ""));
    let initial = name.as_bytes()[0];
    let batch = initial.is_ascii_uppercase().then(|| BatchId(i64::from(initial - b'A') + 1));
    let input = |word: &str| {
        let deposit = OutPoint::new(Txid::hash(word.as_bytes()), 0);
        TxIn {
            previous_output: *coins.entry(word.to_owned()).or_insert(deposit),
            ..TxIn::default()
        }
    };
    let output = |word: &str| match payout_of(word) {
        Some(payee) => payee.output(),
        None => TxOut { value: Sat(5000).into(), script_pubkey: word.as_bytes().to_vec().into() },
    };
    let transaction = Transaction {
        version: Version::TWO,
        lock_time: LockTime::from_consensus(records.entries.len() as u32),
        input: spent.split(' ').map(input).collect(),
        output: paid.split(' ').map(output).collect(),
    };
    let (txid, outputs) = (transaction.compute_txid(), || (0..).zip(paid.split(' ')));
    let change = outputs().find(|(_, word)| *word == "change").map(|(vout, _)| vout);
    coins.extend(change.map(|vout| (format!("{name}.change"), OutPoint::new(txid, vout))));
    chain.mempool.extend((place == "mempool]").then_some(txid));
    let payment =
        |(vout, word)| Some(Payment { payout: payout_of(word)?.key, vout, fee: Sat(100) });
    let entry = TxRecord {
        key: TxKey(records.entries.len() as i64),
        origin: match batch {
            Some(batch) => Origin::Signed(batch, txid),
            None => Origin::Outside(
                txid,
                Outsider { own_vouts: change.into_iter().collect(), ..Outsider::default() },
            ),
        },
        transaction,
        fee: Sat(1000),
        sweep_fee: Sat::ZERO,
        height: match place {
            "mined]" => Some(TIP),
            "final]" => Some(TIP + 1 - FINALITY),
            _ => None,
        },
        finality: Finality::Open,
        presence: Presence::Absent,

        payments: outputs().filter_map(payment).filter(|_| batch.is_some()).collect(),
    };
    if let Some(id) = batch {
        sign(id, &entry, records);
    }
    records.entries.push(entry);
    name.to_owned()
}

/// What the store notes when a version is committed.
fn sign(id: BatchId, version: &TxRecord, records: &mut Records) {
    let batch = records.batches.entry(id).or_insert(BatchRecord {
        id,
        method: Method::Fallback,
        parent: None,
        created_at: Timestamp(0),
        is_recalled: false,
        bump: None,
        reason: None,
        coins: Vec::new(),
        status: BatchStatus::new(BatchState::Sent, version.txid(), version.fee),
    });
    for outpoint in version.inputs() {
        let coin = WalletCoin { outpoint, value: Sat(20_000), kind: ScriptKind::P2pkh.into() };
        batch.coins.extend((!batch.coins.contains(&coin)).then_some(coin));
    }
    for &payment in &version.payments {
        let record = PayoutRecord {
            payee: payee(payment.payout.0),
            priority: Priority::Normal,
            deadline: None,
            is_approved: false,
            is_transfer: false,
            is_automatic: false,
            bears_fee: false,
            last_batch: Some(id),
            blocks: BlockReasons::default(),
            held_by: None,
            is_cancelled: false,
            status: Status::Sent { batch: id, flight: Flight::of(version.txid(), payment) },
        };
        records.payouts.insert(payment.payout, record);
    }
}

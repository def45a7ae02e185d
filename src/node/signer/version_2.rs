//! The fields of BIP370, which spread a PSBT's unsigned transaction over its maps.

use bitcoin::absolute::{LOCK_TIME_THRESHOLD, LockTime};
use bitcoin::consensus::{Decodable, deserialize};
use bitcoin::{OutPoint, Sequence, Transaction, TxIn, TxOut, VarInt};

const TX_VERSION: u8 = 0x02;
const FALLBACK_LOCKTIME: u8 = 0x03;
const INPUT_COUNT: u8 = 0x04;
const OUTPUT_COUNT: u8 = 0x05;
const TX_MODIFIABLE: u8 = 0x06;
pub(super) const GLOBAL_FIELDS: [u8; 5] =
    [TX_VERSION, FALLBACK_LOCKTIME, INPUT_COUNT, OUTPUT_COUNT, TX_MODIFIABLE];

const PREVIOUS_TXID: u8 = 0x0e;
const OUTPUT_INDEX: u8 = 0x0f;
const SEQUENCE: u8 = 0x10;
const TIME_LOCKTIME: u8 = 0x11;
const HEIGHT_LOCKTIME: u8 = 0x12;
pub(super) const INPUT_FIELDS: [u8; 5] =
    [PREVIOUS_TXID, OUTPUT_INDEX, SEQUENCE, TIME_LOCKTIME, HEIGHT_LOCKTIME];

const AMOUNT: u8 = 0x03;
const SCRIPT: u8 = 0x04;
pub(super) const OUTPUT_FIELDS: [u8; 2] = [AMOUNT, SCRIPT];

/// Some of a map's entries whose key is a type alone.
#[derive(Default)]
pub(super) struct Fields<'a>(Vec<(u8, &'a [u8])>);

impl<'a> Fields<'a> {
    /// `None` if it has that key already.
    pub fn insert(&mut self, key: u8, value: &'a [u8]) -> Option<()> {
        self.bytes(key).is_none().then(|| self.0.push((key, value)))
    }

    pub fn has_any(&self, keys: &[u8]) -> bool {
        self.0.iter().any(|(key, _)| keys.contains(key))
    }

    fn bytes(&self, key: u8) -> Option<&'a [u8]> {
        self.0.iter().find(|field| field.0 == key).map(|field| field.1)
    }

    pub fn required<T: Decodable>(&self, key: u8) -> Option<T> {
        deserialize(self.bytes(key)?).ok()
    }

    /// `None` if it is malformed.
    pub fn optional<T: Decodable>(&self, key: u8) -> Option<Option<T>> {
        self.bytes(key).map(deserialize).transpose().ok()
    }
}

/// How many inputs and outputs the global map announces.
pub(super) fn counts(global: &Fields) -> Option<(usize, usize)> {
    let count = |key| usize::try_from(global.required::<VarInt>(key)?.0).ok();
    count(INPUT_COUNT).zip(count(OUTPUT_COUNT))
}

pub(super) fn transaction(
    global: &Fields,
    inputs: &[Fields],
    outputs: &[Fields],
) -> Option<Transaction> {
    let input = |fields: &Fields| {
        let coin = OutPoint::new(fields.required(PREVIOUS_TXID)?, fields.required(OUTPUT_INDEX)?);
        let sequence = fields.optional(SEQUENCE)?.unwrap_or(Sequence::MAX);
        Some(TxIn { previous_output: coin, sequence, ..TxIn::default() })
    };
    let output = |fields: &Fields| {
        let script_pubkey = fields.bytes(SCRIPT)?.to_vec().into();
        Some(TxOut { value: fields.required(AMOUNT)?, script_pubkey })
    };
    global.optional::<u8>(TX_MODIFIABLE)?;
    Some(Transaction {
        version: global.required(TX_VERSION)?,
        lock_time: LockTime::from_consensus(lock_time(global, inputs)?),
        input: inputs.iter().map(input).collect::<Option<_>>()?,
        output: outputs.iter().map(output).collect::<Option<_>>()?,
    })
}

/// The latest that any input needs, of the kind that all of them take. A height wins over a time.
fn lock_time(global: &Fields, inputs: &[Fields]) -> Option<u32> {
    let fallback = global.optional(FALLBACK_LOCKTIME)?.unwrap_or(0);
    let (mut heights, mut times) = (Vec::new(), Vec::new());
    for input in inputs.iter().filter(|input| input.has_any(&[HEIGHT_LOCKTIME, TIME_LOCKTIME])) {
        let (height, time) = (input.optional(HEIGHT_LOCKTIME)?, input.optional(TIME_LOCKTIME)?);
        height.is_none_or(|height| (1..LOCK_TIME_THRESHOLD).contains(&height)).then_some(())?;
        time.is_none_or(|time: u32| time >= LOCK_TIME_THRESHOLD).then_some(())?;
        heights.push(height);
        times.push(time);
    }
    let shared = [heights, times].into_iter().find(|all| all.iter().all(Option::is_some))?;
    Some(shared.into_iter().flatten().max().unwrap_or(fallback))
}

#[cfg(test)]
mod tests {
    use crate::node::signer::parse_returned;

    #[test]
    fn the_vectors_of_bip370_hold() {
        let vectors = include_str!("../../../tests/fixtures/bip370/vectors.tsv");
        for line in vectors.lines() {
            let [expected, case, psbt] = line.split('\t').collect::<Vec<_>>()[..] else {
                panic!("{line}")
            };
            let read =
                parse_returned(psbt.as_bytes().into()).map(|mut all| all.remove(0).unsigned_tx);
            match (expected, read) {
                ("invalid" | "no locktime", Err(_)) => {}
                ("valid", Ok(transaction)) => {
                    let spent =
                        "c85f81844094f9f0eec1e41f8d63e0a99e9f73dc725d7319871c9c4121d90a0b:0";
                    assert_eq!(transaction.input[0].previous_output.to_string(), spent, "{case}");
                    let amounts = transaction.output.iter().map(|output| output.value.to_sat());
                    assert!(amounts.eq([800_000_000, 199_998_859]), "{case}");
                }
                (lock_time, Ok(transaction)) => {
                    assert_eq!(transaction.lock_time.to_string(), lock_time, "{case}")
                }
                (_, Err(error)) => panic!("{case}: {error}"),
            }
        }
        assert_eq!(vectors.lines().count(), 48);
    }
}

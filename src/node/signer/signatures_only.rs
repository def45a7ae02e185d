//! Reads PSBTs and transactions within a bound on memory.
//!
//! Parsed, a PSBT can be twenty times its size, and most of it is the inputs' parents. Only
//! signatures are taken from a signer, so all else is passed over before the parser sees it.
//! One of version 2 is put into version 0 on the way.

use bitcoin::consensus::{Decodable, serialize};
use bitcoin::{Psbt, Transaction, VarInt};

use super::SignerError;
use super::version_2::{self, Fields, GLOBAL_FIELDS, INPUT_FIELDS, OUTPUT_FIELDS};

const MAGIC: &[u8] = b"psbt\xff";
/// BIP 174's key types: the unsigned transaction and the version.
const UNSIGNED_TX: u8 = 0x00;
const VERSION: u8 = 0xfb;
/// A partial signature, the two final scripts, and the two kinds of taproot signature.
const INPUT_KEYS: &[u8] = &[0x02, 0x07, 0x08, 0x13, 0x14];
/// No larger transaction is standard, even if it is all witness.
const MAX_TRANSACTION_BYTES: usize = 400_000;

/// What one file's items may take once parsed: some 25,000 signed inputs.
const MAX_PARSED_BYTES: usize = 64 << 20;
/// Roughly what the parser allocates for an input or an entry, for an output, and for a byte.
const PER_ENTRY: usize = 1024;
const PER_OUTPUT: usize = 256;
const PER_BYTE: usize = 5;

/// The PSBTs and transactions that these bytes hold, one after another.
pub(super) fn items(bytes: &[u8]) -> Result<Vec<Psbt>, SignerError> {
    let (mut reader, mut items) = (Reader { rest: bytes, parsed_bytes: 0 }, Vec::new());
    while !reader.rest.trim_ascii_start().is_empty() {
        let item = if reader.rest.starts_with(MAGIC) { reader.psbt() } else { reader.finished() };
        if reader.parsed_bytes > MAX_PARSED_BYTES {
            return Err(SignerError::TooMany);
        }
        items.push(item.ok_or(SignerError::Unreadable)?);
    }
    Ok(items)
}

/// A PSBT whose inputs are final.
pub(super) fn as_psbt(mut transaction: Transaction) -> Option<Psbt> {
    use std::mem::take;
    let signatures: Vec<_> = (transaction.input.iter_mut())
        .map(|input| (take(&mut input.script_sig), take(&mut input.witness)))
        .collect();
    let mut psbt = Psbt::from_unsigned_tx(transaction).ok()?;
    for (input, (script_sig, witness)) in psbt.inputs.iter_mut().zip(signatures) {
        input.final_script_sig = Some(script_sig).filter(|script| !script.is_empty());
        input.final_script_witness = Some(witness).filter(|witness| !witness.is_empty());
    }
    Some(psbt)
}

struct Reader<'a> {
    rest: &'a [u8],
    parsed_bytes: usize,
}

impl<'a> Reader<'a> {
    fn charge(&mut self, bytes: usize) -> Option<()> {
        self.parsed_bytes = self.parsed_bytes.saturating_add(bytes);
        (self.parsed_bytes <= MAX_PARSED_BYTES).then_some(())
    }

    fn charge_for(&mut self, inputs: usize, outputs: usize) -> Option<()> {
        self.charge(inputs.saturating_add(1).saturating_mul(PER_ENTRY))?;
        self.charge(outputs.saturating_mul(PER_OUTPUT))
    }

    fn finished(&mut self) -> Option<Psbt> {
        let mut head = self.rest.get(..MAX_TRANSACTION_BYTES).unwrap_or(self.rest);
        let before = head.len();
        let transaction = Transaction::consensus_decode(&mut head).ok()?;
        let length = self.rest.split_off(..before - head.len())?.len();
        self.charge(length * PER_BYTE)?;
        self.charge_for(transaction.input.len(), transaction.output.len())?;
        as_psbt(transaction)
    }

    fn psbt(&mut self) -> Option<Psbt> {
        self.rest.split_off(..MAGIC.len())?;
        // All of the version 0 that is made of it, from the end of its global map.
        let mut kept = Vec::new();
        let global =
            self.map(&[], &[&GLOBAL_FIELDS[..], &[UNSIGNED_TX, VERSION]].concat(), &mut kept)?;
        let given: Option<Transaction> = global.optional(UNSIGNED_TX)?;
        let (inputs, outputs) = match (global.optional(VERSION)?.unwrap_or(0_u32), &given) {
            (0, Some(given)) => (given.input.len(), given.output.len()),
            (2, None) => version_2::counts(&global)?,
            _ => return None,
        };
        self.charge_for(inputs, outputs)?;
        let inputs = (0..inputs).map(|_| self.map(INPUT_KEYS, &INPUT_FIELDS, &mut kept));
        let inputs: Vec<Fields> = inputs.collect::<Option<_>>()?;
        let outputs = (0..outputs).map(|_| self.map(&[], &OUTPUT_FIELDS, &mut kept));
        let outputs: Vec<Fields> = outputs.collect::<Option<_>>()?;
        let is_of_version_2 = global.has_any(&GLOBAL_FIELDS)
            || inputs.iter().any(|input| input.has_any(&INPUT_FIELDS))
            || outputs.iter().any(|output| output.has_any(&OUTPUT_FIELDS));
        let unsigned = match given {
            Some(_) if is_of_version_2 => return None,
            Some(given) => given,
            None => version_2::transaction(&global, &inputs, &outputs)?,
        };
        let value = serialize(&serialize(&unsigned));
        Psbt::deserialize(&[MAGIC, &[1, UNSIGNED_TX], &value, &kept].concat()).ok()
    }

    /// Copies a map's entries of the `wanted` types, and returns those whose keys are `named`.
    fn map(&mut self, wanted: &[u8], named: &[u8], kept: &mut Vec<u8>) -> Option<Fields<'a>> {
        let mut fields = Fields::default();
        loop {
            let start = self.rest;
            let Some((key_type, key_data)) = self.field()?.split_first() else {
                kept.push(0);
                return Some(fields);
            };
            let value = self.field()?;
            let entry = &start[..start.len() - self.rest.len()];
            if wanted.contains(key_type) {
                self.charge(PER_ENTRY)?;
                self.admit(entry)?;
                kept.extend(entry);
            } else if named.contains(key_type) && key_data.is_empty() {
                self.admit(entry)?;
                fields.insert(*key_type, value)?;
            }
        }
    }

    fn admit(&mut self, entry: &[u8]) -> Option<()> {
        (entry.len() <= MAX_TRANSACTION_BYTES).then_some(())?;
        self.charge(entry.len() * PER_BYTE)
    }

    fn field(&mut self) -> Option<&'a [u8]> {
        let length = VarInt::consensus_decode(&mut self.rest).ok()?.0;
        self.rest.split_off(..usize::try_from(length).ok()?)
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::absolute::LockTime;
    use bitcoin::transaction::Version;
    use bitcoin::{TxIn, TxOut, Witness};

    use super::*;

    fn signed(inputs: usize) -> Psbt {
        let input = TxIn { witness: Witness::from_slice(&[[7; 64]]), ..TxIn::default() };
        let (version, lock_time, output) = (Version::TWO, LockTime::ZERO, vec![TxOut::NULL]);
        as_psbt(Transaction { version, lock_time, input: vec![input; inputs], output }).unwrap()
    }

    #[test]
    fn all_but_the_signatures_is_passed_over() {
        let (bare, mut full) = (signed(2), signed(2));
        full.inputs[0].non_witness_utxo = Some(signed(9).unsigned_tx);
        full.inputs[1].witness_utxo = Some(TxOut::NULL);
        full.outputs[0].redeem_script = Some(vec![1; 99].into());
        assert_eq!(items(&full.serialize()).unwrap(), [bare]);
    }

    #[test]
    fn a_file_that_would_swell_is_refused_and_a_large_real_one_is_not() {
        let sweep = signed(1000).serialize();
        assert_eq!(items(&sweep.repeat(20)).unwrap().len(), 20);
        assert!(matches!(items(&sweep.repeat(40)), Err(SignerError::TooMany)));
        let announcing = |inputs: u64| {
            let count = serialize(&serialize(&VarInt(inputs)));
            items(
                &[MAGIC, b"\x01\xfb\x04\x02\0\0\0\x01\x05\x01\x01\x01\x04", &count, b"\0"].concat(),
            )
        };
        assert!(matches!(announcing(u64::MAX), Err(SignerError::TooMany)));
        assert!(matches!(announcing(1000), Err(SignerError::Unreadable)));
    }
}

//! Reads PSBTs and transactions within a bound on memory.
//!
//! Parsed, a PSBT can be twenty times its size, and most of it is the inputs' parents. Only
//! signatures are taken from a signer, so all else is passed over before the parser sees it.

use bitcoin::consensus::{Decodable, deserialize};
use bitcoin::{Psbt, Transaction, VarInt};

use super::SignerError;

const MAGIC: &[u8] = b"psbt\xff";
/// BIP 174's key types: the unsigned transaction and the version.
const UNSIGNED_TX: u8 = 0x00;
const GLOBAL_KEYS: &[u8] = &[UNSIGNED_TX, 0xfb];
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
        self.parsed_bytes += bytes;
        (self.parsed_bytes <= MAX_PARSED_BYTES).then_some(())
    }

    fn charge_for(&mut self, transaction: &Transaction) -> Option<()> {
        self.charge(
            (1 + transaction.input.len()) * PER_ENTRY + transaction.output.len() * PER_OUTPUT,
        )
    }

    fn finished(&mut self) -> Option<Psbt> {
        let mut head = self.rest.get(..MAX_TRANSACTION_BYTES).unwrap_or(self.rest);
        let before = head.len();
        let transaction = Transaction::consensus_decode(&mut head).ok()?;
        let length = self.rest.split_off(..before - head.len())?.len();
        self.charge(length * PER_BYTE)?;
        self.charge_for(&transaction)?;
        as_psbt(transaction)
    }

    fn psbt(&mut self) -> Option<Psbt> {
        let mut kept = self.rest.split_off(..MAGIC.len())?.to_vec();
        let unsigned = self.map(GLOBAL_KEYS, &mut kept)??;
        let transaction: Transaction = deserialize(unsigned).ok()?;
        self.charge_for(&transaction)?;
        transaction.input.iter().try_for_each(|_| self.map(INPUT_KEYS, &mut kept).map(drop))?;
        transaction.output.iter().try_for_each(|_| self.map(&[], &mut kept).map(drop))?;
        Psbt::deserialize(&kept).ok()
    }

    /// Copies a map's entries of the `wanted` types. Returns the unsigned transaction, if that is one.
    fn map(&mut self, wanted: &[u8], kept: &mut Vec<u8>) -> Option<Option<&'a [u8]>> {
        let mut unsigned = None;
        loop {
            let start = self.rest;
            let Some(key_type) = self.field()?.first() else {
                kept.push(0);
                return Some(unsigned);
            };
            let value = self.field()?;
            if wanted.contains(key_type) {
                let entry = &start[..start.len() - self.rest.len()];
                (value.len() <= MAX_TRANSACTION_BYTES).then_some(())?;
                self.charge(PER_ENTRY + entry.len() * PER_BYTE)?;
                kept.extend(entry);
                unsigned = unsigned.or((*key_type == UNSIGNED_TX).then_some(value));
            }
        }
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
    }
}

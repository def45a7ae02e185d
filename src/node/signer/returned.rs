//! Reads what signers hand back.

use bitcoin::base64::Engine;
use bitcoin::base64::prelude::BASE64_STANDARD_NO_PAD;
use bitcoin::consensus::Decodable;
use bitcoin::hex::FromHex;
use bitcoin::{Psbt, Transaction};

use super::SignerError;

const MAGIC: &[u8] = b"psbt\xff";
const BASE64_MAGIC: &str = "cHNidP8";
/// How a PSBT begins in hex, and how a transaction of payoutd's version does.
const HEX_OPENINGS: [&str; 2] = ["70736274ff", "02000000"];
const TXID_CHARS: usize = 64;
const MAX_ITEMS: usize = 10_000;

/// Every PSBT and transaction in a file, be it binary, base64, hex or a node's JSON. A transaction
/// becomes a PSBT whose inputs are final.
pub fn parse_returned(bytes: &[u8]) -> Result<Vec<Psbt>, SignerError> {
    let binary = || items(bytes);
    let text = || items(&decoded(&crate::files::decode(bytes).ok()?)?);
    binary().or_else(text).filter(|items| !items.is_empty()).ok_or(SignerError::Unreadable)
}

fn items(mut bytes: &[u8]) -> Option<Vec<Psbt>> {
    let mut items = Vec::new();
    while !bytes.trim_ascii().is_empty() && items.len() < MAX_ITEMS {
        let mut item = if bytes.starts_with(MAGIC) {
            Psbt::deserialize_from_reader(&mut bytes).ok()?
        } else {
            as_psbt(Transaction::consensus_decode(&mut bytes).ok()?)?
        };
        // Only signatures are taken from it, and these are most of its size.
        item.inputs.iter_mut().for_each(|input| input.non_witness_utxo = None);
        items.push(item);
    }
    bytes.trim_ascii().is_empty().then_some(items)
}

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

fn opens_hex(word: &str) -> bool {
    let opens =
        |start: &str| word.get(..start.len()).is_some_and(|s| s.eq_ignore_ascii_case(start));
    HEX_OPENINGS.into_iter().any(opens)
}

/// The bytes of each item of the text, one after another.
fn decoded(text: &str) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    if text.trim_start().starts_with(['{', '[', '"']) {
        let is_item =
            |s: &&str| s.starts_with(BASE64_MAGIC) || opens_hex(s) && s.len() > TXID_CHARS;
        for string in text.split('"').filter(is_item) {
            append(&mut bytes, &string.replace("\\n", "").replace('\\', ""))?;
        }
        return Some(bytes);
    }
    // Lines may be wrapped, so an item runs on until the next one opens.
    let (mut item, mut is_base64) = (String::new(), false);
    let is_armour = |line: &&str| line.starts_with("-----");
    for word in text.lines().filter(|line| !is_armour(line)).flat_map(str::split_whitespace) {
        if opens_hex(word) && std::mem::take(&mut is_base64) {
            append(&mut bytes, &std::mem::take(&mut item))?;
        }
        is_base64 |= word.contains(BASE64_MAGIC);
        item += word;
    }
    append(&mut bytes, &item)?;
    Some(bytes)
}

/// Decodes any hex at the start, and then each PSBT in base64.
fn append(bytes: &mut Vec<u8>, text: &str) -> Option<()> {
    // With the byte that follows the magic, which cannot turn up by chance.
    let starts = text.match_indices("cHNidP8B").map(|(start, _)| start);
    let bounds: Vec<usize> = starts.take(MAX_ITEMS).chain([text.len()]).collect();
    bytes.extend(Vec::from_hex(&text[..bounds[0]]).ok()?);
    bounds.windows(2).try_for_each(|item| {
        BASE64_STANDARD_NO_PAD.decode_vec(text[item[0]..item[1]].trim_end_matches('='), bytes).ok()
    })
}

#[cfg(test)]
mod tests {
    use bitcoin::absolute::LockTime;
    use bitcoin::consensus::encode::{serialize, serialize_hex};
    use bitcoin::transaction::Version;
    use bitcoin::{TxIn, TxOut, Witness};

    use super::*;

    #[test]
    fn every_form_gives_the_same_signatures() {
        let input = vec![TxIn { witness: Witness::from_slice(&[[7; 64]]), ..TxIn::default() }];
        let (version, lock_time, output) = (Version::TWO, LockTime::ZERO, vec![TxOut::NULL]);
        let finished = Transaction { version, lock_time, input, output };
        let psbt = as_psbt(finished.clone()).unwrap();
        let (hex, raw) = (psbt.serialize_hex(), serialize_hex(&finished));
        let wrapped =
            |text: &str| text.as_bytes().chunks(64).collect::<Vec<_>>().join(&b"\r\n"[..]);
        for (count, file) in [
            (1, psbt.serialize()),
            (1, serialize(&finished)),
            (3, [psbt.serialize(), serialize(&finished), psbt.serialize(), b"\n".into()].concat()),
            (1, wrapped(&psbt.to_string())),
            (1, wrapped(&hex.to_uppercase())),
            (1, format!("\u{feff}{raw}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect()),
            (2, format!("{psbt}{psbt}").into()),
            (5, format!("{psbt}\n{raw}\n\n{hex} {psbt}\n{hex}").into()),
            (2, format!(r#"{{"psbt": "{psbt}", "complete": true, "hex": "{raw}"}}"#).into()),
        ] {
            assert_eq!(parse_returned(&file).unwrap(), vec![psbt.clone(); count], "{file:?}");
        }
        for file in ["", "{}", "hello", &raw[..100], &format!("{psbt}\n{}", &hex[..80])] {
            assert!(parse_returned(file.as_bytes()).is_err(), "{file}");
        }
    }
}

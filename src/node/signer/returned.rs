//! Reads what signers hand back.

use std::borrow::Cow;

use bitcoin::Psbt;
use bitcoin::base64::prelude::BASE64_STANDARD_NO_PAD;
use bitcoin::base64::{self, Engine};
use bitcoin::hex::HexToBytesIter;
use serde_json::Value;

use super::SignerError;
use super::signatures_only::items;
use crate::model::quoted;

const BASE64_MAGIC: &str = "cHNidP";
/// What follows that if the first key is a type alone, or an xpub, as it may be in version 2.
const BASE64_FIRST_KEYS: [&str; 2] = ["8B", "9P"];
/// No report of an error is larger.
const MAX_ERROR_BYTES: usize = 64 << 10;
/// How a PSBT begins, and how a transaction of payoutd's version does.
const OPENINGS: [&[u8]; 2] = [b"psbt\xff", b"\x02\0\0\0"];
const HEX_OPENINGS: [&str; 2] = ["70736274ff", "02000000"];
const TXID_CHARS: usize = 64;
const MAX_ITEMS: usize = 100_000;

/// The signatures of every PSBT and transaction in a file, be it binary, base64, hex or a node's
/// JSON. A transaction becomes a PSBT whose inputs are final.
pub fn parse_returned(file: Vec<u8>) -> Result<Vec<Psbt>, SignerError> {
    reported_error(&file)?;
    let found = items(&binary(file).ok_or(SignerError::Unreadable)?)?;
    if found.is_empty() { Err(SignerError::Unreadable) } else { Ok(found) }
}

/// The bytes of each item of the file, one after another.
fn binary(file: Vec<u8>) -> Option<Vec<u8>> {
    if OPENINGS.iter().any(|opening| file.starts_with(opening)) {
        return Some(file);
    }
    let lines = item_lines(&text_of(&file)?)?;
    // A file may be huge, so no more than two forms of it are held at once.
    drop(file);
    let mut bytes = Vec::with_capacity(base64::decoded_len_estimate(lines.len()));
    lines.lines().try_for_each(|line| append(&mut bytes, line))?;
    Some(bytes)
}

/// Fails with the signer's own words if its answer is an error in JSON, as HWI's and the node's are.
pub(super) fn reported_error(bytes: &[u8]) -> Result<(), SignerError> {
    let text = text_of(bytes.get(..MAX_ERROR_BYTES).unwrap_or(bytes)).unwrap_or_default();
    let answer: Value = serde_json::from_str(&text).unwrap_or_default();
    let (message, code) = match &answer["error"] {
        Value::Object(error) => (error.get("message"), error.get("code")),
        error => (Some(error), answer.get("code")),
    };
    let Some(message) = message.and_then(Value::as_str) else { return Ok(()) };
    let code = code.and_then(Value::as_i64).map(|code| format!(" (code {code})"));
    Err(SignerError::Reported(quoted(message) + &code.unwrap_or_default()))
}

/// Only UTF-16, as PowerShell writes it, needs a copy.
fn text_of(bytes: &[u8]) -> Option<Cow<'_, str>> {
    match bytes.iter().take(4).any(|&byte| byte == 0) {
        true => crate::files::decode(bytes).ok().map(Cow::Owned),
        false => Some(str::from_utf8(bytes).ok()?.trim_start_matches('\u{feff}').into()),
    }
}

fn opens_hex(word: &str) -> bool {
    let opens =
        |start: &str| word.get(..start.len()).is_some_and(|s| s.eq_ignore_ascii_case(start));
    HEX_OPENINGS.into_iter().any(opens)
}

/// The text's hex and base64 alone, in lines that no item reaches across.
fn item_lines(text: &str) -> Option<String> {
    let mut lines = String::with_capacity(text.len());
    let mut push = |piece: &str| piece.is_ascii().then(|| lines.push_str(piece));
    if text.trim_start().starts_with(['{', '[', '"']) {
        let is_item =
            |s: &&str| s.starts_with(BASE64_MAGIC) || opens_hex(s) && s.len() > TXID_CHARS;
        for string in text.split('"').filter(is_item) {
            let pieces = string.split("\\n").flat_map(|line| line.split('\\'));
            pieces.chain(["\n"]).try_for_each(&mut push)?;
        }
        return Some(lines);
    }
    // Lines may be wrapped, so an item runs on until the next one opens.
    let mut is_base64 = false;
    let is_armour = |line: &&str| line.starts_with("-----");
    for word in
        text.split(['\n', '\r']).filter(|line| !is_armour(line)).flat_map(str::split_whitespace)
    {
        if opens_hex(word) && std::mem::take(&mut is_base64) {
            push("\n")?;
        }
        is_base64 |= base64_starts(word).next().is_some();
        push(word)?;
    }
    Some(lines)
}

/// Within the text the byte that follows the magic counts too, so that none turns up by chance.
fn base64_starts(text: &str) -> impl Iterator<Item = usize> {
    text.match_indices(BASE64_MAGIC).map(|(start, _)| start).filter(|&start| {
        let rest = &text[start + BASE64_MAGIC.len()..];
        start == 0 || BASE64_FIRST_KEYS.iter().any(|key| rest.starts_with(key))
    })
}

/// Decodes any hex at the start, and then each PSBT in base64.
fn append(bytes: &mut Vec<u8>, text: &str) -> Option<()> {
    let bounds: Vec<usize> = base64_starts(text).take(MAX_ITEMS).chain([text.len()]).collect();
    for byte in HexToBytesIter::new(&text[..bounds[0]]).ok()? {
        bytes.push(byte.ok()?);
    }
    bounds.windows(2).try_for_each(|item| {
        BASE64_STANDARD_NO_PAD.decode_vec(text[item[0]..item[1]].trim_end_matches('='), bytes).ok()
    })
}

#[cfg(test)]
mod tests {
    use bitcoin::absolute::LockTime;
    use bitcoin::consensus::encode::{serialize, serialize_hex};
    use bitcoin::transaction::Version;
    use bitcoin::{Transaction, TxIn, TxOut, Witness};

    use super::super::signatures_only::as_psbt;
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
            assert_eq!(
                parse_returned(file.clone()).unwrap(),
                vec![psbt.clone(); count],
                "{file:?}"
            );
        }
        for file in ["", "{}", "hello", &raw[..100], &format!("{psbt}\n{}", &hex[..80])] {
            assert!(parse_returned(file.into()).is_err(), "{file}");
        }
    }
}

//! Private keys that were pasted by mistake, and must not be repeated or stored.

use bitcoin::base58;

const HIDDEN: &str = "[hidden, as it may be a private key]";
/// The lengths of a WIF key, uncompressed and compressed, and of an extended key.
const KEY_CHARS: [usize; 3] = [51, 52, 111];
/// No address that mixes upper and lower case is this long.
const SUSPECT_CHARS: usize = 40;
const SEED_WORDS: usize = 12;

fn is_boundary(c: char) -> bool {
    !c.is_ascii_alphanumeric()
}

/// The text without whatever resembles a private key, even one that is mistyped or cut short.
pub fn redacted(text: &str) -> String {
    if is_seed_phrase(text) {
        return HIDDEN.to_owned();
    }
    let mut shown = String::with_capacity(text.len());
    for piece in text.split_inclusive(is_boundary) {
        let word = piece.trim_end_matches(is_boundary);
        shown.push_str(if resembles_key(word) { HIDDEN } else { word });
        shown.push_str(&piece[word.len()..]);
    }
    shown
}

fn resembles_key(word: &str) -> bool {
    let has = |test: fn(&u8) -> bool| word.as_bytes().iter().any(test);
    let is_mixed_case = has(u8::is_ascii_lowercase) && has(u8::is_ascii_uppercase);
    let is_extended = word.get(1..4).is_some_and(|mark| mark.eq_ignore_ascii_case("prv"));
    let is_wif = KEY_CHARS.contains(&word.len())
        && word.starts_with(['5', '9', 'K', 'k', 'L', 'l', 'C', 'c']);
    word.len() >= SUSPECT_CHARS && (is_mixed_case || is_extended || is_wif)
}

pub(super) fn is_seed_phrase(text: &str) -> bool {
    let is_word =
        |word: &str| (3..=8).contains(&word.len()) && word.bytes().all(|b| b.is_ascii_lowercase());
    text.split_whitespace().all(is_word) && text.split_whitespace().count() >= SEED_WORDS
}

/// Whether a word of the text begins or ends with a WIF or extended private key. The checksum must
/// hold, so that no honest id or label is refused.
pub(super) fn holds_private_key(text: &str) -> bool {
    let is_key = |candidate: &str| match base58::decode_check(candidate).as_deref() {
        Ok([0x80 | 0xef, key @ ..]) => matches!(key.len(), 32 | 33),
        // Where an extended public key has 2 or 3.
        Ok(extended) => extended.len() == 78 && extended[45] == 0,
        Err(_) => false,
    };
    let has_key = |word: &str| {
        let mut lengths = KEY_CHARS.into_iter().filter(|&length| length <= word.len());
        lengths.any(|length| is_key(&word[..length]) || is_key(&word[word.len() - length..]))
    };
    text.split(is_boundary).filter(|word| resembles_key(word)).any(has_key)
}

#[cfg(test)]
mod tests {
    use bitcoin::bip32::{Xpriv, Xpub};
    use bitcoin::secp256k1::Secp256k1;
    use bitcoin::{Network, PrivateKey};

    use super::*;
    use crate::model::quoted;

    #[test]
    fn keys_are_found_and_hidden_wherever_they_stand() {
        let xprv = Xpriv::new_master(Network::Bitcoin, &[7; 32]).unwrap();
        let wif = PrivateKey::new(xprv.private_key, Network::Regtest);
        let old = PrivateKey::new_uncompressed(xprv.private_key, Network::Bitcoin);
        for key in [xprv.to_string(), wif.to_wif(), old.to_wif()] {
            let late = format!("{} {key}", "-".repeat(80));
            for text in [key.clone(), format!("wpkh({key}/0/*)"), format!("a?b=%20{key}"), late] {
                assert!(holds_private_key(&text), "{text}");
                assert!(!quoted(&text).contains(&key[4..12]), "{text}");
            }
            for damaged in [&key[..45], &key[1..], &key.to_lowercase()] {
                assert_eq!(redacted(damaged), HIDDEN);
            }
        }
        assert_eq!(redacted(&"abandon ".repeat(12)), HIDDEN);
        assert!(!holds_private_key(&Xpub::from_priv(&Secp256k1::new(), &xprv).to_string()));
        let harmless =
            "é 1BitcoinEaterAddressDontSendf59kuE, bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4";
        assert_eq!(redacted(harmless), harmless);
    }
}

//! Where a payout goes.

use bitcoin::{Address, AddressType, Network, base58, bech32};

use super::secret::{holds_private_key, is_seed_phrase};
use super::uri::Uri;
use super::{AddressError, ForeignKind, Sat, quoted};

/// Room for a Lightning invoice and an offer beside the address.
const MAX_URI_BYTES: usize = 8192;

/// An address, with what its URI says, if it came in one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Destination {
    pub address: Address,
    pub amount: Option<Sat>,
    pub label: Option<String>,
}

/// The script in hex, if it has no address.
pub fn address_or_hex(script: &bitcoin::Script, network: Network) -> String {
    Address::from_script(script, network)
        .map_or_else(|_| script.to_hex_string(), |it| it.to_string())
}

impl Destination {
    pub fn parse(text: &str, network: Network) -> Result<Self, AddressError> {
        let text = text.trim();
        if text.len() > MAX_URI_BYTES {
            return Err(AddressError::Malformed(quoted(text)));
        }
        let Some(uri) = Uri::parse(text).transpose()? else {
            return Ok(Self { address: payable(text, network)?, amount: None, label: None });
        };
        let mut refusal = uri.other_way.map(|kind| AddressError::Unsupported(quoted(text), kind));
        let mut first = None;
        for address in &uri.addresses {
            match payable(address, network) {
                Ok(address) => first = first.or(Some(address)),
                // Another of its addresses may do, while a damaged one discredits the whole URI.
                Err(error @ AddressError::Unsupported(..)) => refusal = Some(error),
                Err(error) => return Err(error),
            }
        }
        let address = first.ok_or(refusal.unwrap_or(AddressError::NoAddress))?;
        Ok(Self { address, amount: uri.amount, label: uri.label })
    }
}

fn payable(text: &str, network: Network) -> Result<Address, AddressError> {
    let unsupported = |kind| AddressError::Unsupported(quoted(text), kind);
    let Ok(address) = text.parse::<Address<_>>() else {
        let is_raw_key = text.len() == 64 && is_hex(text);
        return Err(if is_raw_key || holds_private_key(text) || is_seed_phrase(text) {
            AddressError::PrivateKey
        } else {
            foreign_kind(text).map_or_else(|| AddressError::Malformed(quoted(text)), unsupported)
        });
    };
    let address = (address.require_network(network))
        .map_err(|_| AddressError::WrongNetwork(quoted(text), network))?;
    match address.address_type() {
        None => Err(unsupported(ForeignKind::FutureWitness)),
        Some(AddressType::P2a) => Err(unsupported(ForeignKind::Anchor)),
        Some(_) => Ok(address),
    }
}

fn is_hex(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// What a text is that is not a Bitcoin address. `None` if it is damaged or unknown.
fn foreign_kind(text: &str) -> Option<ForeignKind> {
    const LONGEST_BASE58: usize = 120;
    let lower = text.to_lowercase();
    let opens_with = |starts: &[&str]| starts.iter().any(|start| lower.starts_with(start));
    if opens_with(&["lightning:", "lnbc", "lntb", "lno1", "lnurl"]) {
        return Some(ForeignKind::Lightning);
    }
    if lower.split_once('@').is_some_and(|(_, domain)| domain.contains('.')) {
        return Some(ForeignKind::Name);
    }
    if opens_with(&["bitcoincash:"])
        || lower.strip_prefix("0x").is_some_and(|h| h.len() == 40 && is_hex(h))
    {
        return Some(ForeignKind::OtherCoin);
    }
    if let Ok((prefix, _)) = bech32::decode(text) {
        return match prefix.to_lowercase().as_str() {
            "sp" | "tsp" | "sprt" => Some(ForeignKind::SilentPayment),
            // Such as a taproot address with the checksum of version 0.
            "bc" | "tb" | "bcrt" => None,
            _ => Some(ForeignKind::OtherCoin),
        };
    }
    match (text.len() <= LONGEST_BASE58).then(|| base58::decode_check(text).ok())??.len() {
        81 => Some(ForeignKind::PaymentCode),
        78 => Some(ForeignKind::ExtendedKey),
        21 | 22 => Some(ForeignKind::OtherCoin),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::AddressError::*;
    use super::*;

    const ADDRESS: &str = "bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4";
    const FUTURE: &str = "bc1sw50qgdz25j";

    fn parse(text: &str) -> Result<Destination, AddressError> {
        Destination::parse(text, Network::Bitcoin)
    }

    #[test]
    fn spellings_give_one_address() {
        for text in [
            format!("BITCOIN:{}?label=x&AMOUNT=0.29", ADDRESS.to_uppercase()),
            format!("bitcoin:?amount=.29&bc={FUTURE}&bc={ADDRESS}&pop=app%3a"),
            format!("bitcoin:{ADDRESS}?lightning=lnbc1&sp=sp1q&req-amount=0.29&new=1&new=2"),
        ] {
            let uri = parse(&text).unwrap();
            assert_eq!((&*uri.address.to_string(), uri.amount), (ADDRESS, Some(Sat(29_000_000))));
        }
    }

    #[test]
    fn each_fault_has_its_cause() {
        let with = |query: &str| parse(&format!("bitcoin:{ADDRESS}?{query}"));
        assert!(matches!(parse(&ADDRESS.replace("t4", "t5")), Err(Malformed(_))));
        assert!(matches!(Destination::parse(ADDRESS, Network::Regtest), Err(WrongNetwork(..))));
        assert!(matches!(with("req-pop=app%3a"), Err(Required(_))));
        assert!(matches!(with("amount=1e3"), Err(NotDecimal(_))));
        assert!(matches!(with("amount=1,000"), Err(NotDecimal(_))));
        assert_eq!(with("amount=1&Amount=1"), Err(Repeated("amount")));
        assert_eq!(with("label=a&label=b"), Err(Repeated("label")));
        assert_eq!(parse("bitcoin:?amount=1"), Err(NoAddress));
        assert_eq!(parse(&base58::encode_check(&[0x80; 33])), Err(PrivateKey));
    }

    #[test]
    fn a_valid_destination_of_another_kind_is_named() {
        let bech32m = |prefix, length| {
            let prefix = bech32::Hrp::parse(prefix).unwrap();
            bech32::encode::<bech32::Bech32m>(prefix, &vec![2; length]).unwrap()
        };
        for (text, kind) in [
            (bech32m("sp", 67), ForeignKind::SilentPayment),
            (bech32m("ltc", 33), ForeignKind::OtherCoin),
            (base58::encode_check(&[0x47; 81]), ForeignKind::PaymentCode),
            (FUTURE.to_owned(), ForeignKind::FutureWitness),
            ("bc1pfeessrawgf".to_owned(), ForeignKind::Anchor),
            ("bitcoin:?lno=lno1x".to_owned(), ForeignKind::Lightning),
            ("₿pay@example.com".to_owned(), ForeignKind::Name),
        ] {
            assert!(matches!(parse(&text), Err(Unsupported(_, found)) if found == kind), "{text}");
        }
    }
}

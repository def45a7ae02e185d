//! Addresses and `bitcoin:` URIs.

use bitcoin::{Address, Network};
use percent_encoding::percent_decode_str;

use super::{AmountError, Sat, Unit, quoted};

const MAX_URI_BYTES: usize = 2048;

/// Where a payout goes, and the amount that its URI asks for, if any.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Destination {
    pub address: Address,
    pub amount: Option<Sat>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum AddressError {
    #[error("address {0} is invalid: its checksum or format is wrong; copy it again")]
    Malformed(String),
    #[error("address {0} is for another network; this wallet pays on {1}")]
    WrongNetwork(String, Network),
    #[error("address {0} is of a type that anyone could spend from; ask for a standard address")]
    NotStandard(String),
    #[error("the URI requires {0}, which payoutd does not support; use the plain address")]
    Required(String),
    #[error("the URI gives an amount twice; keep one")]
    TwoAmounts,
    #[error("in the URI, {0}")]
    Amount(#[from] AmountError),
}

impl Destination {
    pub fn parse(text: &str, network: Network) -> Result<Self, AddressError> {
        let text = text.trim();
        let malformed = || AddressError::Malformed(quoted(text));
        if text.len() > MAX_URI_BYTES {
            return Err(malformed());
        }
        let (address, query) = match text.split_once(':') {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("bitcoin") => {
                let rest = rest.strip_prefix("//").unwrap_or(rest);
                rest.split_once('?').unwrap_or((rest, ""))
            }
            _ => (text, ""),
        };
        let address = (address.parse::<Address<_>>().map_err(|_| malformed())?)
            .require_network(network)
            .map_err(|_| AddressError::WrongNetwork(quoted(address), network))?;
        if matches!(address.address_type(), None | Some(bitcoin::AddressType::P2a)) {
            return Err(AddressError::NotStandard(quoted(text)));
        }
        Ok(Self { address, amount: amount_in_query(query)? })
    }
}

fn amount_in_query(query: &str) -> Result<Option<Sat>, AddressError> {
    let mut amount = None;
    for parameter in query.split('&') {
        let (key, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        let key = percent_decode_str(key).decode_utf8_lossy().to_lowercase();
        if key.starts_with("req-") {
            return Err(AddressError::Required(quoted(&key)));
        }
        if key == "amount" {
            let value = Sat::parse_in(&percent_decode_str(value).decode_utf8_lossy(), Unit::Btc)?;
            if amount.replace(value).is_some() {
                return Err(AddressError::TwoAmounts);
            }
        }
    }
    Ok(amount)
}

#[cfg(test)]
mod tests {
    use super::*;

    const ADDRESS: &str = "bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4";

    fn parse(text: &str) -> Result<Destination, AddressError> {
        Destination::parse(text, Network::Bitcoin)
    }

    #[test]
    fn spellings_give_one_address() {
        let uri =
            parse(&format!("BITCOIN:{}?label=x&amount=0.29", ADDRESS.to_uppercase())).unwrap();
        assert_eq!(uri.address.to_string(), ADDRESS);
        assert_eq!(uri.amount, Some(Sat(29_000_000)));
    }

    #[test]
    fn each_fault_has_its_cause() {
        use AddressError::*;
        assert!(matches!(parse(&ADDRESS.replace("t4", "t5")), Err(Malformed(_))));
        assert!(matches!(Destination::parse(ADDRESS, Network::Regtest), Err(WrongNetwork(..))));
        assert!(matches!(parse("bc1sw50qgdz25j"), Err(NotStandard(_))));
        assert!(matches!(parse("bc1pfeessrawgf"), Err(NotStandard(_))));
        assert!(matches!(parse(&format!("bitcoin:{ADDRESS}?req-x=1")), Err(Required(_))));
        assert_eq!(parse(&format!("bitcoin:{ADDRESS}?amount=1&amount=2")), Err(TwoAmounts));
    }
}

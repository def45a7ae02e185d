//! Why some text is no place that a payout can go to.

use bitcoin::Network;

use super::AmountError;

/// A destination that is valid somewhere, but that payoutd does not pay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub enum ForeignKind {
    #[strum(to_string = "a silent payment address")]
    SilentPayment,
    #[strum(to_string = "a Lightning request")]
    Lightning,
    #[strum(to_string = "a BIP353 name or a Lightning address")]
    Name,
    #[strum(to_string = "a BIP47 payment code")]
    PaymentCode,
    #[strum(to_string = "an extended public key")]
    ExtendedKey,
    #[strum(to_string = "an address of another coin or protocol")]
    OtherCoin,
    #[strum(to_string = "of a future witness version or length, so anyone could spend from it")]
    FutureWitness,
    #[strum(to_string = "the pay-to-anchor address, so anyone could spend from it")]
    Anchor,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum AddressError {
    #[error("address {0} is invalid: its checksum or format is wrong; copy it again")]
    Malformed(String),
    #[error("address {0} is for another network; this wallet pays on {1}")]
    WrongNetwork(String, Network),
    #[error("{0} is {1}; payoutd does not pay this kind, so ask for a standard on-chain address")]
    Unsupported(String, ForeignKind),
    #[error(
        "the address looks like a private key, so it is not repeated here; treat that key as exposed, and give an address"
    )]
    PrivateKey,
    #[error("the URI holds no address; ask for one that does")]
    NoAddress,
    #[error("the URI requires {0}, which payoutd does not support; use the plain address")]
    Required(String),
    #[error("the URI gives its {0} twice; keep one")]
    Repeated(&'static str),
    #[error("the URI's amount {0} is not in decimal BTC; write it like 0.01")]
    NotDecimal(String),
    #[error("in the URI, {0}")]
    Amount(#[from] AmountError),
}

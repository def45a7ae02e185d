//! How a person names a deposit.

use std::fmt;
use std::str::FromStr;

use bitcoin::{OutPoint, Txid};

use super::quoted;

/// One output, or without `vout` all that a transaction pays to the wallet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CoinName {
    pub txid: Txid,
    pub vout: Option<u32>,
}

impl From<OutPoint> for CoinName {
    fn from(OutPoint { txid, vout }: OutPoint) -> Self {
        Self { txid, vout: Some(vout) }
    }
}

impl FromStr for CoinName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = match text.split_once(':') {
            Some(_) => text.parse::<OutPoint>().ok().map(Self::from),
            None => text.parse().ok().map(|txid| Self { txid, vout: None }),
        };
        name.ok_or_else(|| {
            format!("{} is no coin; give a whole txid, with or without :VOUT", quoted(text))
        })
    }
}

impl fmt::Display for CoinName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.txid.fmt(f)?;
        self.vout.map_or(Ok(()), |vout| write!(f, ":{vout}"))
    }
}

//! Payouts: what a client asks for, and the states that it passes through.

use std::fmt;
use std::ops::Index;
use std::str::FromStr;

use bitcoin::{Address, Network, ScriptBuf, TxOut};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::secret::holds_private_key;
use super::text::is_unprintable;
use super::{AddressError, Destination, Sat, quoted};

const MAX_ID_BYTES: usize = 128;
const MAX_METADATA_BYTES: usize = 1024;

/// The client's name for a payout, which makes submitting it twice harmless.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PayoutId(String);

/// A payout's place in the order of arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, utoipa::ToSchema)]
pub struct PayoutKey(pub i64);

#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    utoipa::ToSchema,
    clap::ValueEnum,
    strum::Display,
    strum::EnumString,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum Priority {
    High,
    #[default]
    Normal,
    Low,
}

/// One value for each priority.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct PerPriority<T> {
    pub high: T,
    pub normal: T,
    pub low: T,
}

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    utoipa::ToSchema,
    clap::ValueEnum,
    strum::Display,
    strum::EnumString,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum PayoutState {
    Queued,
    /// A person must decide.
    Blocked,
    /// Planned for the second transaction of a leverage pair.
    Held,
    /// Signed, so it may confirm whatever happens next.
    Sent,
    Confirmed,
    Cancelled,
}

/// Who caused a change: `daemon`, `cli:USER` or `token:NAME`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Actor(pub String);

/// A payout that has passed every check that needs no database.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NewPayout {
    pub id: PayoutId,
    pub address: Address,
    pub amount: Sat,
    pub priority: Priority,
    /// Whether its share of the fee comes out of its amount.
    pub subtract_fee: bool,
    /// The client's own JSON object, as text.
    pub metadata: Option<String>,
}

/// A stored payout, reduced to the output that pays it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Payee {
    pub key: PayoutKey,
    pub script: ScriptBuf,
    /// What arrives.
    pub amount: Sat,
    /// The share of the fee that was taken out of what it asked for.
    pub fee_borne: Option<Sat>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PayoutError {
    #[error(
        "id {0} is not valid; use 1 to 128 bytes of printable text with no space at either end"
    )]
    Id(String),
    #[error(
        "id {0} is not valid for a transfer; use at most {1} bytes, and do not begin with auto-"
    )]
    TransferId(String, usize),
    #[error(transparent)]
    Address(#[from] AddressError),
    #[error("the amount must be positive, not {0}")]
    NotPositive(Sat),
    #[error("{0} is dust, which the network does not relay; pay this address at least {1}")]
    Dust(Sat, Sat),
    #[error("{0} is more than the 21 million bitcoin that can exist; check the unit")]
    TooLarge(Sat),
    #[error("the URI asks for {0} but the amount is {1}; make them agree")]
    UriDisagrees(Sat, Sat),
    #[error("the amount is missing; give one, or a bitcoin: URI that has one")]
    NoAmount,
    #[error("metadata must be a JSON object of at most {MAX_METADATA_BYTES} bytes, label included")]
    Metadata,
    #[error(
        "the {0} holds a private key, which is not repeated here; remove it, and treat it as exposed"
    )]
    PrivateKey(&'static str),
}

impl NewPayout {
    /// Without an amount, it takes the one in the address's URI.
    pub fn new(
        id: &str,
        address: &str,
        amount: impl Into<Option<Sat>>,
        priority: Priority,
        network: Network,
    ) -> Result<Self, PayoutError> {
        Self::to(Destination::parse(address, network)?, id, amount.into(), priority)
    }

    pub fn to(
        destination: Destination,
        id: &str,
        amount: Option<Sat>,
        priority: Priority,
    ) -> Result<Self, PayoutError> {
        let id = id.parse()?;
        let Destination { address, amount: asked, .. } = destination;
        let amount = amount.or(asked).ok_or(PayoutError::NoAmount)?;
        let dust_limit = address.script_pubkey().minimal_non_dust().into();
        match asked {
            Some(asked) if asked != amount => Err(PayoutError::UriDisagrees(asked, amount)),
            _ if amount <= Sat::ZERO => Err(PayoutError::NotPositive(amount)),
            _ if amount < dust_limit => Err(PayoutError::Dust(amount, dust_limit)),
            _ if amount > Sat::MAX_MONEY => Err(PayoutError::TooLarge(amount)),
            _ => Ok(Self { id, address, amount, priority, subtract_fee: false, metadata: None }),
        }
    }

    /// Adds the options. The metadata is kept in one spelling, so that a retry compares equal.
    pub fn with(self, subtract_fee: bool, metadata: Option<&Value>) -> Result<Self, PayoutError> {
        let checked = |value: &Value| match value.to_string() {
            text if !value.is_object() || text.len() > MAX_METADATA_BYTES => {
                Err(PayoutError::Metadata)
            }
            text if holds_private_key(&text) => Err(PayoutError::PrivateKey("label or metadata")),
            // A copy has no spare capacity, which counts in a file of a million.
            text => Ok(text.as_str().to_owned()),
        };
        let metadata = metadata.filter(|value| !value.is_null()).map(checked).transpose()?;
        Ok(Self { subtract_fee, metadata, ..self })
    }
}

impl Payee {
    pub fn output(&self) -> TxOut {
        TxOut { value: self.amount.into(), script_pubkey: self.script.clone() }
    }
}

impl PayoutId {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for PayoutId {
    type Err = PayoutError;

    fn from_str(text: &str) -> Result<Self, PayoutError> {
        let valid = (1..=MAX_ID_BYTES).contains(&text.len())
            && text.trim() == text
            && !text.chars().any(is_unprintable);
        match valid {
            false => Err(PayoutError::Id(quoted(text))),
            true if holds_private_key(text) => Err(PayoutError::PrivateKey("id")),
            true => Ok(Self(text.to_owned())),
        }
    }
}

impl fmt::Display for PayoutId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Priority {
    pub const ALL: [Self; 3] = [Self::High, Self::Normal, Self::Low];
}

impl<T> PerPriority<T> {
    pub fn from_fn(mut value: impl FnMut(Priority) -> T) -> Self {
        let [high, normal, low] = Priority::ALL.map(&mut value);
        Self { high, normal, low }
    }
}

impl<T> Index<Priority> for PerPriority<T> {
    type Output = T;

    fn index(&self, priority: Priority) -> &T {
        match priority {
            Priority::High => &self.high,
            Priority::Normal => &self.normal,
            Priority::Low => &self.low,
        }
    }
}

impl Actor {
    pub fn daemon() -> Self {
        Self("daemon".to_owned())
    }
}

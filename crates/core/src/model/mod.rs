//! The vocabulary of the whole program: amounts, fee rates, sizes, payouts and batches.

mod address;
mod address_error;
mod amount;
mod batch;
mod coin_name;
mod cold;
mod decimal;
mod fee_rate;
mod messages;
mod metadata;
mod payout;
mod secret;
mod signatures;
mod size;
mod text;
mod time;
mod uri;

pub use address::{Destination, address_or_hex};
pub use address_error::{AddressError, ForeignKind};
pub use amount::{AmountError, Sat, Unit};
pub use batch::{BatchId, BatchState, Method, WalletCoin};
pub use coin_name::CoinName;
pub use cold::{Cold, ColdError};
pub use decimal::parse_scaled;
pub use fee_rate::FeeRate;
pub use messages::*;
pub use metadata::MetadataField;
pub use payout::{Actor, NewPayout, Payee, PayoutError, PayoutKey, PayoutState};
pub use payout::{PerPriority, Priority};
pub use secret::redacted;
pub use signatures::SignatureCount;
pub use size::{CoinType, MAX_WEIGHT, ScriptKind, frame_weight, output_weight};
pub use text::{parsed, printable, printable_json, quoted};
pub use time::{BLOCK_INTERVAL, Height, Timestamp, blocks_late};

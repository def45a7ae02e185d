//! What block space costs now, and what it will cost later.
//!
//! | File | Answers |
//! |---|---|
//! | `market`, `past` | What does the node see, and what did the latest blocks take? |
//! | `mode`, `deadline`, `forecast` | What does a batch bid, and when is its fee bumped? |
//! | `bids` | The same, within the mempool min fee and the operator's limits |
//! | `long_term` | What will it cost to spend a coin one day? |
//! | `price` | What is a transaction expected to cost over the wallet's life? |

mod bids;
mod deadline;
mod forecast;
mod long_term;
mod market;
mod mode;
mod past;
mod price;

pub(super) use bids::Bids;
pub use bids::going_rates;
pub(super) use deadline::MARGIN;
pub(super) use long_term::LongTerm;
pub use market::Market;
pub use mode::OLDER_RELAY_RATE;
pub(super) use mode::{Bump, Need, OVERTAKEN_BY_CHANCE, Pending, percent};
pub use past::PastRates;
pub(super) use price::{Prices, Shape};

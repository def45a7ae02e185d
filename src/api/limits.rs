//! How much a client may ask for.

use std::time::Duration;

pub const MAX_HEAD_BYTES: usize = 64 << 10;
pub const MAX_BODY_BYTES: usize = 1 << 20;
/// The most payouts in one submission, and the most rows in one page.
pub const MAX_ITEMS: u32 = 1000;
/// How long a client may stay idle, or take over a request's head, or over its body.
pub const CLIENT_TIMEOUT: Duration = Duration::from_secs(20);
/// A PSBT carries the whole parent of each input.
pub const MAX_PSBT_BODY_BYTES: usize = 128 << 20;
pub const PSBT_TIMEOUT: Duration = Duration::from_mins(5);
/// How long a request waits for the daemon to carry out its order.
pub const ORDER_TIMEOUT: Duration = Duration::from_secs(10);

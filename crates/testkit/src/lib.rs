//! The real binary and a real node, for the tests and the benchmarks.

mod app;
mod http;
mod link;
pub mod live;
mod market;
mod postgres;
mod proxy;
mod rig;

use std::time::{Duration, Instant};

pub use app::{App, Running, address, exe, on_postgres, payoutd};
pub use http::{Client, Request, serve};
pub use link::{Finality, Link, is_commit};
pub use payoutd_regtest::{Crowd, Market, Regtest, free_port, spread};
pub use postgres::Postgres;
pub use proxy::{Action, Proxy};
pub use rig::Rig;
use serde_json::Value;

/// Polls until the condition holds. The limit only keeps a failure from hanging.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < Duration::from_secs(120), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}

#[track_caller]
pub fn assert_says(text: impl ToString, words: &str) {
    let text = text.to_string();
    assert!(text.contains(words), "expected {words:?} in: {text}");
}

#[track_caller]
pub fn items(array: &Value) -> &[Value] {
    array.as_array().unwrap_or_else(|| panic!("not an array: {array}"))
}

#[track_caller]
pub fn text(string: &Value) -> &str {
    string.as_str().unwrap_or_else(|| panic!("not a string: {string}"))
}

#[track_caller]
pub fn int(number: &Value) -> i64 {
    number.as_i64().unwrap_or_else(|| panic!("not a whole number: {number}"))
}

/// An amount that the node gave in bitcoin.
#[track_caller]
pub fn sat(btc: &Value) -> i64 {
    (btc.as_f64().unwrap_or_else(|| panic!("not an amount: {btc}")) * 1e8).round() as i64
}

/// An amount as the node takes it.
pub fn btc(sat: i64) -> String {
    format!("{}.{:08}", sat / 100_000_000, sat % 100_000_000)
}

//! Everything that payoutd tells an operator is true.

mod alerts;
mod delays;
mod money;
mod outside;
mod pages;

use serde_json::Value;

use payoutd_testkit::*;

/// A running daemon, and a client that may read.
fn reader(app: &mut App) -> (Running, Client) {
    let token = app.token("on-call", "read");
    let (daemon, api) = app.serve();
    (daemon, api.with(&token))
}

fn body(api: &Client, path: &str) -> String {
    text(&api.get(path).1).to_owned()
}

fn problems(app: &App) -> Vec<Value> {
    items(&app.json("status")["problems"]).to_vec()
}

/// Seconds from now to a time in JSON.
fn seconds_until(time: &Value) -> i64 {
    let time = humantime::parse_rfc3339(text(time)).unwrap();
    time.duration_since(std::time::SystemTime::now()).map_or(-1, |span| span.as_secs() as i64)
}

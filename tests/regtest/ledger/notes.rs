//! A note is for the CLI and for admins.

use std::io::{BufRead, BufReader};
use std::sync::{Arc, Mutex};

use super::*;

/// Reads all that this token may, of every payout and batch, and fails if any of it says "secret".
pub fn assert_reads_no_secret(app: &App, api: &Client) {
    let (payouts, batches) = (app.json("list"), app.json("batches"));
    let fixed = api.routes().into_iter().filter(|(method, path, _)| {
        method == "GET" && !path.contains('{') && !path.ends_with("/stream")
    });
    let mut paths: Vec<_> = fixed.map(|(_, path, _)| path).collect();
    paths.extend(["/", "/statement", "/statement.csv", "/export.csv"].map(String::from));
    for id in items(&payouts).iter().map(|payout| text(&payout["id"])) {
        paths.extend(["/v1/payouts/", "/payout?id="].map(|path| format!("{path}{id}")));
    }
    for id in items(&batches).iter().map(|batch| &batch["id"]) {
        paths.extend(["/v1/batches/", "/batch?id="].map(|path| format!("{path}{id}")));
    }
    for path in paths {
        let (code, body) = api.get(&path);
        // These want a role of their own, a parameter, or a node with a market.
        let may_refuse = ["/v1/psbts", "/v1/quote", "/health"].contains(&&*path);
        assert!(code == 200 || may_refuse, "{path}: {code} {body}");
        assert!(!body.to_string().contains("secret"), "{path}: {body}");
    }
    let count = items(&app.json("events")).len();
    let stream = api.request("/v1/events/stream?after=0").call().unwrap().into_body().into_reader();
    let lines = BufReader::new(stream).lines().map(Result::unwrap);
    for event in lines.filter(|line| line.starts_with("data:")).take(count) {
        assert!(!event.contains("secret"), "{event}");
    }
}

#[test]
fn a_note_reaches_no_other_role_and_no_webhook() {
    let mut rig = Rig::at_fixed_rate(&[1_000_000; 5]);
    let hooks = Arc::new(Mutex::new(String::new()));
    let heard = hooks.clone();
    let url = serve(move |request| {
        heard.lock().unwrap().push_str(&request.body);
        Some((200, String::new()))
    });
    crate::events::set_webhook(&mut rig, &url);
    let gift = send(&rig, &address(1), 5000);
    rig.mine(1);
    rig.pay("sent", 10_000);
    rig.cycle();
    let coins = rig.free_coins();
    rig.pay("queued", 20_000);
    rig.pay("short", 9_000_000);
    let notes = [
        "block queued".to_owned(),
        "block sent".to_owned(),
        format!("dismiss {gift}"),
        format!("freeze {}", coins[0]),
        format!("freeze {}", coins[1]),
        format!("unfreeze {}", coins[1]),
    ];
    for (number, words) in notes.iter().enumerate() {
        rig.json(&format!("{words} --note secret{number}"));
    }

    let roles = ["read", "submit", "sign", "screen", "approve"].map(|role| rig.token(role, role));
    let admin = rig.token("admin", "admin");
    let (_daemon, api) = rig.serve();
    roles.iter().for_each(|token| assert_reads_no_secret(&rig, &api.with(token)));
    let told = api.with(&admin).get("/v1/events").1;
    for number in 0..notes.len() {
        assert_says(&told, &format!("secret{number}"));
        assert_says(rig.shows("events"), &format!("secret{number}"));
    }
    assert_says(api.with(&admin).get("/v1/payouts/queued").1, "secret0");

    // Nor do the answers to what a client may do.
    let (client, address) = (api.with(&roles[1]), &rig.owed[1].0);
    for (code, answer) in [
        client
            .post("/v1/payouts", json!({"id": "queued", "address": address, "amount_sat": 20_000})),
        client.post("/v1/payouts/sent/cancel", ""),
        client.post("/v1/payouts/queued/cancel", ""),
        api.with(&roles[3]).post("/v1/coins/unfreeze", json!({"coin": coins[0].to_string()})),
    ] {
        assert!([200, 409].contains(&code) && !answer.to_string().contains("secret"), "{answer}");
    }
    wait_until("all are delivered", || rig.json("status")["undelivered_events"] == 0);
    let hooks = hooks.lock().unwrap();
    assert!(hooks.contains("coin.frozen") && !hooks.contains("secret"), "{hooks}");
}

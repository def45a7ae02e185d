//! The HTTP API.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use payoutd_testkit::*;

fn payout(id: &str, sat: i64) -> Value {
    json!({"id": id, "address": address(1), "amount_sat": sat})
}

fn error((status, body): (u16, Value)) -> String {
    format!("{status} {}", text(&body["error"]["code"]))
}

#[test]
fn an_answered_submission_survives_a_kill_and_is_paid_once() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let proxy = rig.proxy();
    proxy.rule(|_, _| Action::Hang);
    let (token, address) = (rig.token("wallet", "submit"), rig.recipient("bech32"));
    // The node would be waited for far longer than the client waits for the API.
    // With no cycle, only a setting can give a rate to quote.
    let (daemon, api) = rig.set("node.timeout", "1h").set("fees.fallback_rate", 10).serve();
    let (api, request) =
        (api.with(&token), json!({"id": "a/b c", "address": address, "amount_sat": 10_000}));
    assert_eq!(api.post("/v1/payouts", &request).0, 201);
    assert_eq!(api.post("/v1/payouts", &request).0, 200);
    assert_eq!(api.get("/v1/payouts/a%2Fb%20c").1["submitted_by"], "token:wallet");
    for path in ["/v1/status", "/v1/quote", "/v1/batches", "/metrics", "/health", "/"] {
        assert_eq!(api.get(path).0, 200, "{path}");
    }
    drop(daemon);
    proxy.heal();
    rig.owed.push((address, 10_000));
    rig.assert_paid_once();
}

#[test]
fn every_refusal_has_its_status_and_code_and_queues_nothing() {
    let mut app = App::without_node();
    let (_daemon, api) = app.serve();
    let api = api.with(&app.token("wallet", "submit"));
    let submit = |body: Value| error(api.post("/v1/payouts", body));
    let submit_many = |body: Value| error(api.post("/v1/bulk-payouts", body));
    api.post("/v1/payouts", payout("a", 1000));

    assert_eq!(submit(payout("a", 1001)), "409 id_conflict");
    assert_eq!(submit(payout("", 1000)), "422 invalid_id");
    for amount in [0, -1, 545, i64::MAX] {
        assert_eq!(submit(payout("b", amount)), "422 invalid_amount");
    }
    assert_eq!(
        submit(json!({"id": "b", "address": "x", "amount_sat": 1000})),
        "422 invalid_address"
    );
    assert_eq!(
        submit(json!({"id": "b", "address": address(1), "amount_sat": 1000.5})),
        "422 invalid_request"
    );
    assert_eq!(
        submit(json!({"id": "b", "address": address(1), "amount": 1000})),
        "422 invalid_request"
    );
    assert_eq!(error(api.post("/v1/payouts", "{")), "400 malformed_json");
    assert_eq!(error(api.post("/v1/payouts", " ".repeat((1 << 20) + 1))), "413 too_large");
    assert_eq!(submit_many(json!([payout("b", 1000), payout("c", 1)])), "422 invalid_amount");
    assert_eq!(submit_many(json!([payout("b", 1000), payout("a", 2000)])), "409 id_conflict");
    assert_eq!(submit_many(json!(vec![payout("b", 1000); 1001])), "422 invalid_request");
    assert_eq!(error(api.get("/v1/payouts/b")), "404 not_found");
    assert_eq!(error(api.get("/v1/payouts?limit=1001")), "422 invalid_request");
    assert_eq!(error(api.get("/v2")), "404 no_route");
    assert_eq!(app.count("queued"), 1);
}

#[test]
fn many_are_submitted_paged_and_cancelled() {
    let mut app = Rig::at_fixed_rate(&[]);
    let (_daemon, api) = app.serve();
    let api = api.with(&app.token("wallet", "submit"));
    let payouts: Vec<Value> = (0..25).map(|number| payout(&format!("p{number}"), 1000)).collect();
    assert_eq!(api.post("/v1/bulk-payouts", json!(payouts)).0, 201);
    assert_eq!(api.post("/v1/payouts/p3/cancel", "").1["state"], "cancelled");
    let (mut after, mut ids) = (0, Vec::new());
    while let page @ [.., last] =
        items(&api.get(&format!("/v1/payouts?state=queued&limit=10&after={after}")).1)
    {
        ids.extend(page.iter().map(|payout| text(&payout["id"]).to_owned()));
        after = int(&last["seq"]);
    }
    assert_eq!(ids, (0..25).filter(|&n| n != 3).map(|n| format!("p{n}")).collect::<Vec<_>>());
    assert_eq!(api.get("/v1/quote").1["fee_alone_sat"], 2260);
}

#[test]
fn clients_that_race_with_one_id_create_one_payout() {
    let mut app = App::without_node();
    let (_daemon, api) = app.serve();
    let token = app.token("wallet", "submit");
    let client = |amount| {
        let api = api.with(&token);
        std::thread::spawn(move || api.post("/v1/payouts", payout("same", amount)).0)
    };
    let clients: Vec<_> = (0..32).map(|number| client(1000 + number % 2)).collect();
    let mut statuses: Vec<u16> = clients.into_iter().map(|client| client.join().unwrap()).collect();
    statuses.sort_unstable();
    assert_eq!(statuses, [&[200; 15][..], &[201], &[409; 16]].concat());
}

#[test]
fn every_role_may_call_its_own_routes_and_no_others() {
    let mut app = App::without_node();
    let (_daemon, open) = app.serve();
    let roles = ["read", "submit", "sign", "screen", "approve", "admin"];
    let mut clients = vec![("none", open.clone()), ("unknown", open.with("guess"))];
    clients.extend(roles.map(|role| (role, open.with(&app.token(role, role)))));
    let mut needed_somewhere = BTreeSet::new();
    for (method, path, needed) in open.routes() {
        let path = path.replace("{id}", "1");
        for (role, client) in &clients {
            // The body is no JSON, so that a request which gets through waits for no daemon.
            let status = match method.as_str() {
                "GET" => client.request(&path).call().unwrap().status().as_u16(),
                _ => client.post(&path, "{").0,
            };
            let refusal = match (*role, needed.as_str()) {
                (_, "none") => None,
                ("none" | "unknown", _) => Some(401),
                ("admin", _) | (_, "read") => None,
                (role, needed) => (role != needed).then_some(403),
            };
            let refused = Some(status).filter(|status| [401, 403].contains(status));
            assert_eq!(refused, refusal, "{role} got {status} from {method} {path}");
        }
        needed_somewhere.insert(needed);
    }
    assert!(roles.iter().all(|role| needed_somewhere.contains(*role)));
}

#[test]
fn a_revoked_token_is_refused_and_no_secret_is_kept() {
    let mut app = App::without_node();
    let (_daemon, open) = app.serve();
    let (read, submit) = (app.token("reader", "read"), app.token("wallet", "submit"));
    assert_eq!(open.get("/").0, 401);
    assert_eq!(open.with(&submit).post("/v1/payouts", payout("a", 1000)).0, 201);
    assert_eq!(open.with(&read).get("/v1/status").0, 200);
    app.json("token revoke reader");
    assert_eq!(open.with(&read).get("/v1/status").0, 401);

    app.json("backup copy.db");
    let stored = String::from_utf8_lossy(&std::fs::read(app.path("copy.db")).unwrap()).into_owned();
    for place in [stored, app.shows("token list"), app.read("daemon.log")] {
        assert!(!place.contains(&submit[8..]));
    }
}

#[test]
fn the_alert_rules_use_metrics_that_exist() {
    let mut rig = Rig::at_defaults(&[50_000]);
    rig.pay("too-large", 100_000);
    let (_daemon, api) = rig.serve();
    let api = api.with(&rig.token("prometheus", "read"));
    let metrics = || text(&api.get("/metrics").1).to_owned();
    wait_until("the shortfall shows", || !metrics().contains("\npayoutd_shortfall_sat 0\n"));
    assert_says(metrics(), "\npayoutd_shortfall_sat 5");
    assert_says(metrics(), "\npayoutd_payouts{state=\"queued\"} 1\n");
    let words =
        include_str!("../../config/alerts.yml").split(|c: char| !c.is_alphanumeric() && c != '_');
    let used: Vec<&str> = words.filter(|word| word.starts_with("payoutd_")).collect();
    assert!(used.len() >= 7);
    used.iter().for_each(|name| assert_says(metrics(), &format!("# TYPE {name} ")));
}

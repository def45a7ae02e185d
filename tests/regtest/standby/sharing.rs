//! All daemons serve, and one pays.

use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use super::hosts::{Hosts, leads};
use payoutd_testkit::*;

#[test]
fn two_daemons_start_on_an_empty_database_and_make_one_payout_of_an_id() {
    const IDS: usize = 40;
    let url = Postgres::shared().new_database();
    let mut apps = [App::without_node(), App::without_node()];
    let served = std::thread::scope(|scope| {
        apps.each_mut()
            .map(|app| scope.spawn(|| app.set("database", &url).serve()))
            .map(|start| start.join().unwrap())
    });
    let token = apps[0].token("wallet", "submit");
    let apis = served.each_ref().map(|(_, api)| api.with(&token));
    let submit = |api: &Client| -> Vec<u16> {
        let payout =
            |id: usize| json!({"id": id.to_string(), "address": address(id), "amount_sat": 20_000});
        (0..IDS).map(|id| api.post("/v1/payouts", payout(id)).0).collect()
    };
    let [first, second] = std::thread::scope(|scope| {
        apis.each_ref().map(|api| scope.spawn(|| submit(api))).map(|client| client.join().unwrap())
    });
    assert!(
        first.iter().zip(&second).all(|pair| matches!(pair, (200, 201) | (201, 200))),
        "{first:?} {second:?}"
    );
    for api in &apis {
        let events = api.get("/v1/events?after=0").1;
        assert!(items(&events).iter().map(|event| int(&event["seq"])).eq(1..=IDS as i64 + 1));
        assert_eq!(api.get("/v1/payouts/1%00").0, 404);
    }
}

#[test]
fn only_the_leader_pays_and_sends_webhooks_and_commands_go_through_it() {
    let mut both = Hosts::new();
    let heard = Arc::<Mutex<Vec<(String, i64)>>>::default();
    let log = heard.clone();
    let receiver = serve(move |request| {
        let body: Value = serde_json::from_str(&request.body).unwrap();
        log.lock().unwrap().push((request.path, int(&body["data"]["seq"])));
        Some((200, String::new()))
    });
    for (number, host) in both.hosts.iter_mut().enumerate() {
        host.app.write("secret", format!("whsec_{}", "A".repeat(44)));
        host.app
            .set("webhook.url", format!("{receiver}/{number}"))
            .set("webhook.secret_file", "secret");
        host.app.unset("postgres.takeover_after");
    }
    let token = both.rig.token("monitor", "read");
    let first = both.hosts[0].app.spawn();
    wait_until("it leads", || leads(&both.rig, &first));
    let (second, api) = both.hosts[1].app.serve();
    wait_until("the other stands by", || both.rig.json("status")["standbys"] == 1);
    let leader = text(&both.rig.json("status")["leader"]).to_owned();
    assert_says(both.rig.shows("status"), &leader);
    assert_says(api.with(&token).get("/metrics").1, &leader);

    both.rig.pay("a", 20_000);
    wait_until("it pays", || both.has_sent(0, "a"));
    assert_says(both.hosts[1].app.refuses("run --once"), "already running");
    let before = both.rig.show("a")["txid"].take();
    both.hosts[1].app.json("bump a --fee-rate 30");
    wait_until("the leader raises it", || {
        both.has_sent(0, "a") && both.rig.show("a")["txid"] != before
    });
    assert!(both.hosts[1].proxy.methods().is_empty());

    let delivered = |both: &Hosts| both.hosts[1].app.json("status")["undelivered_events"] == 0;
    wait_until("all is delivered", || delivered(&both));
    let by_first = heard.lock().unwrap().len();
    assert!(first.terminate().success());
    both.rig.pay("b", 20_000);
    wait_until("the standby goes on", || both.has_sent(1, "b") && delivered(&both));
    drop(second);
    for (place, (path, seq)) in heard.lock().unwrap().iter().enumerate() {
        assert_eq!((&**path, *seq), (if place < by_first { "/0" } else { "/1" }, place as i64 + 1));
    }
    both.assert_paid_once();
}

//! What a receiver gets, and what an operator can do when it refuses.

use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use super::settings::reload;
use crate::events::set_webhook;
use payoutd_testkit::*;

type Taken = Arc<Mutex<Vec<Value>>>;

/// It knows only the events of payouts.
fn picky_receiver() -> (String, Taken) {
    let taken = Taken::default();
    let shared = taken.clone();
    let url = serve(move |request| {
        let body: Value = serde_json::from_str(&request.body).unwrap();
        if !text(&body["type"]).starts_with("payout.") {
            return Some((422, "unknown type\u{1b}[2J".to_owned()));
        }
        shared.lock().unwrap().push(body["data"].clone());
        Some((200, String::new()))
    });
    (url, taken)
}

#[test]
fn an_event_carries_enough_to_act_on_and_says_when_the_txid_is_final() {
    let ((url, taken), mut rig) = (picky_receiver(), Rig::at_defaults(&[1_000_000]));
    set_webhook(&mut rig, &url);
    rig.write(
        "payoutd.toml",
        rig.read("payoutd.toml") + "[webhook]\nevents = ['payout.sent', 'payout.f*']",
    );
    let address = rig.recipient("bech32");
    rig.json(&format!("pay --id a {address} 10000sat --metadata {{\"account\":17}}"));
    rig.owed.push((address.clone(), 10_000));
    rig.cycle();
    rig.json("bump a --fee-rate 30");
    rig.assert_paid_once();

    let taken = taken.lock().unwrap();
    let story: Vec<_> =
        taken.iter().map(|it| (text(&it["type"]), it["is_final"] == true)).collect();
    assert_eq!(story, [("payout.sent", false), ("payout.sent", false), ("payout.final", true)]);
    let last = &taken[2];
    let output = &rig.transaction(&last["txid"]).output[int(&last["vout"]) as usize];
    assert_eq!(
        [&last["amount_sat"], &last["fee_sat"]],
        [output.value.to_sat() as i64, rig.fee(&last["txid"])]
    );
    assert_eq!([&last["address"], &last["metadata"]], [&json!(address), &json!({"account": 17})]);
    assert_says(rig.shows("export"), r#""{""account"":17}""#);
}

#[test]
fn a_refusal_shows_in_status_and_is_skipped_resent_or_filtered() {
    let ((url, taken), mut app) = (picky_receiver(), App::without_node());
    set_webhook(&mut app, &url);
    let pay = |id| app.json(&format!("pay --id {id} {} 1000sat", address(1)));
    let got = |ids: &[&str]| {
        taken.lock().unwrap().iter().map(|it| text(&it["payout_id"])).eq(ids.iter().copied())
    };
    pay("a");
    app.json("flush");
    pay("b");
    let daemon = app.spawn();
    wait_until("status says why", || {
        app.shows("status").contains("422 Unprocessable Entity, \"unknown type\\u{1b}")
    });
    assert_says(app.shows("status"), "payoutd webhook skip 2");
    assert!(got(&["a"]));
    app.json("webhook skip");
    wait_until("the next one goes", || got(&["a", "b"]));
    assert_says(app.refuses("webhook skip"), "refusing no event");

    app.json("webhook resend 1");
    wait_until("it is stuck again", || app.shows("status").contains("422 "));
    let filtered = app.read("payoutd.toml") + "[webhook]\nevents = ['payout.*']";
    reload(&app, &daemon, &filtered, "reloaded the settings");
    wait_until("all go again", || got(&["a", "b", "a", "b"]));
    reload(&app, &daemon, &filtered.replace("payout.*", "payout.paid"), "no type of event");
    wait_until("status says so", || app.json("status")["warnings"][0]["kind"] == "settings");
}

#[test]
fn a_receiver_is_trusted_only_if_the_system_trusts_its_certificate() {
    let (mut app, port) = (App::without_node(), free_port().unwrap());
    let openssl = |words: &str| {
        let mut command = Command::new("openssl");
        command.args(words.split(' ')).current_dir(app.folder.path()).stderr(Stdio::null());
        command
    };
    let new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
    for words in [
        "-subj /CN=authority -keyout ca.key -out ca.pem",
        "-subj /CN=receiver -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    ] {
        assert!(openssl(&format!("{new} {words}")).status().expect("install openssl").success());
    }
    let mut server =
        openssl(&format!("s_server -quiet -accept 127.0.0.1:{port} -key key.pem -cert cert.pem"));
    server.stdin(Stdio::piped()).stdout(std::fs::File::create(app.path("heard")).unwrap());
    let _server = Running(server.spawn().unwrap());
    set_webhook(&mut app, &format!("https://127.0.0.1:{port}/"));
    app.json("flush");

    let distrusting = app.spawn();
    wait_until("it distrusts the receiver", || app.shows("status").contains("certificate"));
    drop(distrusting);
    assert_eq!(app.read("heard"), "");
    let mut trusting = app.command("run");
    let _daemon = Running(
        trusting.env("SSL_CERT_FILE", app.path("ca.pem")).stderr(Stdio::null()).spawn().unwrap(),
    );
    wait_until("the event arrives", || app.read("heard").contains("queue.flushed"));
}

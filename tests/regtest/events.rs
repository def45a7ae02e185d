//! The event log, its stream, and webhooks.

use std::io::{BufRead, BufReader};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use bitcoin::base64::Engine;
use bitcoin::base64::prelude::BASE64_STANDARD;
use bitcoin::hashes::{Hash, HashEngine, Hmac, HmacEngine, sha256};
use serde_json::Value;

use payoutd_testkit::*;

const KEY: &[u8] = b"a key of thirty-two bytes, truly";

pub fn set_webhook(app: &mut App, url: &str) {
    app.write("secret", format!("whsec_{}\n", BASE64_STANDARD.encode(KEY)));
    app.set("webhook.url", url).set("webhook.secret_file", "secret");
}

#[test]
fn every_change_is_numbered_attributed_and_can_be_resumed_from() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.pay("a", 10_000);
    rig.assert_paid_once();
    let (_daemon, api) = rig.serve();
    let api = api.with(&rig.token("reader", "read"));
    let events = api.get("/v1/events").1;
    let of_payout = items(&events).iter().filter(|event| event["payout_id"] == "a");
    let story: Vec<_> =
        of_payout.map(|event| (text(&event["type"]), text(&event["actor"]))).collect();
    assert_eq!(
        story,
        [
            ("payout.queued", "cli:operator"),
            ("payout.sent", "daemon"),
            ("payout.confirmed", "daemon"),
            ("payout.final", "daemon")
        ]
    );
    assert!(items(&events).iter().zip(1..).all(|(event, seq)| event["seq"] == seq));
    assert_eq!(items(&api.get("/v1/events?after=2").1), &items(&events)[2..]);

    let stream = api.request("/v1/events/stream").header("Last-Event-ID", "2").call().unwrap();
    let lines = BufReader::new(stream.into_body().into_reader()).lines().map(Result::unwrap);
    let mut streamed =
        lines.filter_map(|line| serde_json::from_str::<Value>(line.strip_prefix("data: ")?).ok());
    items(&events)[2..].iter().for_each(|event| assert_eq!(streamed.next().as_ref(), Some(event)));
    rig.json("pause");
    assert_eq!(streamed.next().unwrap()["type"], "queue.paused");
}

#[test]
fn webhooks_are_signed_in_order_and_retried_across_a_restart() {
    let (is_up, tries) = (Arc::new(AtomicBool::new(false)), Arc::new(Mutex::new(Vec::new())));
    let shared = (is_up.clone(), tries.clone());
    let url = serve(move |request| {
        let is_taken = shared.0.load(SeqCst);
        shared.1.lock().unwrap().push((is_taken, request));
        Some((if is_taken { 200 } else { 500 }, String::new()))
    });
    let mut app = App::without_node();
    set_webhook(&mut app, &url);
    (0..3).for_each(|number| {
        _ = app.json(&format!("pay --id p{number} {} 1000sat", address(number)))
    });
    let daemon = app.spawn();
    wait_until("it has tried twice", || tries.lock().unwrap().len() >= 2);
    drop(daemon);
    is_up.store(true, SeqCst);
    let _daemon = app.spawn();
    wait_until("all are delivered", || app.json("status")["undelivered_events"] == 0);

    let mut taken = Vec::new();
    for (is_taken, Request { headers, body, .. }) in tries.lock().unwrap().iter() {
        let mut engine = HmacEngine::<sha256::Hash>::new(KEY);
        engine.input(
            format!("{}.{}.{body}", headers["webhook-id"], headers["webhook-timestamp"]).as_bytes(),
        );
        let signature = BASE64_STANDARD.encode(Hmac::from_engine(engine).as_byte_array());
        assert_eq!(headers["webhook-signature"], format!("v1,{signature}"));
        let seq = int(&serde_json::from_str::<Value>(body).unwrap()["data"]["seq"]);
        assert!(*is_taken || seq == 1, "an event overtook one that had failed");
        taken.extend(is_taken.then_some(seq));
    }
    taken.dedup();
    assert_eq!(taken, [1, 2, 3]);
}

#[test]
fn a_receiver_that_never_answers_holds_up_no_payment() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let deaf = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    set_webhook(&mut rig, &format!("http://{}", deaf.local_addr().unwrap()));
    rig.json("flush");
    let _daemon = rig.spawn();
    let _held_open = deaf.accept().unwrap();
    rig.pay("a", 10_000);
    wait_until("it is paid", || rig.received(0) == rig.owed);
    assert!(int(&rig.json("status")["undelivered_events"]) >= 3);
}

//! Payouts that are submitted again get the payments that the copy has forgotten.

use super::*;

#[test]
fn a_client_resubmits_through_the_api_and_misses_no_event() {
    let mut rig = on_sqlite(&[1_000_000; 6]);
    let tokens = ["submit", "admin"].map(|role| rig.token(role, role));
    let [regular, other] = [(); 2].map(|()| rig.recipient("legacy"));
    // The one that is cancelled must not take an equal one's payment.
    rig.json(&format!("pay --id refunded {regular} 20000sat"));
    rig.pay("open", 10_000);
    rig.json("backup copy");

    rig.json("cancel refunded");
    rig.pay_to("equal1", &regular, 20_000);
    rig.json(&format!("pay --id net {other} 30000sat --subtract-fee"));
    settle(&rig);
    let net = total(&rig, &other);
    assert!((28_000..30_000).contains(&net), "{net}");
    rig.owed.push((other, net));
    rig.pay_to("equal2", &regular, 20_000);
    rig.cycle();
    rig.pay_to("equal3", &regular, 20_000);
    let requests = ["equal3", "net", "equal1", "open", "equal2"].map(|id| request(&rig, id));
    let cursor = int(&items(&rig.json("events")).last().unwrap()["seq"]);

    rig.json("restore copy");
    let (daemon, api) = rig.serve();
    let [client, admin] = tokens.map(|token| api.with(&token));
    let restore = || client.get("/v1/status").1["restore"].take();
    wait_until("the wallet is read", || restore()["unmatched_outputs"] == 4);
    let answers = requests.each_ref().map(|it| client.post("/v1/payouts", it).0);
    assert_eq!(answers, [201, 201, 201, 200, 201]);
    wait_until("all are matched", || restore()["matched_payouts"] == 4);
    assert_eq!(rig.received(0).len(), 4, "it has signed during the restore");
    assert_says(text(&client.get("/").1), "payoutd resume");

    assert_eq!(client.post("/v1/resume", "").0, 403);
    let (code, answer) = admin.post("/v1/resume", "");
    assert_eq!((code, &answer["restore"]["unmatched_outputs"]), (200, &json!(0)), "{answer}");
    wait_until("the third is paid", || total(&rig, &regular) == 60_000);
    let news = client.get(&format!("/v1/events?after={cursor}")).1;
    assert_eq!(news[0]["type"], "queue.restored");
    for request in &requests {
        assert!(items(&news).iter().any(|it| it["payout_id"] == request["id"]), "{request}");
    }
    drop(daemon);

    rig.assert_paid_once();
    assert_eq!(rig.show("net")["received_sat"], net);
    assert_eq!(rig.json("cancel refunded")["state"], "cancelled");
    let audit = rig.json("audit");
    assert_eq!(audit["unexplained_count"], 0);
    assert_eq!(rig.json("status")["confirmed_fee_sat"], audit["fee_sat"]);
}

/// Restores a copy that knows a batch, but neither its top-up nor the child of that. Returns the
/// version that it knows.
fn forget_a_top_up_and_a_child(rig: &mut Rig, round: &str) -> bitcoin::Transaction {
    let ids = ["known", "added", "child"].map(|name| format!("{name}{round}"));
    rig.set("selection.top_up", true);
    rig.pay(&ids[0], 100_000);
    rig.cycle();
    let known = rig.pending();
    rig.json(&format!("backup copy{round}"));
    rig.pay(&ids[1], 110_000);
    rig.cycle();
    let topped_up = rig.pending().compute_txid();
    assert_ne!(topped_up, known.compute_txid());
    rig.set("selection.top_up", false);
    rig.pay(&ids[2], 120_000);
    rig.cycle();
    let child = rig.transaction(&rig.show(&ids[2])["txid"]);
    assert_eq!(child.input[0].previous_output.txid, topped_up);

    let requests = ids.each_ref().map(|id| request(rig, id));
    let txids = |rig: &Rig| ids.each_ref().map(|id| rig.show(id)["txid"].take());
    let before = txids(rig);
    rig.json(&format!("restore copy{round}"));
    assert_signs_nothing(rig);
    requests.iter().for_each(|request| resubmit(rig, request));
    assert_eq!(rig.json("resume")["restore"]["blocked_payouts"], 0);
    rig.cycle();
    assert_eq!((txids(rig), rig.mempool().len()), (before, 2));
    known
}

#[test]
fn a_forgotten_top_up_and_child_can_be_bumped_and_are_paid_anew_if_they_lose() {
    let mut rig = on_sqlite(&[5_000_000]);
    forget_a_top_up_and_a_child(&mut rig, "1");
    rig.json("bump child1 --fee-rate 30");
    assert!(rig.package_rate(&rig.show("child1")["txid"]) > 29.0);
    rig.assert_paid_once();

    let known = forget_a_top_up_and_a_child(&mut rig, "2");
    rig.node.mine_exactly(&[known]).unwrap();
    rig.assert_paid_once();
    assert_eq!(rig.json("audit")["unexplained_count"], 0);
    assert_eq!(rig.json("statement")["outside_sat"], 0);
}

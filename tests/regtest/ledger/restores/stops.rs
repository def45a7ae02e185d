//! What was stopped after the copy was made stays stopped.

use super::*;

/// The wallet's one label, and the address that has it.
fn mark(rig: &Rig) -> (String, String) {
    let labels = rig.rpc("listlabels", json!([]));
    let label = items(&labels).iter().map(text).find(|label| label.contains("is_paused")).unwrap();
    let addresses = rig.rpc("getaddressesbylabel", json!([label]));
    (label.to_owned(), addresses.as_object().unwrap().keys().next().unwrap().clone())
}

#[test]
fn freezes_blocks_a_pause_and_revocations_outlive_the_database() {
    let mut rig = on_sqlite(&[1_000_000; 3]);
    let tokens = ["leaked", "sound"].map(|name| rig.token(name, "submit"));
    rig.pay("blocked-old", 10_000);
    rig.pay("innocent", 11_000);
    rig.json("backup copy");

    // No cycle runs from here on, so each command must leave its own trace in the wallet.
    let [frozen, theirs, free] = rig.free_coins()[..] else { panic!("not three coins") };
    rig.rpc("lockunspent", json!([false, [{"txid": theirs.txid, "vout": theirs.vout}], true]));
    rig.pay("blocked-new", 12_000);
    rig.pay("cancelled-new", 13_000);
    let stopped = ["blocked-old", "blocked-new", "cancelled-new"];
    let requests = [&stopped[..], &["innocent"]].concat();
    let requests: Vec<_> = requests.iter().map(|id| request(&rig, id)).collect();
    for words in [
        &format!("freeze {frozen} --note secret"),
        "block blocked-old --note secret",
        "block blocked-new",
        "cancel cancelled-new",
        "pause",
        "token revoke leaked",
    ] {
        let before = mark(&rig);
        rig.json(words);
        assert_ne!(mark(&rig), before, "{words}");
    }
    let (label, _) = mark(&rig);
    for private in [&["secret", "leaked", "operator", &rig.owed[0].0][..], &stopped].concat() {
        assert!(!label.contains(private), "{label}");
    }

    rig.json("restore copy");
    // Until the node answers, nothing says which of the copy's tokens were revoked.
    let new = rig.token("new", "read");
    rig.node.stop().unwrap();
    let (daemon, api) = rig.serve();
    let [leaked, sound] = tokens.map(|token| api.with(&token));
    let theft = json!({"id": "theft", "address": rig.owed[0].0, "amount_sat": 50_000});
    assert_eq!(leaked.post("/v1/payouts", theft).0, 503);
    assert_eq!(api.with(&new).get("/v1/payouts").0, 200);
    rig.node.start_again(&[]).unwrap();
    wait_until("the wallet is read", || rig.json("status")["restore"]["has_kept_stops"] == true);
    assert_eq!([leaked.get("/v1/payouts").0, sound.get("/v1/payouts").0], [401, 200]);
    requests.iter().for_each(|request| assert!(sound.post("/v1/payouts", request).0 < 300));
    drop(daemon);
    assert_eq!(rig.json("resume")["paused"], true);
    rig.cycle();
    assert_eq!(rig.mempool().len(), 0);
    rig.json("resume");
    rig.cycle();
    assert_eq!(Vec::from_iter(rig.pending().input.iter().map(|it| it.previous_output)), [free]);
    rig.owed = vec![rig.owed[1].clone()];
    rig.assert_paid_once();
    stopped
        .iter()
        .for_each(|id| assert_eq!(rig.show(id)["blocked_for"], json!(["manual"]), "{id}"));

    // The restored database knows which lock is its own.
    assert_eq!(rig.json(&format!("unfreeze {frozen}"))["is_frozen"], false);
    rig.cycle();
    let locks = rig.rpc("listlockunspent", json!([]));
    assert_eq!(locks, json!([{"txid": theirs.txid, "vout": theirs.vout}]));
}

#[test]
fn on_a_wallet_without_a_mark_the_worst_is_assumed_and_a_person_decides_many_at_once() {
    let mut rig = on_sqlite(&[1_000_000; 3]);
    let old = rig.token("old", "admin");
    rig.import("p", &[10_000, 11_000, 12_000]);
    rig.json("backup copy");
    rig.cycle();
    rig.rpc("setlabel", json!([mark(&rig).1, ""]));
    rig.import("later", &[13_000]);
    let later = request(&rig, "later0");
    rig.node.mine(1).unwrap();

    rig.json("restore copy");
    resubmit(&rig, &later);
    assert_signs_nothing(&rig);
    assert_says(rig.refuses("resume"), "--wallet-checked");
    let new = rig.token("new", "admin");
    let (daemon, api) = rig.serve();
    assert_eq!([old, new].map(|token| api.with(&token).post("/v1/resume", "").0), [401, 409]);
    drop(daemon);
    assert_signs_nothing(&rig);
    rig.json("resume --wallet-checked");
    rig.assert_paid_once();

    // The client does not submit these again, so they wait for a person.
    for (round, decision) in ["release", "cancel"].into_iter().enumerate() {
        rig.import(decision, &[20_000, 21_000]);
        rig.json(&format!("backup copy{round}"));
        rig.json(&format!("restore copy{round}"));
        assert_eq!(rig.json("resume")["restore"]["unconfirmed_payouts"], 2);
        rig.cycle();
        assert_eq!(rig.mempool().len(), 0);
        let decided = rig.json(&format!("resolve --all restored --{decision}"))["decided"].take();
        assert_eq!(decided, json!([format!("{decision}0"), format!("{decision}1")]));
        rig.owed.truncate(6);
        rig.assert_paid_once();
    }
    assert_eq!(rig.count("cancelled"), 2);
}

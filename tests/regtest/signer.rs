//! A watch-only wallet, with a second wallet as its signer.

use std::sync::{Arc, Mutex};

use bitcoin::Psbt;
use serde_json::{Value, json};

use payoutd_testkit::*;

/// The daemon gets the wallet `watcher`; the keys stay in `hot`.
fn watch_only() -> Rig {
    let mut rig = Rig::at_defaults(&[1_000_000, 500_000]);
    rig.node.fund("hot", "bech32m", &[900_000]).unwrap();
    rig.rpc("createwallet", json!(["watcher", true, true]));
    let import = |key: &Value| json!({"desc": key["desc"], "internal": key["internal"], "active": true, "timestamp": 0, "range": 9});
    let keys: Vec<Value> =
        items(&rig.rpc("listdescriptors", json!([]))["descriptors"]).iter().map(import).collect();
    rig.node.call("watcher", "importdescriptors", json!([keys])).unwrap();
    rig.set("node.wallet", "watcher");
    rig.pay("a", 1_500_000);
    rig
}

fn sign(keys: &Client, psbt: &Psbt) -> String {
    let call = json!({"method": "walletprocesspsbt", "params": [psbt.to_string()]});
    text(&keys.post("/wallet/hot", call).1["result"]["psbt"]).to_owned()
}

fn keys(rig: &Rig) -> Client {
    use bitcoin::base64::Engine;
    let cookie = std::fs::read(rig.node.cookie_file()).unwrap();
    let login = bitcoin::base64::prelude::BASE64_STANDARD.encode(cookie);
    Client::new(rig.node.url()).authorized(format!("Basic {login}"))
}

fn redirected(mut psbt: Psbt) -> Psbt {
    psbt.unsigned_tx.output[0].script_pubkey = Regtest::faucet_address().script_pubkey();
    psbt
}

#[test]
fn a_command_signs_and_nothing_leaves_while_it_hangs_refuses_or_cheats() {
    let mut rig = watch_only();
    let (keys, mood) = (keys(&rig), Arc::new(Mutex::new("honest")));
    let (current, asked) = (mood.clone(), Arc::new(Mutex::new(Vec::new())));
    let seen = asked.clone();
    let url = serve(move |request| {
        let psbt: Psbt = request.body.trim().parse().unwrap();
        seen.lock().unwrap().push(psbt.unsigned_tx.clone());
        let mood = *current.lock().unwrap();
        match mood {
            "hangs" => std::thread::sleep(std::time::Duration::from_secs(300)),
            "refuses" => return Some((403, String::new())),
            "cheats" => return Some((200, sign(&keys, &redirected(psbt)))),
            "is idle" => return Some((200, psbt.to_string())),
            _ => {}
        }
        Some((200, sign(&keys, &psbt)))
    });
    let command =
        json!(["curl", "-sf", "--noproxy", "*", "-H", "Expect:", "--data-binary", "@-", url]);
    rig.write(
        "payoutd.toml",
        rig.read("payoutd.toml") + &format!("[signer]\ncommand = {command}\ntimeout = '3s'"),
    );
    let faults = [
        ("hangs", "timed out"),
        ("refuses", "refused"),
        ("cheats", "not the one"),
        ("is idle", "signature"),
    ];
    for (fault, reason) in faults {
        *mood.lock().unwrap() = fault;
        rig.cycle();
        assert_says(&rig.show("a")["reason"], reason);
        assert_eq!(rig.mempool().len(), 0);
    }
    assert_says(rig.refuses("cancel a"), "already sent");
    *mood.lock().unwrap() = "honest";
    rig.cycle();
    asked.lock().unwrap().dedup();
    assert_eq!(asked.lock().unwrap().len(), 1, "every try is the same transaction");

    rig.outbid(6, 30.0);
    rig.cycle();
    let bumped = rig.pending();
    assert!(rig.fee(bumped.compute_txid()) >= 20 * bumped.vsize() as i64);
    rig.assert_paid_once();
}

#[test]
fn a_psbt_is_carried_by_hand() {
    let mut rig = watch_only();
    rig.cycle();
    assert_says(rig.shows("status"), "psbt export");
    let psbt: Psbt = rig.shows("psbt export").trim().parse().unwrap();
    rig.write("altered", sign(&keys(&rig), &redirected(psbt.clone())));
    assert_says(rig.refuses("psbt import altered"), "not a planned transaction");
    rig.write("unsigned", psbt.serialize());
    assert_says(rig.refuses("psbt import unsigned"), "signature");
    rig.write("signed", sign(&keys(&rig), &psbt));
    rig.json("psbt import signed");
    rig.assert_paid_once();
}

#[test]
fn a_payout_that_the_node_rejects_is_kept_from_the_signer() {
    let mut rig = watch_only();
    rig.restart_node(&["-dustrelayfee=0.0003", "-wallet=watcher"]);
    rig.pay("small", 1000);
    rig.cycle();
    assert_eq!([rig.state("a"), rig.state("small")], ["sent", "queued"]);
    assert_says(&rig.show("small")["reason"], "dust");
}

#[test]
fn a_signer_that_broadcasts_by_itself_has_paid() {
    let mut rig = watch_only();
    rig.cycle();
    let signed = sign(&keys(&rig), &rig.shows("psbt export").trim().parse().unwrap());
    rig.rpc("sendrawtransaction", json!([rig.rpc("finalizepsbt", json!([signed]))["hex"]]));
    rig.assert_paid_once();
}

#[test]
fn a_recall_makes_the_psbt_that_a_signer_kept_worthless() {
    let rig = watch_only();
    let exported = |rig: &Rig| sign(&keys(rig), &rig.shows("psbt export").trim().parse().unwrap());
    rig.cycle();
    let kept = rig.rpc("finalizepsbt", json!([exported(&rig)]))["hex"].take();
    rig.json("recall 1");
    assert_says(rig.refuses("cancel a"), "cannot be cancelled");
    rig.write("signed", exported(&rig));
    rig.json("psbt import signed");
    rig.cycle();
    rig.mine(7);
    rig.cycle();
    rig.json("cancel a");
    assert!(rig.node.call("", "sendrawtransaction", json!([kept])).is_err());
    assert_eq!(rig.received(0), []);
}

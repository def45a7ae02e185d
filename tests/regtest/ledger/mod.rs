//! What the ledger takes on trust from nobody: people, the wallet, or an earlier reading.

mod approvals;
mod blocks;
mod cancelling;
mod counting;
mod dismissals;
mod freezes;
mod hand_payments;
mod identity;
pub mod notes;
mod restores;
mod standing_in;

use serde_json::{Value, json};

use payoutd_testkit::*;

/// Pays from the wallet as an operator would, with coins that no batch has in the mempool.
fn send(rig: &Rig, address: &str, sat: i64) -> String {
    let options = json!({"fee_rate": 20, "change_type": "legacy"});
    let sent = rig.rpc("send", json!([{address: btc(sat)}, null, "unset", null, options]));
    text(&sent["txid"]).to_owned()
}

/// Cycles and mines until a recall or a conflict would be final.
fn settle(rig: &Rig) {
    for blocks in [1, 6] {
        rig.cycle();
        rig.mine(blocks);
    }
    rig.cycle();
}

/// What the address has got, in blocks or not.
fn total(rig: &Rig, address: &str) -> i64 {
    rig.received(0).iter().filter(|(to, _)| to == address).map(|(_, sat)| sat).sum()
}

/// The kind and the payout of each finding of `audit`, which must be those that `status` has.
#[track_caller]
fn findings(rig: &Rig) -> Vec<(String, String)> {
    let output = rig.command("audit --json").output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let named = |it: &Value| (text(&it["kind"]).to_owned(), text(&it["payout_id"]).to_owned());
    let found: Vec<_> = items(&report["findings"]).iter().map(named).collect();
    assert_eq!(output.status.success(), found.is_empty());
    assert_eq!(items(&rig.json("status")["findings"]).len(), found.len());
    found
}

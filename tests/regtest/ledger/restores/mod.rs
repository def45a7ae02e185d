//! A database that has lost facts knows it, pays nothing twice, and revives nothing that was stopped.

mod copies;
mod files;
mod forgotten;
mod stops;

use super::*;

/// `backup` and `restore FILE` are for SQLite, whichever database the other tests are run on.
fn on_sqlite(coins: &[u64]) -> Rig {
    let mut rig = Rig::at_fixed_rate(coins);
    rig.set("database", "payoutd.db").cycle();
    rig
}

/// What a client keeps of a payout, so that it can submit it again.
fn request(rig: &Rig, id: &str) -> Value {
    let payout = rig.show(id);
    let fields = ["id", "address", "amount_sat", "subtract_fee"];
    fields.into_iter().map(|field| (field, payout[field].clone())).collect()
}

fn resubmit(rig: &Rig, request: &Value) {
    let (id, address) = (text(&request["id"]), text(&request["address"]));
    rig.json(&format!("pay --id {id} {address} {}sat", request["amount_sat"]));
}

/// Runs a cycle, which must know of the restore and leave the mempool as it is.
#[track_caller]
fn assert_signs_nothing(rig: &Rig) {
    let before = rig.mempool();
    rig.cycle();
    assert_eq!(rig.mempool(), before);
    assert!(rig.json("status")["restore"].is_object(), "{}", rig.shows("status"));
}

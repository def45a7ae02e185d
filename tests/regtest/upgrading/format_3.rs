//! What release 0.3.0 wrote: freezes, notes, a transfer, batches in flight, and a backup.

use super::*;
use crate::ledger::notes::assert_reads_no_secret;

const SQLITE: &[u8] = include_bytes!("../../fixtures/format-3/payoutd.db");
const BACKUP: &[u8] = include_bytes!("../../fixtures/format-3/backup.db");
const POSTGRES: &str = include_str!("../../fixtures/format-3/postgres.sql");
const WORLD: &str = include_str!("../../fixtures/format-3/world.json");

/// The coins that a person froze, that await screening, and both.
const FROZEN: [i64; 3] = [2_000_000, 3_000_000, 4_000_000];
const OWED: [&str; 6] = ["released", "approved", "friend", "bumped", "bumped-twice", "queued"];

/// With the settings that the release had.
fn stage() -> (Rig, Value) {
    let (mut rig, world) = (rig_in(WORLD), serde_json::from_str::<Value>(WORLD).unwrap());
    rig.set("selection.batch_size", 1).set("controls.approval_above", "300000sat");
    rig.set("coins.screening", true).set("treasury.cold", text(&world["cold"]));
    rig.mine_empty(1);
    (rig, world)
}

fn payout<'a>(world: &'a Value, id: &str) -> &'a Value {
    items(&world["printed"]["list"]).iter().find(|payout| payout["id"] == id).unwrap()
}

/// Each has come once, beside the transfer and two payments by hand, and no frozen coin has moved.
#[track_caller]
fn assert_pays_only_what_is_owed(rig: &Rig, world: &Value) {
    for blocks in [1, 7, 1] {
        rig.cycle();
        rig.mine(blocks);
    }
    rig.cycle();
    let paid = |id, sat| (text(&payout(world, id)["address"]).to_owned(), sat);
    let mut owed = OWED.map(|id| paid(id, int(&payout(world, id)["amount_sat"]))).to_vec();
    owed.extend([paid("friend", 5000), paid("released", 13_000)]);
    owed.push((text(&world["cold"]).to_owned(), 50_000));
    owed.sort();
    assert_eq!((rig.received(0), rig.count("confirmed")), (owed, 6), "{}", rig.shows("list"));
    for (id, reason) in [("blocked", "manual"), ("unapproved", "approval")] {
        assert_eq!(rig.show(id)["blocked_for"], json!([reason]), "{id}");
    }

    let coins = rig.json("coins");
    let frozen = items(&coins).iter().filter(|coin| coin["left_alone"] == "frozen");
    assert_eq!(Vec::from_iter(frozen.rev().map(|coin| int(&coin["amount_sat"]))), FROZEN);
    assert_eq!(items(&rig.rpc("listlockunspent", json!([]))).len(), FROZEN.len());
    assert_eq!(rig.json("audit")["confirmed_transfers"], 1);
}

fn assert_opens_whole(mut rig: Rig, world: &Value) {
    for (words, changed) in [
        ("list", &["reason", "confirmations", "due_at", "expected_at"][..]),
        ("batches", &["reason"]),
        ("events", &["detail"]),
        ("export", &[]),
    ] {
        let (mut old, mut new) = (world["printed"][words].clone(), rig.json(words));
        // On PostgreSQL the release went on for a cycle after it had printed these, and sent `queued`.
        old.as_array_mut().unwrap().retain(|row| row["id"] != "queued");
        new.as_array_mut().unwrap().truncate(items(&old).len());
        for row in old.as_array_mut().unwrap() {
            row.as_object_mut().unwrap().retain(|field, _| !changed.contains(&&**field));
        }
        assert_keeps(&new, &old, words);
    }
    for note in ["order", "hit", "clearance", "case", "tip", "gift"] {
        assert_says(rig.json("events"), &format!("secret-{note}"));
    }

    let (daemon, api) = rig.serve();
    assert_reads_no_secret(&rig, &api.with(text(&world["token"])));
    drop(daemon);
    rig.json("bump bumped-twice --fee-rate 40");
    assert_pays_only_what_is_owed(&rig, world);
    for (id, reason) in [("recalled", "recalled"), ("blocked-when-sent", "manual")] {
        assert_eq!(rig.show(id)["blocked_for"], json!([reason]), "{id}");
    }
    assert_eq!(rig.json("audit")["unexplained_sat"], 13_000);

    // Clearing a deposit's screening lifts no freeze that a person made.
    let coins = rig.json("coins");
    let left = FROZEN.map(|sat| {
        let coin = items(&coins).iter().find(|coin| coin["amount_sat"] == sat).unwrap();
        let name = format!("{}:{}", text(&coin["txid"]), coin["vout"]);
        rig.json(&format!("unfreeze {name} --reason screening"))["is_frozen"].take()
    });
    assert_eq!(left, [true, false, true]);
}

#[test]
fn on_sqlite_it_keeps_every_stop_and_every_note_to_itself() {
    let (mut rig, world) = stage();
    rig.write("old.db", SQLITE);
    rig.set("database", "old.db");
    assert_opens_whole(rig, &world);
}

#[test]
fn on_postgres_it_keeps_every_stop_and_every_note_to_itself() {
    let ((mut rig, world), url) = (stage(), Postgres::shared().new_database());
    Postgres::shared().sql(&url, POSTGRES);
    rig.set("database", url);
    assert_opens_whole(rig, &world);
}

#[test]
fn its_backup_is_restored() {
    let (mut rig, world) = stage();
    rig.write("backup.db", BACKUP);
    rig.set("database", "payoutd.db").json("restore backup.db");
    for id in [&OWED[..], &["blocked", "unapproved"]].concat() {
        let Value::Object(payout) = payout(&world, id) else { panic!("{id}") };
        rig.json(&format!(
            "pay --id {id} {} {}sat",
            text(&payout["address"]),
            payout["amount_sat"]
        ));
    }
    // The release left no mark in the wallet.
    assert_says(rig.refuses("resume"), "--wallet-checked");
    assert_eq!(rig.json("resume --wallet-checked")["restore"]["matched_payouts"], 4);
    assert_pays_only_what_is_owed(&rig, &world);
}

//! Databases that past releases wrote, on the chains that they were written for.

mod format_3;

use serde_json::{Value, json};

use payoutd_testkit::*;

const DATABASE: &[u8] = include_bytes!("../fixtures/format-1/payoutd.db");
const WORLD: &str = include_str!("../fixtures/format-1/world.json");
const SQLITE_2: &[u8] = include_bytes!("../fixtures/format-2/payoutd.db");
const POSTGRES_1: &str = include_str!("../fixtures/format-2/postgres.sql");
const WORLD_2: &str = include_str!("../fixtures/format-2/world.json");

/// Fields may be added, and sentences to a reason, but nothing may change.
#[track_caller]
fn assert_keeps(new: &Value, old: &Value, path: &str) {
    match old {
        Value::Object(fields) => {
            fields
                .iter()
                .for_each(|(name, old)| assert_keeps(&new[name], old, &format!("{path}.{name}")));
        }
        Value::Array(old) => {
            assert_eq!(items(new).len(), old.len(), "{path}");
            items(new).iter().zip(old).for_each(|(new, old)| assert_keeps(new, old, path));
        }
        Value::String(old) if path.ends_with(".reason") => assert_says(new, old),
        _ => assert_eq!(new, old, "{path}"),
    }
}

#[test]
fn it_opens_whole_and_shows_what_its_release_showed() {
    let (mut app, world) = (App::without_node(), serde_json::from_str::<Value>(WORLD).unwrap());
    app.write("payoutd.db", DATABASE);
    for words in ["list", "batches", "events", "export"] {
        assert_keeps(&app.json(words), &world["printed"][words], words);
    }
    let status = app.json("status");
    for field in ["payouts", "methods", "confirmed_fee_sat", "pending_fee_sat", "tip_height"] {
        assert_keeps(&status[field], &world["printed"]["status"][field], field);
    }
    for state in ["queued", "blocked", "held", "sent", "confirmed", "cancelled"] {
        assert_ne!(app.count(state), 0, "{state}");
    }
    assert_says(app.refuses("cancel queued"), "history has been read");
    let (_daemon, api) = app.serve();
    assert_eq!(api.with(text(&world["token"])).get("/v1/payouts/raised").0, 200);
}

/// At the fixed rate of the release, since its chain has no market.
fn rig_in(world: &str) -> Rig {
    let (node, world) =
        (Regtest::start(&[]).unwrap(), serde_json::from_str::<Value>(world).unwrap());
    for block in items(&world["blocks"]) {
        node.call("", "submitblock", json!([block])).unwrap();
    }
    for wallet in ["hot", "recipients"] {
        node.call("", "createwallet", json!([wallet, false, true])).unwrap();
        let import = |key: &Value| json!({"desc": key["desc"], "internal": key["internal"], "active": true, "timestamp": 0, "range": 50});
        let keys: Vec<Value> = items(&world["keys"][wallet]).iter().map(import).collect();
        node.call(wallet, "importdescriptors", json!([keys])).unwrap();
    }
    for transaction in items(&world["mempool"]) {
        node.call("", "sendrawtransaction", json!([transaction])).unwrap();
    }
    Rig::on(node)
}

#[test]
fn its_unfinished_payouts_are_each_paid_once() {
    let mut rig = rig_in(WORLD);
    rig.write("payoutd.db", DATABASE);
    rig.set("selection.batch_size", 1).set("selection.max_hold", "100years");
    rig.mine_empty(1);
    rig.cycle();
    let states = ["second", "raised", "released", "suspect", "large"].map(|id| rig.state(id));
    assert_eq!(states, ["held", "sent", "confirmed", "blocked", "blocked"]);

    rig.json("resolve suspect --paid");
    assert!(rig.command("approve large").env("SUDO_USER", "auditor").status().unwrap().success());
    rig.json("bump raised --fee-rate 30");
    for _ in 0..3 {
        rig.mine(4);
        rig.cycle();
    }
    // The one that was released had a look-alike, which its recipient got as well.
    let payouts = rig.json("list");
    let owed =
        items(&payouts).iter().chain([&payouts[3]]).filter(|payout| payout["id"] != "cancelled");
    let mut owed: Vec<_> = owed
        .map(|payout| (text(&payout["address"]).to_owned(), int(&payout["amount_sat"])))
        .collect();
    owed.sort();
    assert_eq!((rig.received(1), rig.count("confirmed")), (owed, 10));
    let audit = rig.json("audit");
    assert_eq!((int(&audit["confirmed_payouts"]), int(&audit["unexplained_count"])), (10, 2));
    assert_eq!(rig.json("status")["confirmed_fee_sat"], audit["fee_sat"]);
}

/// The release wrote every kind of block, and two dismissals. One of those freed a payout that was paid.
fn assert_keeps_every_decision(mut rig: Rig) {
    let printed = serde_json::from_str::<Value>(WORLD_2).unwrap()["printed"].take();
    let states = |payouts: &Value| -> Vec<_> {
        items(payouts)
            .iter()
            .map(|it| [&it["id"], &it["state"], &it["waits_for"]].map(Value::clone))
            .collect()
    };
    assert_eq!(states(&rig.json("list")), states(&printed["list"]));
    assert_keeps(&rig.json("export"), &printed["export"], "export");

    rig.mine_empty(1);
    rig.set("controls.approval_above", "300000sat").json("resume");
    let before = rig.received(0).len();
    rig.cycle();
    assert_eq!([rig.state("regular"), rig.state("friend")], ["sent", "sent"]);
    assert_eq!(rig.received(0).len(), before + 2);
    for (id, reasons) in [
        ("deposit", json!(["deposit"])),
        ("recalled", json!(["recalled"])),
        ("recalled-and-suspect", json!(["duplicate", "recalled"])),
        ("mirrored", json!(["duplicate"])),
        ("suspect", json!(["duplicate"])),
        ("listed", json!(["blocklist"])),
        ("large", json!(["approval"])),
    ] {
        assert_eq!(rig.show(id)["blocked_for"], reasons, "{id}");
    }

    rig.json("resolve recalled-and-suspect --release --reason duplicate");
    for id in ["deposit", "recalled", "listed"] {
        rig.json(&format!("resolve {id} --release"));
    }
    ["mirrored", "suspect"].iter().for_each(|id| _ = rig.json(&format!("resolve {id} --paid")));
    for _ in 0..3 {
        rig.cycle();
        rig.mine(1);
    }
    assert_eq!(rig.show("recalled-and-suspect")["waits_for"], "recalled");
    assert_eq!((rig.received(1).len(), rig.count("confirmed")), (before + 5, 8));
    let borne = 11_000 - int(&rig.show("recalled")["received_sat"]);
    assert_eq!(borne, int(&rig.show("recalled")["fee_sat"]));
    assert_eq!(rig.json("audit")["unexplained_sat"], 6000);
}

#[test]
fn sqlite_format_2_keeps_every_block_and_dismissal() {
    let mut rig = rig_in(WORLD_2);
    rig.write("old.db", SQLITE_2);
    rig.set("database", "old.db");
    assert_keeps_every_decision(rig);
}

#[test]
fn postgres_format_1_keeps_every_block_and_dismissal() {
    let (mut rig, url) = (rig_in(WORLD_2), Postgres::shared().new_database());
    Postgres::shared().sql(&url, POSTGRES_1);
    rig.set("database", url);
    assert_keeps_every_decision(rig);
}

//! What `restore` does to the files.

use super::*;

const PAGE: usize = 4096;

/// All but the files that SQLite itself makes and removes.
fn names(rig: &Rig) -> Vec<String> {
    let entries = std::fs::read_dir(&rig.folder).unwrap();
    let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<_> =
        names.filter(|it| !it.ends_with("-wal") && !it.ends_with("-shm")).collect();
    names.sort();
    names
}

/// Another node's wallet often has the same name.
fn back_up_other_wallets(rig: &mut Rig) {
    rig.node.create_wallet("other").unwrap();
    rig.set("node.wallet", "other").set("database", "other.db").cycle();
    rig.json("backup other-wallet");
    rig.rpc("unloadwallet", json!([]));
    let wallets = rig.node.folder.path().join("regtest/wallets");
    let rename = |from, to| std::fs::rename(wallets.join(from), wallets.join(to)).unwrap();
    rename("hot", "aside");
    rig.node.create_wallet("hot").unwrap();
    rig.unset("node.wallet").set("database", "namesake.db").cycle();
    rig.json("backup namesake");
    rig.rpc("unloadwallet", json!([]));
    rename("hot", "namesake");
    rename("aside", "hot");
    rig.node.call("", "loadwallet", json!(["hot"])).unwrap();
    rig.set("database", "payoutd.db");
}

#[test]
fn only_a_sound_copy_of_this_wallets_replaces_the_database_and_that_is_kept() {
    let mut rig = on_sqlite(&[1_000_000; 2]);
    rig.json("backup good");
    back_up_other_wallets(&mut rig);
    rig.pay("later", 10_000);
    let (later, good) = (request(&rig, "later"), std::fs::read(rig.path("good")).unwrap());
    let mut damaged = good.clone();
    damaged[3 * PAGE..9 * PAGE].fill(0xff);
    rig.write("empty", "");
    rig.write("text", "id,address,amount_sat\n".repeat(500));
    rig.write("half", &good[..good.len() / PAGE / 2 * PAGE]);
    rig.write("short", &good[..good.len() - 1]);
    rig.write("damaged", damaged);
    std::fs::create_dir(rig.path("folder")).unwrap();

    let state = |rig: &Rig| (names(rig), rig.json("list"), rig.json("events"));
    let before = state(&rig);
    for (file, cause) in [
        ("missing", "cannot copy missing"),
        ("folder", "cannot copy folder"),
        ("empty", "no database of payoutd's"),
        ("text", "nothing was changed"),
        ("half", "nothing was changed"),
        ("short", "cut off"),
        ("damaged", "nothing was changed"),
        ("other-wallet", "is for the wallet"),
        ("namesake", "not the one that this database belongs to"),
    ] {
        assert_says(rig.refuses(&format!("restore {file}")), cause);
        assert_eq!(state(&rig), before, "{file}");
    }

    let daemon = rig.spawn();
    wait_until("it is paid", || rig.received(0) == rig.owed);
    assert_says(rig.refuses("restore good"), "stop it first");
    // A kill leaves the last commits in the log beside the database.
    drop(daemon);
    let replaced = rig.json("restore good")["replaced"].take();
    assert_eq!(rig.json("list"), json!([]));
    assert_eq!(rig.set("database", text(&replaced)).state("later"), "sent");
    assert!(std::fs::read(rig.path("good")).unwrap() == good, "the backup was changed");

    // The database that is replaced may be beyond opening, or gone with its folder.
    rig.write("ruined.db", "no database");
    let replaced = rig.set("database", "ruined.db").json("restore good")["replaced"].take();
    assert_eq!(rig.read(text(&replaced)), "no database");
    assert_eq!(rig.set("database", "new/payoutd.db").json("restore good")["replaced"], json!(null));
    resubmit(&rig, &later);
    rig.json("resume");
    rig.assert_paid_once();
}

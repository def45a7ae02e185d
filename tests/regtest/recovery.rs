//! Backups, and databases that have forgotten a payment.

use serde_json::{Value, json};

use payoutd_testkit::*;

#[test]
fn a_restored_database_matches_what_it_has_forgotten_paying() {
    let mut rig = Rig::at_defaults(&[1_000_000; 4]);
    rig.cycle();
    rig.pay("in-backup", 10_000);
    rig.json("backup old.db");
    let lost = rig.pay("lost", 20_000);
    rig.cycle();
    rig.mine(10);

    rig.set("database", "old.db");
    rig.json(&format!("pay --id lost {lost} 20000sat"));
    rig.pay("new", 30_000);
    rig.cycle();
    assert_eq!(rig.received(0).len(), 2);
    assert_eq!(
        ["in-backup", "lost", "new"].map(|id| rig.state(id)),
        ["blocked", "confirmed", "queued"]
    );
    rig.json("resume");
    rig.assert_paid_once();
    let txid = rig.show("lost")["txid"].take();
    assert_eq!(
        int(&rig.show("lost")["fee_sat"]) + int(&rig.show("in-backup")["fee_sat"]),
        rig.fee(txid)
    );
}

#[test]
fn a_forgotten_payment_blocks_while_unconfirmed_and_a_person_may_release() {
    let mut rig = Rig::at_defaults(&[1_000_000; 2]);
    let address = rig.pay("first", 10_000);
    rig.cycle();
    rig.set("database", "empty.db");
    rig.pay_to("really-a-second", &address, 10_000);
    rig.cycle();
    assert_eq!((rig.state("really-a-second"), rig.mempool().len()), ("blocked".to_owned(), 1));
    rig.json("resolve really-a-second --release");
    rig.json("resume");
    rig.cycle();
    assert_eq!(rig.received(0), rig.owed);
}

#[test]
fn a_restored_hold_is_not_released_a_second_time() {
    // A pair needs an exact fit.
    let mut rig = Rig::at_fixed_rate(&[Rig::PAIR_COIN, 5_000_000]);
    rig.pay_pair("p");
    rig.cycle();
    rig.json("backup old.db");
    rig.set("selection.max_hold", "1ms");
    rig.assert_paid_once();
    rig.unset("selection.max_hold").set("database", "old.db").cycle();
    assert_eq!((rig.state("p1"), rig.mempool().len()), ("blocked".to_owned(), 0));
}

#[test]
fn a_backup_taken_while_the_daemon_pays_is_whole() {
    let mut rig = Rig::at_defaults(&[1_000_000; 100]);
    rig.set("selection.batch_size", 1);
    rig.import("p", &[10_000; 100]);
    let daemon = rig.spawn();
    wait_until("it is paying", || !rig.mempool().is_empty());
    rig.json("backup copy.db");
    assert_says(rig.refuses("backup copy.db"), "exists already");
    wait_until("it has paid", || rig.mempool().len() == 100);
    drop(daemon);

    rig.set("database", "copy.db").json("check");
    assert_eq!(rig.count("sent"), items(&rig.json("batches")).len());
    rig.json("resume");
    rig.assert_paid_once();
}

#[test]
fn equal_payouts_show_every_candidate_and_each_takes_the_one_that_is_named() {
    let mut rig = Rig::at_defaults(&[1_000_000; 3]);
    let address = rig.recipient("legacy");
    let txids = ["a", "b"].map(|id| {
        rig.pay_to(id, &address, 10_000);
        rig.assert_paid_once();
        text(&rig.show(id)["txid"]).to_owned()
    });
    rig.set("database", "empty.db");
    ["a", "b"].iter().for_each(|id| _ = rig.json(&format!("pay --id {id} {address} 10000sat")));
    rig.cycle();
    txids.iter().for_each(|txid| assert_says(&rig.show("b")["reason"], txid));
    assert_says(rig.refuses("resolve b --paid"), "--txid");
    let unknown = "11".repeat(32);
    assert_says(rig.refuses(&format!("resolve b --paid --txid {unknown}")), "no outside payment");
    assert_eq!(rig.json(&format!("resolve b --paid --txid {}", txids[1]))["txid"], txids[1]);
    assert_says(
        rig.refuses(&format!("resolve a --paid --txid {}", txids[1])),
        "booked to the equal payout \"b\"",
    );
    rig.cycle();
    assert!(!text(&rig.show("a")["reason"]).contains(&txids[1]));
    assert_eq!(rig.json("resolve a --paid")["txid"], txids[0]);
    rig.assert_paid_once();
}

#[test]
fn a_release_does_not_cover_a_payment_that_came_to_light_after_the_block() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let address = rig.pay("a", 10_000);
    let [_, unseen] = [5000, 10_000].map(|sat| {
        let paid = rig.pay_by_hand(&rig.free_coins(), &[(address.clone(), sat)]);
        rig.mine(1);
        rig.cycle();
        paid.compute_txid().to_string()
    });
    rig.json("resolve a --release");
    rig.cycle();
    assert_eq!((rig.state("a"), rig.mempool().len()), ("blocked".to_owned(), 0));
    assert_says(&rig.show("a")["reason"], &unseen);
    assert_eq!(rig.json("resolve a --cancel")["state"], "cancelled");
}

#[test]
fn a_backup_cancels_nothing_until_the_wallet_is_read() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.pay("paid", 10_000);
    rig.json("backup old.db");
    rig.assert_paid_once();
    rig.set("database", "old.db").json("pause");
    rig.pay("unpaid", 20_000);
    rig.set("node.cookie_file", "absent");
    assert_says(rig.refuses("cancel unpaid"), "history has been read");
    rig.unset("node.cookie_file");
    assert_says(rig.refuses("cancel paid"), "may have been paid");
    assert_eq!(rig.json("cancel unpaid")["state"], "cancelled");
}

/// An import always scans the last two hours of blocks, so this puts the history beyond them.
fn age_history(rig: &Rig) {
    let in_six_hours = int(&rig.rpc("getblockchaininfo", json!([]))["time"]) + 6 * 3600;
    rig.rpc("setmocktime", json!([in_six_hours]));
    rig.mine(12);
}

/// Replaces the wallet by one with the same keys that has scanned nothing.
fn rebuild_wallet(rig: &Rig) {
    let keys = rig.rpc("listdescriptors", json!([true]))["descriptors"].take();
    rig.rpc("unloadwallet", json!(["hot"]));
    let folders =
        ["regtest/wallets/hot", "regtest/hot"].map(|path| rig.node.folder.path().join(path));
    folders.iter().for_each(|folder| _ = std::fs::remove_dir_all(folder));
    rig.rpc("createwallet", json!(["hot", false, true]));
    let far_future = 4_000_000_000_u32;
    let import = |key: &Value| json!({"desc": key["desc"], "internal": key["internal"], "active": true, "range": 50, "timestamp": far_future});
    rig.rpc("importdescriptors", json!([items(&keys).iter().map(import).collect::<Vec<_>>()]));
}

#[test]
fn a_rebuilt_wallet_signs_nothing_until_it_is_rescanned_and_read() {
    let mut rig = Rig::at_defaults(&[1_000_000; 2]);
    rig.pay("sent", 10_000);
    rig.cycle();
    rig.pay("queued", 20_000);
    rig.json("backup old.db");
    rig.mine(1);
    rig.assert_paid_once();
    age_history(&rig);
    rebuild_wallet(&rig);
    rig.fund(&[700_000]);
    assert_says(rig.set("database", "old.db").refuses("run --once"), "rescanblockchain");
    rig.rpc("rescanblockchain", json!([]));
    rig.cycle();
    assert_eq!([rig.state("sent"), rig.state("queued")], ["confirmed", "blocked"]);
    rig.json("resolve queued --paid");
    rig.assert_paid_once();
}

#[test]
fn a_rebuilt_wallet_is_noticed_though_all_history_was_dismissed() {
    let rig = Rig::at_defaults(&[1_000_000]);
    rig.cycle();
    rig.json("dismiss --before now");
    age_history(&rig);
    rebuild_wallet(&rig);
    assert_says(rig.refuses("run --once"), "rescanblockchain");
}

#[test]
fn a_rebuilt_wallet_is_noticed_though_a_reorg_undid_its_newest_transaction() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    age_history(&rig);
    rig.pay("a", 10_000);
    rig.cycle();
    rig.mine(1);
    rig.cycle();
    rig.rpc("invalidateblock", json!([rig.rpc("getbestblockhash", json!([]))]));
    rig.mine_empty(2);
    rebuild_wallet(&rig);
    assert_says(rig.refuses("run --once"), "rescanblockchain");
    rig.rpc("rescanblockchain", json!([]));
    rig.assert_paid_once();
}

#[test]
fn a_recall_that_the_database_and_a_rebuilt_wallet_both_forgot_is_found_by_a_rescan() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let address = rig.pay("a", 10_000);
    rig.cycle();
    // With no witness, as after an upgrade, nothing stops a cycle from passing over the recall's block.
    rig.sql("UPDATE wallet SET witnesses = '[]'");
    rig.json("backup old.db");
    rig.json("recall 1");
    rig.mine(1);
    age_history(&rig);
    rebuild_wallet(&rig);
    rig.set("database", "old.db").cycle();
    rig.rpc("rescanblockchain", json!([]));
    rig.json(&format!("pay --id a {address} 10000sat"));
    rig.json("resume --wallet-checked");
    rig.cycle();
    assert_eq!(rig.received(0), rig.owed);
    rig.assert_paid_once();
}

#[test]
fn a_rescan_that_finds_old_payments_is_noticed_without_any_checkpoint() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let address = rig.pay("a", 10_000);
    rig.assert_paid_once();
    age_history(&rig);
    rebuild_wallet(&rig);
    rig.set("database", "empty.db").json(&format!("pay --id a {address} 10000sat"));
    rig.cycle();
    rig.rpc("rescanblockchain", json!([]));
    rig.cycle();
    assert_eq!((rig.state("a"), rig.mempool().len()), ("blocked".to_owned(), 0));
}

#[test]
fn history_is_read_in_pages_and_only_when_the_past_has_changed() {
    // Its transactions would not fit in the market's small blocks.
    let mut rig = Rig::at_fixed_rate(&[50_000_000]);
    let proxy = rig.proxy();
    // The oldest payment is on the second page.
    let regular = rig.pay("a", 10_000);
    rig.pay_by_hand(&rig.free_coins(), &[(regular, 5000)]);
    for round in 0..4 {
        rig.mine(1);
        let outputs: Vec<_> =
            (0..2600).map(|number| (address(round * 2600 + number), 600)).collect();
        rig.pay_by_hand(&rig.free_coins(), &outputs);
    }
    rig.cycle();
    let pages = || proxy.calls("listtransactions").iter().filter(|call| call[1] != 1).count();
    assert_eq!((rig.state("a"), pages()), ("blocked".to_owned(), 2));
    rig.pay("b", 10_000);
    for depth in [0, 1, 0] {
        rig.fund(&[20_000]);
        rig.mine(1);
        rig.cycle();
        (depth > 0).then(|| rig.node.reorg(depth).unwrap());
    }
    assert_eq!(pages(), 2);
    assert_eq!(rig.json("audit")["unexplained_count"], 4 * 2600 + 1);
}

//! Whose database, whose wallet and whose change.

use super::*;

#[test]
fn every_command_refuses_another_wallets_database() {
    let mut app = App::without_node();
    app.set("node.wallet", "mistyped").json("status");
    app.unset("node.wallet").json(&format!("pay --id a {} 9000sat", address(1)));
    app.set("node.wallet", "second");
    for words in ["pause", "cancel a", "export", "backup copy.db", "list", "dismiss --before now"] {
        assert_says(app.refuses(words), "is for the wallet \"hot\"");
    }
    assert_says(app.set("fees.max_rate", "oops").refuses("pause"), "is for the wallet \"hot\"");
}

#[test]
fn a_forgotten_payout_to_a_deposit_address_is_not_taken_for_change() {
    let mut rig = Rig::at_defaults(&[5_000_000]);
    rig.set("consolidation.min_coins", 0);
    rig.pay("outside", 100_000);
    rig.cycle();
    rig.json("backup old.db");
    let first = rig.pending();
    let inside = rig.node.addresses("hot", "legacy", 1).unwrap()[0].to_string();
    let pay = format!("pay --id inside {inside} 200000sat");
    rig.json(&pay);
    rig.cycle();
    assert_eq!(rig.pending().input[0].previous_output, first.input[0].previous_output);

    rig.set("database", "old.db").json(&pay);
    rig.cycle();
    assert_eq!(rig.show("inside")["txid"], json!(rig.pending().compute_txid()));
    rig.json("resume");
    rig.outbid(6, 30.0);
    settle(&rig);
    assert_eq!(sat(&rig.rpc("getreceivedbyaddress", json!([inside, 0]))), 200_000);
    assert_eq!((rig.count("confirmed"), findings(&rig)), (2, vec![]));
}

/// Pays from a deposit that lies past the look-ahead of a second wallet with the same descriptors, and
/// then restores onto that wallet a backup from before the payment.
fn restored_onto_a_short_wallet(backup_knows_the_address: bool) -> Rig {
    let mut rig = Rig::at_defaults_with(&["-keypool=10"], &[]);
    let descriptors = rig.rpc("listdescriptors", json!([true]))["descriptors"].take();
    rig.rpc("createwallet", json!(["standby", false, true]));
    rig.node.call("standby", "importdescriptors", json!([descriptors])).unwrap();
    let address = rig.recipient("legacy");
    rig.cycle();
    if !backup_knows_the_address {
        rig.json("backup old.db");
    }
    rig.node.addresses("hot", "legacy", 20).unwrap();
    rig.cycle();
    if backup_knows_the_address {
        rig.json("backup old.db");
    }
    rig.fund(&[1_000_000]);
    rig.pay_to("a", &address, 100_000);
    rig.assert_paid_once();
    for file in ["payoutd.db-wal", "payoutd.db-shm"] {
        _ = std::fs::remove_file(rig.path(file));
    }
    std::fs::rename(rig.path("old.db"), rig.path("payoutd.db")).unwrap();
    // On a second node it would have the same name.
    rig.set("node.wallet", "standby").sql("UPDATE wallet SET name = 'standby'");
    rig.json(&format!("pay --id a {address} 100000sat"));
    rig
}

#[test]
fn a_wallet_that_watches_too_few_addresses_is_refused_until_it_is_fixed() {
    let mut rig = restored_onto_a_short_wallet(true);
    for words in ["check", "run --once", "audit"] {
        assert_says(rig.refuses(words), "keypoolrefill 1020");
    }
    assert_says(rig.refuses("cancel a"), "history has been read");
    rig.node.call("standby", "keypoolrefill", json!([1020])).unwrap();
    rig.node.call("standby", "rescanblockchain", json!([])).unwrap();
    rig.cycle();
    rig.json("resume --wallet-checked");
    rig.assert_paid_once();
}

#[test]
fn a_spend_that_the_node_takes_for_a_deposit_is_still_matched_to_its_payout() {
    let mut rig = restored_onto_a_short_wallet(false);
    rig.cycle();
    assert_eq!(rig.state("a"), "confirmed");
    rig.json("resume --wallet-checked");
    rig.assert_paid_once();
    let payout = rig.show("a");
    assert_eq!(payout["fee_sat"], rig.fee(&payout["txid"]), "which this wallet does not know");
    assert_eq!(rig.json("audit")["fee_sat"], payout["fee_sat"]);
}

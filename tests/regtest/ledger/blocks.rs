//! Each reason to block a payout needs its own decision.

use super::*;

#[test]
fn a_recall_outlasts_every_other_decision() {
    let mut rig = Rig::at_defaults(&[1_000_000; 4]);
    let address = rig.pay("a", 200_000);
    rig.cycle();
    rig.json("recall 1");
    // It is in doubt before the recall is final, and then needs approval as well.
    let gift = send(&rig, &address, 5000);
    settle(&rig);
    rig.set("controls.approval_above", "100000sat").cycle();
    assert_eq!(rig.show("a")["blocked_for"], json!(["duplicate", "recalled", "approval"]));
    assert_says(&rig.show("a")["reason"], "its batch was recalled");

    assert_eq!(rig.json(&format!("dismiss {gift}"))["released"], 0);
    assert_says(rig.refuses("resolve a --release --reason duplicate"), "another cause");
    assert!(rig.command("approve a").env("SUDO_USER", "auditor").status().unwrap().success());
    settle(&rig);
    assert_eq!(
        (&rig.show("a")["blocked_for"], total(&rig, &address)),
        (&json!(["recalled"]), 5000)
    );
    rig.json("resolve a --release --reason recalled");
    settle(&rig);
    assert_eq!(total(&rig, &address), 205_000);
}

#[test]
fn a_recall_outlasts_every_other_decision_on_postgres() {
    on_postgres(a_recall_outlasts_every_other_decision);
}

#[test]
fn a_release_from_the_block_list_rules_out_no_payment() {
    let mut rig = Rig::at_defaults(&[1_000_000; 2]);
    let address = rig.recipient("legacy");
    rig.write("listed.txt", &address);
    rig.set("controls.blocklist_file", "listed.txt");
    rig.pay_to("a", &address, 50_000);
    send(&rig, &address, 50_000);
    rig.cycle();
    rig.write("listed.txt", "# nobody\n");
    assert_eq!(rig.json("resolve a --release --reason blocklist")["waits_for"], "duplicate");
    rig.json("resolve a --paid");
    rig.assert_paid_once();
}

#[test]
fn a_sweep_cannot_be_recalled_and_says_why() {
    let rig = Rig::at_defaults(&[200_000; 40]);
    rig.json("consolidate --fee-rate 5");
    assert_says(rig.refuses("recall 1"), "pays nobody");
}

#[test]
fn a_recipient_bears_no_share_of_a_recalled_fee() {
    // Two rates that are far apart tell the shares apart.
    let mut rig = Rig::at_fixed_rate(&[1_000_000]);
    let address = rig.recipient("legacy");
    rig.set("fees.fixed_rate", 200).json(&format!("pay --id a --subtract-fee {address} 200000sat"));
    rig.cycle();
    rig.set("fees.fixed_rate", 2).json("recall 1");
    settle(&rig);
    assert_eq!(rig.json("resolve a --release")["received_sat"], Value::Null);
    settle(&rig);
    let payout = rig.show("a");
    assert_eq!(200_000 - total(&rig, &address), rig.fee(&payout["txid"]));
    assert_eq!((int(&payout["received_sat"]), findings(&rig)), (total(&rig, &address), vec![]));
}

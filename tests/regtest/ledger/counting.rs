//! Outputs are counted and dismissed one by one.

use super::*;

/// As `TXID:VOUT`.
fn output_of(transaction: &bitcoin::Transaction, sat: u64) -> String {
    let vout = transaction.output.iter().position(|it| it.value.to_sat() == sat).unwrap();
    format!("{}:{vout}", transaction.compute_txid())
}

#[test]
fn equal_payouts_are_counted_and_a_dismissal_covers_only_the_output_that_it_names() {
    let mut rig = Rig::at_fixed_rate(&[1_000_000; 5]);
    let coins = rig.free_coins();
    let (paid, gifted) = (rig.pay("paid", 10_000), rig.pay("gifted", 20_000));
    let by_hand = rig.pay_by_hand(&coins[..1], &[(paid, 10_000), (gifted.clone(), 7000)]);
    rig.mine(1);
    rig.cycle();
    assert_eq!(rig.json(&format!("dismiss {}", by_hand.compute_txid()))["released"], 0);
    assert_eq!(rig.json(&format!("dismiss {}", output_of(&by_hand, 7000)))["released"], 1);
    settle(&rig);
    assert_eq!([rig.state("paid"), rig.state("gifted")], ["blocked", "confirmed"]);
    rig.json("resolve paid --paid");

    // Two payments for two payouts. One of them is bumped, which makes no third.
    let twice = rig.recipient("legacy");
    ["twice1", "twice2"].iter().for_each(|id| rig.pay_to(id, &twice, 30_000));
    send(&rig, &twice, 30_000);
    rig.mine(1);
    let first = send(&rig, &twice, 30_000);
    rig.cycle();
    let second = rig.rpc("bumpfee", json!([first, {"fee_rate": 40}]))["txid"].take();
    settle(&rig);
    assert_says(rig.refuses("resolve twice1 --release"), "as often as it was asked for");
    assert_says(rig.refuses("resolve twice2 --cancel"), "dismiss TXID:VOUT");
    // A payment that came after the block is not guessed.
    assert_says(rig.refuses("resolve --all duplicate --paid"), "stay blocked: 1");
    assert_says(rig.refuses("resolve twice2 --paid"), "--txid");
    rig.json(&format!("resolve twice2 --paid --txid {}", text(&second)));
    settle(&rig);
    assert_eq!(total(&rig, &twice), 60_000);

    // Two payments for two payouts again, but one was a gift.
    let regular = rig.recipient("legacy");
    ["regular1", "regular2"].iter().for_each(|id| rig.pay_to(id, &regular, 40_000));
    let [gift, _] = [(); 2].map(|()| json!(send(&rig, &regular, 40_000)));
    settle(&rig);
    rig.json(&format!("dismiss {}", output_of(&rig.transaction(&gift), 40_000)));
    rig.json("resolve regular1 --paid");
    rig.json("resolve regular2 --release");
    settle(&rig);
    rig.owed.extend([(gifted, 7000), (regular, 40_000)]);
    rig.owed.sort();
    assert_eq!((rig.received(1), rig.count("confirmed")), (rig.owed.clone(), 6));
    assert_eq!(findings(&rig), []);
}

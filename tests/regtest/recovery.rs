//! Backups, and databases that have forgotten a payment.

use crate::support::*;

#[test]
fn a_restored_database_blocks_what_it_has_forgotten_paying() {
    let mut rig = Rig::new(&[1_000_000; 4]);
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
    assert_eq!(rig.received(0).len(), 3);
    for id in ["in-backup", "lost"] {
        assert_eq!(rig.state(id), "blocked");
        assert_says(&rig.show(id)["reason"], "payoutd resolve");
        assert_eq!(rig.json(&format!("resolve {id} --paid"))["state"], "confirmed");
    }
    rig.assert_paid_once();
    let txid = rig.show("lost")["txid"].take();
    assert_eq!(
        int(&rig.show("lost")["fee_sat"]) + int(&rig.show("in-backup")["fee_sat"]),
        rig.fee(txid)
    );
}

#[test]
fn a_forgotten_payment_blocks_while_unconfirmed_and_a_person_may_release() {
    let mut rig = Rig::new(&[1_000_000; 2]);
    let address = rig.pay("first", 10_000);
    rig.cycle();
    rig.set("database", "empty.db");
    rig.pay_to("really-a-second", &address, 10_000);
    rig.cycle();
    assert_eq!((rig.state("really-a-second"), rig.mempool().len()), ("blocked".to_owned(), 1));
    rig.json("resolve really-a-second --release");
    rig.cycle();
    assert_eq!(rig.received(0), rig.owed);
}

#[test]
fn a_restored_hold_is_not_released_a_second_time() {
    let mut rig = Rig::new(&[Rig::PAIR_COIN, 5_000_000]);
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
    let mut rig = Rig::new(&[1_000_000; 100]);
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
    rig.cycle();
    for payout in items(&rig.json("list --state blocked")) {
        rig.json(&format!("resolve {} --paid", text(&payout["id"])));
    }
    rig.assert_paid_once();
}

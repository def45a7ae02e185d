//! A copy that nobody announced is noticed, and nothing else is taken for one.

use std::process::Command;

use super::*;

/// `put_back` returns the database to how it was when `known` had just been queued.
fn assert_is_noticed(rig: &mut Rig, put_back: impl Fn(&Rig)) {
    rig.pay("lost", 20_000);
    settle(rig);
    let requests = ["known", "lost"].map(|id| request(rig, id));
    let cursor = int(&items(&rig.json("events")).last().unwrap()["seq"]);

    put_back(rig);
    // The client knows of no restore, and goes on.
    rig.pay("new", 30_000);
    assert_signs_nothing(rig);
    let news = rig.json(&format!("events --after {cursor}"));
    assert!(items(&news).iter().any(|event| event["payout_id"] == "new"), "{news}");
    requests.iter().for_each(|request| resubmit(rig, request));
    assert_eq!(rig.json("resume")["restore"]["matched_payouts"], 2);
    rig.assert_paid_once();
}

#[test]
fn a_file_that_is_copied_back_is_noticed_and_of_two_databases_one_stops() {
    let mut rig = on_sqlite(&[1_000_000; 3]);
    rig.pay("known", 10_000);
    let copy = |rig: &Rig, from, to| _ = std::fs::copy(rig.path(from), rig.path(to)).unwrap();
    copy(&rig, "payoutd.db", "copy.db");
    assert_is_noticed(&mut rig, |rig| copy(rig, "copy.db", "payoutd.db"));

    rig.pay("in-both", 40_000);
    copy(&rig, "payoutd.db", "twin.db");
    rig.cycle();
    rig.set("database", "twin.db");
    assert_signs_nothing(&rig);
    resubmit(&rig, &request(&rig, "in-both"));
    rig.json("resume");
    rig.assert_paid_once();
    rig.set("database", "payoutd.db").json(&format!("pay --id stray {} 9000sat", address(1)));
    assert_signs_nothing(&rig);
    assert_says(rig.shows("status"), "one of two");
}

#[test]
fn a_postgres_dump_that_is_put_back_is_noticed_but_no_restart_or_takeover_is() {
    let (mut rig, url) = (Rig::at_fixed_rate(&[1_000_000; 6]), Postgres::shared().new_database());
    rig.set("database", &url).set("postgres.takeover_after", "2s");
    let leader = rig.spawn();
    rig.pay("first", 14_000);
    wait_until("the leader pays", || rig.received(0).len() == 1);
    let standby = rig.spawn();
    drop(leader);
    rig.pay("after-a-takeover", 15_000);
    wait_until("the standby pays", || rig.received(0).len() == 2);
    standby.terminate();
    rig.restart_node(&[]);
    rig.pay("after-a-restart", 16_000);
    rig.assert_paid_once();
    assert_eq!(rig.events("queue.restored").len(), 0);

    rig.pay("known", 10_000);
    let dump = rig.path("dump");
    let run = |program, options: &[&str]| {
        let status = Command::new(program).args(["-d", &url]).args(options).arg(&dump).status();
        assert!(status.unwrap().success(), "{program}");
    };
    run("pg_dump", &["--format=custom", "--file"]);
    assert_is_noticed(&mut rig, |_| run("pg_restore", &["--clean"]));

    // The command needs no mark to tell it, and takes no file.
    assert_says(rig.refuses("restore dump"), "pg_restore");
    rig.json("restore");
    rig.pay("last", 50_000);
    assert_signs_nothing(&rig);
    rig.json("resume");
    rig.assert_paid_once();
}

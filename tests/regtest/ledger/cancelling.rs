//! `cancelled` means that the client may refund.

use super::*;

#[test]
fn a_cancellation_reads_the_wallet_and_needs_that_to_succeed() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let address = rig.pay("paid", 50_000);
    rig.json("pause");
    rig.pay("unpaid", 60_000);
    rig.cycle();
    rig.rpc("unloadwallet", json!(["hot"]));
    assert!(!rig.try_cycle());
    assert_says(rig.refuses("cancel unpaid"), "history has been read");
    rig.rpc("loadwallet", json!(["hot"]));
    rig.cycle();

    send(&rig, &address, 50_000);
    assert_says(rig.refuses("cancel paid"), "may have been paid");
    assert_eq!(rig.json("cancel unpaid")["state"], "cancelled");
}

#[test]
fn a_payment_of_a_cancelled_payout_is_a_finding() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.cycle();
    let address = rig.pay("a", 50_000);
    rig.json("cancel a");
    let txid = send(&rig, &address, 50_000);
    rig.cycle();
    assert_eq!(findings(&rig), [("paid_though_cancelled".to_owned(), "a".to_owned())]);
    assert_says(&rig.events("audit.finding")[0]["detail"], "although it was cancelled");
    rig.json(&format!("dismiss {txid}"));
    rig.cycle();
    assert_eq!(findings(&rig), []);
}

#[test]
fn a_repeat_is_not_acknowledged_while_the_replica_lacks_the_first() {
    let (server, mut app) = (Postgres::start(&[]), App::without_node());
    let pay = format!("pay --id a {} 9000sat", address(1));
    app.set("database", server.url());
    let requests = [pay.as_str(), "block a", "pause"];
    requests.iter().for_each(|words| _ = app.json(words));
    // From here on, nothing tells these from commits whose wait for the replica was cut short.
    server.sql("postgres", "ALTER SYSTEM SET synchronous_standby_names = 'absent'");
    server.sql("postgres", "SELECT pg_reload_conf()");
    wait_until("commits wait", || {
        server.sql("postgres", "SHOW synchronous_standby_names") == "absent"
    });
    for words in requests {
        assert_says(app.refuses(words), "synchronous replica");
        let end = "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
        server.sql("postgres", end);
    }
}

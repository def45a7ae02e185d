//! `move-database`.

use payoutd_testkit::*;

#[test]
fn a_live_database_is_carried_over_whole_and_pays_no_more() {
    // The pair fits at one rate only.
    let mut rig = Rig::at_fixed_rate(&[Rig::PAIR_COIN, 9_000_000]);
    let (token, url) = (rig.token("wallet", "submit"), Postgres::shared().new_database());
    rig.pay("confirmed", 8_000_000);
    rig.cycle();
    rig.mine(1);
    rig.pay_pair("pair");
    rig.cycle();
    rig.json("pause");
    rig.pay("queued", 20_000);
    // This gives it its deadline, which the daemon would otherwise do at some moment below.
    rig.cycle();
    let mut daemon = rig.spawn();
    wait_until("it runs", || rig.json("status")["daemon_running"] == true);
    let views = |rig: &Rig| {
        let mut views =
            ["list", "batches", "events", "token list", "export"].map(|words| rig.json(words));
        // That time moves with the clock.
        views[0].as_array_mut().unwrap().iter_mut().for_each(|it| _ = it["expected_at"].take());
        views
    };
    let before = views(&rig);

    let mut other = App::without_node();
    let used = Postgres::shared().new_database();
    other.set("database", &used).token("other", "read");
    assert_says(rig.refuses(&format!("move-database {used}")), "in use already");

    let moved = rig.json(&format!("move-database {}", url.replace('@', ":horse@")));
    assert_eq!((&moved["database"], &moved["rows"]["payouts"]), (&url.clone().into(), &4.into()));
    wait_until("the old daemon ends", || !daemon.is_alive());
    let again = format!("move-database {}", Postgres::shared().new_database());
    for words in ["run", "resume", "cancel queued", &again] {
        assert_says(rig.refuses(words), &format!("was moved to {url};"));
    }

    rig.set("database", &url);
    assert_eq!(views(&rig), before);
    let (daemon, api) = rig.serve();
    assert_eq!(api.with(&token).get("/v1/payouts/queued").0, 200);
    drop(daemon);
    rig.json("resume");
    rig.assert_paid_once();
}

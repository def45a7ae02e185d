//! Settings and a block-list that change, or break, while money moves.

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use payoutd_testkit::*;

/// Rewrites the settings, signals the daemon, and waits for its log to say `words` once more.
pub fn reload(app: &App, daemon: &Running, settings: &str, words: &str) {
    let times = || app.read("daemon.log").matches(words).count();
    let before = times();
    app.write("payoutd.toml", settings);
    kill_process(Pid::from_child(&daemon.0), Signal::HUP).unwrap();
    wait_until(words, || times() > before);
}

#[test]
fn the_emergency_commands_need_only_the_database() {
    let mut app = App::without_node();
    app.json(&format!("pay --id a {} 1000sat", address(1)));
    app.write("list.txt", "oops\n");
    app.set("controls.blocklist_file", "list.txt");
    assert_says(app.refuses("run --once"), "line 1");
    let good = app.read("payoutd.toml");
    for fault in ["", "[fees]\nmax_rat = 1", "[fees\n'"] {
        app.write("payoutd.toml", format!("{good}{fault}"));
        app.json("resume");
        app.json("pause");
        assert_eq!(app.json("status")["paused"], true);
    }
    let refusal = app.refuses("cancel a");
    assert_says(&refusal, "warning: the settings");
    assert_says(&refusal, "history has been read");
}

#[test]
fn a_mistyped_database_is_neither_paused_nor_copied_nor_made() {
    let app = App::without_node();
    for command in ["pause", "resume", "backup copy.db", "export", "cancel a"] {
        assert_says(app.refuses(command), "no database at");
    }
    assert!(!app.path("payoutd.db").exists() && !app.path("copy.db").exists());
}

#[test]
fn the_running_daemon_follows_the_block_list() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.write("list.txt", "# none yet\n");
    let (daemon, api) = rig.set("controls.blocklist_file", "list.txt").serve();
    let (shop, banned) = (api.with(&rig.token("shop", "submit")), rig.recipient("bech32"));
    let submit = |id| {
        let request = json!({"id": id, "address": banned, "amount_sat": 5000});
        shop.post("/v1/payouts", request).1["state"].take()
    };
    rig.write("list.txt", &banned);
    assert_eq!(submit("listed"), "blocked");
    rig.write("list.txt", "oops\n");
    assert_eq!(submit("still-listed"), "blocked");
    wait_until("it warns", || rig.read("daemon.log").contains("last good block-list"));
    drop(daemon);
    rig.write("list.txt", &banned);
    rig.pay("other", 10_000);
    rig.assert_paid_once();
}

#[test]
fn sighup_reloads_the_cycle_and_the_api_and_a_broken_file_changes_nothing() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let first = rig.read("payoutd.toml");
    let (mut daemon, api) = rig.serve();
    let shop = api.with(&rig.token("shop", "submit"));
    let submit = |id| {
        let request = json!({"id": id, "address": address(1), "amount_sat": 50_000});
        shop.post("/v1/payouts", request).1["state"].take()
    };
    rig.pay("waits-for-a-rate", 10_000);

    let second =
        format!("{first}[fees]\nfixed_rate = 7\n[controls]\napproval_above = '20000sat'\n");
    reload(&rig, &daemon, &second, "reloaded the settings");
    assert_eq!(submit("large"), "blocked");
    wait_until("it pays", || rig.received(0) == rig.owed);

    reload(&rig, &daemon, &format!("{first}[controls]\napproval = 1"), "the reload failed");
    assert_eq!(submit("still-large"), "blocked");
    let moved = second.replace("payoutd.db", "other.db").replace("'hot'", "'cold'");
    reload(&rig, &daemon, &moved, "database, node.wallet needs a restart");
    assert_eq!(shop.get("/v1/status").1["wallet"], "hot");
    assert!(daemon.is_alive());
}

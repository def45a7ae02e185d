//! What the commands tell a person.

use std::process::Command;

use serde_json::json;

use payoutd_testkit::*;

#[test]
fn bump_says_what_it_took_and_what_it_did() {
    let mut rig = Rig::at_defaults(&[1_000_000; 2]);
    rig.set("selection.batch_size", 1).set("selection.strategy", "knapsack");
    rig.pay("2", 10_000);
    rig.pay("other", 20_000);
    assert_says(rig.shows("plan"), "other");
    rig.cycle();
    let fee = |id| rig.fee(&rig.show(id)["txid"]);
    let before = fee("other");

    assert_says(rig.shows("bump 2 --fee-rate 20"), "as a payout, which is in batch 1");
    assert_eq!(fee("other"), before);
    assert_says(rig.shows("bump --batch 2 --fee-rate 20"), "Batch 2 now pays");
    assert!(fee("other") > before);
    let listed = rig.shows("batches");
    let short = listed.split_whitespace().find(|word| word.ends_with('…')).unwrap();
    assert_eq!(rig.json(&format!("bump {short} --fee-rate 30"))["matched"], "txid");
    assert_says(rig.refuses("bump other --fee-rate 11"), "it already pays");
    assert_says(rig.shows(&format!("batch {short}")), "replaced");
    rig.pay("1", 30_000);
    assert_says(rig.refuses("bump 1"), "pass --batch");
    rig.assert_paid_once();
}

#[test]
fn pay_and_status_say_when_no_daemon_runs() {
    let app = App::without_node();
    let said = |words: &str| {
        let output = app.command(words).output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap().contains("No daemon")
    };
    let pay = format!("pay --id a {} 1000sat", address(1));
    assert!(said(&pay) && said("status"));
    let _daemon = app.spawn();
    wait_until("it runs", || app.json("status")["daemon_running"] == true);
    assert!(!said(&pay) && !said("status"));
}

#[test]
fn a_terminal_is_shown_the_newest_page_and_a_pipe_all() {
    let app = App::without_node();
    app.write("many.csv", format!("{},1000\n", address(1)).repeat(100));
    app.json("import many.csv --unit sat --id-prefix p");
    let mut script = Command::new("script");
    script.args(["-qec", &format!("'{}' list --config payoutd.toml", exe()), "/dev/null"]);
    let shown =
        String::from_utf8(script.current_dir(&app.folder).output().unwrap().stdout).unwrap();
    let ids: Vec<_> = shown.lines().filter_map(|line| line.split_whitespace().nth(1)).collect();
    assert_eq!((ids[1], ids[40], ids.len()), ("p61", "p100", 42), "{shown}");
    assert_eq!(app.shows("list").lines().count(), 101);
}

#[test]
fn a_private_key_in_the_wrong_place_is_not_repeated() {
    let key =
        bitcoin::PrivateKey::from_slice(&[7; 32], bitcoin::Network::Regtest).unwrap().to_wif();
    let mut app = App::without_node();
    for words in ["pay --id a x 1sat", "pay --id a x 1sat --priority", "list --txid", "show"] {
        let output = app.command(&format!("{words} {key}")).output().unwrap();
        assert!(
            !output.status.success() && !String::from_utf8_lossy(&output.stderr).contains(&key)
        );
    }
    let (_daemon, api) = app.serve();
    let request = json!({"id": "a", "address": address(1), "amount_sat": key});
    let (status, answer) = api.with(&app.token("shop", "submit")).post("/v1/payouts", request);
    assert!(status == 422 && !answer.to_string().contains(&key));
}

//! The queue commands, which need neither the daemon nor the node.

use std::io::Read;
use std::process::Stdio;

use serde_json::json;

use payoutd_testkit::*;

#[test]
fn an_id_is_a_retry_or_a_conflict() {
    let app = App::without_node();
    let first = app.json(&format!("pay --id a {} 0.29btc", address(1)));
    assert_eq!(app.json(&format!("pay --id a {} 29000000sat", address(1))), first);
    assert_says(app.refuses(&format!("pay --id a {} 0.3btc", address(1))), "another amount");
    assert_says(app.refuses(&format!("pay --id a {} 0.29btc", address(2))), "another address");
    let listed = app.json("list");
    for field in [
        "id",
        "address",
        "amount_sat",
        "priority",
        "state",
        "reason",
        "txid",
        "vout",
        "confirmations",
        "fee_sat",
    ] {
        assert!(listed[0].get(field).is_some(), "{field}");
    }
    assert_eq!((items(&listed).len(), &listed[0]["amount_sat"]), (1, &json!(29_000_000)));
}

#[test]
fn a_bad_payout_is_refused_with_its_cause() {
    let (app, good) = (App::without_node(), address(1));
    for (arguments, cause) in [
        ("1BitcoinEaterAddressDontSendf59kuE 1000sat".to_owned(), "another network"),
        (format!("{}x 1000sat", &good[..good.len() - 1]), "checksum"),
        (format!("{good} 545sat"), "dust"),
        (format!("{good} 1000"), "no unit"),
        (format!("{good} 0sat"), "positive"),
        (format!("{good} -5sat"), "positive"),
        (format!("{good} 21000001btc"), "21 million"),
        (format!("{good} 0.000000001btc"), "fraction"),
    ] {
        assert_says(app.refuses(&format!("pay --id a {arguments}")), cause);
    }
    assert!(!app.refuses(&format!("pay --id \u{1b}[2J {good} 1000sat")).contains('\u{1b}'));
    assert_eq!(app.command("pay").output().unwrap().status.code(), Some(2));
    assert_eq!(app.json("list"), json!([]));
}

#[test]
fn an_import_is_all_or_nothing_and_harmless_twice() {
    let app = App::without_node();
    let file =
        format!("Amount (BTC);Address;ID\r\n0,29;{};a\r\n1;{};b\r\n", address(1), address(2));
    app.write("bad.csv", format!("{file}1;nonsense;c\r\n0,000000001;{};d\r\n", address(3)));
    let errors = app.refuses("import bad.csv");
    ["line 4: address", "line 5: amount"].iter().for_each(|error| assert_says(&errors, error));
    app.write("good.csv", file);
    assert_eq!(app.json("import good.csv --dry-run")["total_sat"], 129_000_000);
    assert_eq!(app.count("queued"), 0);
    assert_eq!(
        [int(&app.json("import good.csv")["new"]), int(&app.json("import good.csv")["new"])],
        [2, 0]
    );

    app.write("electrum.csv", format!("{},0.5\n", address(4)));
    app.json("import electrum.csv --unit btc --id-prefix june-");
    assert_eq!(app.show("june-1")["amount_sat"], 50_000_000);
}

#[test]
fn a_long_list_is_whole_and_ends_quietly_on_a_closed_pipe() {
    let app = App::without_node();
    app.write("many.csv", format!("{},1000\n", address(1)).repeat(4500));
    app.json("import many.csv --unit sat --id-prefix p");
    assert_eq!(items(&app.json("list")).len(), 4500);
    for words in ["list", "list --json", "events"] {
        let mut child =
            app.command(words).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()), "{words}");
    }
}

#[test]
fn a_database_of_a_later_version_is_left_alone() {
    let app = App::without_node();
    app.json("status");
    app.sql("INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time) VALUES (9999, '', true, x'', 0)");
    assert_says(app.refuses("status"), "newer payoutd");
}

//! The manual's tables and its example client, held against a running daemon.

use std::collections::BTreeSet;
use std::process::{Command, Stdio};

use payoutd_testkit::*;

const MANUAL: &str = include_str!("../../docs/cli-and-api.md");

/// For each row of the table with this heading, the words in backticks in each cell.
fn table(heading: &str) -> Vec<Vec<Vec<&'static str>>> {
    let lines = MANUAL.lines().skip_while(|line| !line.starts_with(heading)).skip(2);
    let quoted = |cell: &'static str| cell.split('`').skip(1).step_by(2).collect();
    let rows = lines.take_while(|line| line.starts_with('|'));
    rows.map(|row| row.split('|').skip(1).map(quoted).collect()).collect()
}

#[track_caller]
fn assert_same<T: Ord + std::fmt::Debug>(manual: BTreeSet<T>, product: BTreeSet<T>) {
    let (missing, stale): (Vec<_>, Vec<_>) =
        (product.difference(&manual).collect(), manual.difference(&product).collect());
    assert!(
        missing.is_empty() && stale.is_empty() && !manual.is_empty(),
        "docs/cli-and-api.md lacks {missing:?}, and should not have {stale:?}"
    );
}

#[test]
fn the_manual_has_every_route_with_its_role() {
    let mut app = App::without_node();
    let (_daemon, api) = app.serve();
    let mut listed = BTreeSet::new();
    for row in table("| Route | Role |") {
        for route in &row[0] {
            let (method, path) = route.split_once(' ').unwrap();
            let role = row[1].first().unwrap_or(&"none");
            listed.insert((method.to_owned(), path.to_owned(), role.to_string()));
        }
    }
    assert_same(listed, api.routes().into_iter().collect());
}

#[test]
fn the_manual_has_every_role_and_command() {
    let app = App::without_node();
    let first_words = |heading| {
        let names = table(heading).into_iter().flat_map(|row| row[0].clone());
        names.map(|name| name.split(' ').next().unwrap()).collect()
    };
    let help = app.shows("token create --help");
    let roles = help.lines().filter_map(|line| line.trim().strip_prefix("- ")?.split(':').next());
    assert_same(first_words("| Role | Is for |"), roles.collect());

    let help = app.shows("--help");
    let lines = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let lines = lines.take_while(|line| !line.is_empty());
    let commands = lines.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let commands = commands.filter(|name| !["", "help"].contains(name));
    assert_same(first_words("| Command | What it does |"), commands.collect());
}

#[test]
fn the_manual_has_every_metric() {
    // Some metrics appear only once there is something to measure.
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.set("treasury.low", "1000sat");
    rig.pay("a", 10_000);
    rig.assert_paid_once();
    let token = rig.token("prometheus", "read");
    let (_daemon, api) = rig.serve();
    wait_until("it leads", || rig.json("status")["leader"].is_string());
    let metrics = api.with(&token).get("/metrics").1;
    let samples = text(&metrics).lines().filter_map(|line| line.strip_prefix("payoutd_"));
    let name = |sample: &str| sample.split(['{', ' ']).next().unwrap().to_owned();
    let listed = table("| Metric | Means |").into_iter().flat_map(|row| row[0].clone());
    assert_same(listed.map(name).collect(), samples.map(name).collect());
}

#[test]
fn the_example_client_outlasts_a_restart_and_is_safe_to_run_twice() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let token = rig.token("backend", "submit");
    rig.owed = vec![(rig.recipient("bech32"), 20_000), (rig.recipient("legacy"), 30_000)];
    let [(first, _), (second, _)] = &rig.owed[..] else { unreachable!() };
    let rows = format!("w-1,{first},20000\nw-2,nowhere,5000\nw/3,{second},30000\n");
    rig.write("withdrawals.csv", format!("id,address,amount_sat\n{rows}"));
    let (daemon, api) = rig.serve();
    let start_client = || {
        let mut client = Command::new("python3");
        client.args([concat!(env!("CARGO_MANIFEST_DIR"), "/examples/client.py"), &api.url]);
        client.arg(rig.path("withdrawals.csv")).env("PAYOUTD_TOKEN", &token).env("no_proxy", "*");
        let file = |name| Stdio::from(std::fs::File::create(rig.path(name)).unwrap());
        Running(client.stdout(file("out")).stderr(file("err")).spawn().unwrap())
    };
    let finish = |mut client: Running| {
        wait_until("the client ends", || !client.is_alive());
        assert_eq!(client.0.wait().unwrap().code(), Some(1), "{}", rig.read("err"));
        assert_says(rig.read("err"), "w-2 was refused: 422");
        for id in ["w-1", "w/3"] {
            assert_says(rig.read("out"), &format!("{id} final {}\n", text(&rig.show(id)["txid"])));
        }
    };

    let client = start_client();
    wait_until("both are sent", || rig.count("sent") == 2);
    drop(daemon);
    wait_until("the client notices", || rig.read("err").contains("trying again"));
    // The kill may have come between storing a transaction and broadcasting it.
    rig.cycle();
    let daemon = rig.spawn();
    rig.mine(7);
    finish(client);
    finish(start_client());
    assert_eq!(rig.read("out").lines().count(), 2);
    drop(daemon);
    rig.assert_paid_once();
}

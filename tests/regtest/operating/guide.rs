//! The guide for an exchange, followed with its own settings file and client.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use payoutd_testkit::*;

const GUIDE: &str = include_str!("../../../docs/guide.md");
const SETTINGS: &str = include_str!("../../../examples/exchange.toml");
const INSTALLED_EXAMPLES: &str = "/usr/share/doc/payoutd/examples";
const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples");

/// Runs the `sh` blocks of this text with the rig's settings. Those that need root are `console` blocks.
fn follow(rig: &Rig, part: &str, variables: &[(&str, &String)]) -> Running {
    let script: String = part.split("```").filter_map(|it| it.strip_prefix("sh\n")).collect();
    let (exe, payoutd) = (exe(), rig.command(""));
    let folder = Path::new(&exe).parent().unwrap().display();
    let log = File::create(rig.path("shell.log")).unwrap();
    let mut shell = Command::new("sh");
    shell.args(["-exc", &script.replace(INSTALLED_EXAMPLES, EXAMPLES)]).current_dir(&rig.folder);
    shell.envs(payoutd.get_envs().filter_map(|(name, value)| Some((name, value?))));
    shell.envs(variables.iter().copied()).env("no_proxy", "*");
    shell.env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap()));
    Running(shell.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap())
}

/// What the commands printed, once all of them have succeeded.
#[track_caller]
fn finish(rig: &Rig, mut shell: Running) -> String {
    wait_until("the commands end", || !shell.is_alive());
    let log = rig.read("shell.log");
    assert!(shell.0.wait().unwrap().success(), "{log}");
    log
}

#[test]
fn the_guide_leads_from_an_old_script_to_the_first_statement() {
    let mut rig = Rig::at_fixed_rate(&[150_000_000; 3]);
    let (url, cookie) = (rig.node.url(), std::fs::read_to_string(rig.node.cookie_file()).unwrap());
    let (user, password) = cookie.split_once(':').unwrap();
    rig.write("payoutd.toml", SETTINGS);
    rig.write("rpc-password", password);
    rig.write("blocklist.txt", "# One address a line\n");
    rig.unset("fees.fixed_rate").unset("consolidation.enabled").set("fees.fallback_rate", 10);
    rig.set("node.network", "regtest").set("node.url", url).set("node.user", user);
    rig.set("database", "payoutd.db").set("treasury.cold", address(1));
    rig.set("cycle", "100ms").set("priority.normal.max_wait", "0s");

    // The old script has paid what `w-2` will ask for, so that is blocked unless the guide dismisses it.
    let (large, small) = (rig.recipient("bech32"), rig.recipient("bech32"));
    rig.pay_by_hand(&rig.free_coins()[..1], &[(small.clone(), 250_000)]);
    rig.mine(2);
    let variables = [("ADDRESS", &large), ("OTHER_ADDRESS", &small)];

    let (before, after) = GUIDE.split_once("sudo systemctl enable --now payoutd\n```").unwrap();
    assert_says(finish(&rig, follow(&rig, before, &variables)), "Dismissed transactions: 1,");
    assert!(rig.mempool().is_empty());

    let (_daemon, api) = rig.serve();
    let mut shell = follow(&rig, &after.replace("http://127.0.0.1:8340", &api.url), &variables);
    wait_until("both are broadcast", || !shell.is_alive() || rig.received(0).len() == 3);
    rig.mine(7);
    let log = finish(&rig, shell);

    let mut owed = vec![(large, 120_000_000), (small.clone(), 250_000), (small, 250_000)];
    owed.sort();
    assert_eq!(rig.received(1), owed);
    assert_eq!(rig.show("w-1")["approved_by"], "token:bob");
    assert_says(&log, "w-2 final");
    assert_says(&log, "-120,250,000");
    assert_says(rig.read("payouts.csv"), "w-1");

    // The trial restore has left the live daemon paying.
    rig.pay("w-3", 30_000);
    wait_until("it pays on", || rig.received(0).len() == 4);
}

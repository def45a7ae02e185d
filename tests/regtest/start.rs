//! A new user's first steps.

use std::process::Command;

use payoutd_testkit::*;

#[test]
fn the_demo_pays_everyone_for_less_than_the_baseline() {
    let outcome = payoutd(&["demo"]);
    assert_eq!(outcome["payouts_paid"], 60);
    assert!(int(&outcome["leverage_pairs"]) > 0);
    assert!(int(&outcome["fee_sat"]) < int(&outcome["baseline_fee_sat"]));
}

#[test]
fn the_quick_start_in_the_readme_ends_in_a_payment() {
    let readme = include_str!("../../README.md");
    let section = readme.split_once("## Quick start").unwrap().1;
    let script: String =
        section.split("```").filter_map(|part| part.strip_prefix("sh\n")).collect();
    let (mut rig, home) = (Rig::at_defaults(&[1_000_000]), tempfile::tempdir().unwrap());
    let address = rig.recipient("bech32");
    let exe = exe();
    let folder = std::path::Path::new(&exe).parent().unwrap().display();
    let mut shell = Command::new("sh");
    shell
        .args(["-ec", &script])
        .current_dir(&home)
        .env("HOME", home.path())
        .env("ADDRESS", &address);
    shell.env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap()));
    std::os::unix::fs::symlink(rig.node.folder.path(), home.path().join(".bitcoin")).unwrap();
    let conf = format!("[regtest]\nrpcport={}\n", rig.node.port);
    std::fs::write(home.path().join(".bitcoin/bitcoin.conf"), conf).unwrap();

    let output = shell.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    rig.owed.push((address, 15_000));
    assert_eq!(rig.received(0), rig.owed);
}

#[test]
fn init_asks_which_wallet_and_overwrites_nothing() {
    let rig = Rig::at_defaults(&[]);
    let init =
        format!("init --datadir {} --rpc-port {}", rig.node.folder.path().display(), rig.node.port);
    assert_says(rig.refuses(&init), "exists already");
    assert_says(rig.refuses(&format!("{init} --config new.toml")), "--wallet");
    assert_says(rig.refuses(&format!("{init} --config new.toml --wallet hto")), "\"hot\"");
    assert_eq!(rig.json(&format!("{init} --config new.toml --wallet hot"))["ok"], true);
}

#[test]
fn check_names_each_fault_with_its_remedy() {
    let mut rig = Rig::at_defaults(&[]);
    rig.write("stale-cookie", "__cookie__:hunter2");
    for (key, value, check, remedy) in [
        ("fees.max_rat", "1", "settings", "max_rat"),
        ("database", "payoutd.toml", "database", "check the path"),
        ("node.cookie_file", "stale-cookie", "node", "check node.cookie_file"),
        ("node.network", "signet", "network", "correct node.url or node.network"),
        ("node.wallet", "absent", "wallet", "loadwallet"),
    ] {
        let error = rig.set(key, value).refuses("check");
        assert_says(&error, &format!("the {check} check failed"));
        assert_says(&error, remedy);
        assert!(!error.contains("hunter2"));
        rig.unset(key);
    }
    assert_eq!(rig.json("check")["ok"], true);
}

#[test]
fn init_keeps_p2pkh_change_and_says_what_the_wallets_own_type_would_save() {
    let mut rig = Rig::at_defaults(&[100_000]);
    let init = |rig: &Rig, file: &str| {
        let (datadir, port) = (rig.node.folder.path().display(), rig.node.port);
        let words =
            format!("init --datadir {datadir} --rpc-port {port} --wallet hot --config {file}");
        let said = rig.command(&words).output().unwrap().stderr;
        assert_says(rig.read(file), "change_type = \"p2pkh\"");
        String::from_utf8(said).unwrap()
    };
    assert_says(init(&rig, "a.toml"), "own p2wpkh would save 83 of the 182 vB (46%)");
    rig.node.fund("hot", "bech32m", &[100_000; 2]).unwrap();
    assert_says(init(&rig, "b.toml"), "own p2tr would save 81 of the 182 vB");
}

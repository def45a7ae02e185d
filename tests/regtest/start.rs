//! A new user's first steps.

use std::process::Command;

use payoutd_testkit::*;
use serde_json::json;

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
fn init_writes_the_type_of_the_wallets_coins_and_check_warns_of_a_costlier_one() {
    let mut rig = Rig::at_defaults(&[100_000]);
    let init = |rig: &Rig, file: &str| {
        let (datadir, port) = (rig.node.folder.path().display(), rig.node.port);
        rig.shows(&format!(
            "init --datadir {datadir} --rpc-port {port} --wallet hot --config {file}"
        ));
        rig.read(file)
    };
    assert_says(init(&rig, "a.toml"), "change_type = \"p2pkh\"");
    assert!(!rig.shows("check").contains("change_type"));
    rig.node.fund("hot", "bech32m", &[100_000; 2]).unwrap();
    assert_says(init(&rig, "b.toml"), "change_type = \"p2tr\"");
    assert_says(rig.shows("check"), "set node.change_type = \"p2tr\"");
}

#[test]
fn the_node_derives_the_same_cold_addresses() {
    let mut rig = Rig::at_fixed_rate(&[]);
    let listed = rig.node.call("recipients", "listdescriptors", json!([])).unwrap();
    let key =
        text(&listed["descriptors"][0]["desc"]).split([']', '/']).find(|it| it.starts_with("tpub"));
    for template in [
        "tr(@/0/*,sortedmulti_a(2,@/1/*,@/2/*,@/3/*))",
        "tr(@/0/*,{multi_a(1,@/1/*,@/2/*,@/3/*),{pk(@/4/*),sortedmulti_a(2,@/5/*,@/6/*,@/7/*)}})",
    ] {
        let descriptor = template.replace('@', key.unwrap());
        let whole = rig.rpc("getdescriptorinfo", json!([descriptor]))["descriptor"].take();
        let cold: payoutd_core::model::Cold = text(&whole).parse().unwrap();
        let address = |script: &bitcoin::ScriptBuf| {
            payoutd_core::model::address_or_hex(script, bitcoin::Network::Regtest)
        };
        let derived: Vec<_> = cold.scripts(0..8).iter().map(address).collect();
        assert_eq!(rig.rpc("deriveaddresses", json!([whole, 7])), json!(derived));
        assert_says(rig.set("treasury.cold", descriptor).shows("check"), &derived[0]);
    }
    let own = rig.rpc("getnewaddress", json!([]));
    assert_says(rig.set("treasury.cold", text(&own)).refuses("check"), "hot wallet's own");
}

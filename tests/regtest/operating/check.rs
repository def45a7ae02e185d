//! `check` tries what the daemon needs, and leaves no trace in the wallet.

use serde_json::json;

use payoutd_testkit::*;

#[test]
fn it_changes_nothing_in_the_wallet_and_tries_the_signer() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    let wallet =
        |rig: &Rig| ["listdescriptors", "getwalletinfo"].map(|call| rig.rpc(call, json!([])));
    let before = wallet(&rig);
    rig.json("check");
    let settings = rig.read("payoutd.toml");
    for (command, cause) in
        [("absent-signer", "cannot be run"), ("false", "refused"), ("cat", "signature")]
    {
        rig.write("payoutd.toml", format!("{settings}[signer]\ncommand = ['{command}']"));
        let error = rig.refuses("check");
        assert_says(&error, "the signer check failed");
        assert_says(&error, cause);
    }
    assert_eq!(wallet(&rig), before);
    assert!(rig.mempool().is_empty());
    assert_eq!(rig.set("node.url", "http://127.0.0.1:1").json("check --settings-only")["ok"], true);
}

#[test]
fn the_calls_in_the_docs_are_enough_to_pay_and_one_that_is_missing_is_named() {
    let docs = include_str!("../../../docs/operating.md");
    let listed = docs.lines().find_map(|line| line.strip_prefix("rpcwhitelist=payoutd:")).unwrap();
    let mut rig = Rig::at_defaults(&[1_000_000]);
    // The hash is HMAC-SHA256 of the password "secret", keyed with the salt.
    let auth = "salt$98e5340f0f4f96d2b80c2a90da0d03cf46c35e9492918cc7af73d9a39efa5981";
    let options = [
        "-rpcwhitelistdefault=0".to_owned(),
        format!("-rpcauth=payoutd:{auth}"),
        format!("-rpcauth=narrow:{auth}"),
        format!("-rpcwhitelist=payoutd:{listed}"),
        format!("-rpcwhitelist=narrow:{}", listed.replace(",testmempoolaccept", "")),
    ];
    rig.restart_node(&options.each_ref().map(String::as_str));
    rig.set("node.cookie_file", "login").write("login", "narrow:secret");
    assert_says(rig.refuses("check"), "refuses testmempoolaccept");
    rig.write("login", "payoutd:wrong");
    assert_says(rig.refuses("check"), "refused the credentials");
    rig.write("login", "payoutd:secret");
    rig.json("check");
    rig.pay("a", 10_000);
    rig.cycle();
    rig.json("bump a");
    rig.assert_paid_once();
    rig.json("audit");
}

#[test]
fn it_counts_the_recent_payments_that_are_neither_ours_nor_dismissed() {
    let mut rig = Rig::at_defaults(&[1_000_000; 5]);
    let send = |rig: &Rig, to: String| {
        rig.rpc(
            "sendtoaddress",
            json!([to, btc(50_000), "", "", false, true, null, "unset", null, 9]),
        )
    };
    let counted = |rig: &Rig| int(&rig.json("check")["recent_payments"]);
    // The node's clock dates a payment.
    rig.rpc(
        "setmocktime",
        json!([std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() - 8 * 86_400]),
    );
    send(&rig, address(0));
    rig.rpc("setmocktime", json!([0]));
    rig.mine(1);
    assert_eq!(counted(&rig), 0);
    let first = send(&rig, address(1));
    send(&rig, address(2));
    send(&rig, rig.node.addresses("hot", "legacy", 1).unwrap()[0].to_string());
    rig.mine(1);
    assert_says(rig.shows("check"), "2 payments of the last 7 days");
    rig.pay("a", 10_000);
    rig.cycle();
    rig.mine(1);
    assert_eq!((counted(&rig), rig.received(1).len()), (2, 1));
    rig.json(&format!("dismiss {}", text(&first)));
    send(&rig, address(3));
    rig.mine(1);
    assert_eq!(counted(&rig), 2);
    rig.json("dismiss --before now");
    assert_eq!(counted(&rig), 0);
}

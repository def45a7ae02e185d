//! Shadow mode on a script wallet, whose node is pruned.

use super::*;

#[test]
fn nothing_is_signed_to_weigh_a_script_and_pruned_blocks_are_done_without() {
    let mut rig = Rig::on(Regtest::start(&["-prune=1", "-fastprune"]).unwrap());
    create_wallet(&rig, "hot", "wsh(or_d(pk(@A),pk(@B)))", "AB");
    pay_from(&mut rig, "hot", "p2wsh", &[1_000_000; 3]);
    let proxy = rig.proxy();
    rig.json("shadow --dir seen --once");

    let cold = format!("wpkh({}/0/*)", xpub('D'));
    let checked = rig.rpc("getdescriptorinfo", json!([cold]))["descriptor"].take();
    let fifth = rig.rpc("deriveaddresses", json!([checked, [5, 5]]))[0].take();
    let amounts = json!({address(0): btc(200_000), text(&fifth): btc(1_500_000)});
    let sent = rig.rpc("sendmany", json!(["", amounts, null, null, null, true, null, "unset", 9]));
    rig.mine(700);
    assert!(int(&rig.rpc("pruneblockchain", json!([500]))) > 200);

    let report = rig.json(&format!("shadow --dir seen --once --exclude {cold}"));
    assert_eq!([&report["payouts"], &report["transfers"], &report["blocks"]], [1, 1, 700]);
    assert!(int(&report["blocks_pruned"]) > 0 && report["on_time"] == 1.0, "{report}");
    let fee = int(&report["wallet"]["fee_sat"]);
    assert!(34 * 9 < fee && fee < rig.fee(sent) / 2, "the payout's part is {fee}");
    assert_eq!(rig.set("treasury.cold", cold).json("shadow --dir seen --once"), report);
    assert_eq!(rig.json("replay --from-node")["payouts"], 1);
    let allowed = rig.json("shadow --rpcwhitelist")["methods"].take();
    assert!(proxy.methods().iter().all(|method| items(&allowed).iter().any(|it| it == method)));
}

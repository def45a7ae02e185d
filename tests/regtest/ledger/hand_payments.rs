//! Payments by hand: in mid-cycle, in part, and long afterwards.

use super::*;

/// Has an operator spend the wallet's one coin when the daemon first makes this call.
fn assert_survives(mut rig: Rig, call: &'static str) {
    let by_hand = rig.spend_by_hand(rig.free_coins()[0], &address(1), 999_500);
    let (txid, proxy, node) = (by_hand.compute_txid(), rig.proxy(), Client::new(rig.node.url()));
    let login = bitcoin::base64::Engine::encode(
        &bitcoin::base64::prelude::BASE64_STANDARD,
        std::fs::read(rig.node.cookie_file()).unwrap(),
    );
    let hex = bitcoin::consensus::encode::serialize_hex(&by_hand);
    proxy.on(call, move || {
        let send = json!({"method": "sendrawtransaction", "params": [hex]});
        node.authorized(format!("Basic {login}")).post("/", send);
        Action::Pass
    });
    rig.pay_with("a", 100_000, "--priority high");
    rig.cycle();
    rig.cycle();
    assert_eq!(rig.mempool(), [json!(txid)]);
    rig.mine(1);
    rig.fund(&[500_000]);
    rig.assert_paid_once();
}

#[test]
fn a_batch_does_not_replace_a_payment_that_was_made_while_the_node_signed_it() {
    assert_survives(Rig::at_defaults(&[1_000_000]), "signrawtransactionwithwallet");
}

#[test]
fn a_batch_does_not_replace_a_payment_that_was_made_while_a_signer_had_it() {
    let rig = Rig::at_defaults(&[1_000_000]);
    let (cookie, url) = (rig.node.cookie_file(), rig.node.url());
    let signer = format!(
        "import base64, json, sys, urllib.request as web
login = {{'Authorization': b'Basic ' + base64.b64encode(open({cookie:?}, 'rb').read())}}
body = json.dumps({{'method': 'walletprocesspsbt', 'params': [sys.stdin.read().strip()]}}).encode()
reply = web.build_opener(web.ProxyHandler({{}})).open(web.Request('{url}/wallet/hot', body, login))
print(json.load(reply)['result']['psbt'])"
    );
    rig.write("signer.py", signer);
    let command = format!("[signer]\ncommand = ['python3', {:?}]\n", rig.path("signer.py"));
    rig.write("payoutd.toml", rig.read("payoutd.toml") + &command);
    assert_survives(rig, "walletprocesspsbt");
}

#[test]
fn a_part_payment_is_booked_as_that_and_confirms_at_the_set_depth() {
    let mut rig = Rig::at_defaults(&[1_000_000]);
    rig.set("chain.confirmations", 3);
    let address = rig.pay("a", 100_000);
    send(&rig, &address, 60_000);
    rig.mine(1);
    rig.cycle();
    assert_eq!(rig.json("resolve a --paid")["state"], "sent");
    rig.cycle();
    assert_eq!(rig.events("payout.confirmed"), [] as [Value; 0]);
    rig.mine(2);
    rig.cycle();
    assert_eq!((rig.state("a"), int(&rig.show("a")["received_sat"])), ("confirmed".into(), 60_000));
    let row = &rig.json("export")[0];
    let left = sat(&rig.rpc("getbalance", json!([])));
    assert_eq!(int(&row["received_sat"]) + int(&row["fee_sat"]), 1_000_000 - left);
    assert_eq!(findings(&rig), []);
}

#[test]
fn only_its_own_amount_doubles_a_long_final_payout() {
    // Its many blocks would take long with a market.
    let mut rig = Rig::at_fixed_rate(&[1_000_000; 3]);
    let cold = rig.pay("a", 100_000);
    rig.assert_paid_once();
    rig.mine(150);
    send(&rig, &cold, 70_000);
    rig.cycle();
    assert_eq!((findings(&rig), int(&rig.json("audit")["unexplained_sat"])), (vec![], 70_000));
    send(&rig, &cold, 100_000);
    rig.cycle();
    assert_eq!(findings(&rig), [("paid_twice".to_owned(), "a".to_owned())]);
}

//! Coins that cannot or should not be spent.

use super::*;

fn left_alone(rig: &Rig) -> Vec<(String, i64)> {
    let idle =
        |coin: &Value| Some((coin["left_alone"].as_str()?.to_owned(), int(&coin["amount_sat"])));
    items(&rig.json("coins")).iter().filter_map(idle).collect()
}

fn deposit(rig: &mut Rig, address: &Value, sat: u64) {
    let address = text(address).parse::<bitcoin::Address<_>>().unwrap().assume_checked();
    let output = bitcoin::TxOut {
        value: bitcoin::Amount::from_sat(sat),
        script_pubkey: address.script_pubkey(),
    };
    let deposit = rig.node.spend_faucet(vec![output]).unwrap();
    rig.node.mine_exactly(&[deposit]).unwrap();
}

#[test]
fn locked_immature_and_reused_coins_are_shown_and_never_spent() {
    let mut rig = Rig::at_defaults(&[]);
    rig.rpc("setwalletflag", json!(["avoid_reuse"]));
    let known = rig.rpc("getnewaddress", json!([]));
    deposit(&mut rig, &known, 1_000_000);
    rig.pay("first", 500_000);
    rig.assert_paid_once();
    deposit(&mut rig, &known, 2_000_000);
    rig.fund(&[3_000_000]);
    let large = rig.rpc("listunspent", json!([1, 9, [], true, {"minimumAmount": btc(3_000_000)}]));
    rig.rpc("lockunspent", json!([false, [{"txid": large[0]["txid"], "vout": large[0]["vout"]}]]));
    rig.rpc("generateblock", json!([rig.rpc("getnewaddress", json!([])), []]));

    let idle = [("locked", 3_000_000), ("immature", 2_500_000_000), ("reused", 2_000_000)];
    assert_eq!(left_alone(&rig), idle.map(|(why, sat)| (why.to_owned(), sat)));
    rig.pay("second", 1_000_000);
    rig.cycle();
    assert_eq!((rig.state("second"), rig.mempool().len()), ("queued".into(), 0));
    for command in ["coins", "check", "status"] {
        assert_says(rig.shows(command), "3,000,000 sat in 1 coin: locked");
    }
}

#[test]
fn coins_that_no_signer_could_spend_are_shown() {
    let mut rig = Rig::at_defaults(&[]);
    create_wallet(&rig, "vault", "wsh(and_v(v:pk(@A),older(1000)))", "");
    import(&rig, "vault", &format!("addr({})", address(1)), json!({}));
    pay_from(&mut rig, "vault", "p2wsh", &[20_000]);
    deposit(&mut rig, &address(1).into(), 10_000);
    assert_eq!(left_alone(&rig), [("unknown_weight".into(), 10_000), ("no_path".into(), 20_000)]);
}

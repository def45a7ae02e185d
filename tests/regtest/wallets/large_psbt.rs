//! PSBTs that would be larger than a signer takes.
//!
//! The rate is fixed, since its transactions would not fit in the market's small blocks.

use super::*;

/// A payout awaits its signature. Its 70 inputs come from one parent of 400 kB.
fn spending_a_large_parent(template: &str, address_type: &str, change_type: &str) -> Rig {
    let mut rig = Rig::at_fixed_rate(&[]);
    create_wallet(&rig, "watch", template, "");
    create_wallet(&rig, "signer", template, "A");
    let script_pubkey = rig.node.addresses("watch", address_type, 1).unwrap()[0].script_pubkey();
    let coin = bitcoin::TxOut { value: bitcoin::Amount::from_sat(100_000), script_pubkey };
    let filler = bitcoin::ScriptBuf::from_bytes(vec![0x6a; 400_000]);
    let mut outputs = vec![coin; 70];
    outputs.push(bitcoin::TxOut { value: bitcoin::Amount::ZERO, script_pubkey: filler });
    let parent = rig.node.spend_faucet(outputs).unwrap();
    rig.node.mine_exactly(&[parent]).unwrap();
    pay_from(&mut rig, "watch", change_type, &[]);
    rig.set("fees.fixed_rate", 2);
    rig.pay("a", 6_950_000);
    rig.cycle();
    rig
}

#[test]
fn segwit_inputs_go_without_their_parents() {
    let mut rig = spending_a_large_parent("wpkh(@A)", "bech32", "p2wpkh");
    assert!(export(&rig).len() < 100_000);
    sign_apart(&rig, &["signer"]);
    rig.assert_paid_once();
}

#[test]
fn legacy_inputs_are_spread_over_several_psbts() {
    let mut rig = spending_a_large_parent("pkh(@A)", "legacy", "p2pkh");
    // This signer has never seen the parent, so it can sign only the inputs that bring theirs.
    rig.rpc("createwallet", json!(["offline", false, true]));
    rig.rpc("setmocktime", json!([4_000_000_000_u32]));
    rig.mine(12);
    import(&rig, "offline", &format!("pkh({}/0/*)", master_key('A')), json!({"range": 9}));
    let by_default = rig.json("psbt export");
    assert!(items(&by_default).iter().all(|it| text(&it["psbt"]).len() * 3 / 4 <= 2 << 20));
    let parts = rig.set("signer.max_psbt_bytes", 1 << 30).json("psbt export");
    assert_eq!(items(&parts).len(), 2);
    for (part, had) in items(&parts).iter().zip([0, 1]) {
        assert!(text(&part["psbt"]).len() < 32 << 20, "a node takes no more");
        assert_eq!(
            hand_back(&rig, sign(&rig, "offline", text(&part["psbt"])))["signatures_had"],
            had
        );
    }
    rig.assert_paid_once();
}

#[test]
fn a_sweep_is_split_into_transactions_that_fit_with_their_parents() {
    let mut rig = Rig::at_defaults(&[]);
    create_wallet(&rig, "watch", "wpkh(@A)", "");
    pay_from(&mut rig, "watch", "p2wpkh", &[100_000; 60]);
    rig.set("signer.max_psbt_bytes", 50_000).json("consolidate --fee-rate 2");
    rig.cycle();
    let mut swept = 0;
    for waiting in items(&rig.json("psbt export")) {
        let psbt: bitcoin::Psbt = text(&waiting["psbt"]).parse().unwrap();
        assert!(psbt.serialize().len() <= 50_000);
        assert!(psbt.inputs.iter().all(|input| input.non_witness_utxo.is_some()));
        swept += psbt.inputs.len();
    }
    assert!(swept > 40, "{swept}");
    rig.write("list.csv", format!("address,amount_btc\n{},5\n", address(1)));
    assert_says(&rig.json("import list.csv --id-prefix p")["warning"], "can spend only");
}

//! Each kind of descriptor pays the planned rate.
//!
//! The rate is fixed, since a fee shows whether each input's weight was foreseen.

use bitcoin::PrivateKey;

use super::*;

const COINS: [u64; 4] = [1_000_000, 1_000_001, 1_000_002, 1_000_003];
/// Each with its change type, and the keys that sign.
const WALLETS: [(&str, &str, &str); 10] = [
    (TWO_OF_THREE, "p2wsh", "AC"),
    ("sh(wsh(multi(3,@A,@B,@C,@D)))", "p2sh-p2wsh", "ABD"),
    ("sh(sortedmulti(2,@A,@B,@C))", "p2sh", "BC"),
    ("tr(@H,sortedmulti_a(2,@A,@B,@C))", "p2tr", "BC"),
    ("tr(@A,multi_a(2,@B,@C,@D))", "p2tr", "A"),
    ("tr(@H,{and_v(v:pkh(@A),pk(@B)),and_v(v:pk(@C),older(1000))})", "p2tr", "AB"),
    ("wsh(or_d(multi(2,@A,@B),and_v(v:pkh(@C),older(1000))))", "p2wsh", "AB"),
    ("wsh(thresh(2,pk(@A),s:pk(@B),s:pk(@C),sln:older(1000)))", "p2wsh", "AC"),
    ("wsh(and_v(v:pkh(@A),after(50)))", "p2wsh", "A"),
    ("wpkh(@A)", "p2wpkh", "A"),
];

#[test]
fn keys_in_the_node_pay_the_planned_rate() {
    let mut rig = Rig::at_fixed_rate(&[]);
    // The wallet lacks the keys of the lightest path, and no setting says so.
    let heavier = [
        ("tr(@A,multi_a(2,@B,@C,@D))", "p2tr", "CD"),
        ("wsh(or_d(pk(@A),multi(2,@B,@C,@D)))", "p2wsh", "BD"),
    ];
    for (number, (template, change_type, holds)) in WALLETS.into_iter().chain(heavier).enumerate() {
        let wallet = format!("w{number}");
        create_wallet(&rig, &wallet, template, holds);
        pay_from(&mut rig, &wallet, change_type, &COINS);
        rig.pay("a", 2_500_000);
        rig.cycle();
        assert_pays(&rig, 10, template);
        rig.mine(1);
    }
    rig.owed.sort();
    assert_eq!(rig.received(1), rig.owed);
}

#[test]
fn separate_signers_pay_the_planned_rate() {
    let mut rig = Rig::at_fixed_rate(&[]);
    for (number, (template, change_type, signers)) in WALLETS.into_iter().enumerate() {
        let wallet = format!("w{number}");
        create_wallet(&rig, &wallet, template, "");
        pay_from(&mut rig, &wallet, change_type, &COINS);
        rig.pay("a", 2_500_000);
        rig.cycle();
        let psbt = export(&rig);
        for (had, key) in (1..).zip(signers.chars()) {
            let signer = format!("{wallet}{key}");
            create_wallet(&rig, &signer, template, &key.to_string());
            let batch = hand_back(&rig, sign(&rig, &signer, &psbt));
            assert_eq!(batch["signatures_had"], had, "{template}");
            assert_eq!(batch["signatures_needed"], signers.len(), "{template}");
        }
        rig.cycle();
        assert_pays(&rig, 10, template);
        rig.mine(1);
    }
    rig.owed.sort();
    assert_eq!(rig.received(1), rig.owed);
}

#[test]
fn a_key_that_is_named_as_absent_is_not_counted_on() {
    let (mut rig, template) = (Rig::at_fixed_rate(&[]), "tr(@A,multi_a(2,@B,@C,@D))");
    create_wallet(&rig, "watch", template, "");
    create_wallet(&rig, "signer", template, "BC");
    pay_from(&mut rig, "watch", "p2tr", &COINS);
    let cold = Xpub::from_priv(&Secp256k1::new(), &master_key('A'));
    rig.write("payoutd.toml", rig.read("payoutd.toml") + &format!("absent_keys = ['{cold}']"));
    rig.pay("a", 2_500_000);
    rig.cycle();
    assert_eq!(rig.json("psbt export")[0]["signatures_needed"], 2);
    sign_apart(&rig, &["signer"]);
    assert_pays(&rig, 10, template);
}

#[test]
fn one_transaction_spends_coins_of_every_age() {
    let mut rig = Rig::at_fixed_rate(&[1_000_000]);
    let secret = master_key('D').private_key;
    let (old, new) = (
        PrivateKey::new_uncompressed(secret, Network::Regtest),
        PrivateKey::new(secret, Network::Regtest),
    );
    let secp = Secp256k1::new();
    import(&rig, "hot", &format!("pkh({old})"), json!({}));
    import(&rig, "hot", &format!("combo({new})"), json!({}));
    let scripts = [
        bitcoin::ScriptBuf::new_p2pkh(&old.public_key(&secp).pubkey_hash()),
        bitcoin::ScriptBuf::new_p2pk(&new.public_key(&secp)),
        bitcoin::ScriptBuf::new_p2wpkh(&new.public_key(&secp).wpubkey_hash().unwrap()),
    ];
    let value = bitcoin::Amount::from_sat(1_000_000);
    let outputs = scripts.map(|script_pubkey| bitcoin::TxOut { value, script_pubkey });
    let deposit = rig.node.spend_faucet(outputs.into()).unwrap();
    rig.node.mine_exactly(&[deposit]).unwrap();

    let mut weights: Vec<i64> =
        items(&rig.json("coins")).iter().map(|c| int(&c["input_weight"])).collect();
    weights.sort();
    assert_eq!(weights, [272, 456, 592, 720]);
    rig.pay("a", 3_500_000);
    rig.cycle();
    assert_pays(&rig, 10, "mixed");
    rig.assert_paid_once();
}

#[test]
fn check_names_the_change_types_that_the_wallet_has() {
    let mut rig = Rig::at_fixed_rate(&[]);
    create_wallet(&rig, "watch", TWO_OF_THREE, "");
    let output = rig.set("node.wallet", "watch").command("check").output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_says(String::from_utf8_lossy(&output.stdout), "only p2wsh");
}

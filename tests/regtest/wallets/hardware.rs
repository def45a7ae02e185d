//! What hardware signers and offline nodes need, and what they answer.

use bitcoin::Psbt;
use bitcoin::base64::Engine;
use bitcoin::base64::prelude::BASE64_STANDARD;
use bitcoin::consensus::serialize;

use super::*;

/// As HWI writes it, with the xpubs first.
fn as_version_2(psbt: &Psbt) -> String {
    let entry = |key: &[u8], value: Vec<u8>| [serialize(&key.to_vec()), serialize(&value)].concat();
    let (tx, mut bytes) = (&psbt.unsigned_tx, b"psbt\xff".to_vec());
    for (xpub, (fingerprint, _)) in &psbt.xpub {
        bytes.extend(entry(&[&[1], &xpub.encode()[..]].concat(), fingerprint.to_bytes().into()));
    }
    bytes.extend(entry(&[2], serialize(&tx.version)));
    bytes.extend(entry(&[3], serialize(&tx.lock_time)));
    bytes.extend(entry(&[4], vec![tx.input.len() as u8]));
    bytes.extend(entry(&[5], vec![tx.output.len() as u8]));
    bytes.extend([entry(&[0xfb], serialize(&2u32)), vec![0]].concat());
    for (input, signed) in tx.input.iter().zip(&psbt.inputs) {
        for (key, signature) in &signed.partial_sigs {
            bytes.extend(entry(&[&[2], &key.to_bytes()[..]].concat(), signature.to_vec()));
        }
        bytes.extend(entry(&[0x0e], serialize(&input.previous_output.txid)));
        bytes.extend(entry(&[0x0f], serialize(&input.previous_output.vout)));
        bytes.extend([entry(&[0x10], serialize(&input.sequence)), vec![0]].concat());
    }
    for output in &tx.output {
        bytes.extend(entry(&[3], serialize(&output.value)));
        bytes.extend([entry(&[4], output.script_pubkey.to_bytes()), vec![0]].concat());
    }
    BASE64_STANDARD.encode(bytes)
}

#[test]
fn signers_get_the_xpubs_are_heard_when_they_fail_and_may_answer_in_version_2() {
    let mut rig = Rig::at_defaults(&[]);
    create_wallet(&rig, "watch", TWO_OF_THREE, "");
    import(&rig, "watch", &format!("wpkh({}/7/*)", xpub('D')), json!({"range": 1}));
    // The deposit comes to an address past those that the signers' wallets look ahead to.
    rig.node.addresses("watch", "bech32", 100).unwrap();
    pay_from(&mut rig, "watch", "p2wsh", &[1_000_000]);
    ["A", "B"].iter().for_each(|key| create_wallet(&rig, key, TWO_OF_THREE, key));
    rig.pay("a", 500_000);

    let settings = rig.read("payoutd.toml");
    let error = json!({"error": "Could not find device\u{1b}[2J", "code": -3}).to_string();
    let command = json!(["echo", error]);
    rig.write("payoutd.toml", format!("{settings}[signer]\ncommand = {command}"));
    rig.cycle();
    let told = r#""Could not find device\u{1b}[2J" (code -3)"#;
    assert_says(text(&rig.show("a")["reason"]), told);
    assert_says(rig.refuses("check"), told);
    rig.write("payoutd.toml", settings);
    rig.write("signed", error);
    assert_says(rig.refuses("psbt import signed"), told);

    let psbt = export(&rig);
    let named = psbt.parse::<Psbt>().unwrap().xpub;
    let cosigners =
        ['A', 'B', 'C'].map(xpub).map(|it| (it, (it.fingerprint(), Default::default())));
    assert_eq!(named, cosigners.into());
    rig.write("signed", sign(&rig, "A", &psbt));
    assert_says(rig.refuses("psbt import signed"), "keypoolrefill");
    let answers = ["A", "B"].map(|key| {
        rig.node.call(key, "keypoolrefill", json!([200])).unwrap();
        sign(&rig, key, &psbt).parse::<Psbt>().unwrap()
    });
    let mut altered = answers[0].clone();
    altered.unsigned_tx.output[0].value -= bitcoin::Amount::ONE_SAT;
    rig.write("signed", as_version_2(&altered));
    assert_says(rig.refuses("psbt import signed"), "not a planned transaction");
    let [by_a, by_b] = answers.each_ref().map(as_version_2);
    assert_eq!(hand_back(&rig, format!("{by_a}\n{by_a}\n"))["signatures_had"], 1);
    assert!(hand_back(&rig, json!({"psbt": by_b, "signed": true}).to_string())["txid"].is_string());
    rig.assert_paid_once();
}

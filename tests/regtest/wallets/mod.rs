//! The wallets that custodians have, and their signers.

mod descriptors;
mod hardware;
mod idle_coins;
mod large_psbt;
mod signers;
mod subtract_fee;
mod watched;

use bitcoin::Network;
use bitcoin::bip32::{Xpriv, Xpub};
use bitcoin::secp256k1::Secp256k1;
use serde_json::{Value, json};

use payoutd_testkit::*;

/// BIP341's point for which nobody has the private key.
const UNSPENDABLE: &str = "50929b74c1a04954b78b4b6035e97a5e078a5a0f28ec96d547bfee9ace803ac0";
const TWO_OF_THREE: &str = "wsh(sortedmulti(2,@A,@B,@C))";

fn master_key(letter: char) -> Xpriv {
    Xpriv::new_master(Network::Regtest, &[letter as u8; 32]).unwrap()
}

fn xpub(letter: char) -> Xpub {
    Xpub::from_priv(&Secp256k1::new(), &master_key(letter))
}

/// Makes a wallet of a template in which `@A` to `@D` are keys and `@H` is the unspendable one.
/// It has the private keys whose letters are in `holds`.
fn create_wallet(rig: &Rig, name: &str, template: &str, holds: &str) {
    rig.rpc("createwallet", json!([name, holds.is_empty(), true]));
    for branch in [0, 1] {
        let mut descriptor = template.replace("@H", UNSPENDABLE);
        for letter in 'A'..='D' {
            let key = match holds.contains(letter) {
                true => master_key(letter).to_string(),
                false => xpub(letter).to_string(),
            };
            descriptor = descriptor.replace(&format!("@{letter}"), &format!("{key}/{branch}/*"));
        }
        import(
            rig,
            name,
            &descriptor,
            json!({"active": true, "internal": branch == 1, "range": 60}),
        );
    }
}

fn import(rig: &Rig, wallet: &str, descriptor: &str, mut request: Value) {
    let checksum = rig.rpc("getdescriptorinfo", json!([descriptor]))["checksum"].take();
    request["desc"] = format!("{descriptor}#{}", text(&checksum)).into();
    request["timestamp"] = "now".into();
    let outcome = rig.node.call(wallet, "importdescriptors", json!([[request]])).unwrap();
    assert_eq!(outcome[0]["success"], true, "{descriptor}: {outcome}");
}

/// Points payoutd at the wallet, with a database of its own, and gives it these coins.
fn pay_from(rig: &mut Rig, wallet: &str, change_type: &str, coins: &[u64]) {
    let address_type = match change_type {
        "p2sh" => "legacy",
        "p2sh-p2wsh" => "p2sh-segwit",
        "p2tr" => "bech32m",
        _ => "bech32",
    };
    rig.node.fund(wallet, address_type, coins).unwrap();
    let database = rig.path(&format!("{wallet}.db"));
    rig.set("database", database.display());
    rig.set("node.wallet", wallet).set("node.change_type", change_type);
}

/// The one PSBT that waits.
#[track_caller]
fn export(rig: &Rig) -> String {
    let waiting = rig.json("psbt export");
    assert_eq!(items(&waiting).len(), 1, "{}", rig.shows("status"));
    text(&waiting[0]["psbt"]).to_owned()
}

fn sign(rig: &Rig, signer: &str, psbt: &str) -> String {
    text(&rig.node.call(signer, "walletprocesspsbt", json!([psbt])).unwrap()["psbt"]).to_owned()
}

#[track_caller]
fn hand_back(rig: &Rig, file: impl AsRef<[u8]>) -> Value {
    rig.write("signed", file);
    rig.json("psbt import signed")
}

/// Each signer signs the waiting PSBT without seeing the others' signatures.
#[track_caller]
fn sign_apart(rig: &Rig, signers: &[&str]) {
    let psbt = export(rig);
    for signer in signers {
        hand_back(rig, sign(rig, signer, &psbt));
    }
    rig.cycle();
}

/// The mempool's one transaction pays the rate, and at most 5% more.
#[track_caller]
fn assert_pays(rig: &Rig, rate: i64, context: &str) {
    let mempool = rig.mempool();
    assert_eq!(mempool.len(), 1, "{context}: {}", rig.shows("list"));
    let entry = rig.rpc("getmempoolentry", json!([mempool[0]]));
    let (fee, due) = (sat(&entry["fees"]["base"]), rate * int(&entry["vsize"]));
    assert!(due <= fee && fee * 100 <= due * 105, "{context}: {fee} sat where {due} is due");
}

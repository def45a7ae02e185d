//! Weighs an input by satisfying its descriptor with stand-in keys and signatures.

use std::collections::{HashMap, HashSet};

use bitcoin::bip32::Xpub;
use bitcoin::hashes::{hash160, ripemd160, sha256};
use bitcoin::secp256k1::{self, Secp256k1, SecretKey};
use bitcoin::{PublicKey, TapLeafHash, TapSighashType, TxIn, Weight, absolute, ecdsa, taproot};
use miniscript::descriptor::DescriptorType;
use miniscript::{Descriptor, Satisfier, TranslatePk, Translator, hash256};

use crate::model::{CoinType, Height, ScriptKind};
use crate::node::WhyIdle;

/// BIP341's point for which nobody has the private key.
const UNSPENDABLE_KEY: &str = "50929b74c1a04954b78b4b6035e97a5e078a5a0f28ec96d547bfee9ace803ac0";
/// The longest that is standard, with its sighash byte.
pub const ECDSA_SIGNATURE_BYTES: usize = 72;

/// What the signers have at hand, beyond the descriptor's keys.
#[derive(Clone, Copy, Default)]
pub struct Means<'a> {
    /// Fingerprints or keys that do not sign.
    pub absent_keys: &'a [String],
    /// The transaction's locktime.
    pub height: Height,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Weighed {
    pub kind: CoinType,
    /// Whether signers with other keys would make an input of another weight.
    pub has_other_paths: bool,
}

/// Takes the lightest path that the signers can satisfy, as the node does when it finalizes.
pub fn weigh(descriptor: &str, means: Means) -> Result<Weighed, WhyIdle> {
    let named: Descriptor<String> =
        in_known_terms(descriptor).parse().map_err(|_| WhyIdle::UnknownWeight)?;
    let mut stand_ins = StandIns::default();
    let keyed = named.translate_pk(&mut stand_ins).map_err(|_| WhyIdle::UnknownWeight)?;
    let is_absent = |key: &str| {
        let key = key.to_lowercase();
        means.absent_keys.iter().any(|absent| key.contains(&absent.to_lowercase()))
    };
    let (has_key_path, has_tree) = match &named {
        Descriptor::Tr(tr) if tr.tap_tree().is_some() => {
            let internal = tr.internal_key();
            (!is_absent(internal) && !is_unspendable(internal, stand_ins.0.keys()), true)
        }
        _ => (true, false),
    };
    let present = stand_ins.0.iter().filter(|(name, _)| !is_absent(name));
    let signers = Signers {
        keys: present.map(|(_, key)| *key).collect(),
        has_key_path,
        height: means.height,
    };
    let (witness, script_sig) = keyed.get_satisfaction(signers).map_err(|_| WhyIdle::NoPath)?;
    let script = script_kind(keyed.desc_type());
    let input = TxIn { script_sig, witness: witness.into(), ..TxIn::default() };
    let weight = if script.is_segwit() { input.segwit_weight() } else { input.legacy_weight() };
    let heaviest = keyed.max_weight_to_satisfy().unwrap_or(Weight::ZERO);
    let has_branches = TxIn::default().legacy_weight() + heaviest > weight;
    Ok(Weighed {
        kind: CoinType::new(script, weight),
        has_other_paths: has_tree || script != ScriptKind::P2tr && has_branches,
    })
}

/// Puts what only the node knows into terms of the same weight that `miniscript` knows.
fn in_known_terms(descriptor: &str) -> String {
    let bare = descriptor.split('#').next().unwrap_or_default();
    let mut text = bare.replace("sortedmulti_a(", "multi_a(").replace("rawtr(", "tr(");
    // MuSig2's participants sign as one key.
    while let Some((before, rest)) = text.split_once("musig(")
        && let Some((keys, after)) = rest.split_once(')')
    {
        text = format!("{before}{}{after}", keys.replace(',', "+"));
    }
    text
}

/// Whether a taproot internal key is there only to rule out the key path: BIP341's point, also
/// inside an xpub, or a bare key among keys that wallets derive.
fn is_unspendable<'a>(internal: &str, mut keys: impl Iterator<Item = &'a String>) -> bool {
    let xpub_of = |key: &str| key.rsplit(']').next()?.split('/').next()?.parse::<Xpub>().ok();
    let is_derived =
        |key: &str| key.starts_with('[') || key.contains('/') || xpub_of(key).is_some();
    match xpub_of(internal) {
        Some(xpub) => xpub.to_x_only_pub().to_string() == UNSPENDABLE_KEY,
        None if internal.ends_with(UNSPENDABLE_KEY) => true,
        None => !is_derived(internal) && keys.any(|key| is_derived(key)),
    }
}

fn script_kind(descriptor: DescriptorType) -> ScriptKind {
    match descriptor {
        DescriptorType::Bare => ScriptKind::Bare,
        DescriptorType::Pkh => ScriptKind::P2pkh,
        DescriptorType::Wpkh => ScriptKind::P2wpkh,
        DescriptorType::ShWpkh => ScriptKind::P2shP2wpkh,
        DescriptorType::Sh | DescriptorType::ShSortedMulti => ScriptKind::P2sh,
        DescriptorType::ShWsh | DescriptorType::ShWshSortedMulti => ScriptKind::P2shP2wsh,
        DescriptorType::Wsh | DescriptorType::WshSortedMulti => ScriptKind::P2wsh,
        DescriptorType::Tr => ScriptKind::P2tr,
    }
}

/// A key of the same length for each key of a descriptor. The real ones cannot always be derived.
#[derive(Default)]
struct StandIns(HashMap<String, PublicKey>);

impl Translator<String, PublicKey, ()> for StandIns {
    fn pk(&mut self, name: &String) -> Result<PublicKey, ()> {
        let mut secret = [1; 32];
        secret[..8].copy_from_slice(&(self.0.len() as u64).to_be_bytes());
        let inner = SecretKey::from_slice(&secret).map_err(drop)?.public_key(&Secp256k1::new());
        let real = name.rsplit(']').next().and_then(|key| key.parse::<PublicKey>().ok());
        let compressed = real.is_none_or(|key| key.compressed);
        Ok(*self.0.entry(name.clone()).or_insert(PublicKey { compressed, inner }))
    }

    fn sha256(&mut self, hash: &String) -> Result<sha256::Hash, ()> {
        hash.parse().map_err(drop)
    }

    fn hash256(&mut self, hash: &String) -> Result<hash256::Hash, ()> {
        hash.parse().map_err(drop)
    }

    fn ripemd160(&mut self, hash: &String) -> Result<ripemd160::Hash, ()> {
        hash.parse().map_err(drop)
    }

    fn hash160(&mut self, hash: &String) -> Result<hash160::Hash, ()> {
        hash.parse().map_err(drop)
    }
}

/// Gives signatures of the right length. It knows no preimage, and meets no relative timelock,
/// because payoutd's inputs set none.
struct Signers {
    keys: HashSet<PublicKey>,
    has_key_path: bool,
    height: Height,
}

fn schnorr_stand_in() -> Option<taproot::Signature> {
    let signature = secp256k1::schnorr::Signature::from_slice(&[1; 64]).ok()?;
    Some(taproot::Signature { signature, sighash_type: TapSighashType::Default })
}

impl Satisfier<PublicKey> for Signers {
    fn lookup_ecdsa_sig(&self, key: &PublicKey) -> Option<ecdsa::Signature> {
        // A high R takes one more byte than the node's own signatures do.
        let high_r_low_s = [[0x81; 32], [0x11; 32]].concat();
        let signature = secp256k1::ecdsa::Signature::from_compact(&high_r_low_s).ok()?;
        self.keys.contains(key).then(|| ecdsa::Signature::sighash_all(signature))
    }

    fn lookup_tap_key_spend_sig(&self) -> Option<taproot::Signature> {
        schnorr_stand_in().filter(|_| self.has_key_path)
    }

    fn lookup_tap_leaf_script_sig(
        &self,
        key: &PublicKey,
        _: &TapLeafHash,
    ) -> Option<taproot::Signature> {
        schnorr_stand_in().filter(|_| self.keys.contains(key))
    }

    fn check_after(&self, lock: absolute::LockTime) -> bool {
        lock.is_block_height() && lock.to_consensus_u32() <= self.height
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn weight(template: &str, means: Means) -> Result<u64, WhyIdle> {
        let key = |name: char| format!("[{}/1h]key/0/*", name.to_string().repeat(8));
        let text = ['A', 'B', 'C'].iter().fold(template.to_owned(), |t, &n| t.replace(n, &key(n)));
        Ok(weigh(&text.replace('H', UNSPENDABLE_KEY), means)?.kind.input_weight().to_wu())
    }

    #[test]
    fn each_kind_has_its_usual_weight() {
        for (template, kind) in [
            ("pkh(A)", ScriptKind::P2pkh),
            ("sh(wpkh(A))", ScriptKind::P2shP2wpkh),
            ("wpkh(A)", ScriptKind::P2wpkh),
            ("tr(A)", ScriptKind::P2tr),
            ("rawtr(A)", ScriptKind::P2tr),
            ("tr(musig(A,B)/0/*)", ScriptKind::P2tr),
            ("pk(A)", ScriptKind::Bare),
            ("sh(multi(2,A,B,C))", ScriptKind::P2sh),
            ("sh(wsh(multi(2,A,B,C)))", ScriptKind::P2shP2wsh),
            ("wsh(sortedmulti(2,A,B,C))#checksum", ScriptKind::P2wsh),
        ] {
            let usual = kind.input_weight().to_wu();
            assert_eq!(weight(template, Means::default()), Ok(usual), "{template}");
        }
        assert_eq!(weight("addr(x)", Means::default()), Err(WhyIdle::UnknownWeight));
    }

    #[test]
    fn the_path_is_the_lightest_that_can_be_signed() {
        let all = Means::default();
        let without_a = Means { absent_keys: &["aaaaaaaa".to_owned()], height: 100 };
        assert_eq!(weight("tr(H,sortedmulti_a(2,A,B,C))", all), Ok(435));
        assert_eq!(weight("tr(A,pk(B))", all), Ok(230));
        assert_eq!(weight("tr(A,pk(B))", without_a), Ok(299));
        let recovery = "wsh(or_d(pk(A),and_v(v:pk(B),older(9))))";
        assert_eq!(weight(recovery, all), Ok(314));
        assert_eq!(weight(recovery, without_a), Err(WhyIdle::NoPath));
        assert_eq!(weight(&recovery.replace("older", "after"), without_a), Ok(315));
    }
}

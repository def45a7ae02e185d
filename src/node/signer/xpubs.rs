//! A PSBT's global xpubs, by which a hardware signer knows the cosigners. The node leaves them out.

use std::collections::BTreeSet;

use bitcoin::Psbt;
use bitcoin::bip32::{KeySource, Xpub};
use miniscript::DescriptorPublicKey;

/// Adds those of the descriptors' xpubs from which a key of an input or an output is derived.
pub(super) fn add_xpubs<'a>(psbt: &mut Psbt, descriptors: impl Iterator<Item = &'a str>) {
    let inputs = psbt.inputs.iter().map(|it| (&it.bip32_derivation, &it.tap_key_origins));
    let outputs = psbt.outputs.iter().map(|it| (&it.bip32_derivation, &it.tap_key_origins));
    let used: BTreeSet<&KeySource> = (inputs.chain(outputs))
        .flat_map(|(plain, taproot)| plain.values().chain(taproot.values().map(|it| &it.1)))
        .collect();
    let is_used = |(_, (fingerprint, path)): &(Xpub, KeySource)| {
        used.iter().any(|key| key.0 == *fingerprint && key.1.as_ref().starts_with(path.as_ref()))
    };
    // BIP174 wants the path from the master key, which a key imported without its origin lacks.
    let has_origin = |(xpub, (_, path)): &(Xpub, KeySource)| path.len() == usize::from(xpub.depth);
    psbt.xpub.extend(descriptors.flat_map(xpubs).filter(is_used).filter(has_origin));
}

/// Goes by words, so that a script which the parser does not know yields its keys all the same.
pub fn xpubs(descriptor: &str) -> impl Iterator<Item = (Xpub, KeySource)> {
    descriptor.split(['(', ')', '{', '}', ',']).filter_map(|word| match word.parse().ok()? {
        DescriptorPublicKey::XPub(key) => {
            let own = || (key.xkey.fingerprint(), Default::default());
            Some((key.xkey, key.origin.unwrap_or_else(own)))
        }
        _ => None,
    })
}

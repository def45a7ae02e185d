//! Where cold storage is: one address, or a descriptor that gives each transfer its own.

use std::ops::Range;
use std::str::FromStr;

use bitcoin::address::NetworkUnchecked;
use bitcoin::secp256k1::{Secp256k1, VerifyOnly};
use bitcoin::taproot::TaprootBuilder;
use bitcoin::{Address, Network, NetworkKind, Script, ScriptBuf};
use miniscript::descriptor::Wildcard;
use miniscript::descriptor::checksum::desc_checksum;
use miniscript::{Descriptor, DescriptorPublicKey, ForEachKey, Terminal, ToPublicKey};

use super::secret::holds_private_key;
use super::{AddressError, Destination, quoted};

const EXPORT: &str = "do not edit it, but export the cold wallet's receiving descriptor in full, or give one of its addresses";
/// Bounds the search for a script that is not cold storage's.
const MAX_INDEX: u32 = 1 << 20;

#[derive(Clone, Debug)]
pub enum Cold {
    Address(Address<NetworkUnchecked>),
    Ranged(Box<Ranged>),
}

#[derive(Clone, Debug)]
pub struct Ranged {
    /// As it was given, but with one path, and with its checksum.
    pub text: String,
    /// miniscript lacks `sortedmulti_a` (BIP387), so this has `multi_a` in its place.
    descriptor: Descriptor<DescriptorPublicKey>,
    /// For each taproot leaf, whether its keys are sorted anew at each index.
    sorted_leaves: Vec<bool>,
}

/// No remedy is to edit a descriptor, since the cold wallet may not watch what that would give.
#[derive(Debug, thiserror::Error)]
pub enum ColdError {
    #[error(
        "it holds a private key, which is not repeated here; use the public descriptor, and treat that key as exposed"
    )]
    PrivateKey,
    #[error("{0} is no address; copy an address or a descriptor from the cold wallet again")]
    NoAddress(String),
    #[error("it is no descriptor that payoutd can read ({0}); {EXPORT}")]
    NoDescriptor(String),
    #[error(
        "the descriptor has no range, so it does not say which addresses are watched; {EXPORT}"
    )]
    NoRange,
    #[error("no address can be derived from the descriptor's public keys; {EXPORT}")]
    Underivable,
    #[error("the descriptor's keys are not for {0}; use a cold wallet on that network")]
    WrongNetwork(Network),
    #[error(transparent)]
    Address(#[from] AddressError),
}

impl FromStr for Cold {
    type Err = ColdError;

    fn from_str(text: &str) -> Result<Self, ColdError> {
        let text = text.trim();
        if holds_private_key(text) {
            return Err(ColdError::PrivateKey);
        }
        if !text.contains('(') {
            return text.parse().map(Self::Address).map_err(|_| ColdError::NoAddress(quoted(text)));
        }
        text.parse().map(|ranged| Self::Ranged(Box::new(ranged)))
    }
}

impl FromStr for Ranged {
    type Err = ColdError;

    fn from_str(text: &str) -> Result<Self, ColdError> {
        let unreadable =
            |error: miniscript::Error| ColdError::NoDescriptor(quoted(&error.to_string()));
        let (body, checksum) =
            text.split_once('#').map_or((text, None), |(it, sum)| (it, Some(sum)));
        if checksum.is_some() && checksum != Some(&desc_checksum(body).map_err(unreadable)?) {
            return Err(ColdError::NoDescriptor("its checksum is wrong".to_owned()));
        }
        let body = first_path(body);
        let descriptor: Descriptor<_> =
            body.replace("sortedmulti_a(", "multi_a(").parse().map_err(unreadable)?;
        if !descriptor.has_wildcard() {
            return Err(ColdError::NoRange);
        } else if descriptor.for_any_key(is_hardened) {
            return Err(ColdError::Underivable);
        }
        let mut uses = body.match_indices("multi_a(").map(|(at, _)| body[..at].ends_with("sorted"));
        let mut sorted_leaves = Vec::new();
        if let Descriptor::Tr(taproot) = &descriptor {
            for (_, leaf) in taproot.iter_scripts() {
                let count = leaf.to_string().matches("multi_a(").count();
                let is_sorted = uses.by_ref().take(count).filter(|&it| it).count() > 0;
                if is_sorted && !matches!(leaf.node, Terminal::MultiA(_)) {
                    return Err(ColdError::NoDescriptor(
                        "sortedmulti_a is no whole leaf".to_owned(),
                    ));
                }
                sorted_leaves.push(is_sorted);
            }
        }
        let text = format!("{body}#{}", desc_checksum(&body).map_err(unreadable)?);
        Ok(Self { text, descriptor, sorted_leaves })
    }
}

/// Of several paths, such as `<0;1>`, the first is the receiving one.
fn first_path(descriptor: &str) -> String {
    let first = |part: &str| match part.split_once('>') {
        Some((paths, rest)) => format!("{}{rest}", paths.split(';').next().unwrap_or(paths)),
        None => part.to_owned(),
    };
    descriptor.split('<').map(first).collect()
}

impl Ranged {
    fn script(&self, curve: &Secp256k1<VerifyOnly>, index: u32) -> Option<ScriptBuf> {
        let taproot = match self.descriptor.derived_descriptor(curve, index).ok()? {
            Descriptor::Tr(taproot) if self.sorted_leaves.contains(&true) => taproot,
            other => return Some(other.script_pubkey()),
        };
        let mut tree = TaprootBuilder::new();
        for ((depth, leaf), &is_sorted) in taproot.iter_scripts().zip(&self.sorted_leaves) {
            let mut leaf = leaf.clone();
            if let (Terminal::MultiA(keys), true) = (&mut leaf.node, is_sorted) {
                keys.data_mut().sort_by_key(|key| key.to_x_only_pubkey().serialize());
            }
            tree = tree.add_leaf(depth, leaf.encode()).ok()?;
        }
        let output = tree.finalize(curve, taproot.internal_key().to_x_only_pubkey()).ok()?;
        Some(ScriptBuf::new_p2tr_tweaked(output.output_key()))
    }

    pub fn index_of(&self, script: &Script) -> Option<u32> {
        let curve = Secp256k1::verification_only();
        (0..MAX_INDEX).find(|&index| self.script(&curve, index).as_deref() == Some(script))
    }
}

/// miniscript panics when it derives from such a key.
fn is_hardened(key: &DescriptorPublicKey) -> bool {
    let DescriptorPublicKey::XPub(key) = key else { return false };
    key.wildcard == Wildcard::Hardened
        || key.derivation_path.into_iter().any(|step| step.is_hardened())
}

impl Cold {
    /// Whether it can be paid on this network.
    pub fn check(&self, network: Network) -> Result<(), ColdError> {
        let descriptor = match self {
            Self::Address(address) => {
                Destination::parse(&address.assume_checked_ref().to_string(), network)?;
                return Ok(());
            }
            Self::Ranged(ranged) => &ranged.descriptor,
        };
        let is_of_network = |key: &DescriptorPublicKey| match key {
            DescriptorPublicKey::XPub(key) => key.xkey.network == NetworkKind::from(network),
            _ => true,
        };
        if !descriptor.for_each_key(is_of_network) {
            return Err(ColdError::WrongNetwork(network));
        }
        let first = self.scripts(0..1).pop();
        let address = first.and_then(|script| Address::from_script(&script, network).ok());
        address.map(drop).ok_or(ColdError::Underivable)
    }

    /// A single address has only index 0.
    pub fn scripts(&self, indexes: Range<u32>) -> Vec<ScriptBuf> {
        match self {
            Self::Address(address) => {
                let script = address.assume_checked_ref().script_pubkey();
                indexes.contains(&0).then_some(script).into_iter().collect()
            }
            Self::Ranged(ranged) => {
                let curve = Secp256k1::verification_only();
                indexes.map_while(|index| ranged.script(&curve, index)).collect()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::bip32::{Xpriv, Xpub};

    use super::*;

    #[test]
    fn only_what_can_be_paid_on_the_network_is_taken() {
        let secret = Xpriv::new_master(Network::Regtest, &[7; 32]).unwrap();
        let key = Xpub::from_priv(&Secp256k1::new(), &secret);
        let read = |text: String, network| {
            let cold: Cold = text.parse()?;
            cold.check(network).map(|()| cold.scripts(0..2))
        };
        let test = |text| read(text, Network::Regtest);
        let receiving = test(format!("wpkh({key}/0/*)")).unwrap();
        assert!(receiving.len() == 2 && receiving[0] != receiving[1]);
        assert_eq!(test(format!("wpkh({key}/<0;1>/*)")).unwrap(), receiving);
        let address = Address::from_script(&receiving[1], Network::Regtest).unwrap().to_string();
        assert_eq!(test(address.clone()).unwrap(), receiving[1..]);

        assert!(matches!(read(address, Network::Bitcoin), Err(ColdError::Address(_))));
        let on_mainnet = read(format!("wpkh({key}/0/*)"), Network::Bitcoin);
        assert!(matches!(on_mainnet, Err(ColdError::WrongNetwork(_))));
        assert!(matches!(test(format!("wpkh({secret}/0/*)")), Err(ColdError::PrivateKey)));
        assert!(matches!(test(format!("wpkh({key}/0/1)")), Err(ColdError::NoRange)));
        assert!(!test(format!("wpkh({key})")).unwrap_err().to_string().contains('*'));
        let nested = format!("tr({key}/0/*,and_v(v:pk({key}/1/*),sortedmulti_a(1,{key}/2/*)))");
        assert!(matches!(test(nested), Err(ColdError::NoDescriptor(_))));
        for underivable in ["wpkh(KEY/0h/*)", "wpkh(KEY/0/*h)", "pk(KEY/0/*)"] {
            assert!(test(underivable.replace("KEY", &key.to_string())).is_err(), "{underivable}");
        }
        assert!(matches!(
            test(format!("wpkh({key}/0/*)#aaaaaaaa")),
            Err(ColdError::NoDescriptor(_))
        ));
    }
}

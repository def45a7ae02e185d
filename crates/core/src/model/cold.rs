//! Where cold storage is: one address, or a descriptor that gives each transfer its own.

use std::ops::Range;
use std::str::FromStr;

use bitcoin::address::NetworkUnchecked;
use bitcoin::secp256k1::Secp256k1;
use bitcoin::{Address, Network, NetworkKind, ScriptBuf};
use miniscript::descriptor::Wildcard;
use miniscript::{Descriptor, DescriptorPublicKey, ForEachKey};

use super::secret::holds_private_key;
use super::{AddressError, Destination, quoted};

#[derive(Clone, Debug)]
pub enum Cold {
    Address(Address<NetworkUnchecked>),
    Ranged(Box<Descriptor<DescriptorPublicKey>>),
}

#[derive(Debug, thiserror::Error)]
pub enum ColdError {
    #[error(
        "it holds a private key, which is not repeated here; use the public descriptor, and treat that key as exposed"
    )]
    PrivateKey,
    #[error("{0} is no address; check it for a typo, or give a ranged descriptor")]
    NoAddress(String),
    #[error("it is no descriptor that payoutd can read ({0}); copy it from the cold wallet again")]
    NoDescriptor(String),
    #[error("the descriptor has no range; end its keys in /*, or give its address")]
    NoRange,
    #[error(
        "no address can be derived from the descriptor; it must have no hardened step after an xpub"
    )]
    Underivable,
    #[error("the descriptor's keys are not for {0}; use those of that network")]
    WrongNetwork(Network),
    #[error(transparent)]
    Address(#[from] AddressError),
}

impl FromStr for Cold {
    type Err = ColdError;

    /// Of a descriptor with several paths, such as `<0;1>`, the first is the receiving one.
    fn from_str(text: &str) -> Result<Self, ColdError> {
        let text = text.trim();
        if holds_private_key(text) {
            return Err(ColdError::PrivateKey);
        }
        if !text.contains('(') {
            return text.parse().map(Self::Address).map_err(|_| ColdError::NoAddress(quoted(text)));
        }
        let paths = text.parse().and_then(Descriptor::into_single_descriptors);
        let paths = paths.map_err(|error| ColdError::NoDescriptor(quoted(&error.to_string())))?;
        let ranged = paths.into_iter().next().filter(Descriptor::has_wildcard);
        match ranged.ok_or(ColdError::NoRange)? {
            descriptor if descriptor.for_any_key(is_hardened) => Err(ColdError::Underivable),
            descriptor => Ok(Self::Ranged(Box::new(descriptor))),
        }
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
            Self::Ranged(descriptor) => descriptor,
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
            Self::Ranged(descriptor) => {
                let curve = Secp256k1::verification_only();
                let derived =
                    indexes.map_while(|at| descriptor.derived_descriptor(&curve, at).ok());
                derived.map(|descriptor| descriptor.script_pubkey()).collect()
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
        for underivable in ["wpkh(KEY/0h/*)", "wpkh(KEY/0/*h)", "pk(KEY/0/*)"] {
            assert!(test(underivable.replace("KEY", &key.to_string())).is_err(), "{underivable}");
        }
        assert!(matches!(
            test(format!("wpkh({key}/0/*)#aaaaaaaa")),
            Err(ColdError::NoDescriptor(_))
        ));
    }
}

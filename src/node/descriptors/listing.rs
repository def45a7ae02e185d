//! Which descriptors the wallet has, how far each reaches, and which addresses are change.

use std::collections::HashSet;
use std::ops::Range;

use bitcoin::{Address, Script, ScriptBuf};
use serde::Deserialize;
use serde_json::json;

use super::AddressInfo;
use crate::node::signer::xpubs;
use crate::node::{Bitcoind, Descriptor, HandedOut, NodeError, Result};

const NOT_A_DESCRIPTOR_WALLET: i32 = -4;
/// Bounds the work after a very old backup.
const MAX_DERIVED: u32 = 100_000;

impl Bitcoind {
    /// `None` for a wallet from before descriptors.
    pub(in crate::node) async fn ranged_descriptors(&self) -> Result<Option<Vec<Descriptor>>> {
        #[derive(Deserialize)]
        struct Entry {
            desc: String,
            active: bool,
            #[serde(default)]
            internal: bool,
            range: Option<(u32, u32)>,
            next_index: Option<u32>,
        }
        #[derive(Deserialize)]
        struct Listing {
            descriptors: Vec<Entry>,
        }
        let listing: Listing = match self.call("listdescriptors", json!([])).await {
            Err(NodeError::Rpc { code: NOT_A_DESCRIPTOR_WALLET, .. }) => return Ok(None),
            listing => listing?,
        };
        let ranged = |entry: Entry| {
            Some(Descriptor {
                text: entry.desc,
                is_active: entry.active,
                is_internal: entry.active && entry.internal,
                handed_out: entry.next_index?,
                watched: entry.range?.1.saturating_add(1),
            })
        };
        Ok(Some(listing.descriptors.into_iter().filter_map(ranged).collect()))
    }

    /// The node's own `ischange` only says that an address has no label. That holds for deposit
    /// addresses too, on a node that did not hand them out.
    pub(in crate::node) async fn is_change(&self, script: &Script) -> Result<bool> {
        let AddressInfo { ischange, parent_desc, .. } = self.address_info(script).await?;
        let is_parent = |it: &Descriptor| it.is_internal && Some(&it.text) == parent_desc.as_ref();
        Ok(self.ranged_descriptors().await?.map_or(ischange, |all| all.iter().any(is_parent)))
    }

    pub(in crate::node) async fn retired_descriptors(&self) -> Result<Vec<Descriptor>> {
        Ok(retired(self.ranged_descriptors().await?.unwrap_or_default()))
    }

    /// `listunspent` names parents too, but not every node spells them there as it does in its listing.
    pub(in crate::node) async fn descends_from(
        &self,
        script: &Script,
        parents: &[Descriptor],
    ) -> Result<bool> {
        if parents.is_empty() {
            return Ok(false);
        }
        let parent_desc = self.address_info(script).await?.parent_desc;
        Ok(parents.iter().any(|parent| Some(&parent.text) == parent_desc.as_ref()))
    }

    pub(in crate::node) async fn change_since(&self, before: &HandedOut) -> Result<Vec<ScriptBuf>> {
        let mut scripts = Vec::new();
        for descriptor in self.ranged_descriptors().await?.iter().flatten() {
            let first =
                before.of(descriptor).unwrap_or(descriptor.handed_out.saturating_sub(MAX_DERIVED));
            let end = descriptor.handed_out.min(first.saturating_add(MAX_DERIVED));
            if descriptor.is_internal && first < end {
                scripts.extend(self.derive_if_public(&descriptor.text, first..end).await?);
            }
        }
        Ok(scripts)
    }

    pub(in crate::node) async fn derive(
        &self,
        descriptor: &str,
        indexes: Range<u32>,
    ) -> Result<Vec<ScriptBuf>> {
        let params = json!([descriptor, [indexes.start, indexes.end.saturating_sub(1)]]);
        let addresses: Vec<Address<_>> = self.call("deriveaddresses", params).await?;
        Ok(addresses.into_iter().map(|it| it.assume_checked().script_pubkey()).collect())
    }

    /// Gives none for a hardened range, which cannot be derived from its public form.
    pub(in crate::node) async fn derive_if_public(
        &self,
        descriptor: &str,
        indexes: Range<u32>,
    ) -> Result<Vec<ScriptBuf>> {
        match self.derive(descriptor, indexes).await {
            Err(NodeError::Rpc { .. }) => Ok(Vec::new()),
            derived => derived,
        }
    }
}

/// Those with a master key that the wallet no longer uses, if it has another for deposit addresses.
/// Being inactive is not enough: `migratewallet` leaves an inactive descriptor of the same key.
fn retired(mut all: Vec<Descriptor>) -> Vec<Descriptor> {
    let masters = |it: &Descriptor| Vec::from_iter(xpubs(&it.text).map(|(_, origin)| origin.0));
    let in_use: HashSet<_> = all.iter().filter(|it| it.is_active).flat_map(masters).collect();
    let has_successor = all.iter().any(|it| it.is_active && !it.is_internal);
    all.retain(|it| has_successor && masters(it).iter().any(|key| !in_use.contains(key)));
    all
}

#[cfg(test)]
mod tests {
    use bitcoin::bip32::{Xpriv, Xpub};

    use super::*;

    #[test]
    fn only_a_key_that_is_no_longer_used_retires_a_descriptor() {
        let [a, b, c] = [1, 2, 3].map(|seed| {
            let secret = Xpriv::new_master(bitcoin::Network::Regtest, &[seed; 32]).unwrap();
            Xpub::from_priv(&bitcoin::secp256k1::Secp256k1::new(), &secret)
        });
        let multisig = |one, other| format!("wsh(multi(2,{one}/0/*,{other}/0/*))");
        for (old, new, is_retired) in [
            (
                format!("combo({a}/0h/0h/*h)"),
                format!("wpkh([{}/84h]{b}/0/*)", a.fingerprint()),
                false,
            ),
            (format!("wpkh({a}/0/*)"), format!("wpkh({b}/0/*)"), true),
            (multisig(a, b), multisig(a, c), true),
        ] {
            let descriptor = |text, is_active| Descriptor {
                text,
                is_active,
                is_internal: false,
                handed_out: 0,
                watched: 0,
            };
            let found = retired(vec![descriptor(old.clone(), false), descriptor(new, true)]);
            assert_eq!(found.len(), usize::from(is_retired), "{old}");
        }
    }
}

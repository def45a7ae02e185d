//! Rule 11: a wallet whose descriptors stop short of an address that was ever handed out is not the
//! same wallet. It sees neither that address's coins nor the payments that were made from them.

use std::collections::BTreeMap;

use bitcoin::hashes::{Hash, sha256};
use serde::{Deserialize, Serialize};

/// How far past the last address that it handed out a wallet looks, by default.
const LOOK_AHEAD: u32 = 1000;

/// One of the wallet's ranged descriptors.
#[derive(Clone, Debug)]
pub struct Descriptor {
    /// With its public keys.
    pub text: String,
    pub is_active: bool,
    /// It gives out change. Only an active one does.
    pub is_internal: bool,
    /// How many addresses it has handed out or seen paid.
    pub handed_out: u32,
    /// How many it watches.
    pub watched: u32,
}

/// The most addresses that any node was seen to have handed out, by each descriptor's digest. The
/// keys themselves stay out of the database.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct HandedOut(BTreeMap<String, u32>);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ShortWallet {
    #[error(
        "the node's wallet watches {watched} addresses of a descriptor that has handed out {handed_out}, so it may lack payments; \
         run `bitcoin-cli keypoolrefill {refill}` and then `bitcoin-cli rescanblockchain` on it"
    )]
    Range { watched: u32, handed_out: u32, refill: u32 },
    #[error(
        "the node's wallet lacks a descriptor that has handed out {0} addresses, or watches too few of an inactive one, so it may lack payments; \
         give `bitcoin-cli importdescriptors` what `listdescriptors` shows on the other node, and then run `bitcoin-cli rescanblockchain`"
    )]
    Descriptor(u32),
}

impl Descriptor {
    /// The same on every node, however the descriptor was spelt when it was imported.
    fn digest(&self) -> String {
        let body = self.text.split('#').next().unwrap_or_default();
        let without_origins = body.split('[').map(|part| part.rsplit(']').next().unwrap_or(part));
        let plain = String::from_iter(without_origins).replace('\'', "h");
        sha256::Hash::hash(plain.as_bytes()).to_string()[..16].to_owned()
    }
}

impl HandedOut {
    /// `None` for a descriptor that was never seen.
    pub fn of(&self, descriptor: &Descriptor) -> Option<u32> {
        self.0.get(&descriptor.digest()).copied()
    }

    pub fn check(&self, descriptors: &[Descriptor]) -> Result<(), ShortWallet> {
        let by_digest: BTreeMap<_, _> = descriptors.iter().map(|it| (it.digest(), it)).collect();
        let shortfall = |(digest, &handed_out): (&String, &u32)| match by_digest.get(digest) {
            Some(found) if found.watched >= handed_out => None,
            Some(found) if found.is_active => {
                let refill = handed_out.saturating_sub(found.handed_out).saturating_add(LOOK_AHEAD);
                Some((refill, ShortWallet::Range { watched: found.watched, handed_out, refill }))
            }
            _ => (handed_out > 0).then_some((u32::MAX, ShortWallet::Descriptor(handed_out))),
        };
        // The remedy for the worst fixes the others too.
        let worst = self.0.iter().filter_map(shortfall).max_by_key(|(need, _)| *need);
        worst.map_or(Ok(()), |(_, short)| Err(short))
    }

    pub fn extended_by(&self, descriptors: &[Descriptor]) -> Self {
        let mut extended = self.clone();
        for descriptor in descriptors {
            let known = extended.0.entry(descriptor.digest()).or_default();
            *known = descriptor.handed_out.max(*known);
        }
        extended
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn descriptor(text: &str, handed_out: u32) -> Descriptor {
        let (text, watched) = (text.to_owned(), handed_out + LOOK_AHEAD);
        Descriptor { text, is_active: true, is_internal: false, handed_out, watched }
    }

    #[test]
    fn a_wallet_must_watch_all_that_any_node_handed_out() {
        let first = [descriptor("wpkh([ab/84h]K/0/*)#1", 1500), descriptor("pkh(L/0/*)", 0)];
        let known = HandedOut::default().extended_by(&first);
        let second = |handed_out| [descriptor("wpkh([ab/84']K/0/*)#2", handed_out)];
        assert_eq!(known.check(&second(500)), Ok(()));
        assert_eq!(known.extended_by(&second(500)), known);
        let short = ShortWallet::Range { watched: 1499, handed_out: 1500, refill: 2001 };
        assert_eq!(known.check(&second(499)), Err(short));
        assert_eq!(known.check(&first[1..]), Err(ShortWallet::Descriptor(1500)));
    }
}

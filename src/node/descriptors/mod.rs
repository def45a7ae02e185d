//! What an input weighs, by its descriptor.

mod listing;
mod weigh;

use std::cmp::Reverse;

use bitcoin::absolute::LockTime;
use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use bitcoin::hashes::Hash;
use bitcoin::transaction::Version;
use bitcoin::{
    Address, OutPoint, Script, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Txid, Weight, ecdsa,
};
use serde::Deserialize;
use serde_json::json;
use weigh::{ECDSA_SIGNATURE_BYTES, Means, Weighed, weigh};

use super::{Bitcoind, Holdings, NodeError, Result, WhyIdle};
use crate::model::{CoinType, Height};

/// Decides the type of change where the wallet's coins do not.
const CHANGE_PREFERENCE: [&str; 4] = ["legacy", "bech32", "bech32m", "p2sh-segwit"];

/// A coin's type, or why it has none.
pub(super) type Typed = std::result::Result<CoinType, WhyIdle>;

/// `None` if the node answered with a refusal.
fn unless_refused<T>(answer: Result<T>) -> Result<Option<T>> {
    match answer {
        Err(error @ (NodeError::Unreachable(_) | NodeError::TimedOut)) => Err(error),
        other => Ok(other.ok()),
    }
}

#[derive(Default, Deserialize)]
pub(super) struct AddressInfo {
    pub ismine: bool,
    ischange: bool,
    desc: Option<String>,
    parent_desc: Option<String>,
}

impl Bitcoind {
    /// A script without an address is not the wallet's.
    pub(super) async fn address_info(&self, script: &Script) -> Result<AddressInfo> {
        match Address::from_script(script, self.0.network) {
            Ok(address) => self.call("getaddressinfo", json!([address])).await,
            Err(_) => Ok(AddressInfo::default()),
        }
    }

    /// The type of a coin paid to `script`, if that is the wallet's and payoutd can spend it.
    pub async fn coin_type(&self, script: &Script) -> Result<Option<CoinType>> {
        let AddressInfo { parent_desc, desc, .. } = self.address_info(script).await?;
        let descriptors: Vec<&str> = parent_desc.iter().chain(&desc).map(String::as_str).collect();
        Ok(self.type_by(&descriptors, script).await?.ok())
    }

    /// The type of the change that `node.change_type` gives. It uses up no address.
    pub async fn change_type(&self) -> Result<CoinType> {
        let Some((descriptor, Weighed { kind, has_other_paths })) = self.chosen_change().await?
        else {
            return Ok(self.0.change_type.into());
        };
        if has_other_paths
            && let Some(script) = unless_refused(self.first_script(&descriptor).await)?
        {
            return Ok(self.type_by_trial(&script, kind).await?.unwrap_or(kind));
        }
        Ok(kind)
    }

    /// One of the wallet's change scripts, found without using up an address.
    pub(super) async fn sample_script(&self) -> Result<ScriptBuf> {
        match self.chosen_change().await? {
            Some((descriptor, _)) => self.first_script(&descriptor).await,
            None => Err(NodeError::NoChangeAddress("it has no descriptors".to_owned())),
        }
    }

    async fn first_script(&self, descriptor: &str) -> Result<ScriptBuf> {
        Ok(self.derive(descriptor, 0..1).await?.pop().unwrap_or_default())
    }

    /// The descriptor that `node.change_type` names. `None` for a wallet from before descriptors.
    async fn chosen_change(&self) -> Result<Option<(String, Weighed)>> {
        let wanted = self.0.change_type;
        let Some(offered) = self.change_descriptors().await? else { return Ok(None) };
        let names: Vec<_> =
            offered.iter().map(|(_, found)| found.kind.script.to_string()).collect();
        let is_wanted = |kind: CoinType| kind.script.address_type() == wanted.address_type();
        match offered.into_iter().find(|(_, found)| is_wanted(found.kind)) {
            Some(chosen) => Ok(Some(chosen)),
            None if names.is_empty() => Err(NodeError::NoChangeAddress(
                "it has no active internal descriptor that payoutd can spend".to_owned(),
            )),
            None => Err(NodeError::NoChangeAddress(format!(
                "it has no {wanted} change, only {}",
                names.join(", ")
            ))),
        }
    }

    /// Of the types of change that the wallet has, the one that most of its coins have, and how many.
    pub async fn suitable_change(&self, holdings: &Holdings) -> Result<Option<(CoinType, usize)>> {
        let offered = match self.change_descriptors().await? {
            Some(offered) => offered.iter().map(|(_, weighed)| weighed.kind).collect(),
            None => vec![CoinType::P2PKH],
        };
        let counted = offered.into_iter().map(|kind| {
            (
                kind,
                holdings.spendable.iter().filter(|it| it.coin.kind.script == kind.script).count(),
            )
        });
        let rank = |kind: CoinType| {
            CHANGE_PREFERENCE.iter().position(|&name| name == kind.script.address_type())
        };
        Ok(counted.min_by_key(|&(kind, coins)| (Reverse(coins), rank(kind))))
    }

    /// Those that payoutd can spend from. `None` for a wallet from before descriptors.
    async fn change_descriptors(&self) -> Result<Option<Vec<(String, Weighed)>>> {
        let Some(descriptors) = self.ranged_descriptors().await? else { return Ok(None) };
        let mut offered = Vec::new();
        for desc in descriptors.into_iter().filter(|it| it.is_internal).map(|it| it.text) {
            if let Ok(weighed) = self.weigh(&desc).await? {
                offered.push((desc, weighed));
            }
        }
        Ok(Some(offered))
    }

    /// The type of `script`, by the first of its descriptors that can be weighed.
    pub(super) async fn type_by(&self, descriptors: &[&str], script: &Script) -> Result<Typed> {
        for descriptor in descriptors {
            match self.weigh(descriptor).await? {
                Err(WhyIdle::UnknownWeight) => {}
                Ok(Weighed { kind, has_other_paths: true }) => {
                    return Ok(Ok(self.type_by_trial(script, kind).await?.unwrap_or(kind)));
                }
                weighed => return Ok(weighed.map(|weighed| weighed.kind)),
            }
        }
        Ok(Err(WhyIdle::UnknownWeight))
    }

    async fn weigh(&self, descriptor: &str) -> Result<std::result::Result<Weighed, WhyIdle>> {
        let height = if descriptor.contains("after(") { self.block_count().await? } else { 0 };
        Ok(weigh(descriptor, Means { absent_keys: &self.0.absent_keys, height }))
    }

    pub async fn block_count(&self) -> Result<Height> {
        self.call("getblockcount", json!([])).await
    }

    /// Finds the path that the wallet's own keys take, by signing for a coin that cannot exist.
    /// `None` if the wallet cannot sign alone.
    async fn type_by_trial(&self, script: &Script, kind: CoinType) -> Result<Option<CoinType>> {
        #[derive(Deserialize)]
        struct Signed {
            complete: bool,
            hex: String,
        }
        let coin = OutPoint::new(Txid::from_byte_array([1; 32]), 0);
        let sequence = Sequence::ENABLE_RBF_NO_LOCKTIME;
        let trial = Transaction {
            version: Version::TWO,
            lock_time: LockTime::from_consensus(self.block_count().await?),
            input: vec![TxIn { previous_output: coin, sequence, ..TxIn::default() }],
            output: vec![TxOut::minimal_non_dust(ScriptBuf::from(script))],
        };
        let spent = json!({"txid": coin.txid, "vout": 0, "scriptPubKey": script, "amount": 1});
        let params = json!([serialize_hex(&trial), [spent]]);
        let signed = self.call::<Signed>("signrawtransactionwithwallet", params).await;
        let signed = unless_refused(signed)?.filter(|signed| signed.complete);
        let input = signed.and_then(|s| deserialize_hex::<Transaction>(&s.hex).ok()?.input.pop());
        Ok(input
            .filter(|_| kind.is_segwit())
            .map(|input| CoinType::new(kind.script, at_most(&input))))
    }
}

/// The weight of a segwit input, were its signatures as long as they can be.
fn at_most(input: &TxIn) -> Weight {
    let signatures = input.witness.iter().filter(|item| ecdsa::Signature::from_slice(item).is_ok());
    let spare: usize =
        signatures.map(|item| ECDSA_SIGNATURE_BYTES.saturating_sub(item.len())).sum();
    input.segwit_weight() + Weight::from_wu(spare as u64)
}

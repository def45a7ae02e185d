//! Whose coins a transaction spends, asked of the chain. The wallet knows only the coins that it saw.

use std::collections::HashSet;

use bitcoin::{OutPoint, Script, ScriptBuf, TxOut};
use serde::Deserialize;
use serde_json::json;

use super::rpc::{Btc, if_found, if_known};
use super::{Bitcoind, Node, Result, WalletTransaction};
use crate::model::Sat;

/// How far past its own range the wallet's addresses are searched for.
const HORIZON: u32 = 10_000;

/// What a transaction's inputs are worth.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Funding {
    pub own: Sat,
    pub foreign: Sat,
}

impl FromIterator<(Sat, bool)> for Funding {
    /// From each input's value, and whether it is the wallet's.
    fn from_iter<I: IntoIterator<Item = (Sat, bool)>>(inputs: I) -> Self {
        let mut sums = Self::default();
        for (value, is_own) in inputs {
            *if is_own { &mut sums.own } else { &mut sums.foreign } += value;
        }
        sums
    }
}

#[derive(Deserialize)]
struct Output {
    value: Btc,
    #[serde(rename = "scriptPubKey")]
    script: Hex,
}

#[derive(Deserialize)]
struct Hex {
    hex: ScriptBuf,
}

#[derive(Deserialize)]
struct Input {
    prevout: Option<Output>,
}

#[derive(Deserialize)]
struct Decoded {
    vin: Vec<Input>,
    vout: Vec<Output>,
}

impl From<Output> for TxOut {
    fn from(output: Output) -> Self {
        Self { value: output.value.0, script_pubkey: output.script.hex }
    }
}

/// One descriptor's scripts all have the same length and first opcode.
fn shape(script: &Script) -> (usize, Option<u8>) {
    (script.len(), script.bytes().next())
}

impl Bitcoind {
    pub(super) async fn funding_of(
        &self,
        transactions: &[&WalletTransaction],
    ) -> Result<Vec<Option<Funding>>> {
        let (mut spent, mut unknown) = (Vec::new(), HashSet::new());
        for found in transactions {
            // The block may be pruned.
            let coins = if_known(self.spent_outputs(found).await)?.flatten();
            for coin in coins.iter().flatten() {
                if !self.owns(&coin.script_pubkey).await? {
                    unknown.insert(coin.script_pubkey.clone());
                }
            }
            spent.push(coins);
        }
        let foreign = self.without_unwatched(unknown).await?;
        let weigh = |coin: &TxOut| (coin.value.into(), !foreign.contains(&coin.script_pubkey));
        Ok(spent.iter().map(|coins| Some(coins.as_ref()?.iter().map(weigh).collect())).collect())
    }

    async fn spent_outputs(&self, found: &WalletTransaction) -> Result<Option<Vec<TxOut>>> {
        if let Some((height, _)) = found.mined {
            let params = json!([found.transaction.compute_txid(), 2, self.block_at(height).await?]);
            let Decoded { vin, .. } = self.call("getrawtransaction", params).await?;
            return Ok(vin.into_iter().map(|input| input.prevout.map(TxOut::from)).collect());
        }
        let mut coins = Vec::new();
        for input in &found.transaction.input {
            let Some(coin) = self.unmined_input(input.previous_output).await? else {
                return Ok(None);
            };
            coins.push(coin.into());
        }
        Ok(Some(coins))
    }

    async fn unmined_input(&self, OutPoint { txid, vout }: OutPoint) -> Result<Option<Output>> {
        if let Some(confirmed) = self.call("gettxout", json!([txid, vout, false])).await? {
            return Ok(Some(confirmed));
        }
        let parent = if_found(self.call::<Decoded>("getrawtransaction", json!([txid, 1])).await)?;
        Ok(parent.and_then(|parent| parent.vout.into_iter().nth(vout as usize)))
    }

    /// Removes the wallet's own scripts that lie past its range, as another node may have handed out.
    async fn without_unwatched(
        &self,
        mut scripts: HashSet<ScriptBuf>,
    ) -> Result<HashSet<ScriptBuf>> {
        if scripts.is_empty() {
            return Ok(scripts);
        }
        for descriptor in self.descriptors().await?.iter().filter(|it| !it.is_internal) {
            let (text, first) = (&descriptor.text, descriptor.watched);
            let sample = self.derive_if_public(text, 0..1).await?.pop();
            if sample.is_some_and(|one| scripts.iter().any(|it| shape(it) == shape(&one))) {
                for own in self.derive_if_public(text, first..first.saturating_add(HORIZON)).await?
                {
                    scripts.remove(&own);
                }
            }
        }
        Ok(scripts)
    }
}

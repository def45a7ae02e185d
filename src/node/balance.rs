//! The wallet's balance, whatever the node's version and options.

use std::collections::HashSet;

use bitcoin::amount::serde::as_btc;
use bitcoin::{BlockHash, SignedAmount, Txid};
use serde::Deserialize;
use serde_json::json;

use super::coins::Unspent;
use super::rpc::{Btc, if_found};
use super::{Bitcoind, Node, Result};
use crate::model::{Height, Sat};

#[derive(Deserialize, PartialEq)]
pub(super) struct Balances {
    pub mine: Mine,
    #[serde(rename = "lastprocessedblock")]
    pub tip: Tip,
}

#[derive(Deserialize, PartialEq)]
pub(super) struct Mine {
    trusted: Btc,
    /// After Core 31, `trusted` keeps the coins of spends outside the mempool, and this offsets them.
    #[serde(default, with = "as_btc")]
    nonmempool: SignedAmount,
    untrusted_pending: Btc,
    pub immature: Btc,
    /// On reused addresses, in a wallet with `avoid_reuse`.
    pub used: Option<Btc>,
}

#[derive(Deserialize, PartialEq)]
pub(super) struct Tip {
    pub hash: BlockHash,
    pub height: Height,
}

impl Mine {
    pub fn trusted(&self) -> Sat {
        Sat::from(self.trusted.0) + Sat(self.nonmempool.to_sat())
    }
}

impl Bitcoind {
    pub(super) async fn balances(&self) -> Result<Balances> {
        self.call("getbalances", json!([])).await
    }

    pub(super) async fn own_balance(&self) -> Result<Sat> {
        let Balances { mine, .. } = self.balances().await?;
        if Sat::from(mine.untrusted_pending.0) == Sat::ZERO {
            return Ok(mine.trusted());
        }
        let pending: Vec<Unspent> = self.call("listunspent", json!([0, 0])).await?;
        let own = self.distrusted_spends(&pending).await?;
        let change = pending.iter().filter(|coin| own.contains(&coin.txid) && !coin.reused);
        Ok(mine.trusted() + change.map(|coin| Sat::from(coin.amount.0)).sum())
    }

    /// With `-spendzeroconfchange=0` the node takes the wallet's own unconfirmed change for a deposit.
    /// These are the transactions with such change.
    pub(super) async fn distrusted_spends(&self, coins: &[Unspent]) -> Result<HashSet<Txid>> {
        #[derive(Deserialize)]
        struct Found {
            #[serde(default)]
            trusted: bool,
            confirmations: i64,
        }
        let unsafe_change = coins.iter().filter(|coin| !coin.safe && coin.label.is_none());
        let mut own = HashSet::new();
        for txid in unsafe_change.map(|coin| coin.txid).collect::<HashSet<_>>() {
            let found: Found = self.call("gettransaction", json!([txid])).await?;
            if !found.trusted && found.confirmations == 0 && self.rests_on_own_coins(txid).await? {
                own.insert(txid);
            }
        }
        Ok(own)
    }

    /// Whether the wallet alone paid for it, and for all its unconfirmed ancestors.
    async fn rests_on_own_coins(&self, txid: Txid) -> Result<bool> {
        #[derive(Deserialize)]
        struct Entry {
            depends: Vec<Txid>,
        }
        let (mut open, mut seen) = (vec![txid], HashSet::new());
        while let Some(txid) = open.pop() {
            if self.transaction(txid).await?.is_none_or(|found| found.fee == Sat::ZERO) {
                return Ok(false);
            }
            let entry = if_found(self.call("getmempoolentry", json!([txid])).await)?;
            let Some(Entry { depends }) = entry else { return Ok(false) };
            open.extend(depends.into_iter().filter(|&parent| seen.insert(parent)));
        }
        Ok(true)
    }
}

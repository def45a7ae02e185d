//! The real node. Replies are read into our own few fields, which Core 28 to 31 all have.

use std::collections::{HashMap, HashSet};

use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use bitcoin::{Address, BlockHash, OutPoint, Psbt, Script, ScriptBuf, Transaction, Txid};
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};

use super::rpc::{self, ALREADY_IN_CHAIN, garbled, if_found};
use super::{
    Descriptor, Funding, HandedOut, HistoryPage, Holdings, Keys, Label, Listing, Mark, Node,
    NodeError, NodeStatus, RPC_METHODS, Refusal, Relatives, Result, WalletTransaction, market,
    wallet,
};
use crate::model::{CoinType, Cold, FeeRate, Height, PerPriority, Sat, ScriptKind, Timestamp};
use crate::plan::Market;
use crate::settings::{NodeSettings, network_named};

/// Our own caps have been checked by then, and the node's would refuse a child of a large parent.
const NO_FEE_LIMIT: u8 = 0;

#[derive(Clone)]
pub struct Bitcoind(pub NodeSettings);

impl Bitcoind {
    pub(super) async fn call<T: DeserializeOwned + Send + 'static>(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<T> {
        rpc::call(&self.0, method, params).await
    }

    /// The same node, to which no call but those of [`super::READ_METHODS`] is ever sent.
    pub fn read_only(self) -> Self {
        Self(NodeSettings { is_read_only: true, ..self.0 })
    }

    /// The node's name for itself. It fails on a node that is too old.
    pub async fn version(&self) -> Result<String> {
        #[derive(Deserialize)]
        struct Info {
            version: u32,
            subversion: String,
        }
        match self.call("getnetworkinfo", json!([])).await? {
            Info { version: 280_000.., subversion } => Ok(subversion),
            Info { subversion, .. } => {
                Err(garbled("getnetworkinfo", format!("{subversion} is too old")))
            }
        }
    }

    pub async fn wallets(&self) -> Result<Vec<String>> {
        self.call("listwallets", json!([])).await
    }

    /// The methods that payoutd needs and the node refuses or lacks. Given far too many parameters,
    /// a method answers with its help and does nothing.
    pub async fn refused_methods(&self) -> Result<Vec<&'static str>> {
        let mut refused = Vec::new();
        for &method in RPC_METHODS {
            match self.call::<IgnoredAny>(method, json!(vec![Value::Null; 30])).await {
                Err(NodeError::Forbidden(_) | NodeError::Rpc { code: rpc::NO_SUCH_METHOD, .. }) => {
                    refused.push(method)
                }
                Ok(_) | Err(NodeError::Rpc { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(refused)
    }
}

impl Node for Bitcoind {
    async fn status(&self) -> Result<NodeStatus> {
        #[derive(Deserialize)]
        struct Chain {
            chain: String,
            blocks: Height,
            headers: Height,
            bestblockhash: BlockHash,
            time: u32,
            initialblockdownload: bool,
        }
        #[derive(Deserialize)]
        struct Network {
            connections: u32,
            localrelay: bool,
        }
        #[derive(Deserialize)]
        struct Wallet {
            txcount: u64,
            private_keys_enabled: bool,
            unlocked_until: Option<u64>,
            scanning: Value,
        }
        #[derive(Deserialize)]
        struct Listed {
            txid: Txid,
            timereceived: u32,
        }
        let chain: Chain = self.call("getblockchaininfo", json!([])).await?;
        let network =
            network_named(&chain.chain).map_err(|error| garbled("getblockchaininfo", error))?;
        if network != self.0.network {
            return Err(NodeError::WrongNetwork { node: network, settings: self.0.network });
        }
        if chain.initialblockdownload || chain.headers > chain.blocks + 1 {
            return Err(NodeError::Syncing(format!("block {} of {}", chain.blocks, chain.headers)));
        }
        let wallet: Wallet = self.call("getwalletinfo", json!([])).await?;
        if wallet.scanning.is_object() {
            return Err(NodeError::Syncing("the wallet is rescanning".to_owned()));
        }
        let keys = match wallet.unlocked_until {
            _ if !wallet.private_keys_enabled => Keys::Elsewhere,
            Some(0) => Keys::Locked,
            _ => Keys::Ready,
        };
        let locked_coins = self.locks().await?;
        let listed: Vec<Listed> = self.call("listtransactions", json!(["*", 1])).await?;
        let newest = listed.first().map(|it| (it.txid, wallet::timestamp(it.timereceived)));
        let links: Network = self.call("getnetworkinfo", json!([])).await?;
        Ok(NodeStatus {
            keys,
            height: chain.blocks,
            tip_time: wallet::timestamp(chain.time),
            peers: links.connections,
            relays: links.localrelay,
            mark: Mark {
                tip: chain.bestblockhash,
                transactions: wallet.txcount,
                newest,
                locked_coins,
            },
        })
    }

    async fn market(&self, targets: Option<PerPriority<u16>>) -> Result<Market> {
        market::market(&self.0, targets).await
    }

    async fn next_block_rate(&self) -> Result<Option<FeeRate>> {
        market::next_block_rate(&self.0).await
    }

    async fn clearing_rate(&self, height: Height) -> Result<Option<FeeRate>> {
        market::clearing_rate(&self.0, height).await
    }

    async fn block_times(
        &self,
        tip: BlockHash,
        since: Timestamp,
        most: usize,
    ) -> Result<Vec<Option<Timestamp>>> {
        market::block_times(&self.0, tip, since, most).await
    }

    async fn is_in_chain(&self, block: BlockHash) -> Result<bool> {
        Ok(if_found(self.header(block).await)?.is_some_and(|header| header.confirmations > 0))
    }

    async fn block_at(&self, height: Height) -> Result<BlockHash> {
        self.call("getblockhash", json!([height])).await
    }

    async fn listing(&self, since: BlockHash) -> Result<Listing> {
        wallet::listing(&self.0, since).await
    }

    async fn funding(&self, transactions: &[&WalletTransaction]) -> Result<Vec<Option<Funding>>> {
        self.funding_of(transactions).await
    }

    async fn history_page(&self, start: usize) -> Result<HistoryPage> {
        super::pages::history_page(&self.0, start).await
    }

    async fn transaction(&self, txid: Txid) -> Result<Option<WalletTransaction>> {
        wallet::transaction(&self.0, txid).await
    }

    async fn mempool_spenders(&self, coins: &[OutPoint]) -> Result<HashSet<Txid>> {
        market::mempool_spenders(&self.0, coins).await
    }

    async fn relatives(&self, txid: Txid) -> Result<Option<Relatives>> {
        market::relatives(&self.0, txid).await
    }

    async fn holdings(&self) -> Result<Holdings> {
        Bitcoind::holdings(self).await
    }

    async fn coin_type(&self, script: &Script) -> Result<Option<CoinType>> {
        Bitcoind::coin_type(self, script).await
    }

    async fn change_type(&self) -> Result<CoinType> {
        Bitcoind::change_type(self).await
    }

    async fn balance(&self) -> Result<Sat> {
        self.own_balance().await
    }

    async fn scripts_of(&self, coins: &[OutPoint]) -> Result<HashMap<OutPoint, ScriptBuf>> {
        self.coin_scripts(coins).await
    }

    async fn change_script(&self, kind: ScriptKind) -> Result<ScriptBuf> {
        let name = kind.address_type();
        let address: Address<_> = self.call("getrawchangeaddress", json!([name])).await?;
        Ok(address.assume_checked().script_pubkey())
    }

    async fn refill_script(&self, kind: ScriptKind) -> Result<ScriptBuf> {
        let params = json!(["payoutd refill", kind.address_type()]);
        let address: Address<_> = self.call("getnewaddress", params).await?;
        Ok(address.assume_checked().script_pubkey())
    }

    async fn owns(&self, script: &Script) -> Result<bool> {
        Ok(self.address_info(script).await?.ismine)
    }

    async fn is_change(&self, script: &Script) -> Result<bool> {
        Bitcoind::is_change(self, script).await
    }

    async fn confirms_cold(&self, cold: &Cold, script: &Script) -> Result<bool> {
        let derived = match cold {
            Cold::Address(_) => cold.scripts(0..1),
            Cold::Ranged(ranged) => match ranged.index_of(script) {
                Some(index) => self.derive_if_public(&ranged.text, index..index + 1).await?,
                None => Vec::new(),
            },
        };
        Ok(derived.iter().any(|it| it == script) && !self.owns(script).await?)
    }

    async fn descriptors(&self) -> Result<Vec<Descriptor>> {
        Ok(self.ranged_descriptors().await?.unwrap_or_default())
    }

    async fn change_since(&self, before: &HandedOut) -> Result<Vec<ScriptBuf>> {
        Bitcoind::change_since(self, before).await
    }

    async fn set_locked(&self, coins: &[OutPoint], is_locked: bool) -> Result<()> {
        self.lock_coins(coins, is_locked).await
    }

    async fn label(&self, of: Label) -> Result<Option<String>> {
        self.read_label(of).await
    }

    async fn set_label(&self, of: Label, label: &str) -> Result<()> {
        self.write_label(of, label).await
    }

    async fn sign(&self, unsigned: &Transaction) -> Result<Option<Transaction>> {
        #[derive(Deserialize)]
        struct Signed {
            complete: bool,
            hex: String,
        }
        let method = "signrawtransactionwithwallet";
        let Signed { complete, hex } = self.call(method, json!([serialize_hex(unsigned)])).await?;
        complete.then(|| deserialize_hex(&hex).map_err(|error| garbled(method, error))).transpose()
    }

    async fn psbt(&self, unsigned: &Transaction) -> Result<Psbt> {
        self.prepare_psbt(unsigned).await
    }

    async fn finalize(&self, psbt: &Psbt) -> Result<Option<Transaction>> {
        self.finalize_psbt(psbt).await
    }

    async fn test(&self, signed: &Transaction) -> Result<Option<Refusal>> {
        #[derive(Deserialize)]
        struct Tested {
            #[serde(rename = "reject-reason")]
            reject_reason: Option<String>,
        }
        let [tested]: [Tested; 1] =
            self.call("testmempoolaccept", json!([[serialize_hex(signed)], NO_FEE_LIMIT])).await?;
        Ok(tested.reject_reason.map(|reason| Refusal::new(&reason)))
    }

    async fn broadcast(&self, signed: &Transaction) -> Result<Option<Refusal>> {
        match self
            .call::<Txid>("sendrawtransaction", json!([serialize_hex(signed), NO_FEE_LIMIT]))
            .await
        {
            Ok(_) | Err(NodeError::Rpc { code: ALREADY_IN_CHAIN, .. }) => Ok(None),
            Err(NodeError::Rpc { message, .. }) => Ok(Some(Refusal::new(&message))),
            Err(error) => Err(error),
        }
    }
}

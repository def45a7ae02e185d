//! The real node. Replies are read into our own few fields, which Core 28 to 30 all have.

use std::collections::{HashMap, HashSet};

use bitcoin::amount::serde::as_btc;
use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use bitcoin::{
    Address, Amount, BlockHash, OutPoint, Psbt, Script, ScriptBuf, SignedAmount, Transaction, Txid,
};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::rpc::{self, ALREADY_IN_CHAIN, NOT_FOUND};
use super::{
    Changes, Keys, Mark, Node, NodeError, NodeStatus, Refusal, Result, Sighting, WalletTransaction,
};
use crate::model::{FeeRate, Height, Moment, PerPriority, Sat, ScriptKind, WalletCoin};
use crate::plan::Market;
use crate::settings::{NodeSettings, network_named};

/// Our own caps have been checked by then, and the node's would refuse a child of a large parent.
const NO_FEE_LIMIT: u8 = 0;

#[derive(Clone)]
pub struct Bitcoind(pub NodeSettings);

#[derive(Clone, Copy, Deserialize)]
struct Btc(#[serde(with = "as_btc")] Amount);

#[derive(Deserialize)]
struct TxOutRef {
    txid: Txid,
    vout: u32,
}

/// The answer to signing and to finalizing.
#[derive(Deserialize)]
struct Signed {
    complete: bool,
    hex: Option<String>,
}

impl Btc {
    fn per_kvb(self) -> FeeRate {
        FeeRate::per_kvb(Sat::from(self.0).0)
    }
}

impl Signed {
    fn transaction(self, method: &'static str) -> Result<Option<Transaction>> {
        let hex = self.hex.filter(|_| self.complete);
        hex.map(|hex| deserialize_hex(&hex).map_err(|error| garbled(method, error))).transpose()
    }
}

fn garbled(method: &'static str, detail: impl ToString) -> NodeError {
    NodeError::Garbled { method, detail: detail.to_string() }
}

fn if_found<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(NodeError::Rpc { code: NOT_FOUND, .. }) => Ok(None),
        other => other.map(Some),
    }
}

impl Bitcoind {
    pub(super) async fn call<T: DeserializeOwned + Send + 'static>(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<T> {
        rpc::call(&self.0, method, params).await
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

    async fn estimate(&self, target: u16) -> Result<Option<FeeRate>> {
        #[derive(Deserialize)]
        struct Estimate {
            feerate: Option<Btc>,
        }
        Ok(self
            .call::<Estimate>("estimatesmartfee", json!([target]))
            .await?
            .feerate
            .map(Btc::per_kvb))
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
            initialblockdownload: bool,
        }
        #[derive(Deserialize)]
        struct Wallet {
            txcount: u64,
            private_keys_enabled: bool,
            unlocked_until: Option<u64>,
            scanning: Value,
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
        let locked: Vec<TxOutRef> = self.call("listlockunspent", json!([])).await?;
        let locked_coins = locked.iter().map(|coin| OutPoint::new(coin.txid, coin.vout)).collect();
        Ok(NodeStatus {
            keys,
            mark: Mark { tip: chain.bestblockhash, transactions: wallet.txcount, locked_coins },
        })
    }

    async fn market(&self, targets: Option<PerPriority<u16>>) -> Result<Market> {
        #[derive(Deserialize)]
        struct Mempool {
            mempoolminfee: Btc,
            incrementalrelayfee: Btc,
        }
        let mempool: Mempool = self.call("getmempoolinfo", json!([])).await?;
        let estimates = match targets {
            Some(PerPriority { high, normal, low }) => PerPriority {
                high: self.estimate(high).await?,
                normal: self.estimate(normal).await?,
                low: self.estimate(low).await?,
            },
            None => PerPriority::default(),
        };
        Ok(Market {
            estimates,
            next_block: None,
            floor: mempool.mempoolminfee.per_kvb(),
            increment: mempool.incrementalrelayfee.per_kvb(),
        })
    }

    async fn changes(&self, since: Option<BlockHash>) -> Result<Changes> {
        #[derive(Deserialize)]
        struct Entry {
            txid: Txid,
            category: String,
            confirmations: i64,
            blockheight: Option<Height>,
            blocktime: Option<u32>,
        }
        #[derive(Deserialize)]
        struct Listing {
            transactions: Vec<Entry>,
            removed: Vec<Entry>,
            lastblock: BlockHash,
        }
        #[derive(Deserialize)]
        struct Header {
            height: Height,
        }
        // With change included, a payment from the wallet to itself is listed too.
        let listing =
            self.call::<Listing>("listsinceblock", json!([since, 1, null, true, true])).await;
        let listing = if_found(listing)?.ok_or(NodeError::UnknownBlock)?;
        // Entries under `removed` show their present state too, even if they were mined again.
        let sends = listing
            .removed
            .iter()
            .chain(&listing.transactions)
            .filter(|entry| entry.category == "send");
        let mined = |entry: &Entry| {
            let at = Moment(i64::from(entry.blocktime?) * 1000);
            entry.blockheight.filter(|_| entry.confirmations > 0).map(|height| (height, at))
        };
        let by_txid: HashMap<_, _> = sends.map(|entry| (entry.txid, mined(entry))).collect();
        let sightings = by_txid.into_iter().map(|(txid, mined)| Sighting { txid, mined }).collect();
        let header: Header = self.call("getblockheader", json!([listing.lastblock])).await?;
        Ok(Changes { sightings, tip: listing.lastblock, height: header.height })
    }

    async fn transaction(&self, txid: Txid) -> Result<Option<WalletTransaction>> {
        #[derive(Deserialize)]
        struct Found {
            hex: String,
            confirmations: i64,
            #[serde(default, with = "as_btc")]
            fee: SignedAmount,
        }
        let Some(found) = if_found(self.call::<Found>("gettransaction", json!([txid])).await)?
        else {
            return Ok(None);
        };
        Ok(Some(WalletTransaction {
            transaction: deserialize_hex(&found.hex)
                .map_err(|error| garbled("gettransaction", error))?,
            fee: (Sat::ZERO - Sat(found.fee.to_sat())).max(Sat::ZERO),
            confirmations: found.confirmations,
        }))
    }

    async fn mempool_spenders(&self, coins: &[OutPoint]) -> Result<HashSet<Txid>> {
        #[derive(Deserialize)]
        struct Spent {
            spendingtxid: Option<Txid>,
        }
        let mut spenders = HashSet::new();
        for chunk in coins.chunks(5000) {
            let coins: Vec<Value> =
                chunk.iter().map(|coin| json!({"txid": coin.txid, "vout": coin.vout})).collect();
            let spent: Vec<Spent> = self.call("gettxspendingprevout", json!([coins])).await?;
            spenders.extend(spent.iter().filter_map(|coin| coin.spendingtxid));
        }
        Ok(spenders)
    }

    async fn fees_with_descendants(&self, txid: Txid) -> Result<Option<Sat>> {
        #[derive(Deserialize)]
        struct Fees {
            #[serde(with = "as_btc")]
            descendant: SignedAmount,
        }
        #[derive(Deserialize)]
        struct Entry {
            fees: Fees,
        }
        let entry = if_found(self.call::<Entry>("getmempoolentry", json!([txid])).await)?;
        Ok(entry.map(|entry| Sat(entry.fees.descendant.to_sat())))
    }

    async fn coins(&self) -> Result<Vec<WalletCoin>> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Unspent {
            txid: Txid,
            vout: u32,
            amount: Btc,
            script_pub_key: ScriptBuf,
            redeem_script: Option<ScriptBuf>,
            solvable: bool,
        }
        let unspent: Vec<Unspent> = self.call("listunspent", json!([1])).await?;
        let sized = |coin: &Unspent| {
            let kind = ScriptKind::of(&coin.script_pub_key)?;
            let wraps_key = coin.redeem_script.as_ref().is_some_and(|script| script.is_p2wpkh());
            let outpoint = OutPoint::new(coin.txid, coin.vout);
            (coin.solvable && (kind != ScriptKind::P2shP2wpkh || wraps_key)).then_some(WalletCoin {
                outpoint,
                value: coin.amount.0.into(),
                kind: kind.into(),
            })
        };
        Ok(unspent.iter().filter_map(sized).collect())
    }

    async fn balance(&self) -> Result<Sat> {
        #[derive(Deserialize)]
        struct Mine {
            trusted: Btc,
        }
        #[derive(Deserialize)]
        struct Balances {
            mine: Mine,
        }
        Ok(self.call::<Balances>("getbalances", json!([])).await?.mine.trusted.0.into())
    }

    async fn change_script(&self, kind: ScriptKind) -> Result<ScriptBuf> {
        let name = kind.address_type();
        let address: Address<_> = self.call("getrawchangeaddress", json!([name])).await?;
        Ok(address.assume_checked().script_pubkey())
    }

    async fn owns(&self, script: &Script) -> Result<bool> {
        #[derive(Deserialize)]
        struct Info {
            ismine: bool,
        }
        let Ok(address) = Address::from_script(script, self.0.network) else { return Ok(false) };
        Ok(self.call::<Info>("getaddressinfo", json!([address])).await?.ismine)
    }

    async fn sign(&self, unsigned: &Transaction) -> Result<Option<Transaction>> {
        let method = "signrawtransactionwithwallet";
        self.call::<Signed>(method, json!([serialize_hex(unsigned)])).await?.transaction(method)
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

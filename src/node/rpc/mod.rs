//! One JSON-RPC call, sent once.

mod http;

use std::sync::LazyLock;
use std::time::Duration;

use bitcoincore_rpc::{Client, RpcApi, jsonrpc};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::runtime::{Builder, Runtime};

use self::http::Http;
use super::{NodeError, Result};
use crate::model::printable;
use crate::settings::NodeSettings;

/// Every method that the daemon and the commands call, as `rpcwhitelist` must allow them.
pub const RPC_METHODS: &[&str] = &[
    "deriveaddresses",
    "estimatesmartfee",
    "finalizepsbt",
    "getaddressinfo",
    "getbalances",
    "getblock",
    "getblockchaininfo",
    "getblockcount",
    "getblockhash",
    "getblockheader",
    "getblockstats",
    "getblocktemplate",
    "getmempooldescendants",
    "getmempoolentry",
    "getmempoolinfo",
    "getnetworkinfo",
    "getnewaddress",
    "getrawchangeaddress",
    "getrawtransaction",
    "gettransaction",
    "gettxout",
    "gettxspendingprevout",
    "getwalletinfo",
    "listdescriptors",
    "listlockunspent",
    "listreceivedbyaddress",
    "listsinceblock",
    "listtransactions",
    "listunspent",
    "lockunspent",
    "sendrawtransaction",
    "setlabel",
    "signrawtransactionwithwallet",
    "testmempoolaccept",
    "walletprocesspsbt",
];

/// Those that shadow mode calls. None changes anything, signs, or can give away a private key, as
/// `listdescriptors` can.
pub const READ_METHODS: &[&str] = &[
    "estimatesmartfee",
    "getaddressinfo",
    "getbalances",
    "getblock",
    "getblockchaininfo",
    "getblockcount",
    "getblockhash",
    "getblockheader",
    "getblockstats",
    "getblocktemplate",
    "getmempoolinfo",
    "getnetworkinfo",
    "getrawtransaction",
    "gettransaction",
    "gettxspendingprevout",
    "getwalletinfo",
    "listlockunspent",
    "listsinceblock",
    "listtransactions",
    "listunspent",
];

pub const NO_SUCH_METHOD: i32 = -32601;
pub const INTERNAL_ERROR: i32 = -32603;
pub const NOT_FOUND: i32 = -5;
pub const ALREADY_IN_CHAIN: i32 = -27;

/// Their time grows with the wallet, so they may take this many times `node.timeout`.
const LISTINGS: [&str; 3] = ["listunspent", "listsinceblock", "listtransactions"];
const LISTING_TIMEOUTS: u32 = 10;

/// The node drops a larger request without an answer.
const MAX_REQUEST_BYTES: usize = (32 << 20) - 4096;

/// More would only take turns at the node, and the allocator would keep room for the largest reply in
/// each.
const THREADS: usize = 3;

/// An amount as the node writes it.
#[derive(Clone, Copy, PartialEq, Deserialize)]
pub struct Btc(#[serde(with = "bitcoin::amount::serde::as_btc")] pub bitcoin::Amount);

pub fn garbled(method: &'static str, detail: impl ToString) -> NodeError {
    NodeError::Garbled { method, detail: detail.to_string() }
}

pub fn if_found<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(NodeError::Rpc { code: NOT_FOUND, .. }) => Ok(None),
        other => other.map(Some),
    }
}

/// For what the node may be unable to tell, by its settings or its state.
pub fn if_known<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(NodeError::Rpc { .. } | NodeError::Forbidden(_)) => Ok(None),
        other => other.map(Some),
    }
}

/// `params` is a JSON array.
pub async fn call<T: DeserializeOwned + Send + 'static>(
    settings: &NodeSettings,
    method: &'static str,
    params: Value,
) -> Result<T> {
    let settings = settings.clone();
    off_thread(move || {
        let params = params.as_array().map_or(&[][..], Vec::as_slice);
        if params.iter().filter_map(Value::as_str).map(str::len).sum::<usize>() > MAX_REQUEST_BYTES
        {
            return Err(NodeError::TooLarge(method));
        }
        let client =
            Client::from_jsonrpc(jsonrpc::Client::with_transport(http(&settings, method)?));
        client.call(method, params).map_err(|error| classify(method, error))
    })
    .await
}

/// The same, for an answer that is too large to hold: `T` reads it as it arrives.
pub async fn call_streamed<T: DeserializeOwned + Send + 'static>(
    settings: &NodeSettings,
    method: &'static str,
    params: Value,
) -> Result<T> {
    #[derive(Deserialize)]
    struct Reply<T> {
        result: Option<T>,
        error: Option<jsonrpc::error::RpcError>,
    }
    let settings = settings.clone();
    off_thread(move || {
        let request = json!({"jsonrpc": "2.0", "id": 0, "method": method, "params": params});
        match http(&settings, method)?.exchange(&request)? {
            Reply { error: Some(error), .. } => {
                Err(classify(method, jsonrpc::Error::Rpc(error).into()))
            }
            Reply { result, .. } => result.ok_or_else(|| garbled(method, "it has no result")),
        }
    })
    .await
}

/// Calls have threads of their own. On the runtime's, a slow node would hold up all else that needs
/// one, such as looking up the database's host.
async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    static POOL: LazyLock<std::io::Result<Runtime>> =
        LazyLock::new(|| Builder::new_current_thread().max_blocking_threads(THREADS).build());
    let pool = POOL.as_ref().map_err(|error| NodeError::Unreachable(error.to_string()))?;
    pool.spawn_blocking(work).await.map_err(|error| NodeError::Unreachable(error.to_string()))?
}

fn http(settings: &NodeSettings, method: &'static str) -> Result<Http> {
    if settings.is_read_only && !READ_METHODS.contains(&method) {
        return Err(NodeError::Forbidden(method));
    }
    let timeouts = if LISTINGS.contains(&method) { LISTING_TIMEOUTS } else { 1 };
    Http::new(settings, method, settings.timeout.max(Duration::from_secs(1)) * timeouts)
}

fn classify(method: &'static str, error: bitcoincore_rpc::Error) -> NodeError {
    use bitcoincore_rpc::Error::JsonRpc;
    match error {
        JsonRpc(jsonrpc::Error::Rpc(error)) => match (error.code, printable(&error.message)) {
            (-28, message) => NodeError::WarmingUp(message),
            (-18, _) => NodeError::WalletNotLoaded,
            (-13, _) => NodeError::WalletLocked,
            (-12, message) => NodeError::NoChangeAddress(message),
            (code, message) => NodeError::Rpc { method, code, message },
        },
        JsonRpc(jsonrpc::Error::Transport(error)) => {
            error.downcast().map_or_else(|other| garbled(method, other), |ours| *ours)
        }
        other => NodeError::Garbled { method, detail: printable(&other.to_string()) },
    }
}

//! One JSON-RPC call, sent once.

use std::io::ErrorKind;

use bitcoincore_rpc::jsonrpc::{self, minreq, minreq_http};
use bitcoincore_rpc::{Client, RpcApi};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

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
    "getblockheader",
    "getblockstats",
    "getblocktemplate",
    "getmempooldescendants",
    "getmempoolentry",
    "getmempoolinfo",
    "getnetworkinfo",
    "getrawchangeaddress",
    "gettransaction",
    "gettxspendingprevout",
    "getwalletinfo",
    "listdescriptors",
    "listlockunspent",
    "listsinceblock",
    "listtransactions",
    "listunspent",
    "sendrawtransaction",
    "signrawtransactionwithwallet",
    "testmempoolaccept",
    "walletprocesspsbt",
];

pub const NO_SUCH_METHOD: i32 = -32601;
pub const INTERNAL_ERROR: i32 = -32603;
pub const NOT_FOUND: i32 = -5;
pub const ALREADY_IN_CHAIN: i32 = -27;

/// Their time grows with the wallet, so they may take this many times `node.timeout`.
const LISTINGS: [&str; 3] = ["listunspent", "listsinceblock", "listtransactions"];
const LISTING_PATIENCE: u32 = 10;

/// The node drops a larger request without an answer.
const MAX_REQUEST_BYTES: usize = (32 << 20) - 4096;

/// An amount as the node writes it.
#[derive(Clone, Copy, Deserialize)]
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

/// `params` is a JSON array.
pub async fn call<T: DeserializeOwned + Send + 'static>(
    settings: &NodeSettings,
    method: &'static str,
    params: Value,
) -> Result<T> {
    let settings = settings.clone();
    let blocking = move || {
        let params = params.as_array().map_or(&[][..], Vec::as_slice);
        if params.iter().filter_map(Value::as_str).map(str::len).sum::<usize>() > MAX_REQUEST_BYTES
        {
            return Err(NodeError::TooLarge(method));
        }
        client(&settings, method)?.call(method, params).map_err(|error| classify(method, error))
    };
    tokio::task::spawn_blocking(blocking)
        .await
        .map_err(|error| NodeError::Unreachable(error.to_string()))?
}

/// The crate's default transport silently resends after a time-out, and reads the cookie only once.
fn client(settings: &NodeSettings, method: &str) -> Result<Client> {
    let credentials =
        settings.credentials().map_err(|error| NodeError::NoCredentials(format!("{error:#}")))?;
    let patience = if LISTINGS.contains(&method) { LISTING_PATIENCE } else { 1 };
    let wallet = utf8_percent_encode(&settings.wallet, NON_ALPHANUMERIC);
    let transport = minreq_http::Builder::new()
        .url(&format!("{}/wallet/{wallet}", settings.url.trim_end_matches('/')))
        .map_err(|error| NodeError::Unreachable(error.to_string()))?
        .timeout(settings.timeout.max(std::time::Duration::from_secs(1)) * patience)
        .cookie_auth(credentials);
    Ok(Client::from_jsonrpc(jsonrpc::Client::with_transport(transport.build())))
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
        JsonRpc(jsonrpc::Error::Transport(error)) => match error.downcast_ref() {
            Some(minreq_http::Error::Http(http)) if http.status_code == 401 => {
                NodeError::Unauthorized
            }
            Some(minreq_http::Error::Http(http)) if http.status_code == 403 => {
                NodeError::Forbidden(method)
            }
            Some(minreq_http::Error::Http(http)) if http.body.contains("Work queue") => {
                NodeError::Busy
            }
            Some(minreq_http::Error::Minreq(minreq::Error::IoError(io)))
                if matches!(io.kind(), ErrorKind::TimedOut | ErrorKind::WouldBlock) =>
            {
                NodeError::TimedOut
            }
            Some(minreq_http::Error::Minreq(cause)) => {
                NodeError::Unreachable(printable(&cause.to_string()))
            }
            _ => NodeError::Unreachable(crate::model::quoted(&error.to_string())),
        },
        other => NodeError::Garbled { method, detail: printable(&other.to_string()) },
    }
}

//! One JSON-RPC call, sent once.

use std::io::{BufReader, ErrorKind, Read};
use std::time::Duration;

use bitcoin::base64::prelude::{BASE64_STANDARD, Engine};
use bitcoincore_rpc::jsonrpc::{self, minreq, minreq_http};
use bitcoincore_rpc::{Client, RpcApi};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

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
    off_thread(move || {
        let params = params.as_array().map_or(&[][..], Vec::as_slice);
        if params.iter().filter_map(Value::as_str).map(str::len).sum::<usize>() > MAX_REQUEST_BYTES
        {
            return Err(NodeError::TooLarge(method));
        }
        client(&settings, method)?.call(method, params).map_err(|error| classify(method, error))
    })
    .await
}

/// The same, for an answer that is too large to hold: `T` reads it as it arrives.
pub async fn call_streamed<T: DeserializeOwned + Send + 'static>(
    settings: &NodeSettings,
    method: &'static str,
    params: Value,
) -> Result<T> {
    let settings = settings.clone();
    off_thread(move || {
        let Endpoint { url, credentials, timeout } = Endpoint::new(&settings, method)?;
        let request = minreq::post(url)
            .with_timeout(timeout.as_secs())
            .with_header("Authorization", format!("Basic {}", BASE64_STANDARD.encode(credentials)))
            .with_body(
                json!({"jsonrpc": "2.0", "id": 0, "method": method, "params": params}).to_string(),
            );
        read_streamed(request).map_err(|error| classify(method, error.into()))
    })
    .await
}

fn read_streamed<T: DeserializeOwned>(
    request: minreq::Request,
) -> std::result::Result<T, jsonrpc::Error> {
    #[derive(Deserialize)]
    struct Reply<T> {
        result: Option<T>,
        error: Option<jsonrpc::error::RpcError>,
    }
    let broken = |error: std::io::Error| minreq_http::Error::Minreq(error.into());
    let mut response = request.send_lazy().map_err(minreq_http::Error::Minreq)?;
    let reply: Reply<T> = match response.status_code {
        200 => serde_json::from_reader(BufReader::new(response)).map_err(|error| {
            match error.is_io() {
                true => broken(error.into()),
                false => minreq_http::Error::Json(error),
            }
        })?,
        status_code => {
            let mut body = String::new();
            response.read_to_string(&mut body).map_err(broken)?;
            let reply = serde_json::from_str(&body);
            reply.map_err(|_| {
                minreq_http::Error::Http(minreq_http::HttpError { status_code, body })
            })?
        }
    };
    match reply {
        Reply { error: Some(error), .. } => Err(jsonrpc::Error::Rpc(error)),
        Reply { result, .. } => {
            result.ok_or_else(|| jsonrpc::Error::Json(serde::de::Error::missing_field("result")))
        }
    }
}

async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|error| NodeError::Unreachable(error.to_string()))?
}

struct Endpoint {
    url: String,
    credentials: String,
    timeout: Duration,
}

impl Endpoint {
    fn new(settings: &NodeSettings, method: &str) -> Result<Self> {
        let patience = if LISTINGS.contains(&method) { LISTING_PATIENCE } else { 1 };
        let wallet = utf8_percent_encode(&settings.wallet, NON_ALPHANUMERIC);
        Ok(Self {
            url: format!("{}/wallet/{wallet}", settings.url.trim_end_matches('/')),
            credentials: settings
                .credentials()
                .map_err(|error| NodeError::NoCredentials(format!("{error:#}")))?,
            timeout: settings.timeout.max(Duration::from_secs(1)) * patience,
        })
    }
}

/// The crate's default transport silently resends after a time-out, and reads the cookie only once.
fn client(settings: &NodeSettings, method: &str) -> Result<Client> {
    let Endpoint { url, credentials, timeout } = Endpoint::new(settings, method)?;
    let transport = minreq_http::Builder::new()
        .url(&url)
        .map_err(|error| NodeError::Unreachable(error.to_string()))?
        .timeout(timeout)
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

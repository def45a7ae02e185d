//! HTTP to the node: connections that are kept open, and a fresh cookie for each call, which is sent once.
//!
//! The RPC crate's default transport silently resends after a time-out and reads the cookie only
//! once, and its other one cannot parse an IPv6 address.

use std::io::{BufReader, Read};
use std::sync::LazyLock;
use std::time::Duration;

use bitcoin::base64::prelude::{BASE64_STANDARD, Engine};
use bitcoincore_rpc::jsonrpc::{self, Request, Response};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::garbled;
use crate::model::{printable, quoted};
use crate::node::{NodeError, Result};
use crate::settings::NodeSettings;

/// Most calls and answers are small, and a large one is streamed through.
const BUFFER_BYTES: usize = 16 << 10;
/// How much of an answer that is no success is read.
const FAILURE_BYTES: u64 = 1 << 20;

/// The node closes a connection that has been idle for 30 seconds, and a call that met that would be lost.
const MAX_IDLE: Duration = Duration::from_secs(5);

/// A connection for each call would hold a port for a minute, and run out of them.
static AGENT: LazyLock<ureq::Agent> = LazyLock::new(|| {
    let config = ureq::Agent::config_builder()
        .input_buffer_size(BUFFER_BYTES)
        .output_buffer_size(BUFFER_BYTES)
        .max_idle_age(MAX_IDLE)
        .http_status_as_error(false)
        .max_redirects(0)
        .proxy(None);
    config.build().into()
});

pub(super) struct Http {
    url: String,
    authorization: String,
    timeout: Duration,
    method: &'static str,
}

impl Http {
    pub fn new(settings: &NodeSettings, method: &'static str, timeout: Duration) -> Result<Self> {
        let wallet = utf8_percent_encode(&settings.wallet, NON_ALPHANUMERIC);
        let credentials = settings.credentials().map_err(|error| {
            // The node deletes its cookie when it stops.
            match settings
                .cookie_file
                .as_ref()
                .filter(|file| matches!(file.try_exists(), Ok(false)))
            {
                Some(file) => NodeError::Stopped(printable(&file.display().to_string())),
                None => NodeError::NoCredentials(format!("{error:#}")),
            }
        })?;
        Ok(Self {
            url: format!("{}/wallet/{wallet}", settings.url.trim_end_matches('/')),
            authorization: format!("Basic {}", BASE64_STANDARD.encode(credentials)),
            timeout,
            method,
        })
    }

    /// `T` reads the answer as it arrives.
    pub fn exchange<T: DeserializeOwned>(&self, request: &impl Serialize) -> Result<T> {
        let body = serde_json::to_vec(request).map_err(|error| self.unreadable(error))?;
        let request = AGENT.post(&self.url).config().timeout_global(Some(self.timeout)).build();
        let request = request.content_type("application/json");
        let sent = request.header("Authorization", &self.authorization).send(&body[..]);
        let (head, answer) = sent.map_err(broken)?.into_parts();
        let answer = answer.into_reader();
        match head.status.as_u16() {
            200 => serde_json::from_reader(BufReader::new(answer)).map_err(|e| self.unreadable(e)),
            401 => Err(NodeError::Unauthorized),
            403 => Err(NodeError::Forbidden(self.method)),
            _ => {
                let mut text = Vec::new();
                answer.take(FAILURE_BYTES).read_to_end(&mut text).map_err(|e| broken(e.into()))?;
                serde_json::from_slice(&text).map_err(|_| match String::from_utf8_lossy(&text) {
                    text if text.contains("Work queue") => NodeError::Busy,
                    text => NodeError::Unreachable(format!("{}, {}", head.status, quoted(&text))),
                })
            }
        }
    }

    /// An answer that is not JSON did not come whole from the node, so the call's outcome is unknown.
    fn unreadable(&self, error: serde_json::Error) -> NodeError {
        match error.classify() {
            serde_json::error::Category::Io => broken(std::io::Error::from(error).into()),
            serde_json::error::Category::Data => {
                garbled(self.method, printable(&error.to_string()))
            }
            _ => NodeError::Unreachable(quoted(&error.to_string())),
        }
    }
}

fn broken(error: ureq::Error) -> NodeError {
    match error {
        ureq::Error::Timeout(_) => NodeError::TimedOut,
        ureq::Error::Io(cause) => NodeError::Unreachable(printable(&cause.to_string())),
        other => NodeError::Unreachable(printable(&other.to_string())),
    }
}

impl jsonrpc::Transport for Http {
    fn send_request(&self, request: Request) -> std::result::Result<Response, jsonrpc::Error> {
        self.exchange(&request).map_err(|error| jsonrpc::Error::Transport(error.into()))
    }

    fn send_batch(
        &self,
        requests: &[Request],
    ) -> std::result::Result<Vec<Response>, jsonrpc::Error> {
        self.exchange(&requests).map_err(|error| jsonrpc::Error::Transport(error.into()))
    }

    fn fmt_target(&self, to: &mut std::fmt::Formatter) -> std::fmt::Result {
        to.write_str(&self.url)
    }
}

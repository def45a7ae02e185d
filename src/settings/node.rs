//! `[node]`: where bitcoind is, and how to log in.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bitcoin::Network;
use serde::{Deserialize, Deserializer, de};

use super::values::{read_secret, seconds};
use crate::model::{ScriptKind, quoted};

/// Holds the names of secret files and never their contents, so it is safe to print.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NodeSettings {
    #[serde(deserialize_with = "network")]
    pub network: Network,
    pub url: String,
    pub cookie_file: Option<PathBuf>,
    pub user: Option<String>,
    pub password_file: Option<PathBuf>,
    pub wallet: String,
    #[serde(default)]
    pub change_type: ScriptKind,
    /// Keys of a watch-only wallet that sign no payouts, each by its fingerprint or public key.
    #[serde(default)]
    pub absent_keys: Vec<String>,
    #[serde(default = "seconds::<30>", with = "humantime_serde")]
    pub timeout: Duration,
    #[serde(skip)]
    pub is_read_only: bool,
}

/// Accepts the names of the node, of the `bitcoin` crate and of everyday speech.
pub fn network_named(name: &str) -> Result<Network, String> {
    (Network::from_core_arg(name).ok().or(name.parse().ok()))
        .or((name == "mainnet").then_some(Network::Bitcoin))
        .ok_or_else(|| {
            format!("{} is not one of bitcoin, testnet, testnet4, signet and regtest", quoted(name))
        })
}

fn network<'de, D: Deserializer<'de>>(from: D) -> Result<Network, D::Error> {
    network_named(&String::deserialize(from)?).map_err(de::Error::custom)
}

impl NodeSettings {
    pub(super) fn validate(&self) -> anyhow::Result<()> {
        ensure!(
            !self.url.contains('@'),
            "node.url must not hold a password; use node.user and node.password_file"
        );
        ensure!(
            self.url.starts_with("http://"),
            "node.url must start with http://; bitcoind has no TLS, so reach a remote one through a tunnel"
        );
        ensure!(
            !self.url.contains("/wallet/"),
            "node.url must not name the wallet; use node.wallet"
        );
        ensure!(
            self.absent_keys.iter().all(|key| !key.trim().is_empty()),
            "node.absent_keys has an empty entry; give each key's fingerprint or public key"
        );
        match (&self.cookie_file, &self.user, &self.password_file) {
            (Some(_), None, None) | (None, Some(_), Some(_)) => Ok(()),
            _ => bail!("set either node.cookie_file, or both node.user and node.password_file"),
        }
    }

    /// `user:password`, read afresh, because the node makes a new cookie at each start.
    pub fn credentials(&self) -> anyhow::Result<String> {
        if let (Some(user), Some(file)) = (&self.user, &self.password_file) {
            return Ok(format!("{user}:{}", read_secret(file)?));
        }
        read_secret(self.cookie_file.as_ref().context("node.cookie_file is not set")?)
    }
}

//! Reads from a node's data directory where it listens and how to log in.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use bitcoin::Network;

use crate::settings::network_named;

/// Each network with its folder in the data directory and its usual RPC port.
const NETWORKS: [(Network, &str, u16); 5] = [
    (Network::Bitcoin, "", 8332),
    (Network::Testnet, "testnet3", 18332),
    (Network::Testnet4, "testnet4", 48332),
    (Network::Signet, "signet", 38332),
    (Network::Regtest, "regtest", 18443),
];

pub struct FoundNode {
    pub network: Network,
    pub port: u16,
    pub login: Login,
}

pub enum Login {
    Cookie(PathBuf),
    Password { user: String, password: String },
}

pub fn read(datadir: &Path, network: Option<Network>) -> Result<FoundNode> {
    let datadir = datadir.canonicalize().with_context(|| {
        format!("cannot read {}; name the node's with --datadir", datadir.display())
    })?;
    let conf =
        NodeConf::parse(&std::fs::read_to_string(datadir.join("bitcoin.conf")).unwrap_or_default());
    let (network, folder, usual_port) = find_node(&datadir, network.or(conf.network()))?;
    let option = |key| conf.get(network, key).cloned();
    let login = match (option("rpcuser"), option("rpcpassword")) {
        (Some(user), Some(password)) => Login::Password { user, password },
        _ => {
            let file = option("rpccookiefile").unwrap_or_else(|| ".cookie".to_owned());
            Login::Cookie(datadir.join(folder).join(file))
        }
    };
    let port = option("rpcport").and_then(|port| port.parse().ok()).unwrap_or(usual_port);
    Ok(FoundNode { network, port, login })
}

/// The entry of [`NETWORKS`] that is named, or else the only one whose node is running.
fn find_node(datadir: &Path, named: Option<Network>) -> Result<(Network, &'static str, u16)> {
    let is_running = |folder: &str| {
        [".cookie", "bitcoind.pid"].iter().any(|file| datadir.join(folder).join(file).exists())
    };
    let mut found = NETWORKS
        .into_iter()
        .filter(|&(network, folder, _)| named.map_or(is_running(folder), |named| named == network));
    match (found.next(), found.next()) {
        (Some(only), None) => Ok(only),
        _ => bail!(
            "{} does not show one running node; start bitcoind, or pass --network",
            datadir.display()
        ),
    }
}

/// The options of a bitcoin.conf. Those of a section are keyed `section.name`.
struct NodeConf(HashMap<String, String>);

impl NodeConf {
    fn parse(text: &str) -> Self {
        let (mut options, mut section) = (HashMap::new(), String::new());
        for line in text.lines().map(|line| line.split('#').next().unwrap_or("").trim()) {
            if let Some(name) = line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
                section = format!("{name}.");
            } else if let Some((key, value)) = line.split_once('=') {
                options
                    .entry(format!("{section}{}", key.trim()))
                    .or_insert_with(|| value.trim().to_owned());
            }
        }
        Self(options)
    }

    fn network(&self) -> Option<Network> {
        let switched_on = ["regtest", "signet", "testnet", "testnet4"]
            .into_iter()
            .find(|&name| self.0.get(name).is_some_and(|on| on == "1"));
        network_named(self.0.get("chain").map(String::as_str).or(switched_on)?).ok()
    }

    fn get(&self, network: Network, key: &str) -> Option<&String> {
        // Outside a section, the port applies to the main network alone.
        let shared = self.0.get(key).filter(|_| key != "rpcport" || network == Network::Bitcoin);
        self.0.get(&format!("{}.{key}", network.to_core_arg())).or(shared)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_section_wins_and_the_main_port_stays_with_main() {
        let conf = NodeConf::parse(
            "signet=1 # test\nrpcport=1\nrpcuser = a\n[regtest]\nrpcport=2\nrpcuser=b\n",
        );
        assert_eq!(conf.network(), Some(Network::Signet));
        let get = |network, key| conf.get(network, key).map(String::as_str);
        assert_eq!(
            [get(Network::Signet, "rpcport"), get(Network::Signet, "rpcuser")],
            [None, Some("a")]
        );
        assert_eq!(
            [get(Network::Regtest, "rpcport"), get(Network::Regtest, "rpcuser")],
            [Some("2"), Some("b")]
        );
    }
}

//! `init`: writes a settings file from a node's data directory.

use std::collections::HashMap;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use bitcoin::Network;
use serde_json::json;

use super::check::check;
use super::output::Out;
use crate::node::Bitcoind;
use crate::settings::{DEFAULT_PATH, Settings, network_named};

/// Each network with its folder in the data directory and its usual RPC port.
const NETWORKS: [(Network, &str, u16); 5] = [
    (Network::Bitcoin, "", 8332),
    (Network::Testnet, "testnet3", 18332),
    (Network::Testnet4, "testnet4", 48332),
    (Network::Signet, "signet", 38332),
    (Network::Regtest, "regtest", 18443),
];

#[derive(clap::Args)]
pub struct InitArgs {
    /// The node's data directory [default: ~/.bitcoin]
    #[arg(long, value_name = "DIR")]
    datadir: Option<PathBuf>,
    /// The wallet to pay from, if the node has several loaded
    #[arg(long)]
    wallet: Option<String>,
    /// The network, if the directory does not show it
    #[arg(long, value_parser = network_named)]
    network: Option<Network>,
    /// The node's RPC port, if it was given on its command line
    #[arg(long, value_name = "PORT")]
    rpc_port: Option<u16>,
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

fn create(path: &Path, mode: u32, text: &str) -> Result<()> {
    let write = || {
        std::fs::create_dir_all(path.parent().unwrap_or(path))?;
        std::fs::OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(mode)
            .open(path)?
            .write_all(text.as_bytes())
    };
    write().with_context(|| {
        format!(
            "cannot write {}; run this as root, or name another file with --config",
            path.display()
        )
    })
}

pub async fn init(args: InitArgs, config: &Path, out: Out) -> Result<()> {
    ensure!(
        !config.exists(),
        "{} exists already; edit it, or name a new file with --config",
        config.display()
    );
    let datadir = args
        .datadir
        .or(std::env::home_dir().map(|home| home.join(".bitcoin")))
        .context("pass --datadir")?;
    let datadir = datadir.canonicalize().with_context(|| {
        format!("cannot read {}; name the node's with --datadir", datadir.display())
    })?;
    let conf =
        NodeConf::parse(&std::fs::read_to_string(datadir.join("bitcoin.conf")).unwrap_or_default());
    let (network, folder, usual_port) = find_node(&datadir, args.network.or(conf.network()))?;
    let port = args
        .rpc_port
        .or(conf.get(network, "rpcport").and_then(|port| port.parse().ok()))
        .unwrap_or(usual_port);

    let folder_of_config = std::path::absolute(config)?.with_file_name("");
    let login = login(&conf, network, &datadir.join(folder), &folder_of_config)?;
    let database = if config == Path::new(DEFAULT_PATH) {
        "/var/lib/payoutd/payoutd.db"
    } else {
        "payoutd.db"
    };
    let fees = if network == Network::Regtest {
        "\n[fees]\nfallback_rate = 10   # regtest has no estimates\n"
    } else {
        ""
    };
    let text = |wallet: &str| {
        let node = format!(
            "network = \"{network}\"\nurl = \"http://127.0.0.1:{port}\"\n{login}\nwallet = {}",
            json!(wallet)
        );
        format!("database = \"{database}\"\n\n[node]\n{node}\n{fees}")
    };
    let wallet = match args.wallet {
        Some(wallet) => wallet,
        None => {
            only_wallet(Settings::parse(&text(""), std::iter::empty(), &folder_of_config)?).await?
        }
    };
    create(config, 0o644, &text(&wallet))?;
    _ = writeln!(std::io::stderr(), "Wrote {}.", config.display());
    check(config, out).await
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

/// The settings that log in to the node. A JSON string is a valid TOML string.
fn login(
    conf: &NodeConf,
    network: Network,
    node_folder: &Path,
    folder_of_config: &Path,
) -> Result<String> {
    Ok(match (conf.get(network, "rpcuser"), conf.get(network, "rpcpassword")) {
        (Some(user), Some(password)) => {
            let file = folder_of_config.join("rpc-password");
            if !file.exists() {
                create(&file, 0o640, password)?;
            }
            format!("user = {}\npassword_file = \"rpc-password\"", json!(user))
        }
        _ => {
            let cookie = node_folder
                .join(conf.get(network, "rpccookiefile").map_or(".cookie", String::as_str));
            format!("cookie_file = {}", json!(cookie.to_string_lossy()))
        }
    })
}

async fn only_wallet(settings: Settings) -> Result<String> {
    let wallets = Bitcoind(settings.node)
        .wallets()
        .await
        .context("cannot ask the node for its wallets (--rpc-port names another port)")?;
    match &wallets[..] {
        [wallet] => Ok(wallet.clone()),
        [] => bail!(
            "the node has no wallet loaded; run `bitcoin-cli createwallet hot` or `loadwallet`"
        ),
        _ => {
            bail!("the node has several wallets ({}); choose one with --wallet", wallets.join(", "))
        }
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

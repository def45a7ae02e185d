//! `init`: writes a settings file for a node, once the node has confirmed what it will say.

mod datadir;

use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use bitcoin::Network;
use datadir::{FoundNode, Login};
use serde_json::json;

use super::check::check;
use super::output::{Out, note};
use crate::model::{ScriptKind, quoted};
use crate::node::Bitcoind;
use crate::settings::{DEFAULT_PATH, Settings, network_named};

const PASSWORD_FILE: &str = "rpc-password";
const STATE_FOLDER: &str = "/var/lib/payoutd";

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

/// What the file will say.
struct NewSettings {
    database: String,
    node: FoundNode,
    wallet: String,
    change_type: ScriptKind,
}

pub async fn init(args: InitArgs, config: &Path, out: Out) -> Result<()> {
    ensure!(
        !config.exists(),
        "{} exists already; edit or delete it, or name a new file with --config",
        config.display()
    );
    let home = std::env::home_dir().map(|home| home.join(".bitcoin"));
    let mut node = datadir::read(&args.datadir.or(home).context("pass --datadir")?, args.network)?;
    node.port = args.rpc_port.unwrap_or(node.port);
    let database = database_for(config);
    let mut draft =
        NewSettings { database, node, wallet: String::new(), change_type: ScriptKind::P2pkh };

    // Nothing stays behind from a failed try, so the corrected command just works.
    let scratch = tempfile::tempdir()?;
    draft.write_password(scratch.path(), 0o600)?;
    draft.wallet = choose_wallet(&draft.bitcoind(scratch.path())?, args.wallet).await?;
    let node = draft.bitcoind(scratch.path())?;
    // What keeps the node from listing its coins is for the check to name.
    let suitable = node.suitable_change(&node.holdings().await.unwrap_or_default()).await?;
    draft.change_type = suitable.map(|(kind, _)| kind.script).context(
        "the wallet can make no change address that payoutd could spend from; \
         import a ranged descriptor as active and internal",
    )?;

    make_state_folder(Path::new(&draft.database))?;
    draft.write_password(&std::path::absolute(config)?.with_file_name(""), 0o640)?;
    create(config, 0o644, &draft.text())?;
    note(&format!("Wrote {}.", config.display()));
    check(config, out).await.inspect_err(|_| note("Fix what failed, then run `payoutd check`."))
}

/// A second wallet's settings in one folder get a database of their own name.
fn database_for(config: &Path) -> String {
    if let Some(folder) = state_folder(config) {
        return folder.join("payoutd.db").display().to_string();
    }
    let is_settings = |entry: std::fs::DirEntry| entry.path().extension() == config.extension();
    let folder = std::path::absolute(config).unwrap_or_default().with_file_name("");
    let has_neighbour = std::fs::read_dir(&folder).is_ok_and(|all| all.flatten().any(is_settings));
    match config.file_stem().filter(|_| has_neighbour && folder.join("payoutd.db").exists()) {
        Some(stem) => format!("{}.db", stem.to_string_lossy()),
        None => "payoutd.db".to_owned(),
    }
}

/// That of the unit which reads these settings: `payoutd`, or `payoutd@NAME` for a folder of that name.
fn state_folder(config: &Path) -> Option<PathBuf> {
    let default = Path::new(DEFAULT_PATH);
    let instance = config.parent()?.strip_prefix(default.parent()?).ok()?;
    let is_of_a_unit = config.file_name() == default.file_name() && instance.iter().count() <= 1;
    is_of_a_unit.then(|| Path::new(STATE_FOLDER).join(instance))
}

/// systemd makes an instance's folder only when it first starts, and the check needs it now.
fn make_state_folder(database: &Path) -> Result<()> {
    let missing = database.parent().filter(|folder| folder.is_absolute() && !folder.exists());
    let Some((folder, Ok(above))) = missing.map(|it| (it, it.with_file_name("").metadata())) else {
        return Ok(());
    };
    let made = std::fs::DirBuilder::new().mode(0o700).create(folder);
    made.and_then(|()| std::os::unix::fs::chown(folder, Some(above.uid()), Some(above.gid())))
        .with_context(|| format!("cannot make {}; run this as root", folder.display()))
}

impl NewSettings {
    /// A JSON string is a valid TOML string.
    fn text(&self) -> String {
        let Self { database, node: FoundNode { network, port, login }, wallet, change_type } = self;
        let login = match login {
            Login::Cookie(path) => format!("cookie_file = {}", json!(path.to_string_lossy())),
            Login::Password { user, .. } => {
                format!("user = {}\npassword_file = \"{PASSWORD_FILE}\"", json!(user))
            }
        };
        let fees = match network {
            Network::Regtest => "\n[fees]\nfallback_rate = 10   # regtest has no estimates\n",
            _ => "",
        };
        format!(
            "database = {}\n\n[node]\nnetwork = \"{network}\"\n\
             url = \"http://127.0.0.1:{port}\"\n{login}\nwallet = {}\n\
             change_type = \"{change_type}\"\n{fees}",
            json!(database),
            json!(wallet)
        )
    }

    fn bitcoind(&self, folder: &Path) -> Result<Bitcoind> {
        Ok(Bitcoind(Settings::parse(&self.text(), std::iter::empty(), folder)?.node))
    }

    fn write_password(&self, folder: &Path, mode: u32) -> Result<()> {
        let file = folder.join(PASSWORD_FILE);
        match &self.node.login {
            Login::Password { password, .. } if !file.exists() => create(&file, mode, password),
            _ => Ok(()),
        }
    }
}

async fn choose_wallet(node: &Bitcoind, named: Option<String>) -> Result<String> {
    let loaded = (node.wallets().await)
        .context("cannot ask the node for its wallets (--rpc-port names another port)")?;
    let names = loaded.iter().map(|name| quoted(name)).collect::<Vec<_>>().join(", ");
    match (named, &loaded[..]) {
        (_, []) => bail!(
            "the node has no wallet loaded; run `bitcoin-cli createwallet hot` or `loadwallet`"
        ),
        (Some(named), _) if loaded.contains(&named) => Ok(named),
        (Some(named), _) => bail!(
            "the node has not loaded a wallet {}, only {names}; correct --wallet, \
             or run `bitcoin-cli loadwallet NAME true`",
            quoted(&named)
        ),
        (None, [only]) => Ok(only.clone()),
        (None, _) => bail!("the node has several wallets ({names}); choose one with --wallet"),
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_unit_gets_a_database_in_its_own_state_folder() {
        let database = |config: &str| database_for(Path::new(config));
        assert_eq!(database(DEFAULT_PATH), "/var/lib/payoutd/payoutd.db");
        assert_eq!(database("/etc/payoutd/eu/payoutd.toml"), "/var/lib/payoutd/eu/payoutd.db");
        assert_eq!(state_folder(Path::new("/etc/payoutd/eu.toml")), None);

        let state = tempfile::tempdir().unwrap();
        make_state_folder(&state.path().join("eu/payoutd.db")).unwrap();
        assert_eq!(state.path().join("eu").metadata().unwrap().mode() & 0o777, 0o700);
    }
}

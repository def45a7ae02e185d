//! A throwaway regtest node on loopback, for the demo, the tests and the benchmarks.

mod crowd;
mod market;
mod peer;

use std::net::TcpListener;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Address, Amount, Network, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Witness};
use bitcoincore_rpc::jsonrpc::{self, minreq_http};
use bitcoincore_rpc::{Client, RpcApi};
use serde_json::{Value, json};
pub use {
    crowd::{Crowd, spread},
    market::Market,
};

const TIMEOUT: Duration = Duration::from_secs(600);
const COINBASE_MATURITY: usize = 100;
const FEE_RESERVE: Amount = Amount::ONE_BTC;

pub struct Regtest {
    pub folder: tempfile::TempDir,
    pub port: u16,
    /// What the faucet's transactions pay, in sat/vB.
    pub faucet_rate: u64,
    process: Child,
    /// Those that it was first started with, which a restart keeps.
    options: Vec<String>,
    /// Mined to a script that anyone can spend, so funding needs no wallet and no signatures.
    faucet: Vec<(OutPoint, Amount)>,
    /// The next block whose reward the faucet may take.
    next_reward: usize,
}

/// A stopped node's files and faucet.
pub struct Snapshot {
    files: Vec<(PathBuf, Vec<u8>)>,
    faucet_rate: u64,
    faucet: Vec<(OutPoint, Amount)>,
    next_reward: usize,
}

/// A port that this process has not handed out before. It is below those that the system picks from
/// by itself, so no other test's socket takes it before its server starts, or during a restart.
pub fn free_port() -> Result<u16> {
    const PORTS: Range<u32> = 20_000..32_000;
    static TRIED: AtomicU32 = AtomicU32::new(0);
    // Each process starts at a place of its own.
    let start = std::process::id().wrapping_mul(7919);
    let next =
        |_| PORTS.start + start.wrapping_add(TRIED.fetch_add(1, Relaxed)) % PORTS.len() as u32;
    let mut ports = PORTS.map(next).map(|port| port as u16);
    ports.find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).context("no port is free")
}

fn executable() -> Result<PathBuf> {
    let script = include_str!("../../../scripts/get-bitcoind");
    let found = Command::new("bash")
        .args(["-c", script])
        .stderr(Stdio::inherit())
        .output()
        .context("cannot run bash")?;
    ensure!(found.status.success(), "there is no bitcoind to run");
    Ok(String::from_utf8(found.stdout)?.trim_end().into())
}

fn launch(folder: &Path, port: u16, options: &[&str]) -> Result<Child> {
    let executable = executable()?;
    let mut command = Command::new(&executable);
    command.arg(format!("-datadir={}", folder.display())).arg(format!("-rpcport={port}"));
    command.args([
        "-regtest",
        "-listen=0",
        "-connect=0",
        "-dnsseed=0",
        "-printtoconsole=0",
        "-keypool=10",
        // A peer, if a test starts one, is told of transactions at once.
        "-whitelist=noban,in,out@127.0.0.1",
    ]);
    command.args(["-rpcbind=127.0.0.1", "-rpcallowip=127.0.0.1"]).args(options);
    // Knots needs this to relay as Core does. In a file, Core ignores an option that it lacks.
    std::fs::write(folder.join("bitcoin.conf"), "corepolicy=1\n")?;
    let log = std::fs::File::create(folder.join("stderr"))?;
    (command.stdout(Stdio::null()).stderr(log).spawn())
        .with_context(|| format!("cannot run {}; check BITCOIND_EXE", executable.display()))
}

fn open_script() -> ScriptBuf {
    ScriptBuf::from_bytes(vec![bitcoin::opcodes::OP_TRUE.to_u8()])
}

fn spend_open_coins(coins: impl IntoIterator<Item = OutPoint>, output: Vec<TxOut>) -> Transaction {
    let witness = Witness::from_slice(&[open_script()]);
    let spend =
        |previous_output| TxIn { previous_output, witness: witness.clone(), ..TxIn::default() };
    Transaction {
        version: bitcoin::transaction::Version::TWO,
        lock_time: bitcoin::absolute::LockTime::ZERO,
        input: coins.into_iter().map(spend).collect(),
        output,
    }
}

impl Regtest {
    pub fn start(options: &[&str]) -> Result<Self> {
        let node = Self::start_on(&[], options)?;
        node.mine(COINBASE_MATURITY + 1)?;
        Ok(node)
    }

    fn start_on(files: &[(PathBuf, Vec<u8>)], options: &[&str]) -> Result<Self> {
        let (folder, port) =
            (tempfile::Builder::new().prefix("payoutd-regtest-").tempdir()?, free_port()?);
        for (name, contents) in files {
            let path = folder.path().join(name);
            std::fs::create_dir_all(path.parent().context("a file has no folder")?)?;
            std::fs::write(path, contents)?;
        }
        let process = launch(folder.path(), port, options)?;
        let (options, faucet) = (options.iter().map(ToString::to_string).collect(), Vec::new());
        let mut node =
            Self { folder, port, faucet_rate: 0, process, options, faucet, next_reward: 1 };
        node.wait_until_up()?;
        Ok(node)
    }

    fn wait_until_up(&mut self) -> Result<()> {
        let started = Instant::now();
        while let Err(error) = self.call("", "getblockcount", json!([])) {
            if self.process.try_wait()?.is_some() || started.elapsed() > TIMEOUT {
                let log = std::fs::read_to_string(self.folder.path().join("stderr"))?;
                bail!("bitcoind did not start: {} ({error})", log.trim());
            }
            std::thread::sleep(Duration::from_millis(25));
        }
        Ok(())
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub fn cookie_file(&self) -> PathBuf {
        self.folder.path().join("regtest/.cookie")
    }

    /// `params` is a JSON array.
    pub fn call(&self, wallet: &str, method: &str, params: Value) -> Result<Value> {
        let transport =
            minreq_http::Builder::new().url(&format!("{}/wallet/{wallet}", self.url()))?;
        let transport =
            transport.timeout(TIMEOUT).cookie_auth(std::fs::read_to_string(self.cookie_file())?);
        let client = Client::from_jsonrpc(jsonrpc::Client::with_transport(transport.build()));
        client.call(method, params.as_array().map_or(&[], Vec::as_slice)).context(method.to_owned())
    }

    pub fn create_wallet(&self, name: &str) -> Result<()> {
        self.call("", "createwallet", json!([name, false, false, "", false, true, true])).map(drop)
    }

    pub fn faucet_address() -> Address {
        Address::p2wsh(&open_script(), Network::Regtest)
    }

    pub fn mine(&self, blocks: usize) -> Result<()> {
        self.call("", "generatetoaddress", json!([blocks, Self::faucet_address()])).map(drop)
    }

    /// Fresh receiving addresses. `kind` is `legacy`, `p2sh-segwit`, `bech32` or `bech32m`.
    pub fn addresses(&self, wallet: &str, kind: &str, count: usize) -> Result<Vec<Address>> {
        let address = |_| {
            let address: Address<_> =
                serde_json::from_value(self.call(wallet, "getnewaddress", json!(["", kind]))?)?;
            Ok(address.assume_checked())
        };
        (0..count).map(address).collect()
    }

    /// Gives the wallet one confirmed coin of each amount.
    pub fn fund(&mut self, wallet: &str, kind: &str, amounts: &[u64]) -> Result<()> {
        let addresses = self.addresses(wallet, kind, amounts.len().min(50))?;
        let output = |(&sat, to): (&u64, &Address)| TxOut {
            value: Amount::from_sat(sat),
            script_pubkey: to.script_pubkey(),
        };
        let outputs: Vec<TxOut> =
            amounts.iter().zip(addresses.iter().cycle()).map(output).collect();
        // Small funding transactions keep signing as quick as it is for real deposits.
        let parts: Result<Vec<_>> =
            outputs.chunks(50).map(|part| self.spend_faucet(part.to_vec())).collect();
        parts?.chunks(200).try_for_each(|block| self.mine_exactly(block))
    }

    /// Mines one block of just these transactions, whatever the mempool thinks of them.
    pub fn mine_exactly(&self, transactions: &[Transaction]) -> Result<()> {
        let raw: Vec<String> = transactions.iter().map(serialize_hex).collect();
        self.call("", "generateblock", json!([Self::faucet_address(), raw])).map(drop)
    }

    /// A transaction from the faucet, which the caller must have mined.
    pub fn spend_faucet(&mut self, mut output: Vec<TxOut>) -> Result<Transaction> {
        let needed: Amount = output.iter().map(|output| output.value).sum();
        ensure!(
            needed < Amount::from_int_btc(14_900),
            "regtest has fewer than 14,900 bitcoin; use smaller amounts"
        );
        while self.faucet.iter().map(|coin| coin.1).sum::<Amount>() <= needed + FEE_RESERVE {
            self.take_reward()?;
        }
        let value = self.faucet.iter().map(|coin| coin.1).sum::<Amount>() - needed;
        let change = output.len();
        output.push(TxOut { value, script_pubkey: Self::faucet_address().script_pubkey() });
        let mut transaction = spend_open_coins(self.faucet.drain(..).map(|coin| coin.0), output);
        let fee = Amount::from_sat(self.faucet_rate * transaction.vsize() as u64);
        let value = value - fee.min(FEE_RESERVE);
        transaction.output[change].value = value;
        self.faucet.push((OutPoint::new(transaction.compute_txid(), change as u32), value));
        Ok(transaction)
    }

    fn take_reward(&mut self) -> Result<()> {
        let height: usize = serde_json::from_value(self.call("", "getblockcount", json!([]))?)?;
        if height < self.next_reward + COINBASE_MATURITY {
            self.mine(self.next_reward + COINBASE_MATURITY - height)?;
        }
        let hash = self.call("", "getblockhash", json!([self.next_reward]))?;
        let hex: String = serde_json::from_value(self.call("", "getblock", json!([hash, 0]))?)?;
        let block: bitcoin::Block = bitcoin::consensus::encode::deserialize_hex(&hex)?;
        let reward = block.coinbase().context("a block has no reward")?;
        ensure!(
            reward.output[0].value > Amount::ONE_SAT * 100_000,
            "regtest has run out of bitcoin; use smaller amounts"
        );
        self.faucet.push((OutPoint::new(reward.compute_txid(), 0), reward.output[0].value));
        self.next_reward += 1;
        Ok(())
    }
}

impl Regtest {
    /// Replaces the last blocks with empty ones. Their transactions return to the mempool.
    pub fn reorg(&self, depth: usize) -> Result<()> {
        let height: usize = serde_json::from_value(self.call("", "getblockcount", json!([]))?)?;
        let first = self.call("", "getblockhash", json!([height + 1 - depth]))?;
        self.call("", "invalidateblock", json!([first]))?;
        // Paying the reward elsewhere keeps a new block from being the invalid one again.
        let elsewhere = format!("raw(6a20{})", first.as_str().unwrap_or(""));
        (0..depth)
            .try_for_each(|_| self.call("", "generateblock", json!([elsewhere, []])).map(drop))
    }

    pub fn stop(&mut self) -> Result<()> {
        self.call("", "stop", json!([]))?;
        Ok(self.process.wait().map(drop)?)
    }

    pub fn start_again(&mut self, options: &[&str]) -> Result<()> {
        let kept = self.options.iter().map(String::as_str);
        // The node answers calls a moment before its wallets have resent their transactions.
        let ready = self.folder.path().join("ready");
        let notify = format!("-startupnotify=touch '{}'", ready.display());
        let options: Vec<&str> = kept.chain(options.iter().copied()).chain([&*notify]).collect();
        self.process = launch(self.folder.path(), self.port, &options)?;
        self.wait_until_up()?;
        let started = Instant::now();
        while std::fs::remove_file(&ready).is_err() {
            anyhow::ensure!(started.elapsed() < TIMEOUT, "bitcoind did not start its wallets");
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    pub fn into_snapshot(mut self) -> Result<Snapshot> {
        self.stop()?;
        let (root, mut files) = (self.folder.path(), Vec::new());
        let mut unread = vec![root.join("regtest")];
        while let Some(path) = unread.pop() {
            if path.is_dir() {
                for entry in path.read_dir()? {
                    unread.push(entry?.path());
                }
            } else {
                files.push((path.strip_prefix(root)?.to_owned(), std::fs::read(&path)?));
            }
        }
        let (faucet_rate, next_reward) = (self.faucet_rate, self.next_reward);
        Ok(Snapshot { files, faucet_rate, faucet: self.faucet.clone(), next_reward })
    }

    pub fn start_from(snapshot: &Snapshot, options: &[&str]) -> Result<Self> {
        let mut node = Self::start_on(&snapshot.files, options)?;
        (node.faucet_rate, node.faucet, node.next_reward) =
            (snapshot.faucet_rate, snapshot.faucet.clone(), snapshot.next_reward);
        Ok(node)
    }
}

impl Drop for Regtest {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

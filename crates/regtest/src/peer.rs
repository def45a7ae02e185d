//! A second node, which hears of blocks and transactions only by relay from the first.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;

use super::{Regtest, TIMEOUT, free_port};

/// A transaction is announced, asked for and sent.
const RELAY_STEPS: usize = 3;

impl Regtest {
    /// Starts a node whose only peer is this one, and waits until it has the chain.
    pub fn start_peer(&self, options: &[&str]) -> Result<Self> {
        let link = format!("127.0.0.1:{}", free_port()?);
        let bind = format!("-bind={link}");
        let listen = ["-listen=1", &bind, "-listenonion=0", "-discover=0", "-natpmp=0"];
        let peer = Self::start_on(&[], &[&listen, options].concat())?;
        self.call("", "addnode", json!([link, "onetry"]))?;
        self.wait_for_tip_of(&peer)?;
        Ok(peer)
    }

    /// Waits until both have the same tip, and the wallets here have seen it.
    pub fn wait_for_tip_of(&self, peer: &Self) -> Result<()> {
        let tip = |node: &Self| node.call("", "getbestblockhash", json!([]));
        poll(|| Ok(tip(self)? == tip(peer)?))?;
        self.call("", "syncwithvalidationinterfacequeue", json!([])).map(drop)
    }

    /// Waits until the peer has these transactions, or has had the time to fetch what it wants.
    pub fn relay_to(&self, peer: &Self, txids: &[bitcoin::Txid]) -> Result<()> {
        let has = |txid| peer.call("", "getmempoolentry", json!([txid])).is_ok();
        for _ in 0..RELAY_STEPS {
            if txids.iter().all(has) {
                break;
            }
            // Messages are handled in order, so a pong follows the answers to all before its ping.
            let pongs = || {
                let peers = self.call("", "getpeerinfo", json!([]))?;
                anyhow::Ok(peers[0]["bytesrecv_per_msg"]["pong"].as_u64())
            };
            let before = pongs()?;
            self.call("", "ping", json!([]))?;
            poll(|| Ok(pongs()? > before))?;
        }
        Ok(())
    }
}

fn poll(mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    let started = Instant::now();
    while !condition()? {
        ensure!(started.elapsed() < TIMEOUT, "the two nodes do not hear each other");
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}

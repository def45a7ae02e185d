//! Strangers' transactions, which give a regtest node past blocks and a mempool like mainnet's.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet, VecDeque};

use anyhow::{Context, Result};
use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Amount, OutPoint, TxOut, Txid};
use serde::Deserialize;
use serde_json::json;

use super::{Regtest, spend_open_coins};

const COIN: Amount = Amount::from_sat(100_000_000);
/// A stranger's transaction has one input and its change, and is padded with the least outputs.
const BARE_VBYTES: u64 = 96;
const PADDING_VBYTES: u64 = 43;
const PADDING: Amount = Amount::from_sat(330);
/// A little under the limit, for the header and the coinbase.
const BLOCK_VBYTES: u64 = 990_000;

/// Its coins need no signature, so a transaction costs the node one call.
#[derive(Clone)]
pub struct Crowd {
    coins: VecDeque<(OutPoint, Amount)>,
    /// All that it ever sent.
    sent: HashMap<Txid, Sent>,
}

#[derive(Clone, Copy)]
struct Sent {
    coin: (OutPoint, Amount),
    change: Amount,
}

#[derive(Deserialize)]
struct Entry {
    weight: u64,
    ancestorcount: usize,
    depends: Vec<Txid>,
    fees: Fees,
}

#[derive(Deserialize)]
struct Fees {
    #[serde(with = "bitcoin::amount::serde::as_btc")]
    base: Amount,
}

fn output(value: Amount) -> TxOut {
    TxOut { value, script_pubkey: Regtest::faucet_address().script_pubkey() }
}

impl Crowd {
    /// Mines a block that gives it this many coins. Each is used again once its spend is mined.
    pub fn gather(node: &mut Regtest, coins: u32) -> Result<Self> {
        let funding = node.spend_faucet(vec![output(COIN); coins as usize])?;
        let txid = funding.compute_txid();
        node.mine_exactly(&[funding])?;
        let coins = (0..coins).map(|vout| (OutPoint::new(txid, vout), COIN)).collect();
        Ok(Self { coins, sent: HashMap::new() })
    }

    pub fn has_sent(&self, txid: Txid) -> bool {
        self.sent.contains_key(&txid)
    }

    /// Offers each node a transaction of about `vbytes` at each of these rates, in sat/vB. A node
    /// may refuse those that are below its floor. Returns those that one took.
    pub fn send(
        &mut self,
        nodes: &[&Regtest],
        vbytes: u64,
        rates: impl IntoIterator<Item = f64>,
    ) -> Result<Vec<Txid>> {
        let mut taken = Vec::new();
        let pads = vbytes.saturating_sub(BARE_VBYTES) / PADDING_VBYTES;
        for rate in rates {
            let (coin, value) = self.coins.pop_front().context("the crowd has no coins left")?;
            let fee = (rate * (BARE_VBYTES + pads * PADDING_VBYTES) as f64).ceil() as u64;
            let change = value.checked_sub(Amount::from_sat(fee) + PADDING * pads);
            let change = change.context("the crowd cannot afford that rate")?;
            let mut outputs = vec![output(PADDING); pads as usize + 1];
            outputs[0].value = change;
            let transaction = spend_open_coins([coin], outputs);
            let params = json!([serialize_hex(&transaction), 0]);
            let mut is_taken = false;
            for node in nodes {
                match node.call("", "sendrawtransaction", params.clone()) {
                    Ok(_) => is_taken = true,
                    Err(error) if is_priced_out(&error) => {}
                    Err(error) => return Err(error),
                }
            }
            if is_taken {
                let txid = transaction.compute_txid();
                self.sent.insert(txid, Sent { coin: (coin, value), change });
                taken.push(txid);
            } else {
                self.coins.push_back((coin, value));
            }
        }
        Ok(taken)
    }

    /// Makes the next transactions replace these by RBF, in this order.
    pub fn take_back(&mut self, txids: &[Txid]) {
        let sent = txids.iter().rev().filter_map(|txid| self.sent.get(txid));
        sent.for_each(|sent| self.coins.push_front(sent.coin));
    }

    /// Mines a block for each of these rates, with a few small transactions that pay it.
    pub fn make_past(
        &mut self,
        node: &Regtest,
        rates: impl IntoIterator<Item = f64>,
    ) -> Result<()> {
        rates.into_iter().try_for_each(|rate| {
            self.send(&[node], BARE_VBYTES, spread(3, rate, rate * 1.1))?;
            self.mine_at(node, rate, rate).map(drop)
        })
    }

    /// Mines a block of all that pays its rate, counted with unconfirmed ancestors: `strangers`
    /// sat/vB for the crowd's transactions and `others` for the rest. Returns what it took.
    pub fn mine_at(&mut self, miner: &Regtest, strangers: f64, others: f64) -> Result<Vec<Txid>> {
        let rate_for = |txid| if self.has_sent(txid) { strangers } else { others };
        let block = loop {
            let mempool =
                serde_json::from_value(miner.call("", "getrawmempool", json!([true]))?)?;
            let block = select(&mempool, rate_for);
            match miner.call("", "generateblock", json!([Regtest::faucet_address(), block])) {
                // A running daemon has replaced one of them meanwhile.
                Err(error) if format!("{error:#}").contains("not in mempool") => {}
                mined => break mined.map(|_| block)?,
            }
        };
        let change = |&txid| Some((OutPoint::new(txid, 0), self.sent.get(&txid)?.change));
        let changes: Vec<_> = block.iter().filter_map(change).collect();
        // A block may be undone and mined again.
        let known: HashSet<OutPoint> = self.coins.iter().map(|coin| coin.0).collect();
        self.coins.extend(changes.into_iter().filter(|coin| !known.contains(&coin.0)));
        Ok(block)
    }
}

/// So many rates, evenly from `low` up to `high`.
pub fn spread(count: usize, low: f64, high: f64) -> impl Iterator<Item = f64> {
    (0..count).map(move |step| low + (high - low) * step as f64 / count as f64)
}

fn is_priced_out(error: &anyhow::Error) -> bool {
    let reason = format!("{error:#}");
    reason.contains("fee not met") || reason.contains("mempool full")
}

/// Parents first, and then as a miner would: the highest rate first.
fn select(mempool: &HashMap<Txid, Entry>, rate_for: impl Fn(Txid) -> f64) -> Vec<Txid> {
    let parents_first = |txid: &Txid| {
        let Entry { ancestorcount, fees, weight, .. } = &mempool[txid];
        (*ancestorcount, Reverse(fees.base.to_sat() * 4000 / weight), *txid)
    };
    let mut candidates: Vec<Txid> = mempool.keys().copied().collect();
    candidates.sort_by_key(parents_first);
    let (mut taken, mut room) = (HashSet::new(), BLOCK_VBYTES);
    loop {
        let before = taken.len();
        for &txid in &candidates {
            let (mut package, mut unvisited) = (HashSet::new(), vec![txid]);
            while let Some(member) = unvisited.pop() {
                if !taken.contains(&member) && package.insert(member) {
                    unvisited.extend(&mempool[&member].depends);
                }
            }
            let fee: Amount = package.iter().map(|member| mempool[member].fees.base).sum();
            let vbytes: u64 = package.iter().map(|member| mempool[member].weight.div_ceil(4)).sum();
            if vbytes <= room && fee.to_sat() as f64 >= (rate_for(txid) * vbytes as f64).floor() {
                room -= vbytes;
                taken.extend(package);
            }
        }
        if taken.len() == before {
            candidates.retain(|txid| taken.contains(txid));
            return candidates;
        }
    }
}

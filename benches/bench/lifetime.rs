//! A wallet's whole life: `replay` beside a real node's `sendmany`.

use std::path::{Path, PathBuf};

use bitcoin::hashes::Hash;
use serde_json::{Value, json};

use crate::data::{Row, TYPICAL, WALLETS, read_trace, split, write_trace};
use crate::heading;
use payoutd_testkit::{Regtest, address, btc, int, items, payoutd, sat};

const BLOCKS: u32 = 600;
/// Funding reuses addresses. Left alone, the node would select a second time to group their coins.
/// And only on regtest would it check the whole mempool after each transaction.
pub const BASELINE_NODE: &[&str] = &["-maxapsfee=-1", "-checkmempool=0", "-maxtxfee=10"];

fn segwit_address(number: usize) -> String {
    let script = bitcoin::ScriptBuf::new_p2wpkh(&bitcoin::WPubkeyHash::hash(&number.to_le_bytes()));
    bitcoin::Address::from_script(&script, bitcoin::Network::Regtest).unwrap().to_string()
}

pub fn outputs(amounts: &[i64], address: fn(usize) -> String) -> Value {
    amounts.iter().enumerate().map(|(number, &amount)| (address(number), btc(amount))).collect()
}

pub fn sendmany(node: &Regtest, outputs: Value, rate: f64) -> anyhow::Result<Value> {
    node.call("hot", "sendmany", json!(["", outputs, null, null, null, true, null, "unset", rate]))
}

/// Sends the whole queue in one transaction, once its oldest payout has waited.
fn cost_by_sendmany(trace: &[Row], wait: u32, script: &str) -> f64 {
    let (kind, input_vbytes, recipient): (_, _, fn(usize) -> String) =
        if script == "p2pkh" { ("legacy", 148, address) } else { ("bech32", 68, segwit_address) };
    let change_type = format!("-changetype={kind}");
    let mut node =
        Regtest::start(&[BASELINE_NODE, &[&change_type, "-unsafesqlitesync"]].concat()).unwrap();
    node.create_wallet("hot").unwrap();
    let (mut queue, mut due, mut fees) = (Vec::new(), u32::MAX, 0);
    for rows in trace.chunk_by(|a, b| a.block == b.block) {
        let (Row { block, fee_rate, .. }, (deposits, withdrawals)) = (rows[0], split(rows));
        node.fund("hot", kind, &deposits).unwrap();
        queue.extend(withdrawals);
        let is_last = block == trace[trace.len() - 1].block;
        due = if queue.is_empty() { u32::MAX } else { due.min(block + wait) };
        if (block >= due || is_last)
            && let Ok(txid) = sendmany(&node, outputs(&queue, recipient), fee_rate)
        {
            fees -= sat(&node.call("hot", "gettransaction", json!([txid])).unwrap()["fee"]);
            node.mine(1).unwrap();
            (queue, due) = (Vec::new(), u32::MAX);
        }
    }
    assert!(queue.is_empty(), "the node could not fund the trace");
    let coins_left = items(&node.call("hot", "listunspent", json!([])).unwrap()).len() as i64;
    (fees + coins_left * input_vbytes * 10) as f64
}

fn replay(trace: &Path, options: &str) -> Value {
    let words = ["replay", trace.to_str().unwrap()].into_iter().chain(options.split_whitespace());
    let result = payoutd(&words.collect::<Vec<_>>());
    assert_eq!(result["payouts_left"], 0);
    result
}

fn millions(result: &Value) -> f64 {
    int(&result["lifetime_cost_sat"]) as f64 / 1e6
}

pub fn compare(trace: Option<PathBuf>) {
    let row = |name: &str, path: &Path, wait, script| {
        let theirs = cost_by_sendmany(&read_trace(path), wait, script) / 1e6;
        let ours = millions(&replay(path, &format!("--wait-blocks {wait} --script {script}")));
        println!("| {name} | {script} | {wait} | {theirs:.2} | {ours:.2} | {:.3} |", ours / theirs);
    };
    heading("Wallet | Coins | Wait | sendmany, million sat | payoutd | Ratio");
    match trace {
        Some(path) => {
            for (wait, script) in [(0, "p2pkh"), (2, "p2pkh"), (0, "p2wpkh")] {
                row(&path.file_name().unwrap().to_string_lossy(), &path, wait, script);
            }
        }
        None => {
            for wallet in WALLETS {
                row(wallet.name, &write_trace(wallet.name, &wallet.trace(BLOCKS)), 0, "p2pkh");
            }
        }
    }
}

pub fn parts(trace: Option<PathBuf>) {
    let trace = trace.unwrap_or_else(|| write_trace(TYPICAL.name, &TYPICAL.trace(BLOCKS)));
    heading(
        "Each row adds a part; payouts may wait 2 blocks | Batches of 5, million sat | Of 50 | Pairs planned, released, refitted at 5",
    );
    for (part, options) in [
        ("Knapsack and fallback", "--strategy knapsack --no-consolidation"),
        ("Leverage", "--no-consolidation"),
        ("Consolidation (the defaults)", ""),
        ("Regrouping", "--strategy regroup"),
    ] {
        let [small, large] = [5, 50]
            .map(|size| replay(&trace, &format!("--wait-blocks 2 --batch-size {size} {options}")));
        let pairs =
            ["planned", "released", "refitted"].map(|fate| small["pairs"][fate].to_string());
        println!(
            "| {part} | {:.2} | {:.2} | {} |",
            millions(&small),
            millions(&large),
            pairs.join(", ")
        );
    }
}

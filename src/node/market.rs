//! What the node says of the fee market: its estimates, its mempool and past blocks.

use std::collections::{HashMap, HashSet};

use bitcoin::{BlockHash, OutPoint, Txid, Weight};
use serde::Deserialize;
use serde_json::{Value, json};

use super::rpc::{Btc, call, if_found};
use super::{NodeError, Relatives, Result};
use crate::model::{FeeRate, Height, PerPriority, Sat};
use crate::plan::Market;
use crate::plan::outlook::Package;
use crate::settings::NodeSettings;

/// `getblockstats` drops the fraction of a rate. Below this many sat/vB that matters, and the block
/// itself is read, which is far slower.
const EXACT_BELOW: i64 = 3;
/// The next block's rate is that of this fraction of it, at its cheap end.
const TAIL_FRACTION: u64 = 20;

#[derive(Deserialize)]
struct Mempool {
    loaded: bool,
    size: usize,
    mempoolminfee: Btc,
    incrementalrelayfee: Btc,
}

fn per_kvb(rate: Btc) -> FeeRate {
    FeeRate::per_kvb(Sat::from(rate.0).0)
}

/// For what the node may be unable to tell, by its settings or its state.
fn if_known<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(NodeError::Rpc { .. } | NodeError::Forbidden(_)) => Ok(None),
        other => other.map(Some),
    }
}

pub async fn market(node: &NodeSettings, targets: Option<PerPriority<u16>>) -> Result<Market> {
    #[derive(Deserialize)]
    struct Estimate {
        feerate: Option<Btc>,
    }
    let estimate = async |target: u16| {
        let answer = if_known(call::<Estimate>(node, "estimatesmartfee", json!([target])).await)?;
        Ok::<_, NodeError>(answer.and_then(|estimate| estimate.feerate).map(per_kvb))
    };
    let mempool: Mempool = call(node, "getmempoolinfo", json!([])).await?;
    let estimates = match targets {
        Some(PerPriority { high, normal, low }) => PerPriority {
            high: estimate(high).await?,
            normal: estimate(normal).await?,
            low: estimate(low).await?,
        },
        None => PerPriority::default(),
    };
    let (floor, increment) = (per_kvb(mempool.mempoolminfee), per_kvb(mempool.incrementalrelayfee));
    Ok(Market { estimates, next_block: None, floor, increment })
}

/// The block template is bounded by the size of a block, however full the mempool is.
pub async fn next_block_rate(node: &NodeSettings) -> Result<Option<FeeRate>> {
    #[derive(Deserialize)]
    struct Included {
        fee: Sat,
        weight: Weight,
    }
    #[derive(Deserialize)]
    struct Template {
        transactions: Vec<Included>,
    }
    let mempool: Mempool = call(node, "getmempoolinfo", json!([])).await?;
    let floor = per_kvb(mempool.mempoolminfee);
    if !mempool.loaded || mempool.size == 0 {
        return Ok(mempool.loaded.then_some(floor));
    }
    let template =
        call::<Template>(node, "getblocktemplate", json!([{"rules": ["segwit", "signet"]}]));
    let Some(Template { transactions }) = if_known(template.await)? else { return Ok(None) };
    if transactions.len() >= mempool.size {
        return Ok(Some(floor));
    }
    // A mean over the tail is not misled by a cheap parent whose child pays for it.
    let tail = transactions.iter().map(|one| one.weight).sum::<Weight>() / TAIL_FRACTION;
    let (mut fee, mut weight) = (Sat::ZERO, Weight::ZERO);
    for one in transactions.iter().rev() {
        (fee, weight) = (fee + one.fee, weight + one.weight);
        if weight >= tail {
            break;
        }
    }
    Ok(Some(FeeRate::paid_by(fee, weight).max(floor)))
}

pub async fn clearing_rate(node: &NodeSettings, height: Height) -> Result<Option<FeeRate>> {
    #[derive(Deserialize)]
    struct Stats {
        blockhash: BlockHash,
        txs: usize,
        feerate_percentiles: [i64; 5],
    }
    #[derive(Deserialize)]
    struct Mined {
        /// The coinbase has none.
        fee: Option<Btc>,
        weight: Weight,
    }
    #[derive(Deserialize)]
    struct Block {
        tx: Vec<Mined>,
    }
    let wanted = json!([height, ["blockhash", "txs", "feerate_percentiles"]]);
    let Stats { blockhash, txs, feerate_percentiles: [tenth, ..] } =
        call(node, "getblockstats", wanted).await?;
    if txs <= 1 || tenth >= EXACT_BELOW {
        return Ok((txs > 1).then(|| FeeRate::per_vb(tenth.min(1 << 40) + 1)));
    }
    let block: Block = call(node, "getblock", json!([blockhash, 2])).await?;
    let rate_and_weight =
        |one: &Mined| Some((FeeRate::paid_by(one.fee?.0.into(), one.weight), one.weight));
    let mut rates: Vec<_> = block.tx.iter().filter_map(rate_and_weight).collect();
    rates.sort_unstable();
    let (tenth, mut below) = (rates.iter().map(|one| one.1).sum::<Weight>() / 10, Weight::ZERO);
    Ok(rates.into_iter().find_map(|(rate, weight)| {
        below += weight;
        (below >= tenth).then_some(rate)
    }))
}

pub async fn mempool_spenders(node: &NodeSettings, coins: &[OutPoint]) -> Result<HashSet<Txid>> {
    #[derive(Deserialize)]
    struct Spent {
        spendingtxid: Option<Txid>,
        /// A node with an index of spenders names mined ones too.
        blockhash: Option<BlockHash>,
    }
    let (method, mut spenders) = ("gettxspendingprevout", HashSet::new());
    for chunk in coins.chunks(5000) {
        let coins: Vec<Value> =
            chunk.iter().map(|coin| json!({"txid": coin.txid, "vout": coin.vout})).collect();
        let spent: Vec<Spent> = match call(node, method, json!([coins])).await {
            // That index is still being built. Nodes without one do not know the option.
            Err(NodeError::Rpc { .. }) => {
                call(node, method, json!([coins, {"mempool_only": true}])).await?
            }
            spent => spent?,
        };
        spenders.extend(
            spent
                .iter()
                .filter(|coin| coin.blockhash.is_none())
                .filter_map(|coin| coin.spendingtxid),
        );
    }
    Ok(spenders)
}

pub async fn relatives(node: &NodeSettings, txid: Txid) -> Result<Option<Relatives>> {
    /// They are as `prioritisetransaction` has left them, so they may be negative.
    #[derive(Deserialize)]
    struct Fees {
        #[serde(with = "bitcoin::amount::serde::as_btc")]
        modified: bitcoin::SignedAmount,
        #[serde(with = "bitcoin::amount::serde::as_btc")]
        ancestor: bitcoin::SignedAmount,
    }
    #[derive(Deserialize)]
    struct Entry {
        vsize: u32,
        ancestorcount: usize,
        ancestorsize: u32,
        descendantcount: usize,
        fees: Fees,
    }
    let package = |count, vsize: u32, fee: bitcoin::SignedAmount| Package {
        count,
        weight: Weight::from_vb_unchecked(vsize.into()),
        fee: Sat(fee.to_sat()),
    };
    let Some(entry) = if_found(call::<Entry>(node, "getmempoolentry", json!([txid])).await)? else {
        return Ok(None);
    };
    let descendants: HashMap<Txid, Entry> = match entry.descendantcount {
        0 | 1 => HashMap::new(),
        _ => if_found(call(node, "getmempooldescendants", json!([txid, true])).await)?
            .unwrap_or_default(),
    };
    let describe = |(txid, one): (Txid, Entry)| {
        (
            txid,
            package(1, one.vsize, one.fees.modified),
            package(one.ancestorcount, one.ancestorsize, one.fees.ancestor),
        )
    };
    Ok(Some(Relatives {
        ancestors: package(
            entry.ancestorcount.saturating_sub(1),
            entry.ancestorsize.saturating_sub(entry.vsize),
            entry.fees.ancestor - entry.fees.modified,
        ),
        descendants: descendants.into_iter().map(describe).collect(),
    }))
}

//! What the node says of the fee market: its estimates, its mempool and past blocks.

mod past;

use std::collections::{HashMap, HashSet};

use bitcoin::{BlockHash, Network, OutPoint, Txid, Weight};
pub use past::{block_times, clearing_rate};
use serde::Deserialize;
use serde_json::{Value, json};

use super::rpc::{Btc, call, if_found, if_known};
use super::{NodeError, Relatives, Result};
use crate::model::{FeeRate, Height, PerPriority, Sat};
use crate::plan::Market;
use crate::plan::outlook::Package;
use crate::settings::NodeSettings;

/// The next block's rate is that of this fraction of it, at its cheap end.
const TAIL_FRACTION: u64 = 20;
/// Miners leave a little of a block for its header and coinbase.
pub(super) const FULL_BLOCK: Weight = Weight::from_wu(3_900_000);
/// No `blockmaxweight` is taken to be below this.
const LEAST_BLOCK: Weight = Weight::from_vb_unchecked(5_000);
/// More than mainnet brings in the five seconds for which the node reuses a template.
const RECENT_ARRIVALS: Weight = Weight::from_vb_unchecked(20_000);

#[derive(Deserialize)]
struct Mempool {
    loaded: bool,
    /// In virtual bytes.
    bytes: u32,
    mempoolminfee: Btc,
    incrementalrelayfee: Btc,
}

fn per_kvb(rate: Btc) -> FeeRate {
    FeeRate::per_kvb(Sat::from(rate.0).0)
}

pub async fn market(node: &NodeSettings, targets: Option<PerPriority<u16>>) -> Result<Market> {
    let mempool: Mempool = call(node, "getmempoolinfo", json!([])).await?;
    let estimates = match targets {
        Some(targets) => estimates(node, targets).await?,
        None => PerPriority::default(),
    };
    let (mempool_min_fee, incremental_relay_fee) =
        (per_kvb(mempool.mempoolminfee), per_kvb(mempool.incrementalrelayfee));
    Ok(Market { estimates, next_block: None, mempool_min_fee, incremental_relay_fee })
}

/// After 31, Core's estimate also goes by the mempool unless asked not to: it is then the min fee
/// when that is short, and missing when it is unlike recent blocks. Older nodes refuse the option.
async fn estimates(
    node: &NodeSettings,
    targets: PerPriority<u16>,
) -> Result<PerPriority<Option<FeeRate>>> {
    #[derive(Deserialize)]
    struct Estimate {
        feerate: Option<Btc>,
    }
    let ask = async |target: u16, by_blocks: bool| {
        let params = match by_blocks {
            true => json!([target, null, {"fee_rate_estimator": "block_policy"}]),
            false => json!([target]),
        };
        if_known(call::<Estimate>(node, "estimatesmartfee", params).await)
    };
    let rate = |answer: Option<Estimate>| answer?.feerate.map(per_kvb);
    let first = ask(targets.high, true).await?;
    let has_option = first.is_some();
    Ok(PerPriority {
        high: rate(if has_option { first } else { ask(targets.high, false).await? }),
        normal: rate(ask(targets.normal, has_option).await?),
        low: rate(ask(targets.low, has_option).await?),
    })
}

/// Whether the next block can take the whole mempool. A template that lacks some of it may be full,
/// by the consensus limit or the node's own, or may only be a few seconds old.
fn has_room(template: Weight, mempool: Weight) -> bool {
    template < LEAST_BLOCK || template < FULL_BLOCK && mempool < template + RECENT_ARRIVALS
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
    let mempool_min_fee = per_kvb(mempool.mempoolminfee);
    let waiting = Weight::from_vb_unchecked(mempool.bytes.into());
    // Only on regtest is the node's own `blockmaxweight` that of the miners.
    let block = if node.network == Network::Regtest { LEAST_BLOCK } else { FULL_BLOCK };
    if !mempool.loaded || waiting < block {
        return Ok(mempool.loaded.then_some(mempool_min_fee));
    }
    let template =
        call::<Template>(node, "getblocktemplate", json!([{"rules": ["segwit", "signet"]}]));
    let Some(Template { transactions }) = if_known(template.await)? else { return Ok(None) };
    let included: Weight = transactions.iter().map(|one| one.weight).sum();
    if has_room(included, waiting) {
        return Ok(Some(mempool_min_fee));
    }
    // A mean over the tail is not misled by a cheap parent whose child pays for it.
    let tail = included / TAIL_FRACTION;
    let (mut fee, mut weight) = (Sat::ZERO, Weight::ZERO);
    for one in transactions.iter().rev() {
        (fee, weight) = (fee + one.fee, weight + one.weight);
        if weight >= tail {
            break;
        }
    }
    Ok(Some(FeeRate::paid_by(fee, weight).max(mempool_min_fee)))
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
        /// After Core 31 the first takes the place of the second.
        vsize_adjusted: Option<u32>,
        vsize: Option<u32>,
        weight: u32,
        unbroadcast: bool,
        height: Height,
        ancestorcount: usize,
        ancestorsize: u32,
        descendantcount: usize,
        fees: Fees,
    }
    let vsize = |one: &Entry| one.vsize_adjusted.or(one.vsize).unwrap_or(one.weight.div_ceil(4));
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
            package(1, vsize(&one), one.fees.modified),
            package(one.ancestorcount, one.ancestorsize, one.fees.ancestor),
            one.height,
        )
    };
    Ok(Some(Relatives {
        ancestors: package(
            entry.ancestorcount.saturating_sub(1),
            entry.ancestorsize.saturating_sub(vsize(&entry)),
            entry.fees.ancestor - entry.fees.modified,
        ),
        descendants: descendants.into_iter().map(describe).collect(),
        is_unbroadcast: entry.unbroadcast,
        entered_at: entry.height,
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_template_is_full_only_if_its_age_cannot_explain_what_it_lacks() {
        let has_room = |template, mempool| {
            has_room(Weight::from_vb_unchecked(template), Weight::from_vb_unchecked(mempool))
        };
        assert!(has_room(110, 220) && has_room(110, 100_000) && has_room(600_000, 610_000));
        assert!(!has_room(998_000, 1_003_000), "the consensus limit");
        assert!(!has_room(150_000, 400_000), "the node's own");
    }
}

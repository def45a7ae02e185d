//! What past blocks took, and when they were found.

use bitcoin::{BlockHash, Txid, Weight};
use serde::Deserialize;
use serde_json::json;

use crate::model::{FeeRate, Height, Timestamp};
use crate::node::Result;
use crate::node::rpc::{Btc, call};
use crate::node::wallet::{Header, header, timestamp};
use crate::settings::NodeSettings;

/// `getblockstats` drops the fraction of a rate. Below this many sat/vB that matters.
const EXACT_BELOW: i64 = 3;
/// A block within both limits is read whole. A full one would be 11 MB of JSON.
const SMALL_BLOCK_TRANSACTIONS: usize = 16;
const SMALL_BLOCK_BYTES: usize = 40_000;
/// Miners order a block by fee rate, so its tenth percentile is near these places, in percent.
const SAMPLE_PLACES: [usize; 5] = [90, 85, 95, 98, 100];
/// The median of so many is not misled by a parent whose child pays for it.
const SAMPLES: usize = 3;

#[derive(Deserialize)]
struct Stats {
    blockhash: BlockHash,
    txs: usize,
    total_size: usize,
    feerate_percentiles: [i64; 5],
}

#[derive(Deserialize)]
struct Block<T> {
    tx: Vec<T>,
}

#[derive(Deserialize)]
struct Mined {
    /// The coinbase has none.
    fee: Option<Btc>,
    weight: Weight,
}

impl Mined {
    fn rate(&self) -> Option<FeeRate> {
        Some(FeeRate::paid_by(self.fee?.0.into(), self.weight))
    }
}

pub async fn clearing_rate(node: &NodeSettings, height: Height) -> Result<Option<FeeRate>> {
    let wanted = json!([height, ["blockhash", "txs", "total_size", "feerate_percentiles"]]);
    let Stats { blockhash, txs, total_size, feerate_percentiles: [tenth, ..] } =
        call(node, "getblockstats", wanted).await?;
    let whole = tenth.clamp(0, 1 << 40);
    let bounds = FeeRate::per_vb(whole)..FeeRate::per_vb(whole + 1);
    if txs <= 1 || whole >= EXACT_BELOW {
        return Ok((txs > 1).then_some(bounds.end));
    }
    if txs <= SMALL_BLOCK_TRANSACTIONS && total_size <= SMALL_BLOCK_BYTES {
        return tenth_percentile(node, blockhash).await;
    }
    Ok(Some(sample_cheap_end(node, blockhash, &bounds).await?.unwrap_or(bounds.end)))
}

async fn tenth_percentile(node: &NodeSettings, block: BlockHash) -> Result<Option<FeeRate>> {
    let block: Block<Mined> = call(node, "getblock", json!([block, 2])).await?;
    let mut rates: Vec<_> =
        block.tx.iter().filter_map(|one| Some((one.rate()?, one.weight))).collect();
    rates.sort_unstable();
    let (tenth, mut below) = (rates.iter().map(|one| one.1).sum::<Weight>() / 10, Weight::ZERO);
    Ok(rates.into_iter().find_map(|(rate, weight)| {
        below += weight;
        (below >= tenth).then_some(rate)
    }))
}

/// The median rate of a few of the block's last transactions, among those within `bounds`.
async fn sample_cheap_end(
    node: &NodeSettings,
    block: BlockHash,
    bounds: &std::ops::Range<FeeRate>,
) -> Result<Option<FeeRate>> {
    let Block::<Txid> { tx } = call(node, "getblock", json!([block, 1])).await?;
    let (mut asked, mut rates) = (Vec::new(), Vec::new());
    for percent in SAMPLE_PLACES {
        let place = (tx.len() * percent).div_ceil(100).saturating_sub(1);
        let Some(txid) = tx.get(place).filter(|txid| !asked.contains(txid)) else { continue };
        asked.push(txid);
        let mined: Mined = call(node, "getrawtransaction", json!([txid, 2, block])).await?;
        rates.extend(mined.rate().filter(|rate| bounds.contains(rate)));
        if rates.len() == SAMPLES {
            break;
        }
    }
    rates.sort_unstable();
    Ok(rates.get(rates.len() / 2).copied())
}

pub async fn block_times(
    node: &NodeSettings,
    tip: BlockHash,
    since: Timestamp,
    most: usize,
) -> Result<Vec<Option<Timestamp>>> {
    let header = async |block| header(node, block).await;
    let moment = |header: &Header| timestamp(header.time);
    let (mut block, mut times) = (header(tip).await?, Vec::new());
    while let Some(previous) =
        block.previousblockhash.filter(|_| moment(&block) > since && times.len() < most)
    {
        let previous = header(previous).await?;
        // The least time that consensus allows is what a miner writes whose clock is behind that.
        times.push((block.time.saturating_sub(1) > previous.mediantime).then(|| moment(&block)));
        block = previous;
    }
    times.reverse();
    Ok(times)
}

//! The file of real blocks that `replay --market` reads.

use super::amounts::{height, read_table};
use super::columns::Column;
use super::number::{Mark, plain};
use super::{Faults, decode};
use crate::model::{FeeRate, Height, quoted};

/// What one block took.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MarketRow {
    pub height: Height,
    /// The lowest rate that it took, which may be zero. `None` if it took nothing.
    pub clearing_rate: Option<FeeRate>,
    /// The node's estimate for six blocks, made before this one.
    pub estimate: Option<FeeRate>,
    /// What the mempool asked for a place in this block, before it was found.
    pub next_block_rate: Option<FeeRate>,
    /// The least that the mempool took then.
    pub mempool_min_fee: Option<FeeRate>,
}

/// Blocks in rising order of height, possibly with gaps.
pub fn read_market(bytes: &[u8]) -> Result<Vec<MarketRow>, Faults> {
    let text = decode(bytes)?;
    let optional = [Column::Estimate, Column::NextBlockRate, Column::MempoolMinFee];
    let table = read_table(&text, &[Column::Block, Column::ClearingRate], &optional, None)?;
    let [clearing, estimate, next_block, min_fee] =
        [Column::ClearingRate, Column::Estimate, Column::NextBlockRate, Column::MempoolMinFee]
            .map(|column| (column, table.mark(column)));
    let mut previous = None;
    table.read_rows(|row| {
        let height = height(table.cell(row, Column::Block))?;
        if let Some(previous) = previous.replace(height).filter(|&previous| previous >= height) {
            return Err(format!(
                "height {height} follows {previous}; sort the rows, and give each block once"
            ));
        }
        let rate = |(column, mark)| match table.cell(row, column) {
            "" => Ok(None),
            cell => rounded_rate(cell, mark).map(Some),
        };
        Ok(MarketRow {
            height,
            clearing_rate: rate(clearing)?,
            estimate: rate(estimate)?,
            next_block_rate: rate(next_block)?,
            mempool_min_fee: rate(min_fee)?,
        })
    })
}

/// A measured rate, which a script may have written with any number of decimals. It may be zero.
pub(super) fn rounded_rate(cell: &str, mark: Mark) -> Result<FeeRate, String> {
    let sat_per_kvb = plain(cell, mark)?.parse::<f64>().map(|rate| (rate * 1000.0).round());
    match sat_per_kvb {
        Ok(rate) if (0.0..=FeeRate::MAX.sat_per_kvb() as f64).contains(&rate) => {
            Ok(FeeRate::per_kvb(rate as i64))
        }
        _ => Err(format!(
            "fee rate {} is not valid; give sat/vB, up to {}",
            quoted(cell),
            FeeRate::MAX.decimal()
        )),
    }
}

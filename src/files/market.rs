//! The file of real blocks that `replay --market` reads.

use super::amounts::{height, read_table};
use super::columns::Column;
use super::number::{Mark, plain};
use super::{Faults, decode};
use crate::model::{FeeRate, Height, parse_scaled};

/// What one block took.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MarketRow {
    pub height: Height,
    /// The lowest rate that it took, which may be zero. `None` if it took nothing.
    pub clearing_rate: Option<FeeRate>,
    /// The node's estimate for six blocks, made before this one.
    pub estimate: Option<FeeRate>,
}

/// Blocks in rising order of height, possibly with gaps.
pub fn read_market(bytes: &[u8]) -> Result<Vec<MarketRow>, Faults> {
    let text = decode(bytes)?;
    let table =
        read_table(&text, &[Column::Block, Column::ClearingRate], &[Column::Estimate], None)?;
    let (clearing_mark, estimate_mark) =
        (table.mark(Column::ClearingRate), table.mark(Column::Estimate));
    let mut previous = None;
    table.read_rows(|row| {
        let height = height(table.cell(row, Column::Block))?;
        if let Some(previous) = previous.replace(height).filter(|&previous| previous >= height) {
            return Err(format!(
                "height {height} follows {previous}; sort the rows, and give each block once"
            ));
        }
        Ok(MarketRow {
            height,
            clearing_rate: rate(table.cell(row, Column::ClearingRate), clearing_mark)?,
            estimate: rate(table.cell(row, Column::Estimate), estimate_mark)?,
        })
    })
}

fn rate(cell: &str, mark: Mark) -> Result<Option<FeeRate>, String> {
    if cell.is_empty() {
        return Ok(None);
    }
    match plain(cell, mark)? {
        zero if parse_scaled(&zero, 0) == Ok(0) => Ok(Some(FeeRate::default())),
        number => number.parse::<FeeRate>().map(Some).map_err(|error| error.to_string()),
    }
}

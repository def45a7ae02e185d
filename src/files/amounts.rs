//! The files that `simulate`, `demo` and `replay` read.

use super::columns::Column;
use super::layout::Layout;
use super::market::rounded_rate;
use super::table::Table;
use super::{Faults, decode};
use crate::model::{FeeRate, Height, Priority, Sat, Unit, parse_scaled, quoted};

/// A deposit if positive, a withdrawal if negative; zero only records the block's rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TraceRow {
    pub block: Height,
    pub amount: Sat,
    pub rate: FeeRate,
    /// Of a withdrawal.
    pub priority: Priority,
}

/// A table of numbers, which needs a header.
pub(super) fn read_table<'a>(
    text: &'a str,
    required: &'a [Column],
    optional: &'a [Column],
    unit: Option<Unit>,
) -> Result<Table<'a>, Faults> {
    let is_data = |cells: &[&str]| {
        let numbers = cells.iter().filter(|cell| parse_scaled(cell, 8).is_ok()).count();
        2 * numbers > cells.iter().filter(|cell| !cell.is_empty()).count()
    };
    Table::read(
        text,
        Layout { required, optional, is_data, unheaded: |_| None, unit, takes_test_coins: true },
    )
}

/// A list of coins or of payouts.
pub fn read_amounts(bytes: &[u8], unit: Option<Unit>) -> Result<Vec<Sat>, Faults> {
    let text = decode(bytes)?;
    let table = read_table(&text, &[Column::Amount], &[Column::Unit], unit)?;
    let mark = table.mark(Column::Amount);
    table.read_rows(|row| match table.amount(row, mark)? {
        amount if amount > Sat::ZERO => Ok(amount),
        amount => Err(format!("the amount must be positive, not {amount}")),
    })
}

pub fn read_trace(bytes: &[u8], unit: Option<Unit>) -> Result<Vec<TraceRow>, Faults> {
    let text = decode(bytes)?;
    let required = [Column::Block, Column::Amount, Column::FeeRate];
    let table = read_table(&text, &required, &[Column::Unit, Column::Priority], unit)?;
    let (amount_mark, rate_mark) = (table.mark(Column::Amount), table.mark(Column::FeeRate));
    let mut previous = 0;
    table.read_rows(|row| {
        let block = height(table.cell(row, Column::Block))?;
        if block < std::mem::replace(&mut previous, block) {
            return Err(format!("block {block} comes after a later one; sort the rows by block"));
        }
        let rate = rounded_rate(table.cell(row, Column::FeeRate), rate_mark)?;
        if rate == FeeRate::default() {
            return Err("the fee rate is zero; give sat/vB from 0.001".to_owned());
        }
        Ok(TraceRow {
            block,
            amount: table.amount(row, amount_mark)?,
            rate,
            priority: table.priority(row)?.unwrap_or_default(),
        })
    })
}

pub(super) fn height(cell: &str) -> Result<Height, String> {
    let height = parse_scaled(cell, 0).ok().and_then(|height| Height::try_from(height).ok());
    height.ok_or_else(|| format!("block {} is not a whole number from 0", quoted(cell)))
}

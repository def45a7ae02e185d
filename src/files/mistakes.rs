//! Mistakes that leave a row well formed, and would pay the wrong amount or pay it twice.

use super::columns::Column;
use super::rows::Row;
use super::table::Table;
use crate::model::{Unit, quoted};

/// A spreadsheet keeps this many digits of a number.
const KEPT_DIGITS: usize = 15;
/// Codes that are rarely also a word or a name.
const OTHER_MONEY: &str = "USD EUR GBP JPY CHF CAD AUD NZD CNY HKD SGD INR KRW BRL MXN ARS ZAR NGN \
    SEK NOK DKK PLN CZK HUF RUB UAH ILS AED THB IDR VND USDT USDC ETH LTC BCH $ € £ ¥";

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

pub(super) fn names_money(cell: &str) -> bool {
    Unit::from_name(cell).is_some()
        || OTHER_MONEY.split(' ').any(|code| code.eq_ignore_ascii_case(cell))
}

/// Checks an amount that states no unit of its own against the cells around it.
pub(super) fn check_amount(table: &Table, row: &Row) -> Result<(), String> {
    let amount = table.cell(row, Column::Amount);
    let (Some(unit), (_, None)) = (table.unit(row)?, Unit::split_off(amount)) else {
        return Ok(());
    };
    let next_place = table.place(Column::Amount).map(|place| place + 1);
    for (place, cell) in table.free_cells(row) {
        if Some(place) == next_place && table.is_split_by_commas() && is_split(amount, cell, unit) {
            return Err(format!(
                "{} looks like one number that its comma split over two cells; \
                 write it without the comma, or write the amount as {amount}{unit} if that is meant",
                quoted(&format!("{amount},{cell}"))
            ));
        }
        let is_given_by_option = table.cell(row, Column::Unit).is_empty() && !table.names_unit();
        if is_given_by_option && names_money(cell) && Unit::from_name(cell) != Some(unit) {
            return Err(format!(
                "the row says {} but --unit says {unit}; give the amount in sat or btc, with its unit",
                quoted(cell)
            ));
        }
    }
    Ok(())
}

/// Whether the comma between two cells could have grouped thousands or begun decimals.
fn is_split(amount: &str, next: &str, unit: Unit) -> bool {
    let next = Unit::split_off(next).0;
    let (whole, _) = next.split_once('.').unwrap_or((next, ""));
    let groups_thousands = amount.len() <= 3 && whole.len() == 3 && is_digits(whole);
    let begins_decimals = unit != Unit::Sat && next.len() <= 8 && is_digits(next);
    is_digits(amount) && (groups_thousands || begins_decimals)
}

/// Whether the file's long numeric ids have lost their last digits. One id that ends in zero
/// proves nothing, so they are judged together.
pub(super) fn are_ids_cut(table: &Table) -> bool {
    const SUSPECT_ZEROS: usize = 3;
    let (mut zeros, mut uses_kept_digits) = (0, false);
    for row in table.rows().take_while(|_| table.has(Column::Id)) {
        let id = table.cell(&row, Column::Id);
        if is_long_number(id) {
            let significant = id.trim_end_matches('0').len();
            if significant > KEPT_DIGITS {
                return false;
            }
            zeros += id.len() - KEPT_DIGITS;
            uses_kept_digits |= significant >= KEPT_DIGITS - 1;
        }
    }
    zeros >= SUSPECT_ZEROS && uses_kept_digits
}

fn is_long_number(id: &str) -> bool {
    id.len() > KEPT_DIGITS && is_digits(id) && !id.starts_with('0')
}

/// A rounded id no longer matches the payout that it once named, which could then be paid again.
pub(super) fn check_id(id: &str, are_ids_cut: bool) -> Result<(), String> {
    let is_scientific =
        id.split_once("E+").or(id.split_once("e+")).is_some_and(|(mantissa, power)| {
            is_digits(&mantissa.replacen(['.', ','], "", 1)) && is_digits(power)
        });
    let has_gained_decimals = id.strip_suffix(".0").is_some_and(is_digits);
    if is_scientific || has_gained_decimals || are_ids_cut && is_long_number(id) {
        return Err(format!(
            "id {} looks rounded by a spreadsheet; export the column again as text",
            quoted(id)
        ));
    }
    Ok(())
}

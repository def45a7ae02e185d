//! The files that `import` reads.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use bitcoin::Network;
use serde_json::{Map, Value};

use super::columns::{Column, simplified};
use super::layout::Layout;
use super::number::{self, Mark};
use super::rows::Row;
use super::table::Table;
use super::{Faults, mistakes};
use crate::model::{Destination, NewPayout, Priority, Sat, Unit, quoted};

/// Prefixes and JSON's escapes can make ids and metadata larger than the file that they came from.
const MAX_TEXT_BYTES: usize = 160 << 20;

pub struct PayoutFormat<'a> {
    pub network: Network,
    /// The unit of amounts that state none.
    pub unit: Option<Unit>,
    /// Goes before each id, or before the row's number where there are no ids.
    pub id_prefix: Option<&'a str>,
    /// For rows that state none.
    pub priority: Priority,
    /// For rows that do not say.
    pub subtract_fee: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub struct PayoutList {
    /// Each with its line.
    pub payouts: Vec<(u64, NewPayout)>,
    /// A sentence for each thing in the file that was passed over.
    pub ignored: Vec<String>,
}

pub fn read_payouts(text: &str, format: &PayoutFormat) -> Result<PayoutList, Faults> {
    use Column::*;
    // URIs may hold the amounts.
    let has_uris = text.contains("amount=") || text.contains("AMOUNT=");
    let layout = Layout {
        required: if has_uris { &[Address] } else { &[Address, Amount] },
        optional: &[Id, Amount, Unit, Priority, SubtractFee, Label, Metadata, State, Status],
        is_data: is_payout,
        unheaded,
        unit: format.unit,
        takes_test_coins: format.network != Network::Bitcoin,
    };
    let table = Table::read(text, layout)?;
    if !table.has(Id) && format.id_prefix.is_none() {
        return Err(Faults::of_file(
            "it has no id column; add one, or pass --id-prefix to number its rows",
        ));
    }
    let mut reader = Reader {
        table: &table,
        format,
        mark: table.mark(Amount),
        are_ids_cut: mistakes::are_ids_cut(&table),
        rows_read: 0,
        total: None,
        last_unit: None,
        text_bytes: 0,
        lines_by_id: HashMap::new(),
        hasher: RandomState::new(),
    };
    let mut rows = table.read_rows(|row| reader.read(row))?;
    rows.retain(Option::is_some);
    let sum: Sat = rows
        .iter()
        .flatten()
        .map(|(_, payout)| payout.amount)
        .fold(Sat::ZERO, |sum, it| Sat(sum.0.saturating_add(it.0)));
    if let Some((line, total)) = reader.total.filter(|&(_, total)| total != sum) {
        let cause = format!(
            "the total is {total}, but the payouts add up to {sum}; correct it, or remove it"
        );
        return Err(Faults::of_line(line, cause));
    }
    let ignored = passed_over(&table, reader.rows_read - rows.len());
    // Unlike `flatten`, this reuses the list's memory.
    Ok(PayoutList { payouts: rows.into_iter().map_while(|row| row).collect(), ignored })
}

/// It has an amount and no address, and either says that it is a total or has nothing else.
fn is_total(table: &Table, row: &Row) -> bool {
    const NAMES: [&str; 6] = ["total", "totals", "grandtotal", "totalamount", "sum", "subtotal"];
    let says_so = |cell: &str| NAMES.contains(&&*simplified(cell));
    let address = table.cell(row, Column::Address);
    (address.is_empty() || says_so(address))
        && !table.cell(row, Column::Amount).is_empty()
        && (row.cells().any(says_so) || row.cells().filter(|cell| !cell.is_empty()).count() == 1)
}

fn passed_over(table: &Table, rows_not_due: usize) -> Vec<String> {
    let columns = table.ignored_columns();
    let lines: Vec<String> = table.rows_above_header().map(|row| row.line.to_string()).collect();
    let notes = [
        (!columns.is_empty()).then(|| format!("ignored columns: {}", columns.join(", "))),
        (!lines.is_empty())
            .then(|| format!("ignored lines above the header: {}", lines.join(", "))),
        (rows_not_due > 0)
            .then(|| format!("ignored rows whose state is not AwaitingPayment: {rows_not_due}")),
    ];
    notes.into_iter().flatten().collect()
}

/// Splits Electrum's `Name <address>`.
fn split_alias(cell: &str) -> (&str, &str) {
    let named = cell.strip_suffix('>').and_then(|rest| rest.rsplit_once('<'));
    named.map_or(("", cell), |(name, address)| (name.trim(), address))
}

fn is_uri(cell: &str) -> bool {
    cell.get(..8).is_some_and(|scheme| scheme.eq_ignore_ascii_case("bitcoin:"))
}

/// A mistyped address counts too.
fn resembles_address(cell: &str) -> bool {
    const SHORTEST: usize = 25;
    let address = split_alias(cell.trim_matches('"')).1;
    let is_one_word = address.bytes().all(|byte| byte.is_ascii_alphanumeric());
    is_uri(address) || address.len() >= SHORTEST && is_one_word
}

fn is_payout(cells: &[&str]) -> bool {
    let is_number =
        |cell: &str| !resembles_address(cell) && cell.contains(|c: char| c.is_ascii_digit());
    cells.iter().any(|cell| is_uri(cell))
        || cells.iter().any(|cell| resembles_address(cell))
            && cells.iter().any(|cell| is_number(cell))
}

/// Electrum's `address,amount`, Sparrow's with a label, or Trezor Suite's with a currency before it.
fn unheaded(row: &Row) -> Option<Vec<Column>> {
    use Column::*;
    resembles_address(row.cell(0)).then(|| match mistakes::names_money(row.cell(2)) {
        true => vec![Address, Amount, Unit, Label],
        false => vec![Address, Amount, Label],
    })
}

struct Reader<'a> {
    table: &'a Table<'a>,
    format: &'a PayoutFormat<'a>,
    mark: Mark,
    are_ids_cut: bool,
    rows_read: usize,
    /// The closing total, with its line.
    total: Option<(u64, Sat)>,
    /// A total's row often has none of its own.
    last_unit: Option<Unit>,
    /// Of the ids and metadata so far.
    text_bytes: usize,
    /// By the id's hash, to spare a second copy of each id.
    lines_by_id: HashMap<u64, u64>,
    hasher: RandomState,
}

impl Reader<'_> {
    /// `None` for a row that is not to be paid.
    fn read(&mut self, row: &Row) -> Result<Option<(u64, NewPayout)>, String> {
        let Self { table, format, .. } = *self;
        if let Some((line, _)) = self.total {
            return Err(format!(
                "this row is below the total on line {line}; keep one total, as the last row"
            ));
        } else if is_total(table, row) {
            let unit = table.unit(row)?.or(self.last_unit);
            self.total =
                Some((row.line, number::amount(table.cell(row, Column::Amount), unit, self.mark)?));
            return Ok(None);
        }
        self.rows_read += 1;
        self.last_unit = table.unit(row).unwrap_or_default();
        if table.has(Column::State) && !awaits_payment(table.cell(row, Column::State))? {
            return Ok(None);
        }
        let id = self.id(row)?;
        let (alias, address) = split_alias(table.cell(row, Column::Address));
        if address.is_empty() {
            return Err("the address is missing; add it, or remove the row".to_owned());
        }
        let destination = Destination::parse(address, format.network).map_err(|e| e.to_string())?;
        let amount = match table.cell(row, Column::Amount) {
            "" => table.unit(row).map(|_| None)?,
            _ => mistakes::check_amount(table, row)
                .and_then(|()| table.amount(row, self.mark))
                .map(Some)?,
        };
        let labels =
            [table.cell(row, Column::Label), alias, destination.label.as_deref().unwrap_or("")];
        let label = labels.into_iter().find(|label| !label.is_empty());
        let metadata = metadata(table.cell(row, Column::Metadata), label)?;
        let priority = table.priority(row)?.unwrap_or(format.priority);
        let subtract_fee = yes_or_no(table.cell(row, Column::SubtractFee))?;
        let payout = NewPayout::to(destination, &id, amount, priority).and_then(|new| {
            new.with(subtract_fee.unwrap_or(format.subtract_fee), metadata.as_ref())
        });
        let payout = payout.map_err(|error| error.to_string())?;
        self.text_bytes += id.len() + payout.metadata.as_ref().map_or(0, String::len);
        if self.text_bytes > MAX_TEXT_BYTES {
            return Err(format!(
                "ids and metadata exceed {} MiB here; split the file",
                MAX_TEXT_BYTES >> 20
            ));
        }
        Ok(Some((row.line, payout)))
    }

    fn id(&mut self, row: &Row) -> Result<String, String> {
        let prefix = self.format.id_prefix.unwrap_or("");
        let id = match self.table.cell(row, Column::Id) {
            "" if self.table.has(Column::Id) => {
                return Err("the id is missing; add it, or remove the row".to_owned());
            }
            "" => return Ok(format!("{prefix}{}", self.rows_read)),
            id => mistakes::check_id(id, self.are_ids_cut).map(|()| format!("{prefix}{id}"))?,
        };
        match self.lines_by_id.insert(self.hasher.hash_one(&id), row.line) {
            Some(earlier) => Err(format!(
                "id {} is also on line {earlier}; give each payout its own",
                quoted(&id)
            )),
            None => Ok(id),
        }
    }
}

/// BTCPay Server's report lists paid and cancelled payouts too.
fn awaits_payment(state: &str) -> Result<bool, String> {
    match simplified(state).as_str() {
        "awaitingpayment" => Ok(true),
        "awaitingapproval" | "inprogress" | "completed" | "cancelled" => Ok(false),
        _ => Err(format!("state {} is not one of BTCPay Server's; correct it", quoted(state))),
    }
}

fn yes_or_no(cell: &str) -> Result<Option<bool>, String> {
    match cell.to_lowercase().as_str() {
        "" => Ok(None),
        "true" | "yes" | "y" | "1" => Ok(Some(true)),
        "false" | "no" | "n" | "0" => Ok(Some(false)),
        _ => Err(format!("subtract_fee {} is not true or false", quoted(cell))),
    }
}

fn metadata(cell: &str, label: Option<&str>) -> Result<Option<Value>, String> {
    let mut object: Map<String, Value> = match cell {
        "" => Map::new(),
        json => serde_json::from_str(json)
            .map_err(|_| format!("metadata {} is not a JSON object", quoted(json)))?,
    };
    if let Some(label) = label {
        object.entry("label").or_insert(label.replace(char::is_control, " ").into());
    }
    Ok((!object.is_empty()).then_some(object.into()))
}

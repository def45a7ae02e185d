//! The files that `import` reads.

use std::collections::HashMap;

use bitcoin::Network;

use super::Faults;
use super::table::{Column, Layout, Row, Table};
use crate::model::{AddressError, Destination, NewPayout, Priority, Unit, quoted};

pub struct PayoutFormat<'a> {
    pub network: Network,
    /// The unit of amounts that state none.
    pub unit: Option<Unit>,
    /// Goes before each id, or before the row's number where there are no ids.
    pub id_prefix: Option<&'a str>,
    /// For rows that state none.
    pub priority: Priority,
}

/// Every payout with its line, or every fault.
pub fn read_payouts(bytes: &[u8], format: &PayoutFormat) -> Result<Vec<(u64, NewPayout)>, Faults> {
    let is_data = |row: &Row| {
        !matches!(Destination::parse(row.cell(0), format.network), Err(AddressError::Malformed(_)))
    };
    let layout = Layout {
        required: &[Column::Address, Column::Amount],
        is_data: &is_data,
        unit: format.unit,
    };
    let table = Table::read(bytes, &layout)?;
    if !table.has(Column::Id) && format.id_prefix.is_none() {
        return Err(Faults::of_file(
            "it has no id column; add one, or pass --id-prefix to number its rows",
        ));
    }
    let (mark, prefix) = (table.mark(Column::Amount), format.id_prefix.unwrap_or(""));
    let (mut number, mut lines_by_id) = (0, HashMap::new());
    table.read_rows(|row| {
        number += 1;
        let id = match table.cell(row, Column::Id) {
            "" if table.has(Column::Id) => return Err("the id is missing".to_owned()),
            "" => format!("{prefix}{number}"),
            id => format!("{prefix}{id}"),
        };
        if let Some(earlier) = lines_by_id.insert(id.clone(), row.line) {
            return Err(format!(
                "id {} is also on line {earlier}; give each payout its own",
                quoted(&id)
            ));
        }
        let address = table.cell(row, Column::Address);
        if address.is_empty() {
            return Err("the address is missing".to_owned());
        }
        let in_uri = || Destination::parse(address, format.network).ok()?.amount;
        let amount = match table.cell(row, Column::Amount).is_empty().then(in_uri).flatten() {
            Some(amount) => amount,
            None => table.amount(row, mark)?,
        };
        let priority = match table.cell(row, Column::Priority) {
            "" => format.priority,
            name => name
                .parse()
                .map_err(|_| format!("priority {} is not high, normal or low", quoted(name)))?,
        };
        let payout = NewPayout::new(&id, address, amount, priority, format.network);
        Ok((row.line, payout.map_err(|error| error.to_string())?))
    })
}

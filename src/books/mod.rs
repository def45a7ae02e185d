//! The accounts: `export` has the payouts, and `statement` all that moved the balance.

mod period;
mod sheet;
mod statement;

use std::io::Write;

use anyhow::Result;
use futures_util::TryStreamExt;
pub use period::{Bound, Period, Zone};
pub use sheet::{Format, Sheet};
pub use statement::{Statement, Totals, statement};

use crate::model::printable_json;
use crate::store::{ExportRow, Store};

const EXPORT_HEADER: &str =
    "confirmed_at,kind,id,address,amount_sat,fee_sat,txid,vout,block,batch,received_sat,metadata";

/// Writes the period's confirmed payouts, and the fees that no payout bears.
pub async fn export(store: &Store, period: Period, format: Format, to: impl Write) -> Result<()> {
    let mut rows = std::pin::pin!(store.export(period.start(), period.end()));
    let mut sheet = Sheet::new(format, EXPORT_HEADER, to)?;
    while let Some(row) = rows.try_next().await? {
        sheet.push(&match format {
            Format::Json => row,
            Format::Csv => ExportRow {
                id: row.id.map(sheet::inert),
                metadata: row.metadata.map(|object| printable_json(&object.to_string()).into()),
                ..row
            },
        })?;
    }
    sheet.finish()
}

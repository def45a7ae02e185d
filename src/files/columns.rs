//! What a header's names mean.

use crate::model::Unit;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "snake_case")]
pub(super) enum Column {
    Id,
    Address,
    Amount,
    Unit,
    Priority,
    SubtractFee,
    Label,
    Metadata,
    /// How far BTCPay Server has come with a payout.
    State,
    Block,
    FeeRate,
    ClearingRate,
    Estimate,
}

/// A column, and the unit that its name gives.
pub(super) type Meaning = (Column, Option<Unit>);

/// The meaning of each name of a header, whatever its case and spacing.
pub(super) fn recognise<'a>(header: impl Iterator<Item = &'a str>) -> Vec<Option<Meaning>> {
    let names: Vec<String> = header.map(simplified).collect();
    let is_btcpay = names.iter().any(|name| name == "cryptoamount");
    let meaning = |name: &String| match name.as_str() {
        // Its report gives each payout in bitcoin, and again in the currency that was claimed.
        "currency" if is_btcpay && names.iter().any(|name| name == "crypto") => None,
        "state" if is_btcpay => Some((Column::State, None)),
        name => named(name).map(|column| (column, None)).or_else(|| amount_with_unit(name)),
    };
    names.iter().map(meaning).collect()
}

/// Currency signs stay, so that `Amount ($)` is not taken for `amount`.
pub(super) fn simplified(name: &str) -> String {
    let is_sign = |c| matches!(c, '$' | '¢'..='¥' | '\u{20a0}'..='\u{20cf}');
    name.to_lowercase().chars().filter(|&c| c.is_alphanumeric() || is_sign(c)).collect()
}

fn named(name: &str) -> Option<Column> {
    Some(match name {
        "id" | "payoutid" => Column::Id,
        "address" | "bitcoinaddress" | "btcaddress" | "destination" => Column::Address,
        "amount" | "cryptoamount" => Column::Amount,
        "unit" | "units" | "amountunit" | "denomination" | "currency" | "currencycode"
        | "amountcurrency" | "ccy" | "crypto" | "asset" => Column::Unit,
        "priority" => Column::Priority,
        "subtractfee" | "subtractfeefromamount" => Column::SubtractFee,
        "label" => Column::Label,
        "metadata" => Column::Metadata,
        "block" | "height" => Column::Block,
        "feerate" | "feeratesatvb" => Column::FeeRate,
        "clearingrate" => Column::ClearingRate,
        "estimate6" => Column::Estimate,
        _ => return None,
    })
}

fn amount_with_unit(name: &str) -> Option<Meaning> {
    let unit = name
        .strip_prefix("amountin")
        .or(name.strip_prefix("amount"))
        .or(name.strip_suffix("amount"));
    Some((Column::Amount, Some(Unit::from_name(unit?)?)))
}

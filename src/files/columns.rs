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
    /// Any other column that may say that a row was paid, or must not be.
    Status,
    Block,
    FeeRate,
    ClearingRate,
    Estimate,
    NextBlockRate,
    MempoolMinFee,
}

/// A column, and the unit that its name gives.
pub(super) type Meaning = (Column, Option<Unit>);

/// The meaning of each name of a header, whatever its case and spacing.
pub(super) fn recognise<'a>(header: impl Iterator<Item = &'a str>) -> Vec<Option<Meaning>> {
    let names: Vec<(&str, String)> = header.map(|name| (name, simplified(name))).collect();
    let has = |wanted: &str| names.iter().any(|(_, name)| name == wanted);
    let is_btcpay_1 = has("cryptoamount");
    let is_btcpay = is_btcpay_1 || has("paymenttype") && has("originalamount");
    let meaning = |(spelt, name): &(&str, String)| match name.as_str() {
        // That report gives each payout in bitcoin, and again in the currency that was claimed.
        "currency" if is_btcpay_1 && has("crypto") => None,
        "state" if is_btcpay => Some((Column::State, None)),
        // Beside a plain `Amount` it may be the currency that this is converted to.
        "paycurrency" if has("payamount") => Some((Column::Unit, None)),
        name => (named(name).map(|column| (column, None)).or_else(|| qualified(name)))
            .or_else(|| is_status(spelt, name).then_some((Column::Status, None))),
    };
    names.iter().map(meaning).collect()
}

fn is_status(spelt: &str, name: &str) -> bool {
    /// These count anywhere in a name.
    const PARTS: &str = "status paid txid txhash txnid txnhash transactionid transactionhash \
        cancel complete approved confirmed confirmations settled processed rejected pending \
        broadcast declined expired finished";
    /// These only as words, since `statement` and `consent` mean nothing of the kind.
    const WORDS: &str = "state sent done tx txn hash void voided failed refunded executed denied \
        result outcome success proof skip skipped hold held blocked frozen";
    let mut spaced = String::new();
    for (before, letter) in " ".chars().chain(spelt.chars()).zip(spelt.chars()) {
        spaced.extend((before.is_lowercase() && letter.is_uppercase()).then_some(' '));
        spaced.extend(letter.to_lowercase());
    }
    let mut words = spaced.split(|letter: char| !letter.is_alphabetic());
    PARTS.split(' ').any(|part| name.contains(part))
        || words.any(|word| WORDS.split(' ').any(|known| known == word))
}

/// Currency signs stay, so that `Amount ($)` is not taken for `amount`.
pub(super) fn simplified(name: &str) -> String {
    let is_sign = |c| matches!(c, '$' | '¢'..='¥' | '\u{20a0}'..='\u{20cf}');
    name.to_lowercase().chars().filter(|&c| c.is_alphanumeric() || is_sign(c)).collect()
}

fn named(name: &str) -> Option<Column> {
    Some(match name {
        "id" | "payoutid" => Column::Id,
        "destination" => Column::Address,
        "cryptoamount" | "amounttopay" | "amounttosend" => Column::Amount,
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
        "nextblockrate" => Column::NextBlockRate,
        "mempoolminfee" => Column::MempoolMinFee,
        _ => return None,
    })
}

/// An address or an amount, with the words that say whose it is, or its unit. A sender's, a refund's
/// or a fee's is neither.
fn qualified(name: &str) -> Option<Meaning> {
    const OF_A_PAYOUT: &str = "payout payment payee pay send withdrawal withdraw recipient receiver \
        receiving destination to wallet";
    let mut name = name;
    while let Some(rest) = OF_A_PAYOUT.split(' ').find_map(|word| name.strip_prefix(word)) {
        name = rest;
    }
    let coinless = ["bitcoin", "btc"]
        .iter()
        .find_map(|coin| name.strip_prefix(coin).or(name.strip_suffix(coin)));
    if ["address", "walletaddress"].contains(&coinless.unwrap_or(name)) {
        return Some((Column::Address, None));
    }
    let unit = name
        .strip_prefix("amountin")
        .or(name.strip_prefix("amount"))
        .or(name.strip_suffix("amount"));
    match unit {
        Some("") => Some((Column::Amount, None)),
        unit => Some((Column::Amount, Some(Unit::from_name(unit.unwrap_or(name))?))),
    }
}

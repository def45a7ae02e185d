//! Numbers as spreadsheets write them: with decimal commas, and with digits in groups.

use crate::model::{Sat, Unit, quoted};

const GROUP_SPACES: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];
/// A spreadsheet that shortens a number to `1.23457E+11` leaves this many digits.
const SHORTENED_DIGITS: usize = 6;

/// Which decimal mark a column has shown itself to use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mark {
    Point,
    Comma,
    Unknown,
}

impl Mark {
    /// The mark that a cell shows. One like `1,000` or `1.000` says nothing by itself.
    pub fn shown_by(cell: &str) -> Self {
        let number = Unit::split_off(cell).0;
        if !number.contains(['.', ',']) {
            return Self::Unknown;
        }
        match (read_with(number, '.'), read_with(number, ',')) {
            (Some(_), None) => Self::Point,
            (None, Some(_)) => Self::Comma,
            _ => Self::Unknown,
        }
    }

    /// The mark that the cells agree on.
    pub fn of_column(shown: impl Iterator<Item = Self>, is_split_by_commas: bool) -> Self {
        let (mut point, mut comma) = (false, false);
        for mark in shown {
            point |= mark == Self::Point;
            comma |= mark == Self::Comma;
        }
        match (point, comma) {
            (true, false) => Self::Point,
            (false, true) => Self::Comma,
            // Programs that write decimal commas do not also separate cells with them.
            _ if is_split_by_commas => Self::Point,
            _ => Self::Unknown,
        }
    }
}

/// The number in plain form, if it is well formed with this decimal mark.
fn read_with(text: &str, mark: char) -> Option<String> {
    let (whole, fraction) = text.split_once(mark).map_or((text, None), |(w, f)| (w, Some(f)));
    let is_separator = |c: char| c == '.' || c == ',' || GROUP_SPACES.contains(&c);
    if fraction.is_some_and(|fraction| fraction.contains(is_separator)) {
        return None;
    }
    let groups: Vec<&str> = whole.split(is_separator).collect();
    let lead = groups[0].trim_start_matches(['-', '+']);
    let is_group = |group: &&str| group.len() == 3 && group.bytes().all(|b| b.is_ascii_digit());
    let well_grouped =
        (1..=3).contains(&lead.len()) && !lead.starts_with('0') && groups[1..].iter().all(is_group);
    (groups.len() == 1 || well_grouped)
        .then(|| groups.concat() + &fraction.map(|f| format!(".{f}")).unwrap_or_default())
}

/// Rewrites a number in plain form, unless it could be read in two ways.
pub(super) fn plain(text: &str, mark: Mark) -> Result<String, String> {
    let signed = text.replace('−', "-");
    match (read_with(&signed, '.'), read_with(&signed, ',')) {
        (Some(point), Some(comma)) if point == comma => Ok(point),
        (Some(number), None) | (None, Some(number)) => Ok(number),
        (Some(number), _) if mark == Mark::Point && text.contains('.') => Ok(number),
        (_, Some(number)) if mark == Mark::Comma && text.contains(',') => Ok(number),
        (Some(_), Some(_)) => Err(ambiguous(text)),
        (None, None) => {
            Err(format!("{} is not a number; write it like 15000 or 0.01", quoted(text)))
        }
    }
}

fn ambiguous(text: &str) -> String {
    format!(
        "{} is ambiguous: its mark could group thousands or start decimals; \
         write it without grouping, or with a fourth decimal",
        quoted(text)
    )
}

/// Reads a cell as money. Its unit is its own or the column's; if it has both, they must agree.
pub(super) fn amount(cell: &str, column_unit: Option<Unit>, mark: Mark) -> Result<Sat, String> {
    if cell.is_empty() {
        return Err("the amount is missing".to_owned());
    }
    if cell.strip_suffix('!').is_some_and(|share| share.bytes().all(|b| b.is_ascii_digit())) {
        return Err(
            "Electrum's ! names no amount; state the balance, and set subtract_fee".to_owned()
        );
    }
    let (number, own_unit) = Unit::split_off(cell);
    let unit = match (own_unit, column_unit) {
        (Some(own), Some(column)) if own != column => {
            return Err(format!(
                "amount {} is not in {column} like its column; use one unit",
                quoted(cell)
            ));
        }
        (Some(unit), _) | (_, Some(unit)) => unit,
        (None, None) => {
            return Err(format!(
                "amount {} has no unit; name the column amount_sat or amount_btc, or pass --unit",
                quoted(cell)
            ));
        }
    };
    // Nobody writes satoshis with three decimals, so 15.000 there may well mean 15000.
    let plain = plain(number, if unit == Unit::Sat { Mark::Unknown } else { mark })?;
    if let Some((mantissa, exponent)) = plain.split_once(['e', 'E'])
        && mantissa.bytes().filter(u8::is_ascii_digit).count() == SHORTENED_DIGITS
        && exponent.parse().is_ok_and(|exponent: i32| unit == Unit::Sat && exponent >= 11)
    {
        return Err(format!(
            "amount {} looks rounded by a spreadsheet; write all of its digits",
            quoted(cell)
        ));
    }
    Sat::parse_in(&plain, unit).map_err(|error| error.to_string())
}

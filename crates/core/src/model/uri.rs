//! `bitcoin:` URIs, by BIP321.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use super::{AddressError, ForeignKind, Sat, Unit, quoted};

/// What a URI holds that bears on a payment on the chain.
#[derive(Debug, Default)]
pub(super) struct Uri<'a> {
    /// In the order given. Any one of them may be paid.
    pub addresses: Vec<Cow<'a, str>>,
    /// A way to pay that it offers besides those.
    pub other_way: Option<ForeignKind>,
    pub amount: Option<Sat>,
    pub label: Option<String>,
}

impl<'a> Uri<'a> {
    /// `None` if the text is not a `bitcoin:` URI.
    pub fn parse(text: &'a str) -> Option<Result<Self, AddressError>> {
        let (scheme, rest) = text.split_once(':')?;
        let rest = rest.strip_prefix("//").unwrap_or(rest);
        let (body, query) = rest.split_once('?').unwrap_or((rest, ""));
        scheme.eq_ignore_ascii_case("bitcoin").then(|| Self::from_parts(body, query))
    }

    fn from_parts(body: &'a str, query: &'a str) -> Result<Self, AddressError> {
        let mut uri = Self::default();
        uri.addresses.extend((!body.is_empty()).then_some(body.into()));
        let mut seen = Vec::new();
        for parameter in query.split('&') {
            let (key, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            let [key, value] =
                [key, value].map(|part| percent_decode_str(part).decode_utf8_lossy());
            let name = key.to_lowercase();
            let (name, is_required) =
                name.strip_prefix("req-").map_or((&*name, false), |n| (n, true));
            if let Some(single) =
                ["amount", "label", "message", "pop"].into_iter().find(|&s| s == name)
            {
                if seen.contains(&single) {
                    return Err(AddressError::Repeated(single));
                }
                seen.push(single);
            }
            match name {
                "amount" => uri.amount = amount(&value)?,
                "label" => uri.label = Some(value.into_owned()),
                "message" => {}
                "bc" | "tb" | "bcrt" => uri.addresses.push(value),
                _ if is_required => return Err(AddressError::Required(quoted(&key))),
                "sp" => uri.other_way = Some(ForeignKind::SilentPayment),
                "lightning" | "lno" => uri.other_way = Some(ForeignKind::Lightning),
                _ => {}
            }
        }
        Ok(uri)
    }
}

/// Decimal BTC, with no sign, exponent or comma.
fn amount(text: &str) -> Result<Option<Sat>, AddressError> {
    if !text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
        return Err(AddressError::NotDecimal(quoted(text)));
    }
    Ok((!text.is_empty()).then(|| Sat::parse_in(text, Unit::Btc)).transpose()?)
}

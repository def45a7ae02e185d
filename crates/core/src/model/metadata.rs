//! The fields of a payout's metadata by which it can be found.

use std::str::FromStr;

use serde_json::{Map, Value};

use super::quoted;

/// A top-level string, whole number or boolean, written `customer=42`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MetadataField {
    pub name: String,
    pub value: String,
}

impl MetadataField {
    pub fn all_of(metadata: &str) -> impl Iterator<Item = Self> {
        let object: Map<String, Value> = serde_json::from_str(metadata).unwrap_or_default();
        object.into_iter().filter_map(|(name, value)| match value {
            Value::String(value) => Some(Self { name, value }),
            Value::Number(number) if number.is_f64() => None,
            Value::Number(_) | Value::Bool(_) => Some(Self { name, value: value.to_string() }),
            _ => None,
        })
    }
}

impl FromStr for MetadataField {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, value) = text.split_once('=').ok_or_else(|| {
            format!("{} has no value; write FIELD=VALUE, as in customer=42", quoted(text))
        })?;
        Ok(Self { name: name.to_owned(), value: value.to_owned() })
    }
}

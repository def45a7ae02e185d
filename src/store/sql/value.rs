//! The four kinds of column, and the plain types that go in them.

use sqlx::error::BoxDynError;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Int,
    Flag,
    Text,
    Blob,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    Null,
    Int(i64),
    Flag(bool),
    Text(String),
    Blob(Vec<u8>),
}

/// What can be written to a column.
pub trait Stored {
    const KIND: Kind;
    fn to_value(&self) -> Value;
}

/// What can be read from one.
pub trait Loaded: Stored + Sized {
    fn from_value(value: Value) -> Result<Self, BoxDynError>;
}

macro_rules! plain {
    ($($type:ty: $kind:ident),*) => { $(
        impl Stored for $type {
            const KIND: Kind = Kind::$kind;
            fn to_value(&self) -> Value {
                Value::$kind(self.clone())
            }
        }

        impl Loaded for $type {
            fn from_value(value: Value) -> Result<Self, BoxDynError> {
                match value {
                    Value::$kind(inner) => Ok(inner),
                    _ => Err("a value is missing".into()),
                }
            }
        }
    )* };
}

plain!(i64: Int, bool: Flag, String: Text, Vec<u8>: Blob);

impl Stored for str {
    const KIND: Kind = Kind::Text;
    fn to_value(&self) -> Value {
        Value::Text(self.to_owned())
    }
}

impl<T: Stored + ?Sized> Stored for &T {
    const KIND: Kind = T::KIND;
    fn to_value(&self) -> Value {
        T::to_value(self)
    }
}

impl<T: Stored> Stored for Option<T> {
    const KIND: Kind = T::KIND;
    fn to_value(&self) -> Value {
        self.as_ref().map_or(Value::Null, T::to_value)
    }
}

impl<T: Loaded> Loaded for Option<T> {
    fn from_value(value: Value) -> Result<Self, BoxDynError> {
        if value == Value::Null { Ok(None) } else { T::from_value(value).map(Some) }
    }
}

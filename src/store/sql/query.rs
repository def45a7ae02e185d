//! A statement with its parameters, and how each database takes them.

use std::borrow::Cow;
use std::fmt::Write;

use bitcoin::hex::DisplayHex;
use sqlx::{AssertSqlSafe, Database, Encode, Postgres, Sqlite, Type};

use super::value::{Kind, Stored, Value};

type Bound<DB> = sqlx::query::Query<'static, DB, <DB as Database>::Arguments>;

#[must_use]
pub struct Query {
    text: Cow<'static, str>,
    parameters: Vec<(Kind, Value)>,
    given: Option<Table>,
}

/// Rows that are passed with a statement.
struct Table {
    names: Cow<'static, str>,
    kinds: Vec<Kind>,
    /// Row after row.
    values: Vec<Value>,
}

/// Parameters, or one row of [`Query::given`]: a value, or a tuple of them.
pub trait Fields {
    fn kinds() -> Vec<Kind>;
    fn push_to(self, values: &mut Vec<Value>);
}

/// The text must be our own. Whatever comes from outside is bound.
pub fn sql(text: impl Into<Cow<'static, str>>) -> Query {
    Query { text: text.into(), parameters: Vec::new(), given: None }
}

impl Query {
    /// Gives the next of `$1`, `$2` and so on, or with a tuple the next few.
    pub fn bind<F: Fields>(mut self, parameters: F) -> Self {
        let mut values = Vec::new();
        parameters.push_to(&mut values);
        self.parameters.extend(F::kinds().into_iter().zip(values));
        self
    }

    pub fn bind_value(mut self, kind: Kind, value: Value) -> Self {
        self.parameters.push((kind, value));
        self
    }

    /// Makes these rows the table `given`. Its columns are `place`, which counts from 0, and
    /// `names`, which are parted by commas.
    pub fn given<F: Fields>(self, names: &'static str, rows: impl IntoIterator<Item = F>) -> Self {
        let mut values = Vec::new();
        rows.into_iter().for_each(|row| row.push_to(&mut values));
        self.given_values(names, F::kinds(), values)
    }

    pub fn given_values(
        self,
        names: impl Into<Cow<'static, str>>,
        kinds: Vec<Kind>,
        values: Vec<Value>,
    ) -> Self {
        Self { given: Some(Table { names: names.into(), kinds, values }), ..self }
    }

    pub(super) fn for_sqlite(self) -> Bound<Sqlite> {
        let Some(table) = self.given else { return bound(self.text, self.parameters) };
        let mut text = "WITH given AS (SELECT key AS place".to_owned();
        for (place, (name, kind)) in table.names.split(',').zip(&table.kinds).enumerate() {
            let decode = if *kind == Kind::Blob { "unhex" } else { "" };
            _ = write!(text, ", {decode}(value ->> {place}) AS {name}");
        }
        _ = write!(text, " FROM json_each(${})) {}", self.parameters.len() + 1, self.text);
        bound(text.into(), self.parameters).bind(table.json())
    }

    pub(super) fn for_postgres(mut self) -> Bound<Postgres> {
        let given = self.given.iter_mut().flat_map(|table| &mut table.values);
        self.parameters.iter_mut().map(|(_, value)| value).chain(given).for_each(replace_nul);
        let Some(table) = self.given else { return bound(self.text, self.parameters) };
        let (first, names, width) = (self.parameters.len() + 1, table.names, table.kinds.len());
        let arrays: Vec<String> = (first..first + width).map(|place| format!("${place}")).collect();
        let text = format!(
            "WITH given AS (SELECT ordinal - 1 AS place, {names}
             FROM unnest({}) WITH ORDINALITY AS listed({names}, ordinal)) {}",
            arrays.join(", "),
            self.text
        );
        let mut columns = vec![Vec::new(); width];
        for (place, value) in table.values.into_iter().enumerate() {
            columns[place % width].push(value);
        }
        let columns = table.kinds.into_iter().zip(columns.into_iter().map(Vec::into_iter));
        columns.fold(bound(text.into(), self.parameters), |query, (kind, values)| match kind {
            Kind::Int => query.bind(values.map(Value::int).collect::<Vec<_>>()),
            Kind::Flag => query.bind(values.map(Value::flag).collect::<Vec<_>>()),
            Kind::Text => query.bind(values.map(Value::text).collect::<Vec<_>>()),
            Kind::Blob => query.bind(values.map(Value::blob).collect::<Vec<_>>()),
        })
    }
}

/// PostgreSQL refuses text with a NUL. No id has a control character, so a search with another one in
/// its place finds nothing, as on SQLite.
fn replace_nul(value: &mut Value) {
    if let Value::Text(text) = value
        && text.contains('\0')
    {
        *text = text.replace('\0', "\u{1a}");
    }
}

fn bound<DB: Database>(text: Cow<'static, str>, parameters: Vec<(Kind, Value)>) -> Bound<DB>
where
    Option<i64>: for<'a> Encode<'a, DB> + Type<DB>,
    Option<bool>: for<'a> Encode<'a, DB> + Type<DB>,
    Option<String>: for<'a> Encode<'a, DB> + Type<DB>,
    Option<Vec<u8>>: for<'a> Encode<'a, DB> + Type<DB>,
{
    let query = sqlx::query(AssertSqlSafe(text));
    parameters.into_iter().fold(query, |query, (kind, value)| match kind {
        Kind::Int => query.bind(value.int()),
        Kind::Flag => query.bind(value.flag()),
        Kind::Text => query.bind(value.text()),
        Kind::Blob => query.bind(value.blob()),
    })
}

impl Table {
    /// An array of rows, which are arrays too.
    fn json(&self) -> String {
        let mut json = "[".to_owned();
        for (number, row) in self.values.chunks(self.kinds.len()).enumerate() {
            json += if number == 0 { "[" } else { ",[" };
            for (place, value) in row.iter().enumerate() {
                json += if place == 0 { "" } else { "," };
                _ = match value {
                    Value::Null => write!(json, "null"),
                    Value::Int(number) => write!(json, "{number}"),
                    Value::Flag(flag) => write!(json, "{flag}"),
                    Value::Text(text) => write!(json, "{}", serde_json::Value::from(&**text)),
                    Value::Blob(bytes) => write!(json, "\"{}\"", bytes.as_hex()),
                };
            }
            json += "]";
        }
        json + "]"
    }
}

macro_rules! unwrap_as {
    ($($name:ident: $kind:ident -> $type:ty),*) => {
        impl Value { $(
            fn $name(self) -> Option<$type> {
                if let Self::$kind(inner) = self { Some(inner) } else { None }
            }
        )* }
    };
}

unwrap_as!(int: Int -> i64, flag: Flag -> bool, text: Text -> String, blob: Blob -> Vec<u8>);

impl<T: Stored> Fields for T {
    fn kinds() -> Vec<Kind> {
        vec![T::KIND]
    }

    fn push_to(self, values: &mut Vec<Value>) {
        values.push(self.to_value());
    }
}

/// Tuples may nest, so a row can have any number of columns.
macro_rules! tuples {
    ($(($($place:tt $type:ident),+))*) => { $(
        impl<$($type: Fields),+> Fields for ($($type,)+) {
            fn kinds() -> Vec<Kind> {
                [$($type::kinds()),+].concat()
            }

            fn push_to(self, values: &mut Vec<Value>) {
                $(self.$place.push_to(values);)+
            }
        }
    )* };
}

tuples! {
    (0 A, 1 B)
    (0 A, 1 B, 2 C)
    (0 A, 1 B, 2 C, 3 D)
    (0 A, 1 B, 2 C, 3 D, 4 E)
    (0 A, 1 B, 2 C, 3 D, 4 E, 5 F)
    (0 A, 1 B, 2 C, 3 D, 4 E, 5 F, 6 G)
}

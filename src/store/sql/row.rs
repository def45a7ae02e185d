//! Reads rows into values, tuples and structs.

use sqlx::postgres::PgRow;
use sqlx::sqlite::SqliteRow;
use sqlx::{ColumnIndex, Error, Result, Row as _};

use super::value::{Kind, Loaded, Value};

pub enum Row {
    Sqlite(SqliteRow),
    Postgres(PgRow),
}

/// What a whole row can be read as.
pub trait Record: Sized + Send {
    fn read(row: &Row) -> Result<Self>;
}

impl Row {
    /// By the column's name or place.
    pub fn get<T: Loaded, I>(&self, column: I) -> Result<T>
    where
        I: ColumnIndex<SqliteRow> + ColumnIndex<PgRow> + Copy,
    {
        let place = match self {
            Self::Sqlite(row) => ColumnIndex::index(&column, row)?,
            Self::Postgres(row) => ColumnIndex::index(&column, row)?,
        };
        T::from_value(self.value(place, T::KIND)?)
            .map_err(|source| Error::ColumnDecode { index: format!("{column:?}"), source })
    }

    pub fn value(&self, place: usize, kind: Kind) -> Result<Value> {
        let value = match self {
            Self::Sqlite(row) => from_sqlite(row, place, kind)?,
            Self::Postgres(row) => from_postgres(row, place, kind)?,
        };
        Ok(value.unwrap_or(Value::Null))
    }
}

fn from_sqlite(row: &SqliteRow, place: usize, kind: Kind) -> Result<Option<Value>> {
    Ok(match kind {
        Kind::Int => row.try_get::<Option<_>, _>(place)?.map(Value::Int),
        Kind::Flag => row.try_get::<Option<_>, _>(place)?.map(Value::Flag),
        Kind::Text => row.try_get::<Option<_>, _>(place)?.map(Value::Text),
        Kind::Blob => row.try_get::<Option<_>, _>(place)?.map(Value::Blob),
    })
}

fn from_postgres(row: &PgRow, place: usize, kind: Kind) -> Result<Option<Value>> {
    // A number written in a query has 32 bits.
    let narrow = |_| Ok::<_, Error>(row.try_get::<Option<i32>, _>(place)?.map(i64::from));
    Ok(match kind {
        Kind::Int => row.try_get(place).or_else(narrow)?.map(Value::Int),
        Kind::Flag => row.try_get::<Option<_>, _>(place)?.map(Value::Flag),
        Kind::Text => row.try_get::<Option<_>, _>(place)?.map(Value::Text),
        Kind::Blob => row.try_get::<Option<_>, _>(place)?.map(Value::Blob),
    })
}

impl<T: Loaded + Send> Record for T {
    fn read(row: &Row) -> Result<Self> {
        row.get(0)
    }
}

macro_rules! tuples {
    ($(($($place:tt $type:ident),+))*) => { $(
        impl<$($type: Loaded + Send),+> Record for ($($type,)+) {
            fn read(row: &Row) -> Result<Self> {
                Ok(($(row.get($place)?,)+))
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
}

/// Reads each field of a struct from the column of its name. The store's own structs derive it, and
/// those of the layers below, which know of no database, list their fields.
macro_rules! record {
    ($(#[$_attribute:meta])* $_visibility:vis struct $type:ident {
        $($(#[$_of_field:meta])* $_field_visibility:vis $field:ident: $_field_type:ty),+ $(,)?
    }) => {
        $crate::store::sql::record!($type { $($field),+ });
    };
    ($type:ident { $($field:ident),+ $(,)? }) => {
        impl $crate::store::sql::Record for $type {
            fn read(row: &$crate::store::sql::Row) -> sqlx::Result<Self> {
                Ok(Self { $($field: row.get(stringify!($field))?),+ })
            }
        }
    };
}
pub(crate) use record;

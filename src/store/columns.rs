//! How the model's types are kept in columns.

use sqlx::encode::IsNull;
use sqlx::error::BoxDynError;
use sqlx::sqlite::{SqliteTypeInfo, SqliteValueRef};
use sqlx::{Database, Decode, Encode, Sqlite, Type};

use super::{Block, Role};
use crate::model::{
    Actor, BatchId, BatchState, FeeRate, Method, Moment, PayoutKey, PayoutState, Priority, Sat,
    ScriptKind,
};

macro_rules! column {
    ($type:ty, $stored:ty, $write:expr, $read:expr) => {
        impl Type<Sqlite> for $type {
            fn type_info() -> SqliteTypeInfo {
                <$stored as Type<Sqlite>>::type_info()
            }

            fn compatible(found: &SqliteTypeInfo) -> bool {
                <$stored as Type<Sqlite>>::compatible(found)
            }
        }

        impl Encode<'_, Sqlite> for $type {
            fn encode_by_ref(
                &self,
                buffer: &mut <Sqlite as Database>::ArgumentBuffer,
            ) -> Result<IsNull, BoxDynError> {
                let write: fn(&$type) -> $stored = $write;
                Encode::<Sqlite>::encode(write(self), buffer)
            }
        }

        impl Decode<'_, Sqlite> for $type {
            fn decode(value: SqliteValueRef<'_>) -> Result<Self, BoxDynError> {
                let read: fn($stored) -> Result<$type, BoxDynError> = $read;
                read(<$stored as Decode<Sqlite>>::decode(value)?)
            }
        }
    };
}

macro_rules! by_name {
    ($($type:ty),*) => { $(column!($type, String, ToString::to_string, |name| Ok(name.parse()?));)* };
}

macro_rules! by_number {
    ($($type:ident),*) => { $(column!($type, i64, |value| value.0, |number| Ok($type(number)));)* };
}

/// A transaction, in its network encoding.
pub(super) struct Raw(pub bitcoin::Transaction);

by_name!(BatchState, Block, Method, PayoutState, Priority, Role, ScriptKind);
by_number!(BatchId, Moment, PayoutKey);
column!(Actor, String, |actor| actor.0.clone(), |name| Ok(Actor(name)));
column!(FeeRate, i64, |rate| rate.sat_per_kvb(), |rate| Ok(FeeRate::per_kvb(rate)));
column!(Sat, i64, |sat| sat.0, |sat| if sat < 0 {
    Err("an amount is negative".into())
} else {
    Ok(Sat(sat))
});
column!(Raw, Vec<u8>, |raw| bitcoin::consensus::serialize(&raw.0), |bytes| {
    Ok(Raw(bitcoin::consensus::deserialize(&bytes)?))
});

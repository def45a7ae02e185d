//! How the model's types are kept in columns.

use bitcoin::consensus::{deserialize, serialize};
use bitcoin::{BlockHash, OutPoint, ScriptBuf, Transaction, Txid, Weight};

use crate::ledger::{
    BlockReason, BlockReasons, Finality, FreezeReason, Hitch, Presence, Revision, TxKey,
};
use crate::model::{
    Actor, BatchId, BatchState, CoinName, FeeRate, Method, PayoutKey, PayoutState, Priority, Sat,
    ScriptKind, Timestamp,
};
use crate::plan::outlook::AskedRate;

/// Keeps a type as a plainer one, given the ways there and back.
macro_rules! stored_as {
    ($type:ty, $plain:ty, $write:expr, $read:expr) => {
        impl $crate::store::sql::Stored for $type {
            const KIND: $crate::store::sql::Kind = <$plain as $crate::store::sql::Stored>::KIND;

            fn to_value(&self) -> $crate::store::sql::Value {
                let write: fn(&$type) -> $plain = $write;
                $crate::store::sql::Stored::to_value(&write(self))
            }
        }

        impl $crate::store::sql::Loaded for $type {
            fn from_value(
                value: $crate::store::sql::Value,
            ) -> std::result::Result<Self, sqlx::error::BoxDynError> {
                let read: fn($plain) -> std::result::Result<$type, sqlx::error::BoxDynError> =
                    $read;
                read($crate::store::sql::Loaded::from_value(value)?)
            }
        }
    };
}

macro_rules! by_name {
    ($($type:ty),*) => {
        $($crate::store::columns::stored_as!($type, String, ToString::to_string, |name| Ok(name.parse()?));)*
    };
}

macro_rules! by_number {
    ($($type:ident),*) => { $(stored_as!($type, i64, |value| value.0, |number| Ok($type(number)));)* };
}

/// Keeps a type as JSON.
macro_rules! as_json {
    ($($type:ty),*) => { $($crate::store::columns::stored_as!(
        $type,
        String,
        |value| serde_json::to_string(value).unwrap_or_default(),
        |text| Ok(serde_json::from_str(&text)?)
    );)* };
}

pub(super) use {as_json, by_name, stored_as};

by_name!(BatchState, BlockReason, Finality, Method, PayoutState, Presence, Priority, ScriptKind);
by_name!(CoinName, FreezeReason, BlockHash, OutPoint, Txid);
by_number!(BatchId, Timestamp, PayoutKey, Revision, Sat, TxKey);
as_json!(serde_json::Value, Hitch);
stored_as!(BlockReasons, u32, |reasons| reasons.0, |bits| Ok(BlockReasons(bits)));
stored_as!(u32, i64, |&number| number.into(), |number| Ok(number.try_into()?));
stored_as!(Actor, String, |actor| actor.0.clone(), |name| Ok(Actor(name)));
stored_as!(FeeRate, i64, |rate| rate.sat_per_kvb(), |rate| Ok(FeeRate::per_kvb(rate)));
stored_as!(
    AskedRate,
    i64,
    |asked| if let AskedRate::Exactly(rate) = asked { rate.sat_per_kvb() } else { 0 },
    |rate| Ok(if rate == 0 {
        AskedRate::Going
    } else {
        AskedRate::Exactly(FeeRate::per_kvb(rate))
    })
);
stored_as!(Weight, i64, |weight| weight.to_wu() as i64, |wu| Ok(Weight::from_wu(wu.try_into()?)));
stored_as!(ScriptBuf, Vec<u8>, |script| script.to_bytes(), |bytes| Ok(bytes.into()));
stored_as!(Transaction, Vec<u8>, serialize, |bytes| Ok(deserialize(&bytes)?));

//! API tokens. Only their hashes are kept; 256 random bits need no slow hash.

use bitcoin::hashes::{Hash, sha256};
use serde::Serialize;

use super::columns::by_name;
use super::sql::{macro_rules_derive, record, sql};
use super::{Result, Store, events};
use crate::ledger::{Memory, Restore};
use crate::model::{Actor, EventKind, Timestamp};

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum, strum::Display, strum::EnumString,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Role {
    /// Read everything but PSBTs
    Read,
    /// Read, and submit and cancel payouts
    Submit,
    /// Read, and fetch and return PSBTs
    Sign,
    /// Read, and clear a deposit that awaits screening
    Screen,
    /// Read, and approve payouts that others submitted
    Approve,
    /// All of these, and freeze, block, transfer and steer
    Admin,
}

impl Role {
    pub fn includes(self, other: Self) -> bool {
        self == other || self == Self::Admin || other == Self::Read
    }
}

#[macro_rules_derive(record!)]
#[derive(Debug, Serialize)]
pub struct Token {
    pub name: String,
    pub role: Role,
    pub created_at: Timestamp,
    pub revoked_at: Option<Timestamp>,
}

/// A token that this database has not seen revoked.
#[macro_rules_derive(record!)]
pub struct LiveToken {
    pub name: String,
    pub role: Role,
    created_at: Timestamp,
    restore: Option<Restore>,
}

impl LiveToken {
    /// Whether a lost database may have revoked it, which the node's wallet has yet to say.
    pub fn is_in_doubt(&self) -> bool {
        let unread = self.restore.as_ref().filter(|it| it.memory == Memory::Unread);
        unread.and_then(|it| it.copied_at).is_some_and(|at| self.created_at <= Timestamp(at))
    }
}

by_name!(Role);

fn hash(secret: &str) -> Vec<u8> {
    sha256::Hash::hash(secret.as_bytes()).to_byte_array().to_vec()
}

impl Store {
    /// `false` if the name is taken. Names are never reused, so that events stay unambiguous.
    pub async fn add_token(
        &self,
        name: &str,
        role: Role,
        secret: &str,
        actor: &Actor,
        now: Timestamp,
    ) -> Result<bool> {
        let mut db = self.write().await?;
        let insert = sql(
            "INSERT INTO tokens (name, hash, role, created_at) VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING",
        );
        if db.run(insert.bind((name, hash(secret), role, now))).await? == 0 {
            return Ok(false);
        }
        events::record(&mut db, EventKind::TokenCreated, Some(name), actor, now).await?;
        db.commit().await?;
        Ok(true)
    }

    /// `false` if there is no live token of that name.
    pub async fn revoke_token(&self, name: &str, actor: &Actor, now: Timestamp) -> Result<bool> {
        let mut db = self.write().await?;
        let revoke =
            sql("UPDATE tokens SET revoked_at = $1 WHERE name = $2 AND revoked_at IS NULL");
        if db.run(revoke.bind((now, name))).await? == 0 {
            return Ok(false);
        }
        super::records::verdicts::note_stop(&mut db).await?;
        events::record(&mut db, EventKind::TokenRevoked, Some(name), actor, now).await?;
        db.commit().await?;
        Ok(true)
    }

    pub async fn tokens(&self) -> Result<Vec<Token>> {
        Ok(self.readers.all(sql("SELECT * FROM tokens ORDER BY name")).await?)
    }

    pub async fn live_token(&self, secret: &str) -> Result<Option<LiveToken>> {
        let find = sql("SELECT name, role, created_at, (SELECT restore FROM wallet) AS restore
            FROM tokens WHERE hash = $1 AND revoked_at IS NULL");
        Ok(self.readers.maybe(find.bind(hash(secret))).await?)
    }
}

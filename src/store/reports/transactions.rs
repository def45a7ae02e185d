//! What a txid is to this wallet.

use bitcoin::{OutPoint, Txid};

use super::batches::{VERSION_STATE, VersionState};
use super::search::TxidPrefix;
use crate::model::{BatchId, Height, Timestamp};
use crate::store::sql::{macro_rules_derive, record, sql};
use crate::store::{Result, Store};

/// A version of a batch, or a spend of the wallet's coins that was made outside payoutd.
#[macro_rules_derive(record!)]
#[derive(Clone, Debug)]
pub struct KnownTransaction {
    pub txid: Txid,
    pub batch: Option<BatchId>,
    pub state: VersionState,
    pub height: Option<Height>,
    pub raw: bitcoin::Transaction,
}

impl KnownTransaction {
    /// What someone who holds this txid must know, if it is not the one that pays.
    pub fn caveat(&self) -> Option<String> {
        let outcome = match (self.state, self.batch) {
            (VersionState::Replaced | VersionState::Dead, Some(_)) => "was replaced",
            (VersionState::Dead, None) => "lost a coin to another",
            _ => return None,
        };
        Some(format!(
            "Transaction {} {outcome}, and is in no block. Each payout shows the txid that pays it now.",
            self.txid
        ))
    }
}

impl Store {
    /// Up to two: a second shows that the digits are ambiguous.
    pub async fn transactions_like(&self, txid: &TxidPrefix) -> Result<Vec<KnownTransaction>> {
        let find = sql(format!(
            "SELECT t.txid, t.batch, t.height, t.raw, {VERSION_STATE} AS state
             FROM transactions t LEFT JOIN batches b ON b.id = t.batch WHERE t.txid BETWEEN $1 AND $2 LIMIT 2"
        ));
        let (first, last) = txid.bounds();
        Ok(self.readers.all(find.bind((first, last))).await?)
    }

    /// Up to two such txids, of spends of the wallet's coins or of the coins that they spent.
    pub async fn recorded_txids(&self, txid: &TxidPrefix) -> Result<Vec<Txid>> {
        let find = sql("SELECT txid FROM transactions WHERE txid BETWEEN $1 AND $2
             UNION SELECT substr(outpoint, 1, 64) FROM spends WHERE outpoint BETWEEN $1 AND $2 || ';' LIMIT 2");
        let (first, last) = txid.bounds();
        Ok(self.readers.all(find.bind((first, last))).await?)
    }

    /// `None` unless the coin is frozen.
    pub async fn frozen_since(&self, coin: OutPoint) -> Result<Option<Timestamp>> {
        if !self.freezes_of([coin.txid].into()).await?.is_frozen(coin) {
            return Ok(None);
        }
        let since = sql(
            "SELECT min(decided_at) FROM freezes WHERE txid = $1 AND is_frozen AND (vout IS NULL OR vout = $2)",
        );
        Ok(self.readers.one(since.bind((coin.txid, coin.vout))).await?)
    }
}

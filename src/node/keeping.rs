//! What the node's wallet keeps for payoutd: locks on coins, and three labels.

use bitcoin::{Address, OutPoint, ScriptBuf};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;

use super::{Bitcoind, Result};

#[derive(Clone, Copy)]
pub enum Label {
    /// The last mark of the database that uses the wallet.
    Mark,
    /// The mark of the last database that set out to mark it.
    Claim,
    /// What a database has stopped during its restore, when it must leave the mark as it is.
    Interim,
}

impl Bitcoind {
    pub(super) async fn lock_coins(&self, coins: &[OutPoint], is_locked: bool) -> Result<()> {
        let coins: Vec<_> =
            coins.iter().map(|it| json!({"txid": it.txid, "vout": it.vout})).collect();
        self.call::<IgnoredAny>("lockunspent", json!([!is_locked, coins, true])).await.map(drop)
    }

    /// The same for every database, and nobody can spend from it.
    fn labelled_address(&self, of: Label) -> String {
        let script = match of {
            Label::Mark => ScriptBuf::new_op_return(b"payoutd"),
            Label::Claim => ScriptBuf::new_op_return(b"payoutd claim"),
            Label::Interim => ScriptBuf::new_op_return(b"payoutd interim"),
        };
        Address::p2wsh(&script, self.0.network).to_string()
    }

    pub(super) async fn read_label(&self, of: Label) -> Result<Option<String>> {
        #[derive(Deserialize)]
        struct Info {
            labels: Vec<String>,
        }
        let mut info: Info =
            self.call("getaddressinfo", json!([self.labelled_address(of)])).await?;
        Ok(info.labels.pop())
    }

    pub(super) async fn write_label(&self, of: Label, label: &str) -> Result<()> {
        self.call::<IgnoredAny>("setlabel", json!([self.labelled_address(of), label]))
            .await
            .map(drop)
    }
}

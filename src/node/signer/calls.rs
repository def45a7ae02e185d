//! The node's part in signing outside: it describes the inputs, and assembles the signatures.

use bitcoin::{Psbt, Transaction};
use serde::Deserialize;
use serde_json::{Value, json};

use super::parts::{NODE_LIMIT, within_limit};
use super::verify::is_final;
use super::xpubs::add_xpubs;
use crate::node::{Bitcoind, NodeError, Result};

impl Bitcoind {
    /// The unsigned transaction, with what an outside signer needs to know.
    pub async fn prepare_psbt(&self, unsigned: &Transaction) -> Result<Psbt> {
        let method = "walletprocesspsbt";
        let bare = Psbt::from_unsigned_tx(unsigned.clone())
            .map_err(|error| NodeError::Garbled { method, detail: error.to_string() })?;
        self.describe(&bare).await
    }

    /// Adds the wallet's scripts, key paths and xpubs, and signs nothing.
    pub(super) async fn describe(&self, psbt: &Psbt) -> Result<Psbt> {
        let mut psbt =
            self.psbt_from("walletprocesspsbt", json!([psbt.to_string(), false])).await?;
        let descriptors = self.ranged_descriptors().await?.unwrap_or_default();
        add_xpubs(&mut psbt, descriptors.iter().map(|descriptor| &*descriptor.text));
        Ok(psbt)
    }

    /// `None` if signatures are missing.
    pub async fn finalize_psbt(&self, psbt: &Psbt) -> Result<Option<Transaction>> {
        let mut whole = psbt.clone();
        let is_finished = psbt.inputs.iter().all(is_final);
        for part in if is_finished { Vec::new() } else { within_limit(psbt.clone(), NODE_LIMIT) } {
            let finalized =
                self.psbt_from("finalizepsbt", json!([part.to_string(), false])).await?;
            for (input, finalized) in whole.inputs.iter_mut().zip(finalized.inputs) {
                if is_final(&finalized) {
                    *input = finalized;
                }
            }
        }
        Ok(whole.inputs.iter().all(is_final).then(|| whole.extract_tx_unchecked_fee_rate()))
    }

    async fn psbt_from(&self, method: &'static str, params: Value) -> Result<Psbt> {
        #[derive(Deserialize)]
        struct Answer {
            psbt: String,
        }
        let parsed = self.call::<Answer>(method, params).await?.psbt.parse::<Psbt>();
        parsed.map_err(|error| NodeError::Garbled { method, detail: error.to_string() })
    }
}

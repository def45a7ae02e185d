//! Gets a stored batch signed, into the mempool and up to the going rate.

use std::collections::HashSet;

use anyhow::Result;
use bitcoin::OutPoint;
use tracing::info;

use super::bump::Bumped;
use super::follow::Sent;
use super::{Daemon, View};
use crate::node::signer::{self, SignerError};
use crate::node::{Fault, Node, Refusal};
use crate::plan::transaction::spends;
use crate::plan::verdict::Spender;
use crate::store::OpenBatch;

impl<N: Node> Daemon<N> {
    /// Returns why the batch is stuck, if it is.
    pub(super) async fn push(
        &mut self,
        view: &View,
        sent: &mut Sent,
        place: usize,
    ) -> Result<Option<String>> {
        let unsigned = self.collect_signature(view, &mut sent.batches[place]).await?;
        let refusal = self.rebroadcast(sent, place).await?;
        let batch = &sent.batches[place];
        let is_in_mempool = batch.versions.iter().any(|version| sent.chain.in_mempool(version));
        let is_priced_out =
            !is_in_mempool && refusal.as_ref().is_some_and(|refusal| refusal.fault == Fault::Fee);
        let is_late =
            batch.due_height.is_some_and(|due| view.tip >= due) || batch.bump_request().is_some();
        if unsigned.is_none() && (is_priced_out || is_in_mempool && is_late) {
            match self.bump(view, sent, place).await? {
                Bumped::Yes => return Ok(None),
                Bumped::Needless => {}
                Bumped::Impossible(reason) => return Ok(Some(reason)),
            }
        }
        Ok(unsigned
            .or(refusal
                .map(|refusal| format!("{refusal}; the same bytes are sent again each cycle"))))
    }

    /// Sends the stored bytes of the newest version that the node will take.
    async fn rebroadcast(&self, sent: &mut Sent, place: usize) -> Result<Option<Refusal>> {
        let batch = &sent.batches[place];
        let mut first_refusal = None;
        for version in batch.evidence().unopposed(&sent.chain) {
            let Some(txid) = version.txid else { continue };
            if sent.chain.in_mempool(version) {
                break;
            }
            let Some(refusal) = self.node.broadcast(&version.transaction).await? else {
                info!(batch = %batch.id, %txid, "broadcast");
                sent.note_broadcast(place, txid);
                break;
            };
            if refusal.fault == Fault::Coins {
                self.resend_sources(version).await?;
            }
            first_refusal.get_or_insert(refusal);
        }
        Ok(first_refusal)
    }

    /// After a reorg, what the version rests on may have dropped out of the mempool too.
    async fn resend_sources(&self, version: &Spender) -> Result<()> {
        let mut coins: Vec<OutPoint> = spends(&version.transaction).collect();
        let (mut asked, mut unmined) = (HashSet::new(), Vec::new());
        while let Some(coin) = coins.pop() {
            if asked.insert(coin.txid)
                && let Some(source) = self.node.transaction(coin.txid).await?
                && source.confirmations == 0
            {
                coins.extend(spends(&source.transaction));
                unmined.push(source.transaction);
            }
        }
        for source in unmined.iter().rev() {
            self.node.broadcast(source).await?;
        }
        Ok(())
    }

    /// Asks the outside signer for the batch's unsigned version, if it has one. Returns why that
    /// is still unsigned.
    async fn collect_signature(
        &mut self,
        view: &View,
        batch: &mut OpenBatch,
    ) -> Result<Option<String>> {
        let Some(version) = batch.versions.last_mut().filter(|version| version.txid.is_none())
        else {
            return Ok(None);
        };
        if self.settings.signer.command.is_empty() || view.wallet.paused {
            return Ok(Some(
                "it awaits its signature; use `payoutd psbt export` and `payoutd psbt import`"
                    .to_owned(),
            ));
        }
        if self.memory.signer_failure.is_some() {
            return Ok(self.memory.signer_failure.clone());
        }
        let signing = async {
            let psbt =
                signer::run(&self.settings.signer, &self.node.psbt(&version.transaction).await?)
                    .await?;
            signer::accept(&self.node, &version.transaction, &psbt).await
        };
        match signing.await {
            Ok(signed) => {
                self.store.add_signatures(batch.id, &version.transaction, &signed).await?;
                (version.txid, version.transaction) = (Some(signed.compute_txid()), signed);
                Ok(None)
            }
            Err(SignerError::Node(error)) => Err(error.into()),
            Err(error) => {
                // A signer that refuses one batch may still sign the next.
                self.memory.signer_failure =
                    matches!(error, SignerError::TimedOut).then(|| error.to_string());
                Ok(Some(error.to_string()))
            }
        }
    }
}

//! Asks the signer command for the versions that await a signature.

use anyhow::Result;

use crate::daemon::Daemon;
use crate::daemon::cycle::Cycle;
use crate::ledger::TxRecord;
use crate::model::{Declined, Sat, Stall, Timestamp};
use crate::node::Node;
use crate::node::signer::{self, Progress, SignerError, Signing};
use crate::queue::{PsbtError, keep_signatures};

impl<N: Node> Cycle<'_, N> {
    /// Returns whether the ledger is now out of date.
    pub(in crate::daemon) async fn collect_signatures(&mut self) -> Result<bool> {
        let to_sign =
            self.ledger.batches.values().filter_map(|it| Some((it.id, it.status.to_sign?)));
        if to_sign.clone().next().is_none() {
            return Ok(false);
        }
        let settings = self.daemon.settings.clone();
        let mut gate = self.daemon.store.gate(&settings.controls, self.seen.now).await?;
        let (mut has_signed, mut has_waited) = (false, false);
        for (batch, key) in to_sign {
            let delivery = self.outcomes.deliveries.entry(batch).or_default();
            // A signer is asked once a cycle.
            if delivery.unsigned.as_ref().is_some_and(|(asked, _)| *asked == key) {
                continue;
            }
            let version = self.ledger.graph.entry(key);
            gate = self.refreshed(gate).await?;
            let stall = match (
                gate.check(&self.ledger.signature_of(version)),
                &self.daemon.mishaps.signer_failure,
            ) {
                (Err(control), _) => Some(Stall::Declined(Declined::Control(control))),
                (Ok(_), Some(failure)) => Some(Stall::SignerFailed(failure.clone())),
                (Ok(added), None) => {
                    has_waited |= !settings.signer.command.is_empty();
                    let stall = self.daemon.ask_signer(version, self.seen.now).await?;
                    gate.outflow += if stall.is_none() { added } else { Sat::ZERO };
                    stall
                }
            };
            has_signed |= stall.is_none();
            self.outcomes.deliveries.entry(batch).or_default().unsigned =
                stall.map(|stall| (key, stall));
        }
        // A signer takes its time. What was paid by hand meanwhile must be neither replaced nor paid again.
        let has_news = has_waited && self.daemon.catch_up(self.seen.node.mark.tip).await?;
        Ok(has_signed || has_news)
    }
}

impl<N: Node> Daemon<N> {
    /// Returns why it is still unsigned. Without a command, it only counts what signers must give.
    async fn ask_signer(&mut self, version: &TxRecord, now: Timestamp) -> Result<Option<Stall>> {
        let signer = &self.settings.signer;
        let (kept, counted) = self.store.signatures(version.key).await?;
        if let Some(count) = counted.filter(|_| signer.command.is_empty()) {
            return Ok(Some(Stall::AwaitsSignatures(count)));
        }
        let asking = async {
            let mut signing =
                Signing::resume(&self.node, &version.transaction, kept.as_ref()).await?;
            let answer = if signer.command.is_empty() {
                Ok(())
            } else {
                signer::ask(signer, &mut signing).await
            };
            let progress =
                keep_signatures(&self.store, &self.node, version.key, signing, now).await?;
            Ok(answer.map(|()| progress)?)
        };
        let reason = match asking.await {
            Ok(Progress { signed: Some(_), .. }) => return Ok(None),
            Ok(Progress { count, .. }) => return Ok(Some(Stall::AwaitsSignatures(count))),
            Err(PsbtError::Store(error)) => return Err(error.into()),
            Err(PsbtError::Signer(SignerError::Node(error))) => {
                self.isolate::<()>(Err(error)).await?.err().unwrap_or_default()
            }
            Err(error @ PsbtError::Signer(SignerError::TimedOut)) => {
                self.mishaps.signer_failure.insert(error.to_string()).clone()
            }
            // A signer that refuses one batch may still sign the next.
            Err(error) => error.to_string(),
        };
        Ok(Some(Stall::SignerFailed(reason)))
    }
}

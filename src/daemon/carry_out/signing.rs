//! Asks the signer command for the versions that await a signature.

use anyhow::Result;

use crate::daemon::Daemon;
use crate::daemon::explain::Outcomes;
use crate::daemon::observe::Observation;
use crate::ledger::{Entry, Ledger};
use crate::model::{Declined, Sat, Stall, Wait};
use crate::node::Node;
use crate::node::signer::{self, Progress, SignerError, Signing};
use crate::queue::{PsbtError, keep_signatures};

impl<N: Node> Daemon<N> {
    /// Returns whether any version was signed.
    pub(in crate::daemon) async fn collect_signatures(
        &mut self,
        seen: &Observation,
        ledger: &Ledger,
        outcomes: &mut Outcomes,
    ) -> Result<bool> {
        let mut has_signed = false;
        for batch in ledger.batches.values() {
            let Some(version) = batch.standing.to_sign.map(|key| ledger.graph.entry(key)) else {
                continue;
            };
            let delivery = outcomes.deliveries.entry(batch.id).or_default();
            // A signer is asked once a cycle.
            if delivery.unsigned.as_ref().is_none_or(|(asked, _)| *asked != version.key) {
                let stall = match self.why_not_ask(seen, ledger, version).await? {
                    None => self.ask_signer(seen, version).await?,
                    stall => stall,
                };
                has_signed |= stall.is_none();
                delivery.unsigned = stall.map(|stall| (version.key, stall));
            }
        }
        Ok(has_signed)
    }

    /// The controls, as they are at this moment.
    async fn why_not_ask(
        &self,
        seen: &Observation,
        ledger: &Ledger,
        version: &Entry,
    ) -> Result<Option<Stall>> {
        let payees: Vec<_> =
            version.payouts().filter_map(|key| Some(&ledger.payouts.get(&key)?.payee)).collect();
        let is_replacement = version.batch.is_some_and(|batch| ledger.versions(batch).count() > 1);
        if let Some(reason) = self.why_not_sign(payees.into_iter(), is_replacement).await? {
            return Ok(Some(Stall::Declined(Declined::Control(reason))));
        }
        if self.policy.daily_cap < Sat::UNLIMITED {
            let (outflow, added) = self.store.outflow_with(version.key, seen.now).await?;
            if added > Sat::ZERO && outflow + added > self.policy.daily_cap {
                return Ok(Some(Stall::Wait(Wait::DailyCap)));
            }
        }
        Ok(self.mishaps.signer_failure.clone().map(Stall::SignerFailed))
    }

    /// Returns why it is still unsigned. Without a command, it only counts what signers must give.
    async fn ask_signer(&mut self, seen: &Observation, version: &Entry) -> Result<Option<Stall>> {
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
                keep_signatures(&self.store, &self.node, version.key, signing, seen.now).await?;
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

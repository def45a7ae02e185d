//! Asks the signer command for the versions that await a signature.

use anyhow::Result;

use super::Daemon;
use super::explain::Outcomes;
use super::observe::Observation;
use crate::ledger::{Entry, Ledger};
use crate::model::Sat;
use crate::node::Node;
use crate::node::signer::{self, SignerError};
use crate::plan::Wait;
use crate::store::Stall;

impl<N: Node> Daemon<N> {
    /// Returns whether any version was signed.
    pub(super) async fn collect_signatures(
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
            return Ok(Some(Stall::new("control", reason)));
        }
        if self.policy.daily_cap < Sat::UNLIMITED {
            let (outflow, _) = self.store.last_day(seen.now).await?;
            let (all_awaiting, this_one) = self.store.awaiting_signature(version.key).await?;
            if this_one > Sat::ZERO && outflow - all_awaiting + this_one > self.policy.daily_cap {
                return Ok(Some(Stall::new("cap", Wait::DailyCap)));
            }
        }
        if self.settings.signer.command.is_empty() {
            let reason =
                "it awaits its signature; use `payoutd psbt export` and `payoutd psbt import`";
            return Ok(Some(Stall::new("signer", reason)));
        }
        Ok(self.mishaps.signer_failure.as_ref().map(|reason| Stall::new("signer", reason)))
    }

    /// Returns why it is still unsigned.
    async fn ask_signer(&mut self, seen: &Observation, version: &Entry) -> Result<Option<Stall>> {
        let signing = async {
            let psbt =
                signer::run(&self.settings.signer, &self.node.psbt(&version.transaction).await?)
                    .await?;
            signer::accept(&self.node, &version.transaction, &psbt).await
        };
        let reason = match signing.await {
            Ok(signed) => {
                return Ok(self
                    .store
                    .add_signatures(version.key, &signed, seen.now)
                    .await
                    .map(|()| None)?);
            }
            Err(SignerError::Node(error)) => {
                self.isolate::<()>(Err(error)).await?.err().unwrap_or_default()
            }
            Err(error @ SignerError::TimedOut) => {
                self.mishaps.signer_failure.insert(error.to_string()).clone()
            }
            // A signer that refuses one batch may still sign the next.
            Err(error) => error.to_string(),
        };
        Ok(Some(Stall::new("signer", reason)))
    }
}

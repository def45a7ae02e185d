//! Keeps a sweep small enough for an outside signer, whose PSBT carries each input's whole parent.

use anyhow::Result;

use super::build::MANY_INPUTS;
use crate::daemon::cycle::Cycle;
use crate::daemon::decide::Brief;
use crate::daemon::observe::coins::CoinIndex;
use crate::model::{Method, WalletCoin};
use crate::node::{Keys, Node};
use crate::plan::steps::Plan;
use crate::plan::transaction::build;

/// Parents differ in size, so the first guess may not do. What never fits is sent without parents.
const MAX_TRIES: usize = 4;
/// The rest of the limit is left for outputs and signatures.
const FILLED_PERCENT: usize = 90;

impl<N: Node> Cycle<'_, N> {
    /// Decides again with fewer inputs to a sweep or a transfer, while the PSBT of one is too large.
    pub(super) async fn decide_for_signer(
        &mut self,
        brief: Brief<'_>,
    ) -> Result<(Plan, CoinIndex)> {
        let (mut policy, planned_at) = (brief.policy.clone(), self.daemon.cache.planned_at);
        let mut tries = 1;
        loop {
            let (queue, transfers) = (brief.queue.clone(), brief.transfers.clone());
            let (plan, coins) =
                self.decide(Brief { policy: &policy, queue, transfers, ..brief }).await?;
            let mut most = policy.consolidation.max_inputs;
            for batch in plan.steps.iter().filter_map(|step| Some(&step.choices.first()?.batch)) {
                let is_transfer = brief
                    .transfers
                    .iter()
                    .any(|it| batch.payouts.iter().any(|paid| paid.key == it.key));
                if batch.method == Method::Consolidation || is_transfer {
                    most =
                        most.min(self.inputs_that_fit(&coins.wallet_coins(&batch.inputs)).await?);
                }
            }
            if most == policy.consolidation.max_inputs || tries == MAX_TRIES {
                return Ok((plan, coins));
            }
            (policy.consolidation.max_inputs, self.daemon.cache.planned_at) = (most, planned_at);
            tries += 1;
        }
    }

    /// How many inputs like these fit a PSBT, or any number if these all do.
    async fn inputs_that_fit(&self, coins: &[WalletCoin]) -> Result<usize> {
        let is_signed_outside =
            self.seen.keys == Keys::Elsewhere || coins.iter().any(|coin| coin.kind.has_script());
        if !is_signed_outside || coins.len() < MANY_INPUTS {
            return Ok(usize::MAX);
        }
        let output = vec![bitcoin::TxOut::minimal_non_dust(bitcoin::ScriptBuf::new_p2a())];
        let trial = build(coins, output, self.seen.tip, &mut *self.daemon.rng.borrow_mut());
        let psbt = self.daemon.isolate(self.daemon.node.psbt(&trial).await).await?;
        let bytes = psbt.map_or(0, |psbt| psbt.serialize().len());
        let room = self.daemon.settings.signer.max_psbt_bytes / 100 * FILLED_PERCENT;
        Ok(if bytes > room { (coins.len() * room / bytes).max(2) } else { usize::MAX })
    }
}

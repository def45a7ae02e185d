//! Builds a planned transaction, checks it apart from the planner, and signs it if the keys are here.

use anyhow::{Result, ensure};
use bitcoin::{ScriptBuf, Transaction, TxOut};

use crate::daemon::cycle::Cycle;
use crate::ledger::{Gate, Payment};
use crate::model::{Control, FeeRate, Payee, Sat};
use crate::node::{Fault, Keys, Node, NodeError, Refusal};
use crate::plan::steps::Action;
use crate::plan::transaction::{Audit, build, fee_shares, is_signed_copy, locate};
use crate::store::{NewBatch, NewVersion};

/// A PSBT carries each input's whole parent. With fewer inputs it cannot outgrow the node's limit.
pub(super) const MANY_INPUTS: usize = 20;

/// A batch that is planned and not yet signed.
pub(in crate::daemon) struct PlannedTx {
    pub batch: NewBatch,
    pub change: Vec<Sat>,
    /// The rate that the signed transaction must reach by itself, unless it has relatives.
    pub rate: Option<FeeRate>,
}

/// Why a draft was dropped. It was never stored and never left.
pub(in crate::daemon) enum Dropped {
    ByControl(Control),
    Refused(Refusal),
}

fn refused(fault: Fault, reason: impl ToString) -> Refusal {
    Refusal { fault, reason: reason.to_string() }
}

impl<N: Node> Cycle<'_, N> {
    /// It is tried against the mempool while it can still be dropped.
    pub(in crate::daemon) async fn build(
        &self,
        gate: Gate<'_>,
        draft: &PlannedTx,
    ) -> Result<Result<NewVersion, Dropped>> {
        let payees: Vec<Payee> =
            draft.batch.payouts.iter().map(|promise| promise.payee.clone()).collect();
        match self.refreshed(gate).await?.check(&draft.batch.signature) {
            Ok(_) => {}
            // As a refusal, it has the batch halved until only the payout at fault is left.
            Err(why @ Control::EarlierCarrier) => {
                return Ok(Err(Dropped::Refused(refused(Fault::Contents, why))));
            }
            Err(control) => return Ok(Err(Dropped::ByControl(control))),
        }
        let mut change = self.change_to_reuse(draft).await?;
        let reused = change.len();
        while change.len() < draft.change.len() {
            change.push(self.fresh_change().await?);
        }
        let to_self = |(script, &value): (&ScriptBuf, &Sat)| TxOut {
            value: value.into(),
            script_pubkey: script.clone(),
        };
        let outputs =
            payees.iter().map(Payee::output).chain(change.iter().zip(&draft.change).map(to_self));
        let unsigned = build(
            &draft.batch.inputs,
            outputs.collect(),
            self.seen.tip,
            &mut *self.daemon.rng.borrow_mut(),
        );

        let outcome = match self.check(draft, &payees, &change, &unsigned) {
            Ok(()) => (self.daemon.isolate(self.sign(draft, &unsigned).await).await?)
                .unwrap_or_else(|reason| Err(refused(Fault::Contents, reason))),
            Err(reason) => Err(refused(Fault::Contents, reason)),
        };
        let signed = match outcome {
            Ok(signed) => signed,
            Err(refusal) => {
                self.daemon.spare_change.borrow_mut().extend(change.split_off(reused));
                return Ok(Err(Dropped::Refused(refusal)));
            }
        };
        let shares = fee_shares(draft.batch.fee - draft.batch.sweep_fee, &payees);
        let located = payees.iter().zip(locate(&payees, &unsigned, &[])).zip(shares);
        let payments = located.filter_map(|((payee, vout), fee)| {
            Some(Payment { payout: payee.key, vout: vout?, fee })
        });
        let (txid, payments) = (signed.as_ref().map(Transaction::compute_txid), payments.collect());
        Ok(Ok(NewVersion { txid, transaction: signed.unwrap_or(unsigned), payments, change }))
    }

    /// The planner is not trusted with money: neither with the outputs nor with the fee.
    fn check(
        &self,
        draft: &PlannedTx,
        payees: &[Payee],
        change: &[ScriptBuf],
        unsigned: &Transaction,
    ) -> Result<(), String> {
        let coins = &draft.batch.inputs;
        let fee = Audit { coins, payees, change }
            .check(unsigned, &self.daemon.policy)
            .map_err(|error| error.to_string())?;
        if fee != draft.batch.fee {
            return Err("it was not signed, as its fee is not the planned one".to_owned());
        }
        Ok(())
    }

    /// `None` if it is for an outside signer.
    async fn sign(
        &self,
        draft: &PlannedTx,
        unsigned: &Transaction,
    ) -> Result<Result<Option<Transaction>, Refusal>, NodeError> {
        if self.seen.keys == Keys::Elsewhere {
            return Ok(self.vet_unsigned(unsigned).await?.map_or(Ok(None), Err));
        }
        Ok(
            match self
                .daemon
                .node
                .sign(unsigned)
                .await?
                .filter(|signed| is_signed_copy(signed, unsigned))
            {
                // The wallet may hold one key of several.
                None if draft.batch.inputs.iter().any(|coin| coin.kind.has_script()) => {
                    self.vet_unsigned(unsigned).await?.map_or(Ok(None), Err)
                }
                // Nor can it sign for a coin that is in neither the chain nor the mempool.
                None => {
                    let missing = self.daemon.node.test(unsigned).await?;
                    let missing = missing.filter(Refusal::is_of_a_missing_input);
                    let cannot =
                        || refused(Fault::Coins, "the wallet cannot sign for one of its coins");
                    Err(missing.unwrap_or_else(cannot))
                }
                Some(signed)
                    if draft
                        .rate
                        .is_some_and(|rate| rate.whole_fee(signed.weight()) > draft.batch.fee) =>
                {
                    Err(refused(Fault::Coins, "a coin is heavier than its type"))
                }
                Some(signed) => self.daemon.node.test(&signed).await?.map_or(Ok(Some(signed)), Err),
            },
        )
    }

    /// It can never be dropped once a signer has it. The node judges all else before signatures.
    async fn vet_unsigned(&self, unsigned: &Transaction) -> Result<Option<Refusal>, NodeError> {
        let refusal = self.daemon.node.test(unsigned).await?.filter(Refusal::holds_when_signed);
        if refusal.is_none() && unsigned.input.len() >= MANY_INPUTS {
            self.daemon.node.psbt(unsigned).await?;
        }
        Ok(refusal)
    }

    /// Only one version is ever mined, so all share their change addresses. That keeps the gap between
    /// used addresses within what a restored wallet looks ahead.
    /// A version may have been made elsewhere, so each is proved to be change again (rule 11).
    async fn change_to_reuse(&self, draft: &PlannedTx) -> Result<Vec<ScriptBuf>> {
        let (Action::Replace(id), mut reused) = (draft.batch.action, Vec::new()) else {
            return Ok(Vec::new());
        };
        let last = self.ledger.versions(id).next_back();
        for (_, output) in last.into_iter().flat_map(|version| version.other_outputs()) {
            let script = &output.script_pubkey;
            if reused.len() < draft.change.len()
                && self.daemon.is_change_type(script)
                && self.daemon.isolate(self.daemon.node.is_change(script).await).await? == Ok(true)
            {
                reused.push(script.clone());
            }
        }
        Ok(reused)
    }

    /// A script that the wallet has confirmed to be its own, and that no other host's node gave out.
    async fn fresh_change(&self) -> Result<ScriptBuf> {
        loop {
            let spare = self
                .daemon
                .spare_change
                .borrow_mut()
                .pop()
                .filter(|script| self.daemon.is_change_type(script));
            let script = match spare {
                Some(script) => script,
                None => {
                    self.daemon.node.change_script(self.daemon.policy.change_kind.script).await?
                }
            };
            if !self.daemon.store.is_change_used(&script).await? {
                ensure!(
                    self.daemon.node.owns(&script).await?,
                    "the wallet gave a change address that it does not own; examine the node"
                );
                return Ok(script);
            }
        }
    }
}

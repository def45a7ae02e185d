//! Turns the planner's batches into the wallet's own coins and scripts.

use anyhow::{Context, Result};

use super::build::PlannedTx;
use crate::daemon::observe::coins::CoinIndex;
use crate::ledger::{Draft, Ledger, PayoutToSign};
use crate::model::{FeeRate, Payee, PayoutKey, PerPriority, Sat};
use crate::plan::steps::{Action, Choice};
use crate::plan::{Batch, Request};
use crate::store::{NewBatch, Promise, Queued};

pub(super) struct Drafter<'a> {
    pub ledger: &'a Ledger,
    pub estimates: Option<PerPriority<FeeRate>>,
    /// In order of arrival.
    pub queue: &'a [Queued],
    pub coins: &'a CoinIndex,
    /// The queued transfer that moves the excess.
    pub automatic: Option<PayoutKey>,
}

pub(super) fn queued(queue: &[Queued], key: PayoutKey) -> Option<&Queued> {
    queue.binary_search_by_key(&key, |payout| payout.payee.key).ok().map(|place| &queue[place])
}

impl Drafter<'_> {
    pub fn draft(&self, Choice { action, batch }: &Choice) -> Result<PlannedTx> {
        let stands_alone = *action == Action::New { parent: None };
        let rate = stands_alone.then_some(batch.rate);
        Ok(PlannedTx { batch: self.new_batch(*action, batch)?, change: batch.change.clone(), rate })
    }

    fn new_batch(&self, action: Action, batch: &Batch) -> Result<NewBatch> {
        let promises = batch.payouts.iter().map(|request| self.promise(request));
        let (mut payouts, payouts_to_sign): (Vec<_>, Vec<_>) = promises.collect::<Result<_>>()?;
        let inputs = self.coins.wallet_coins(&batch.inputs);
        let replaces = if let Action::Replace(id) = action { Some(id) } else { None };
        payouts.sort_by_key(|promise| promise.payee.key);
        let second = batch
            .second
            .as_ref()
            .map(|second| self.new_batch(Action::New { parent: None }, second));
        Ok(NewBatch {
            action,
            method: batch.method,
            priority: batch.priority,
            payouts,
            signature: self.ledger.signature(Draft {
                replaces,
                inputs: &Vec::from_iter(inputs.iter().map(|coin| coin.outpoint)),
                payouts: payouts_to_sign,
                sweep_fee: batch.sweep_fee,
            }),
            inputs,
            fee: batch.fee,
            sweep_fee: batch.sweep_fee,
            estimate: self.estimates.map(|rates| rates[batch.priority]),
            second: second.transpose()?.map(Box::new),
        })
    }

    /// The amount comes from the records. The planner may only take a share of the fee out of it, and
    /// only where the client asked for that.
    fn promise(&self, request: &Request) -> Result<(Promise, PayoutToSign)> {
        let from_queue = queued(self.queue, request.key).map(|payout| {
            let (payee, is_approved) = (payout.payee.clone(), payout.is_approved);
            let to_sign = PayoutToSign {
                payee,
                is_approved,
                is_outflow: !payout.is_transfer,
                is_stopped: false,
                is_automatic: self.automatic == Some(request.key),
                is_evacuation: payout.is_transfer && payout.bears_fee,
            };
            (to_sign, payout.bears_fee, payout.is_transfer)
        });
        let in_flight = || {
            self.ledger
                .payouts
                .get(&request.key)
                .map(|it| (it.to_sign(), it.bears_fee, it.is_transfer))
        };
        let (to_sign, bears_fee, is_transfer) =
            from_queue.or_else(in_flight).context("a planned payout is not on record")?;
        let payee = &to_sign.payee;
        let share = (payee.amount - request.output.amount).max(Sat::ZERO);
        let payee = match bears_fee {
            true => Payee { amount: payee.amount - share, fee_borne: Some(share), ..payee.clone() },
            false => payee.clone(),
        };
        Ok((Promise { payee, deadline: request.deadline, is_transfer }, to_sign))
    }
}

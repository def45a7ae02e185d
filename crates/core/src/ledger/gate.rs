//! Whether a transaction may be signed now. Every signature and every PSBT passes here, be it for a
//! batch, a fee bump, a held second, left-out payouts or a sweep.

use bitcoin::OutPoint;

use super::{BlockReason, Ledger, PayoutRecord, Status, TxRecord};
use crate::model::{BatchId, Control, Payee, Sat};

/// The limits that the settings put on payouts.
pub trait Limits: Sync {
    fn objections(&self, payee: &Payee, is_approved: bool) -> Vec<BlockReason>;
    fn daily_cap(&self) -> Option<Sat>;
}

/// The controls as they stand.
#[derive(Clone, Copy)]
pub struct Gate<'a> {
    pub limits: &'a dyn Limits,
    pub is_paused: bool,
    /// The database has lost facts, so it cannot tell what may be signed.
    pub is_restoring: bool,
    /// What has left in the last day, or can without a further signature.
    pub outflow: Sat,
    /// What `consolidation.daily_budget` has left.
    pub sweep_budget: Sat,
}

/// A planned transaction.
#[derive(Default)]
pub struct Draft<'a> {
    /// The batch of which it is a new version.
    pub replaces: Option<BatchId>,
    pub inputs: &'a [OutPoint],
    pub payouts: Vec<PayoutToSign>,
    pub sweep_fee: Sat,
}

/// What a signature would let out.
#[derive(Clone, Debug, Default)]
pub struct Signature {
    pub payouts: Vec<PayoutToSign>,
    /// It pays nobody, and replaces a version that pays someone or spends a frozen coin.
    pub is_cancellation: bool,
    /// It spends a frozen coin, and not just to stop a payment.
    pub moves_frozen_coin: bool,
    /// Rule 1: it could share a chain with an earlier transaction for one of its payouts.
    pub may_pay_twice: bool,
    /// What it bids for sweeping coins, beyond the earlier versions of its batch.
    pub added_sweep_fee: Sat,
}

#[derive(Clone, Debug)]
pub struct PayoutToSign {
    pub payee: Payee,
    pub is_approved: bool,
    /// No signed transaction stands for it, so this one adds it to the outflow.
    pub is_outflow: bool,
    /// It was blocked or recalled after this transaction was planned.
    pub is_stopped: bool,
    /// It is a part of `transfer --all`, which is made in a pause.
    pub is_evacuation: bool,
    /// It is a transfer that nobody asked for, and so a sweep (rule 16).
    pub is_automatic: bool,
}

impl Gate<'_> {
    /// Returns what it would add to the outflow. Nothing forbids a cancellation.
    pub fn check(&self, signature: &Signature) -> Result<Sat, Control> {
        if self.is_restoring {
            return Err(Control::Restoring);
        }
        if signature.may_pay_twice {
            return Err(Control::EarlierCarrier);
        }
        if signature.moves_frozen_coin {
            return Err(Control::Frozen);
        }
        let is_evacuation = matches!(&signature.payouts[..], [only] if only.is_evacuation);
        if self.is_paused && !signature.is_cancellation && !is_evacuation {
            return Err(Control::Paused);
        }
        for PayoutToSign { payee, is_approved, is_stopped, .. } in &signature.payouts {
            match self.limits.objections(payee, *is_approved).first() {
                Some(BlockReason::Approval) => return Err(Control::Unapproved),
                Some(_) => return Err(Control::Blocklisted),
                None if *is_stopped => return Err(Control::Overtaken),
                None => {}
            }
        }
        // The budget never holds up what someone is owed, or has stopped.
        let is_optional =
            !signature.is_cancellation && signature.payouts.iter().all(|it| it.is_automatic);
        if is_optional && signature.added_sweep_fee > self.sweep_budget.max(Sat::ZERO) {
            return Err(Control::SweepBudget);
        }
        let leaving = signature.payouts.iter().filter(|to_sign| to_sign.is_outflow);
        let added: Sat = leaving.map(|to_sign| to_sign.payee.asked()).sum();
        match self.limits.daily_cap() {
            Some(cap) if added > Sat::ZERO && self.outflow + added > cap => Err(Control::DailyCap),
            _ => Ok(added),
        }
    }

    /// The same, and it counts against the signatures that follow.
    pub fn admit(&mut self, signature: &Signature) -> Result<(), Control> {
        self.outflow += self.check(signature)?;
        self.sweep_budget -= signature.added_sweep_fee;
        Ok(())
    }
}

impl Payee {
    /// The amount before any share of the fee was taken out.
    pub fn asked(&self) -> Sat {
        self.amount + self.fee_borne.unwrap_or_default()
    }
}

impl Status {
    /// Whether it is still as it was when a transaction was planned for it, which releases `held` if
    /// that is given. The ledger proved it safe to sign a payout again, so nothing may have touched
    /// such a one since.
    pub fn is_as_planned(&self, held: Option<BatchId>, is_untouched: bool) -> bool {
        match *self {
            Self::Queued => held.is_none(),
            Self::Held(batch) => held == Some(batch),
            Self::Sent { .. } => held.is_none() && is_untouched,
            _ => false,
        }
    }
}

impl PayoutRecord {
    pub fn to_sign(&self) -> PayoutToSign {
        PayoutToSign {
            payee: self.payee.clone(),
            is_approved: self.is_approved,
            is_outflow: self.status.txid().is_none() && !self.is_transfer,
            is_stopped: false,
            is_automatic: self.is_automatic,
            is_evacuation: self.is_transfer && (self.bears_fee || self.payee.fee_borne.is_some()),
        }
    }
}

impl Ledger {
    pub fn signature(&self, Draft { replaces, inputs, payouts, sweep_fee }: Draft) -> Signature {
        let versions = replaces.into_iter().flat_map(|batch| self.versions(batch));
        let swept = versions.filter(|it| self.graph.is_live(it)).map(|it| it.sweep_fee).max();
        Signature {
            may_pay_twice: !self.may_carry(inputs, payouts.iter().map(|it| it.payee.key)),
            added_sweep_fee: (sweep_fee - swept.unwrap_or_default()).max(Sat::ZERO),
            ..self.paying(replaces, payouts)
        }
    }

    fn paying(&self, replaces: Option<BatchId>, payouts: Vec<PayoutToSign>) -> Signature {
        let mut versions = replaces.into_iter().flat_map(|batch| self.versions(batch));
        let is_cancellation = payouts.is_empty()
            && versions.any(|it| !it.payments.is_empty() || self.freezes.is_spent_by(it));
        Signature { payouts, is_cancellation, ..Signature::default() }
    }

    /// For a version that is stored, and awaits an outside signer.
    pub fn signature_of(&self, version: &TxRecord) -> Signature {
        let to_sign = |payout: &PayoutRecord| PayoutToSign {
            is_stopped: self.is_withdrawn(payout, version.batch()) || !payout.status.is_in_flight(),
            ..payout.to_sign()
        };
        let payouts = version.payouts().filter_map(|key| self.payouts.get(&key));
        let mut versions = version.batch().into_iter().flat_map(|batch| self.versions(batch));
        let stops_payment =
            version.payments.is_empty() && versions.any(|it| !it.payments.is_empty());
        Signature {
            moves_frozen_coin: self.freezes.is_spent_by(version) && !stops_payment,
            ..self.paying(version.batch(), payouts.map(to_sign).collect())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ledger::scene::Scene;
    use crate::model::PayoutKey;

    /// It objects to the first payout.
    struct Settings(Option<BlockReason>, Option<Sat>);

    impl Limits for Settings {
        fn objections(&self, payee: &Payee, _: bool) -> Vec<BlockReason> {
            self.0.into_iter().filter(|_| payee.key == PayoutKey(1)).collect()
        }

        fn daily_cap(&self) -> Option<Sat> {
            self.1
        }
    }

    #[test]
    fn every_control_binds_every_signature_but_a_cancellation() {
        let Scene { ledger, .. } = Scene::new(&[
            "A1: a -> p2 [mined]",
            "A2: a b -> p2 p1",
            "B1: c d -> change [mempool]",
            "C1: e -> p3 [mempool]",
        ]);
        let of = |key| vec![ledger.payouts[&PayoutKey(key)].to_sign()];
        let signatures = [
            ledger.paying(None, of(1)),
            ledger.paying(Some(BatchId(2)), Vec::new()),
            ledger.paying(Some(BatchId(3)), of(3)),
            ledger.paying(Some(BatchId(3)), Vec::new()),
        ];
        let refusals = |limits: Settings, is_paused| {
            let gate = Gate {
                limits: &limits,
                is_paused,
                is_restoring: false,
                outflow: Sat(10_000),
                sweep_budget: Sat::ZERO,
            };
            signatures.each_ref().map(|signature| gate.check(signature).err())
        };
        // In this order: a left-out payout, a sweep's fee bump, a batch's, and a cancellation.
        let paused = Some(Control::Paused);
        assert_eq!(refusals(Settings(None, None), true), [paused, paused, paused, None]);
        assert_eq!(refusals(Settings(None, Some(Sat(20_000))), false), [None; 4]);
        for (limits, control) in [
            (Settings(None, Some(Sat(19_999))), Control::DailyCap),
            (Settings(Some(BlockReason::Approval), None), Control::Unapproved),
            (Settings(Some(BlockReason::Blocklist), None), Control::Blocklisted),
        ] {
            assert_eq!(refusals(limits, false), [Some(control), None, None, None]);
        }
    }

    #[test]
    fn the_sweep_budget_binds_only_what_nobody_waits_for_and_rule_1_binds_all() {
        let Scene { ledger, .. } =
            Scene::new(&["A1: a -> p1 [mempool]", "B1: b c -> change [mempool]"]);
        let (limits, sweep_budget) = (&Settings(None, None), Sat(500));
        let mut gate = Gate {
            limits,
            is_paused: false,
            is_restoring: false,
            outflow: Sat::ZERO,
            sweep_budget,
        };
        let mut admit = |batch, pays: bool, coins_of| {
            let version = ledger.versions(BatchId(coins_of)).next().unwrap();
            let payouts = Vec::from_iter(pays.then(|| ledger.payouts[&PayoutKey(1)].to_sign()));
            let (replaces, inputs) = (Some(BatchId(batch)), &Vec::from_iter(version.inputs()));
            gate.admit(&ledger.signature(Draft { replaces, inputs, payouts, sweep_fee: Sat(300) }))
                .err()
        };
        assert_eq!([admit(2, false, 2), admit(2, false, 2)], [None, Some(Control::SweepBudget)]);
        assert_eq!(
            [admit(1, true, 1), admit(1, false, 1)],
            [None, None],
            "a bump, and a cancellation"
        );
        assert_eq!(admit(2, true, 2), Some(Control::EarlierCarrier));
    }
}

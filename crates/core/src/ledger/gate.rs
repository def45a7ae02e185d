//! Whether a transaction may be signed now. Every signature and every PSBT passes here, be it for a
//! batch, a fee bump, a held second, left-out payouts or a sweep.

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
}

/// What a signature would let out.
#[derive(Clone, Debug, Default)]
pub struct Signature {
    pub payouts: Vec<PayoutToSign>,
    /// It pays nobody, and replaces a version that pays someone or spends a frozen coin.
    pub is_cancellation: bool,
    /// It spends a frozen coin, and not just to stop a payment.
    pub moves_frozen_coin: bool,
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
}

impl Gate<'_> {
    /// Returns what it would add to the outflow. Nothing forbids a cancellation.
    pub fn check(&self, signature: &Signature) -> Result<Sat, Control> {
        if self.is_restoring {
            return Err(Control::Restoring);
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
            is_evacuation: self.is_transfer && (self.bears_fee || self.payee.fee_borne.is_some()),
        }
    }
}

impl Ledger {
    /// `replaced` is the batch of which it is a new version.
    pub fn signature(&self, replaced: Option<BatchId>, payouts: Vec<PayoutToSign>) -> Signature {
        let mut versions = replaced.into_iter().flat_map(|batch| self.versions(batch));
        let is_cancellation = payouts.is_empty()
            && versions.any(|it| !it.payments.is_empty() || self.freezes.is_spent_by(it));
        Signature { payouts, is_cancellation, moves_frozen_coin: false }
    }

    /// For a version that is stored, and awaits an outside signer.
    pub fn signature_of(&self, version: &TxRecord) -> Signature {
        let is_recalled = self.is_recalled(version.batch);
        let to_sign = |payout: &PayoutRecord| PayoutToSign {
            is_stopped: is_recalled || !payout.status.is_in_flight(),
            ..payout.to_sign()
        };
        let payouts = version.payouts().filter_map(|key| self.payouts.get(&key));
        let mut versions = version.batch.into_iter().flat_map(|batch| self.versions(batch));
        let stops_payment =
            version.payments.is_empty() && versions.any(|it| !it.payments.is_empty());
        Signature {
            moves_frozen_coin: self.freezes.is_spent_by(version) && !stops_payment,
            ..self.signature(version.batch, payouts.map(to_sign).collect())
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
            ledger.signature(None, of(1)),
            ledger.signature(Some(BatchId(2)), Vec::new()),
            ledger.signature(Some(BatchId(3)), of(3)),
            ledger.signature(Some(BatchId(3)), Vec::new()),
        ];
        let refusals = |limits: Settings, is_paused| {
            let gate =
                Gate { limits: &limits, is_paused, is_restoring: false, outflow: Sat(10_000) };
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
}

//! At the end, `payoutd audit` says what really happened.

use anyhow::{Result, ensure};
use bitcoin::Network;

use super::Rule;
use crate::audit::{Finding, FindingKind, Report, audit};
use crate::faults::run::Run;

impl Run {
    pub async fn check_audit(&mut self) -> Result<()> {
        let report = audit(&self.node, &self.store, Network::Regtest, |_| {}).await?;
        self.enforce(Rule::AuditMissesNothing, self.check_doubles_are_found(&report));
        for finding in &report.findings {
            self.enforce(Rule::AuditIsRight, self.check_finding(finding));
        }
        Ok(())
    }

    fn mined_payments(&self, number: usize) -> usize {
        let world = self.node.world.borrow();
        world.heights.keys().map(|&txid| self.truth.payments(&world, txid, number)).sum()
    }

    fn check_doubles_are_found(&self, report: &Report) -> Result<()> {
        let world = self.node.world.borrow();
        for number in self.truth.distinct().filter(|&n| self.mined_payments(n) > self.truth.due(n))
        {
            let mut named =
                report.findings.iter().map(|it| it.txid).chain(self.judge.dismissed.clone());
            let is_about_it = |txid| self.truth.payments(&world, txid, number) > 0;
            ensure!(named.any(is_about_it), "payout {number} was paid twice");
        }
        Ok(())
    }

    /// It may be suspicious of a gift, of a hand payment for a payout that was then cancelled, or of an
    /// address that got more than its payouts, and of nothing else.
    fn check_finding(&self, Finding { kind, txid, vout, detail, .. }: &Finding) -> Result<()> {
        // Only the lost database knew that this spend of a frozen coin was to stop a payment.
        if *kind == FindingKind::FrozenCoinSpent
            && self.judge.before_resume.contains(txid)
            && !self.judge.signed_at.contains_key(txid)
        {
            return Ok(());
        }
        // The wallet's mark can bring back a freeze that the operator has forgotten.
        let is_by_hand = self.truth.by_hand.contains_key(txid);
        if *kind == FindingKind::FrozenCoinSpent && is_by_hand && self.judge.is_restored {
            return Ok(());
        }
        let is_of_a_payment =
            matches!(kind, FindingKind::PaidTwice | FindingKind::PaidThoughCancelled);
        ensure!(is_of_a_payment, "{kind} in {txid:.8}: {detail}");
        let world = self.node.world.borrow();
        let script = &world.let_out[txid].output[vout.unwrap_or_default() as usize].script_pubkey;
        let present = world.wallet.iter().filter(|&&txid| world.confirmations(txid) >= 0);
        let outputs = present.flat_map(|txid| &world.let_out[txid].output);
        let received: Vec<_> = outputs.filter(|output| output.script_pubkey == *script).collect();
        let owed = self.truth.owed.iter().filter(|owed| owed.output.script_pubkey == *script);
        let owed: Vec<_> = owed.filter(|owed| owed.is_payable()).map(|owed| &owed.output).collect();
        let total =
            |outputs: &[&bitcoin::TxOut]| outputs.iter().map(|it| it.value.to_sat()).sum::<u64>();
        let is_overpaid = |number: usize| {
            self.truth.owed[number].output.script_pubkey == *script
                && self.mined_payments(number) > self.truth.due(number)
        };
        let is_owed_to_nobody = |meant: &Vec<usize>| {
            let mut meant_here = meant.iter().map(|&number| &self.truth.owed[number]);
            meant.is_empty()
                || meant_here.any(|owed| owed.is_cancelled && owed.output.script_pubkey == *script)
        };
        ensure!(
            total(&received) > total(&owed)
                || received.len() > owed.len()
                || self.truth.meant_for(&world, *txid).is_some_and(is_owed_to_nobody)
                || self.truth.distinct().any(is_overpaid),
            "a false alarm over {txid:.8}: {detail}"
        );
        Ok(())
    }
}

//! The records agree with the chain.

use std::collections::HashSet;

use anyhow::{Result, ensure};
use bitcoin::OutPoint;
use futures_util::TryStreamExt;

use super::Rule;
use crate::faults::run::Run;
use crate::faults::world::Author;
use crate::model::{PayoutState, Sat, Timestamp};
use crate::store::{ExportRow, Finding, PayoutView};

impl Run {
    /// No payout is lost, and each confirmed one has an output in the chain. That output is its
    /// own and has its amount, unless the operator meant it otherwise.
    pub(super) fn check_books(&self, shown: &[PayoutView]) -> Result<()> {
        ensure!(shown.len() == self.truth.owed.len(), "a payout is lost");
        let (world, mut claimed) = (self.node.world.borrow(), HashSet::new());
        for (number, (payout, owed)) in shown.iter().zip(&self.truth.owed).enumerate() {
            let state = payout.state;
            let is_cancelled = state == PayoutState::Cancelled;
            // A restore forgets a cancellation, but must not let that payout go.
            let is_kept_back = self.judge.is_restored
                && owed.is_cancelled
                && !matches!(state, PayoutState::Queued | PayoutState::Held);
            ensure!(
                owed.is_cancelled == is_cancelled || is_kept_back,
                "payout {number} is {state}"
            );
            let Some((txid, vout)) = payout.txid.as_ref().zip(payout.vout) else {
                ensure!(state != PayoutState::Confirmed, "payout {number} is confirmed by nothing");
                continue;
            };
            let coin = OutPoint::new(txid.parse()?, vout);
            let (is_mined, is_confirmed) = (
                world.depth(coin.txid) >= self.settings.chain.confirmations,
                state == PayoutState::Confirmed,
            );
            // A wallet that awaits its rescan cannot tell.
            ensure!(
                is_mined == is_confirmed || self.is_wallet_blind(),
                "payout {number} is {state} in {coin}"
            );
            let Some(output) = world.output(coin).filter(|_| is_mined) else { continue };
            let is_meant = self.truth.meant_for(&world, coin.txid).is_some_and(|meant| {
                self.truth.twins(number).any(|twin| meant.contains(&twin))
                    && output.script_pubkey == owed.output.script_pubkey
                    && !world.let_out[&coin.txid].output.contains(&owed.output)
            });
            if self.truth.fits(output, number) && (*output == owed.output || !is_meant) {
                ensure!(claimed.insert(coin), "{coin} is booked for two payouts");
            } else {
                ensure!(is_meant, "{coin} is not payout {number}");
            }
        }
        Ok(())
    }

    pub async fn check_final_books(&mut self) -> Result<()> {
        let shown = self.list().await?;
        for total in self.store.state_totals().await? {
            let amounts = shown.iter().filter(|p| p.state == total.state).map(|p| p.amount_sat);
            if total.amount_sat != amounts.sum() {
                self.breach(Rule::Books, format!("the total of {} is off", total.state));
            }
        }
        let rows: Vec<_> = self.store.export(Timestamp(0), Timestamp::LAST).try_collect().await?;
        let (_, findings) = self.store.findings(u32::MAX).await?;
        self.enforce(Rule::Books, self.check_export(&rows, &findings));
        Ok(())
    }

    /// The export shows the whole fee of each transaction of the daemon's that was mined.
    fn check_export(&self, rows: &[ExportRow], findings: &[Finding]) -> Result<()> {
        let world = self.node.world.borrow();
        for (&txid, transaction) in &world.let_out {
            let name = txid.to_string();
            let booked: Sat =
                rows.iter().filter(|row| row.txid == name).map(|row| row.fee_sat).sum();
            let fee = if world.depth(txid) > 0 { world.fee(transaction) } else { Sat::ZERO };
            let is_ours = world.authors[&world.original(txid)] == Author::Daemon;
            // What may be a second payment is left to a person, and is in no batch's books meanwhile.
            let is_in_doubt = findings.iter().any(|finding| finding.txid == txid);
            let may_be_unbooked = !is_ours || is_in_doubt || self.judge.is_restored;
            ensure!(
                booked == fee || may_be_unbooked && booked < fee,
                "{txid:.8} paid {fee}, but {booked} is booked"
            );
        }
        Ok(())
    }
}

//! People can double a payment, by hand or by restoring a backup. Then the daemon answers for what it
//! does at its next undisturbed cycle: it withdraws its own version, or says why it cannot, or tells.

use anyhow::Result;
use bitcoin::Txid;

use super::{Reached, Rule};
use crate::faults::run::Run;
use crate::faults::truth::{Carrier, most_payments};
use crate::faults::world::signed;
use crate::ledger::BlockReason;
use crate::model::{BatchId, Method};
use crate::store::PayoutView;

/// The known payments of a payout that nothing stands in the way of, where they are too many.
struct Excess {
    number: usize,
    txids: Vec<Txid>,
    is_mined: bool,
    what: String,
}

impl Run {
    pub(super) async fn check_second_payments(&mut self, shown: &[PayoutView]) -> Result<()> {
        for number in self.truth.distinct().collect::<Vec<_>>() {
            let Some(excess) = self.excess(number) else { continue };
            self.judge.reach(Reached::SecondPayment);
            let mut is_stuck = false;
            for &txid in &excess.txids {
                match self.is_stuck(txid).await? {
                    // Of several equal payouts, it may be the one that is rightly in this version.
                    Some(false) if self.truth.twins(number).count() == 1 => {
                        self.breach(
                            Rule::CancelsStopped,
                            format!("{}; {txid:.8} could be replaced", excess.what),
                        );
                    }
                    stuck => is_stuck |= stuck == Some(true) && !excess.is_mined,
                }
            }
            if !is_stuck && !self.is_reported(&excess, shown).await? {
                let rule = if excess.is_mined {
                    Rule::ReportsDoublePayment
                } else {
                    Rule::OpposesOrReports
                };
                self.breach(rule, excess.what);
            }
        }
        Ok(())
    }

    pub(super) async fn check_listed_get_a_cancellation(&mut self) -> Result<()> {
        let listed = self.truth.distinct().filter(|&number| {
            self.truth.is_listed(number)
                || self.truth.twins(number).all(|it| self.judge.is_blocked_by_hand(it))
        });
        for number in listed.collect::<Vec<_>>() {
            for Carrier { txid, .. } in self.unopposed(number) {
                if self.is_stuck(txid).await? == Some(false) {
                    let what = format!(
                        "payout {number} is listed or blocked, and {txid:.8} could be replaced"
                    );
                    self.breach(Rule::CancelsStopped, what);
                }
            }
        }
        Ok(())
    }

    /// The batch of which the database has this as a version.
    pub(super) async fn batch_of(&self, txid: Txid) -> Result<Option<BatchId>> {
        let offers = self.store.unsigned().await?;
        let offer = offers.iter().find(|it| signed(&it.transaction).compute_txid() == txid);
        Ok(self.store.find_batch(&txid.to_string()).await?.or(offer.map(|it| it.batch)))
    }

    /// For an unmined version of a batch: whether that names an obstacle which the world confirms.
    async fn is_stuck(&mut self, txid: Txid) -> Result<Option<bool>> {
        let is_open = self.node.world.borrow().depth(txid) == 0;
        let Some(id) = self.batch_of(txid).await?.filter(|_| is_open) else { return Ok(None) };
        let Some(batch) = self.store.batch(id).await? else { return Ok(None) };
        if batch.method == Method::Adopted {
            return Ok(None);
        }
        let obstacle = self.confirmed_obstacle(&batch, txid);
        self.note(format!("  {txid:.8} stays, for {obstacle:?}: {:?}", batch.reason));
        self.judge.reached.extend(obstacle.map(|_| Reached::CancellationObstructed));
        Ok(Some(obstacle.is_some()))
    }

    /// Whether a finding names one of them, or a person is being asked about one of them. Until they
    /// are mined, it is also enough that a person was shown the surplus when they decided on the payout.
    async fn is_reported(&self, excess: &Excess, shown: &[PayoutView]) -> Result<bool> {
        let script = &self.truth.owed[excess.number].output.script_pubkey;
        let is_here = |number: usize| self.truth.owed[number].output.script_pubkey == *script;
        let mut named = Vec::from_iter(self.judge.dismissed.iter().copied());
        for finding in self.store.findings(u32::MAX).await?.1 {
            named.extend(finding.payout_id.parse().is_ok_and(is_here).then_some(finding.txid));
        }
        for (number, payout) in shown.iter().enumerate() {
            if is_here(number) && self.blocks_shown(payout).await?.contains(&BlockReason::Duplicate)
            {
                named.extend(self.store.candidates(payout.seq).await?.iter().map(|it| it.txid));
            }
        }
        if !excess.is_mined {
            let twins = self.truth.twins(excess.number);
            let seen = twins.flat_map(|twin| &self.truth.owed[twin].suspects);
            let world = self.node.world.borrow();
            named.extend(seen.filter(|&&it| self.judge.surplus.contains(&world.original(it))));
        }
        Ok(excess.txids.iter().any(|txid| named.contains(txid)))
    }

    fn unopposed(&self, number: usize) -> Vec<Carrier> {
        let world = self.node.world.borrow();
        let mut carriers = self.truth.carriers(&world, number);
        carriers.retain(|it| {
            self.judge.knowledge.spends.contains(&it.txid) && !world.opposes(&it.lineage)
        });
        carriers
    }

    fn excess(&self, number: usize) -> Option<Excess> {
        let (open, due) = (self.unopposed(number), self.truth.due(number));
        let most = most_payments(&mut Vec::new(), &Vec::from_iter(&open));
        let mined = open.iter().filter(|it| self.node.world.borrow().depth(it.txid) > 0);
        let is_mined = mined.map(|carrier| carrier.payments).sum::<usize>() > due;
        let txids: Vec<Txid> = open.iter().map(|carrier| carrier.txid).collect();
        let tense = if is_mined { "is" } else { "can be" };
        let what = format!(
            "payout {number} is owed {due} times and {tense} paid {most} times, by {txids:.8?}"
        );
        (most > due).then_some(Excess { number, txids, is_mined, what })
    }
}

//! The faults stop, people do what they are asked to, and everything payable must confirm.

use std::time::Duration;

use anyhow::Result;

use super::FINALITY;
use super::checks::Rule;
use super::meddle::pending;
use super::people::operator;
use super::run::Run;
use super::truth::{Owed, UNFUNDABLE};
use crate::model::{BLOCK_INTERVAL, FeeRate, PayoutState, Sat};
use crate::store::PayoutView;

const HEALING_CYCLES: usize = 40;
/// The operator does not sit out the hours that a `low` payout may wait.
const FLUSH_ROUND: usize = 3;
/// A real wallet resends what it has within 36 hours. Nothing else brings back a payment whose mined
/// copy was undone and cannot be relayed.
const RESEND_ROUND: usize = 10;
/// By now the operator has stopped waiting for a payment that no node takes, or that is pinned.
const GIVE_UP_ROUND: usize = 15;
const DAY: Duration = Duration::from_hours(24);

impl Run {
    pub async fn heal(&mut self) -> Result<()> {
        self.note("the faults stop");
        self.connect(8);
        self.lock(false);
        self.repair_wallet();
        self.pause(false).await?;
        for coin in self.judge.knowledge.frozen.clone() {
            self.set_frozen(coin, false).await?;
        }
        self.follow_trend(0);
        let owed: Sat = self.truth.owed.iter().filter(|it| it.is_payable()).map(Owed::amount).sum();
        self.node.world.borrow_mut().deposit(&[Sat(3_000_000.max(owed.0 / 3)); 4], false);
        if !self.settle(0).await? {
            return Ok(());
        }
        self.finish_transfers().await?;
        self.note("a miner takes all that is left, and that becomes final");
        let rest = pending(&self.node.world.borrow());
        for _ in 0..FINALITY {
            self.node.world.borrow_mut().mine(&rest.repeat(rest.len()));
        }
        if !self.settle(HEALING_CYCLES).await? {
            return Ok(());
        }
        self.check_final_books().await?;
        self.check_audit().await
    }

    /// A transfer leaves the queue its money, so what can never be paid is cancelled first. Its bid may
    /// wait for days, so these blocks take all that the mempool has.
    async fn finish_transfers(&mut self) -> Result<()> {
        let asked: Sat = self.truth.transfers.iter().copied().sum();
        for round in 0..HEALING_CYCLES {
            if self.are_transfers_made().await? {
                return Ok(());
            }
            for number in 0..self.truth.owed.len() {
                if self.truth.owed[number].amount() == UNFUNDABLE
                    && !self.truth.owed[number].is_cancelled
                {
                    self.cancel(number).await?;
                }
            }
            if round % 10 == 1 {
                self.node.world.borrow_mut().deposit(&[asked + Sat(100_000); 2], false);
            }
            self.wait(BLOCK_INTERVAL);
            let mut shown = self.screened_cycle().await?;
            self.decide_on(&shown).await?;
            if round == GIVE_UP_ROUND {
                shown.extend(self.list_transfers().await?);
                self.void_absent_payments(&shown);
            }
            let mempool = self.node.world.borrow().mempool.clone();
            self.node.world.borrow_mut().set_min_fee(FeeRate::per_kvb(100));
            self.node.world.borrow_mut().mine(&mempool);
        }
        let open = self.list_transfers().await?.into_iter().map(|it| (it.id, it.state, it.reason));
        self.breach(Rule::Finishes, format!("a transfer is not made: {:?}", Vec::from_iter(open)));
        Ok(())
    }

    /// The screening service answers at once, which asks for a cycle.
    async fn screened_cycle(&mut self) -> Result<Vec<PayoutView>> {
        if self.settings.coins.screening {
            self.read_wallet().await;
            self.screen_deposits().await?;
        }
        self.cycle().await
    }

    /// Cycles, decisions and ordinary blocks. Says whether every payable payout has confirmed, and
    /// none is left blocked. The market's trend has run for `past_rounds` by now.
    async fn settle(&mut self, past_rounds: usize) -> Result<bool> {
        let mut unfinished = Vec::new();
        for round in 1..=HEALING_CYCLES {
            self.wait(if self.policy.daily_cap.is_some() { DAY } else { BLOCK_INTERVAL });
            self.follow_trend(past_rounds + round);
            if round == FLUSH_ROUND {
                self.store.flush(&operator(), self.now).await?;
            }
            let shown = self.screened_cycle().await?;
            // A copy that was put back on a blind wallet is noticed only now.
            if self.is_restoring().await? {
                self.resubmit().await?;
                self.pause(false).await?;
            }
            unfinished = shown.clone();
            let mut owed = self.truth.owed.iter();
            unfinished.retain(|payout| {
                let is_payable = owed.next().is_some_and(|owed| {
                    owed.is_payable() && !self.policy.exceeds_daily_cap(owed.amount())
                });
                is_payable && payout.state != PayoutState::Confirmed
                    || payout.state == PayoutState::Blocked
            });
            if unfinished.is_empty() {
                return Ok(true);
            }
            let blocks = self.check_lateness(&shown);
            if round.is_multiple_of(RESEND_ROUND) {
                self.note("the wallet resends");
                self.node.world.borrow_mut().resend_wallet();
            }
            if round.is_multiple_of(GIVE_UP_ROUND) {
                self.void_absent_payments(&unfinished);
                self.raise_caps(&unfinished).await?;
            }
            self.decide_on(&unfinished).await?;
            self.speed_up_outside_payments(&unfinished).await?;
            // Far from every deadline, the daemon sleeps through some blocks.
            for _ in 1..blocks / 2 {
                self.node.world.borrow_mut().mine_at_market();
                self.wait(BLOCK_INTERVAL);
            }
            self.node.world.borrow_mut().mine_at_market();
        }
        let PayoutView { id, state, reason, .. } = &unfinished[0];
        self.breach(Rule::Finishes, format!("payout {id} stays {state}: {reason:?}"));
        Ok(false)
    }
}
